//! `fieldbridge send` sends one raw frame to a device, and prints the reply.

use tokio::time::timeout;

use super::{ConfigFile, Failure, print_line, print_to_stderr};
use crate::bridge::{DeviceSettings, raw_command};
use crate::line::Recorder;
use crate::model::{Command, Outcome, Update, printable};
use crate::tools::direct::{CONNECT_TIMEOUT, DirectLine, is_port_in_use};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The device's id in the configuration.
    device: String,
    /// The command, such as `RDR,ALL`, `1x`, `RC0` or `?=`. The address and the line ending are added.
    #[arg(allow_hyphen_values = true)]
    frame: String,
}

/// Opens the device's port, runs the command, and closes the port.
async fn exchange(device: &DeviceSettings, command: Command) -> Result<Outcome, String> {
    let mut device = device.clone();
    device.station.setup.raw_only = true;
    let mut direct = DirectLine::open(&device, Recorder::default());
    let outcome = send_when_online(&mut direct, &device, command).await;
    direct.close().await;
    outcome
}

async fn send_when_online(
    direct: &mut DirectLine,
    device: &DeviceSettings,
    command: Command,
) -> Result<Outcome, String> {
    let mut unsent_command = Some(command);
    let mut update = timeout(CONNECT_TIMEOUT, direct.next_update()).await.ok().flatten();
    loop {
        match update {
            Some(Update::Done(_, outcome)) => return Ok(outcome),
            Some(Update::Offline(_, reason)) => return Err(reason),
            Some(_) => {
                if let Some(command) = unsent_command.take() {
                    direct.submit(command);
                }
            }
            None => {
                let port = &device.line.port;
                return Err(format!("nothing was received on {port} for a minute; check that the device dials in"));
            }
        }
        update = direct.next_update().await;
    }
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let config = arguments.file.load()?;
    let device = arguments.file.device(&config, &arguments.device)?;
    let command = raw_command(arguments.frame.as_bytes()).map_err(Failure::usage)?;
    if is_port_in_use(&config, device).await {
        let port = &device.line.port;
        let topic = format!("{}/{}/raw", config.mqtt.base_topic, arguments.device);
        let advice = format!(
            "Stop it, or give the device `raw: true`, publish the frame to {topic}/set and read {topic}/result"
        );
        return Err(format!("{port} is held by the running bridge or another program. {advice}").into());
    }
    let outcome = exchange(device, command).await.map_err(|reason| format!("{}: {reason}", arguments.device))?;
    for line in outcome.reply.as_deref().unwrap_or_default().lines() {
        print_line(printable(line.as_bytes()));
    }
    if outcome.unconfirmed {
        print_to_stderr("Sent. The device does not acknowledge this frame.");
    }
    match outcome.error {
        Some((code, message)) => Err(format!("{}: {}: {message}", arguments.device, code.name()).into()),
        None => Ok(()),
    }
}
