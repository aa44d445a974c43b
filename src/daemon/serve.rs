//! The daemon's main loop, which runs the bridge until a signal stops it, and reloads it on request.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::data_lock::DataAccess;
use super::running::{MakeTools, RunningBridge};
use super::settings_history::SettingsFolder;
use super::signals::Signals;
use super::socket::ReloadCaller;
use super::systemd;
use super::transcript_file::TranscriptFile;
use crate::bridge::{Bridge, DeviceSettings, Lines, MissingPageFile};
use crate::config::Config;
use crate::model::{ByteSize, ErrorCode, Outcome, Ticket};
use crate::util::{critical_task, run_blocking, run_parsing};
use crate::{mqtt, web};

/// Where the configuration comes from.
pub struct ConfigSource<'a> {
    pub path: &'a Path,
    /// Reads the configuration again. This is called on the parsing thread.
    pub load: Arc<dyn Fn() -> Result<Config, String> + Send + Sync>,
}

/// The settings that a reload cannot change, as they were at the start.
struct RestartOnlySettings {
    mqtt: mqtt::Settings,
    home_assistant: mqtt::HomeAssistant,
    web: Option<web::Settings>,
    state_file: Option<PathBuf>,
    record_limit: ByteSize,
}

impl RestartOnlySettings {
    fn of(config: &Config) -> Self {
        Self {
            mqtt: config.mqtt.clone(),
            home_assistant: config.home_assistant.clone(),
            web: config.web.clone(),
            state_file: config.state_file.clone(),
            record_limit: config.record_limit,
        }
    }

    fn changed_keys(&self, config: &Config) -> impl Iterator<Item = &'static str> {
        let keys = [
            ("mqtt", config.mqtt != self.mqtt),
            ("homeassistant", config.home_assistant != self.home_assistant),
            ("web", config.web != self.web),
            ("state_file", config.state_file != self.state_file),
            ("record_limit", config.record_limit != self.record_limit),
        ];
        keys.into_iter().filter(|(_, has_changed)| *has_changed).map(|(key, _)| key)
    }
}

/// Who asked for a reload, which decides where its outcome goes.
enum Requester {
    /// SIGHUP, which gets no reply.
    Signal,
    /// The `reload` command, from MQTT or the status page.
    Command(Ticket),
    /// `fieldbridge reload`.
    Socket(ReloadCaller),
}

impl Requester {
    async fn reply(self, bridge: &Bridge, outcome: Outcome) {
        match self {
            Self::Signal => {}
            Self::Command(ticket) => bridge.finish_reload(ticket, outcome),
            Self::Socket(caller) => caller.reply(outcome).await,
        }
    }
}

fn stopping_outcome() -> Outcome {
    ErrorCode::Offline.with_message("the bridge is stopping")
}

struct LoadedConfig {
    config: Config,
    /// Keeps what the previous settings share alive, so that it can be freed on another thread than that of the lines.
    previous: Vec<DeviceSettings>,
}

/// A missing file is no wish to remove the page's devices, as an emptied one is.
fn check_keeps_page_devices(config: &Config, bridge: &Bridge) -> Result<(), String> {
    let Some(MissingPageFile { path, .. }) = &config.missing_page_file else { return Ok(()) };
    let configured: HashSet<_> = config.devices.iter().map(|device| &device.station.id).collect();
    match bridge.device_infos().iter().find(|device| device.is_from_page && !configured.contains(&device.id)) {
        Some(device) => Err(format!(
            "{path} is missing or unreadable, and has the page's devices, such as `{}`; put it back, or create it empty \
             to remove them",
            device.id
        )),
        None => Ok(()),
    }
}

async fn load(source: &ConfigSource<'_>, bridge: Arc<Bridge>) -> Result<LoadedConfig, String> {
    let load = source.load.clone();
    run_parsing(move || {
        let config = load()?;
        check_keeps_page_devices(&config, &bridge)?;
        if let Some(data) = &config.data {
            SettingsFolder::of(data).recall_new_devices(&config.devices, &bridge);
        }
        let previous = bridge.device_infos().iter().filter_map(|device| bridge.settings_of(&device.id)).collect();
        Ok(LoadedConfig { config, previous })
    })
    .await
}

/// Applies a reloaded configuration. The outcome has the report for the requester, or the reason for the failure.
async fn apply(
    loaded: Result<LoadedConfig, String>,
    path: &Path,
    restart_only: &RestartOnlySettings,
    lines: &mut Lines,
) -> Outcome {
    let LoadedConfig { config, previous } = match loaded {
        Ok(loaded) => loaded,
        Err(reason) => {
            let message = format!("not reloaded, so nothing has changed: {reason}");
            tracing::error!("{message}");
            return ErrorCode::Refused.with_message(message);
        }
    };
    let name = path.display();
    let mut report = vec![format!("reloaded {name} with {} device(s)", config.devices.len())];
    for key in restart_only.changed_keys(&config) {
        let warning = format!("`{key}:` has changed, which takes a restart; it stays as it was until then");
        tracing::warn!("{warning}");
        report.push(warning);
    }
    lines.apply(config.devices).await;
    run_blocking(move || drop(previous)).await;
    tracing::info!("{}", report[0]);
    report.extend(config.warnings);
    Outcome { reply: Some(report.join("\n")), ..Outcome::OK }
}

/// Runs the bridge until SIGTERM or Ctrl-C.
pub async fn serve(
    Signals { mut stop, mut hang_up }: Signals,
    config: Config,
    access: &DataAccess,
    source: ConfigSource<'_>,
    transcript_file: Option<Arc<TranscriptFile>>,
    make_tools: MakeTools,
) -> Result<(), String> {
    let restart_only = RestartOnlySettings::of(&config);
    tracing::info!("fieldbridge {} is starting with {} device(s)", env!("CARGO_PKG_VERSION"), config.devices.len());
    let sink = transcript_file.clone().map(TranscriptFile::sink);
    let mut running = RunningBridge::start(config, Some(source.path), access, sink, make_tools).await?;
    let mut requests = running.bridge.accept_reloads();
    systemd::notify("READY=1");
    tokio::spawn(critical_task("the task that feeds systemd's watchdog", systemd::feed_watchdog()));
    loop {
        let requester = tokio::select! {
            () = &mut stop => break,
            _ = hang_up.recv() => Requester::Signal,
            Some(ticket) = requests.recv() => Requester::Command(ticket),
            Some(caller) = running.reload_callers.recv() => Requester::Socket(caller),
        };
        // Reading a file on a dead network share may never finish, and that must not keep the bridge from stopping.
        let loaded = tokio::select! {
            () = &mut stop => {
                requester.reply(&running.bridge, stopping_outcome()).await;
                break;
            }
            loaded = load(&source, running.bridge.clone()) => loaded,
        };
        let outcome = apply(loaded, source.path, &restart_only, &mut running.lines).await;
        if let Some((code, message)) = &outcome.error {
            running.bridge.publish_reload_failure(*code, message);
        } else if let Some(transcript_file) = &transcript_file {
            transcript_file.write("# the configuration was reloaded, so the settings above may be out of date\n");
        }
        requester.reply(&running.bridge, outcome).await;
    }
    systemd::notify("STOPPING=1");
    tracing::info!("stopping");
    requests.close();
    while let Ok(ticket) = requests.try_recv() {
        running.bridge.finish_reload(ticket, stopping_outcome());
    }
    running.stop().await;
    if let Some(transcript_file) = transcript_file {
        transcript_file.finish();
    }
    Ok(())
}
