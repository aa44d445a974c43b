//! `fieldbridge send`

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::{ConfigFile, Failure, health, say};
use crate::bridge::{DeviceSettings, raw_command};
use crate::config::Config;
use crate::link::{self, Key, Line, LineMeters, Observer, Port, Station, Switchboard};
use crate::model::{Command, Outcome, Update, printable, quoted, suggest};

/// Long enough for a module to dial in.
const PATIENCE: Duration = Duration::from_secs(60);
const BROKER_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The device's id in the configuration.
    device: String,
    /// The command, such as `RDR,ALL`, `1x`, `RC0` or `?=`. The address and the line end are added.
    #[arg(allow_hyphen_values = true)]
    frame: String,
}

impl Observer for mpsc::Sender<Update> {
    fn observe(&self, _: Key, update: Update) {
        if matches!(update, Update::Online | Update::Offline(_) | Update::Done(..)) {
            _ = self.try_send(update);
        }
    }
}

/// A network port cannot say who has it, but the broker knows whether the bridge is running.
async fn is_held(config: &Config, device: &DeviceSettings) -> bool {
    match &device.line.port {
        Port::Serial(path) => link::is_held(path),
        _ => tokio::time::timeout(BROKER_PATIENCE, health::is_online(config)).await == Ok(Ok(true)),
    }
}

async fn exchange(device: &DeviceSettings, command: Command) -> Result<Outcome, String> {
    let (observer, mut updates) = mpsc::channel(16);
    let observer = Arc::new(observer);
    let mut settings = device.station.clone();
    settings.setup.raw_only = true;
    let (_congestion, congested) = watch::channel(false);
    let (line, task) = Line::start(
        device.line.clone(),
        &settings,
        LineMeters::new(false),
        observer.clone(),
        congested,
        Switchboard::default(),
    );
    line.add(Station::new(0, settings, Arc::default(), observer, Instant::now().into_std()));
    let mut command = Some(command);
    let deadline = Instant::now() + PATIENCE;
    let outcome = loop {
        let update = if command.is_some() {
            tokio::time::timeout_at(deadline, updates.recv()).await.ok().flatten()
        } else {
            updates.recv().await
        };
        match update {
            Some(Update::Done(_, outcome)) => break Ok(outcome),
            Some(Update::Offline(why)) => break Err(why),
            Some(_) => _ = command.take().map(|command| line.submit(0, 0, command)),
            None => {
                break Err(format!(
                    "nothing came on {} for a minute; check that the device dials in",
                    device.line.port
                ));
            }
        }
    };
    line.stop(task, link::Leaving::Stop).await;
    outcome
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let config = arguments.file.load()?;
    let device = config.devices.iter().find(|device| *device.station.id == arguments.device).ok_or_else(|| {
        let advice = suggest(&arguments.device, config.devices.iter().map(|device| &*device.station.id));
        Failure::usage(format!(
            "{} has no device {}; {advice}",
            arguments.file.path.display(),
            quoted(&arguments.device)
        ))
    })?;
    let command = raw_command(arguments.frame.as_bytes()).map_err(Failure::usage)?;
    if is_held(&config, device).await {
        let (port, topic) = (&device.line.port, format!("{}/{}/raw", config.mqtt.base_topic, arguments.device));
        let advice = format!(
            "Stop it, or give the device `raw: true`, publish the frame to {topic}/set and read {topic}/result"
        );
        return Err(format!("{port} is held by the running bridge or another program. {advice}").into());
    }
    let outcome = exchange(device, command).await.map_err(|why| format!("{}: {why}", arguments.device))?;
    outcome.reply.iter().flat_map(|reply| reply.lines()).for_each(|line| say(printable(line.as_bytes())));
    if outcome.unconfirmed {
        super::remark("Sent. The device does not acknowledge this frame.");
    }
    outcome.error.map_or(Ok(()), |(code, why)| Err(format!("{}: {}: {why}", arguments.device, code.name()).into()))
}
