//! Runs a scan's probes on a port.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::port::transport::Transport;
use super::scheduler::deframer::Deframer;
use super::{Port, Signals};
use crate::driver::{FoundDevice, Framing, Piece, Probe, ProbeResult, SerialFormat};
use crate::model::printable;

/// ESC and CR. For each family, one or the other empties the device's input buffer.
const CLEAR: &[u8] = b"\x1b\r";

/// The input of a scan that was not recognised as a device's answer.
#[derive(Default)]
pub struct Unrecognised {
    /// A request has come back as an echo.
    pub echo: bool,
    pub bytes: usize,
    /// The first of those bytes.
    pub sample: Vec<u8>,
}

/// An open port on which a scan runs its probes.
pub struct Scanner {
    transport: Transport,
    deframer: Deframer,
    format: SerialFormat,
}

impl Scanner {
    pub async fn open(port: &Port, format: SerialFormat, framing: Framing, signals: Signals) -> Result<Self, String> {
        let transport = Transport::open(port, format, signals).await?;
        if let Some(warning) = transport.warning() {
            tracing::warn!("{warning}");
        }
        Ok(Self { transport, deframer: Deframer::new(framing, false), format })
    }

    /// Changes to another protocol without reopening the port, and discards whatever arrives for `wait`.
    ///
    /// With `clears`, it first empties the devices' buffers of what earlier probes have left there.
    pub async fn set_framing(&mut self, framing: Framing, clears: bool, wait: Duration) -> std::io::Result<()> {
        self.deframer = Deframer::new(framing, false);
        if clears {
            self.transport.write(CLEAR).await?;
        }
        let until = Instant::now() + self.format.time_for(16) + wait;
        let mut buffer = [0; 256];
        while let Ok(input) = timeout_at(until, self.transport.read(&mut buffer)).await {
            input?;
            if Instant::now() >= until {
                break;
            }
        }
        Ok(())
    }

    /// Runs one probe through all its exchanges.
    pub async fn probe(
        &mut self,
        probe: &mut dyn Probe,
        wait: Duration,
        unrecognised: &mut Unrecognised,
    ) -> std::io::Result<Option<FoundDevice>> {
        loop {
            match self.exchange(probe, wait, unrecognised).await? {
                ProbeResult::Again => {}
                ProbeResult::Nothing => return Ok(None),
                ProbeResult::Found(device) => return Ok(Some(device)),
            }
        }
    }

    async fn exchange(
        &mut self,
        probe: &mut dyn Probe,
        wait: Duration,
        unrecognised: &mut Unrecognised,
    ) -> std::io::Result<ProbeResult> {
        let request = probe.request();
        tracing::trace!("> {}", printable(&request));
        self.deframer.clear();
        self.deframer.expect_echo(&request);
        self.transport.write(&request).await?;
        // A probe that only listens waits longer, since a device that streams sends at its own pace.
        let wait = if request.is_empty() { wait * 10 } else { wait };
        let mut deadline = Instant::now() + self.format.time_for(request.len()) + wait;
        let latest = deadline + self.format.time_for(100);
        let echoes = self.deframer.echoes;
        let mut received = Vec::new();
        let mut buffer = [0; 256];
        while let Ok(input) = timeout_at(deadline, self.transport.read(&mut buffer)).await {
            let bytes = &buffer[..input?.count];
            tracing::trace!("< {}", printable(bytes));
            received.extend_from_slice(bytes);
            for piece in self.deframer.push_bytes(bytes) {
                unrecognised.echo |= self.deframer.echoes > echoes;
                if let Piece::Frame(frame) = piece
                    && let result @ (ProbeResult::Again | ProbeResult::Found(_)) = probe.handle_frame(Some(&frame))
                {
                    return Ok(result);
                }
            }
            // A reply that has begun is given the time it takes on the wire.
            deadline = (deadline + self.format.time_for(bytes.len())).min(latest);
            if Instant::now() >= latest {
                break;
            }
        }
        unrecognised.echo |= self.deframer.echoes > echoes;
        let others = received.strip_prefix(&request[..]).unwrap_or(&received);
        unrecognised.bytes += others.len();
        unrecognised.sample.extend(others.iter().take(40usize.saturating_sub(unrecognised.sample.len())));
        Ok(probe.handle_frame(None))
    }
}
