//! Runs the bridge until it is told to stop, and reloads it when asked.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::data_lock::DataAccess;
use super::recording::Recording;
use super::reload_socket::{self, Caller};
use super::running::{MakeTools, Running};
use super::signals::Signals;
use super::{settings_socket, systemd};
use crate::bridge::Lines;
use crate::config::Config;
use crate::model::{Code, Outcome, Size, Ticket};
use crate::util::vital;
use crate::{mqtt, web};

/// Where the configuration comes from.
pub struct Source<'a> {
    pub path: &'a Path,
    pub load: &'a dyn Fn() -> Result<Config, String>,
}

/// The blocks that only a restart changes.
struct FixedBlocks(mqtt::Settings, mqtt::HomeAssistant, Option<web::Settings>, Option<PathBuf>, Size);

impl FixedBlocks {
    fn changed_in(&self, config: &Config) -> impl Iterator<Item = &'static str> {
        let blocks = [
            ("mqtt", config.mqtt != self.0),
            ("homeassistant", config.home_assistant != self.1),
            ("web", config.web != self.2),
            ("state_file", config.state_file != self.3),
            ("record_limit", config.record_limit != self.4),
        ];
        blocks.into_iter().filter(|(_, has_changed)| *has_changed).map(|(block, _)| block)
    }
}

/// Who has asked for a reload, and so where its outcome goes.
enum Asker {
    Signal,
    Command(Ticket),
    Program(Caller),
}

async fn reload(source: &Source<'_>, fixed: &FixedBlocks, lines: &mut Lines) -> Outcome {
    let config = match (source.load)() {
        Ok(config) => config,
        Err(why) => {
            let why = format!("not reloaded, so nothing has changed: {why}");
            tracing::error!("{why}");
            return Code::Refused.because(why);
        }
    };
    let name = source.path.display();
    let mut report = vec![format!("reloaded {name} with {} device(s)", config.devices.len())];
    for block in fixed.changed_in(&config) {
        let warning = format!("`{block}:` has changed, which takes a restart; it stays as it was until then");
        tracing::warn!("{warning}");
        report.push(warning);
    }
    lines.apply(config.devices).await;
    tracing::info!("{}", report[0]);
    report.extend(config.warnings);
    Outcome { reply: Some(report.join("\n")), ..Outcome::OK }
}

pub async fn serve(
    Signals { mut stop, mut hang_up }: Signals,
    config: Config,
    access: &DataAccess,
    source: Source<'_>,
    recording: Option<Arc<Recording>>,
    make_tools: MakeTools,
) -> Result<(), String> {
    let fixed = FixedBlocks(
        config.mqtt.clone(),
        config.home_assistant.clone(),
        config.web.clone(),
        config.state_file.clone(),
        config.record_limit,
    );
    tracing::info!("fieldbridge {} is starting with {} device(s)", env!("CARGO_PKG_VERSION"), config.devices.len());
    let mut callers = reload_socket::accept_callers(source.path);
    let mut running = Running::start(config, access, recording.clone().map(Recording::sink), make_tools).await?;
    settings_socket::accept_callers(source.path, running.bridge.clone());
    let mut requests = running.bridge.accept_reloads();
    systemd::notify("READY=1");
    tokio::spawn(vital("the feeding of systemd's watchdog", systemd::feed_watchdog()));
    loop {
        let asker = tokio::select! {
            () = &mut stop => break,
            _ = hang_up.recv() => Asker::Signal,
            Some(ticket) = requests.recv() => Asker::Command(ticket),
            Some(caller) = callers.recv() => Asker::Program(caller),
        };
        let outcome = reload(&source, &fixed, &mut running.lines).await;
        if let Some((code, message)) = &outcome.error {
            running.bridge.note_failed_reload(*code, message);
        }
        if let Some(recording) = recording.as_ref().filter(|_| outcome.error.is_none()) {
            recording.write("# the configuration was reloaded, so the settings above may be out of date\n");
        }
        match asker {
            Asker::Signal => {}
            Asker::Command(ticket) => running.bridge.finish_reload(ticket, outcome),
            Asker::Program(caller) => caller.tell(outcome).await,
        }
    }
    systemd::notify("STOPPING=1");
    tracing::info!("stopping");
    drop(callers);
    requests.close();
    while let Ok(ticket) = requests.try_recv() {
        running.bridge.finish_reload(ticket, Code::Offline.because("the bridge is stopping"));
    }
    running.stop().await;
    if let Some(recording) = recording {
        recording.finish();
    }
    Ok(())
}
