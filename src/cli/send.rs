//! `fieldbridge send` sends one raw frame to a device, and prints the reply.

use tokio::time::timeout;

use super::{ConfigFile, Failure, print_line, print_to_stderr};
use crate::bridge::{DeviceSettings, raw_command};
use crate::config::Config;
use crate::line::Recorder;
use crate::model::{Command, DeviceErrorKind, ErrorCode, Outcome, Update, printable};
use crate::tools::direct::{CONNECT_TIMEOUT, DirectLine, is_port_in_use, time_to_notice_delay};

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
    wait_until_online(direct, device).await?;
    direct.submit(command);
    let mut outcome = loop {
        match direct.next_update().await {
            Some(Update::Done(_, outcome)) => break outcome,
            Some(Update::Offline(_, reason)) => return Err(reason),
            Some(_) => {}
            None => return Err("the line has stopped".into()),
        }
    };
    if let Some((ErrorCode::Timeout, message)) = &mut outcome.error
        && let Ok(Some(late_reply)) = timeout(device.station.timeout, direct.next_late_reply()).await
    {
        *message = late_reply;
    }
    Ok(outcome)
}

async fn wait_until_online(direct: &mut DirectLine, device: &DeviceSettings) -> Result<(), String> {
    let mut update = timeout(CONNECT_TIMEOUT, direct.next_update()).await.ok().flatten();
    // A slow device is first taken for a silent one.
    if matches!(update, Some(Update::Offline(DeviceErrorKind::NoReply, _))) {
        let next_update = timeout(time_to_notice_delay(device), direct.next_update()).await.ok().flatten();
        update = next_update.filter(|next| !matches!(next, Update::Offline(DeviceErrorKind::Other, _))).or(update);
    }
    match update {
        Some(Update::Offline(_, reason)) => Err(reason),
        Some(_) => Ok(()),
        None => {
            Err(format!("nothing was received on {} for a minute; check that the device dials in", device.line.port))
        }
    }
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let config = arguments.file.load_with(Config::load_for_raw_frames)?;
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;
    use crate::line::mock;
    use crate::sim::Bus;
    use crate::test_support::config;

    /// Sends a read to a Modbus unit, which answers each request after the next of these delays, and then no more.
    async fn error_after_delays(delays: &'static [u64]) -> String {
        mock::install(move |_| {
            let (near, mut far) = tokio::io::duplex(256);
            tokio::spawn(async move {
                let now = std::time::Instant::now();
                let mut bus = Bus::new("modbus", &[], now).unwrap();
                let mut buffer = [0; 256];
                let mut delays = delays.iter();
                while let Ok(count @ 1..) = far.read(&mut buffer).await {
                    let Some(delay) = delays.next() else { continue };
                    bus.receive(&buffer[..count], now);
                    tokio::time::sleep(Duration::from_millis(*delay)).await;
                    _ = far.write_all(&bus.advance(now)).await;
                }
            });
            Ok(near)
        });
        let yaml = b"{mqtt: {url: 'mqtt://broker'}, devices: {meter: {type: modbus, model: xy_md02, port: /dev/x}}}";
        let config = config(yaml).unwrap();
        match exchange(&config.devices[0], raw_command(b"04 00 01 00 01").unwrap()).await {
            Ok(outcome) => outcome.error.unwrap().1,
            Err(reason) => reason,
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_silent_device_is_said_to_give_no_reply() {
        for (delays, expected) in [(&[][..], "no reply"), (&[1400; 3], "slow reply"), (&[0, 1400], "slow reply")] {
            let error = error_after_delays(delays).await;
            assert!(error.starts_with(expected), "{delays:?}: {error}");
        }
    }
}
