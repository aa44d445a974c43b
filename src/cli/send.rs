//! `fieldbridge send`

use tokio::time::Instant;

use super::{ConfigFile, Failure, print_line};
use crate::bridge::{DeviceSettings, raw_command};
use crate::line::Recorder;
use crate::model::{Command, Outcome, Update, printable};
use crate::tools::direct::{DEVICE_PATIENCE, Direct, is_held};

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

async fn exchange(device: &DeviceSettings, command: Command) -> Result<Outcome, String> {
    let mut device = device.clone();
    device.station.setup.raw_only = true;
    let mut direct = Direct::open(&device, Recorder::default());
    let mut command = Some(command);
    let deadline = Instant::now() + DEVICE_PATIENCE;
    let outcome = loop {
        let update = if command.is_some() {
            tokio::time::timeout_at(deadline, direct.next_update()).await.ok().flatten()
        } else {
            direct.next_update().await
        };
        match update {
            Some(Update::Done(_, outcome)) => break Ok(outcome),
            Some(Update::Offline(_, reason)) => break Err(reason),
            Some(_) => _ = command.take().map(|command| direct.submit(command)),
            None => {
                break Err(format!(
                    "nothing came on {} for a minute; check that the device dials in",
                    device.line.port
                ));
            }
        }
    };
    direct.close().await;
    outcome
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let config = arguments.file.load()?;
    let device = arguments.file.device(&config, &arguments.device)?;
    let command = raw_command(arguments.frame.as_bytes()).map_err(Failure::usage)?;
    if is_held(&config, device).await {
        let port = &device.line.port;
        let topic = format!("{}/{}/raw", config.mqtt.base_topic, arguments.device);
        let advice = format!(
            "Stop it, or give the device `raw: true`, publish the frame to {topic}/set and read {topic}/result"
        );
        return Err(format!("{port} is held by the running bridge or another program. {advice}").into());
    }
    let outcome = exchange(device, command).await.map_err(|reason| format!("{}: {reason}", arguments.device))?;
    outcome.reply.iter().flat_map(|reply| reply.lines()).for_each(|line| print_line(printable(line.as_bytes())));
    if outcome.unconfirmed {
        super::print_to_stderr("Sent. The device does not acknowledge this frame.");
    }
    outcome
        .error
        .map_or(Ok(()), |(code, reason)| Err(format!("{}: {}: {reason}", arguments.device, code.name()).into()))
}
