//! Runs a scan's probes on a port.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Port;
use super::receiver::Receiver;
use super::transport::Transport;
use crate::devices::{Finding, Format, Framing, Piece, Probe, Probed};
use crate::model::printable;

/// What came back that was no device's answer.
#[derive(Default)]
pub struct Unrecognised {
    pub echo: bool,
    pub bytes: usize,
    pub sample: Vec<u8>,
}

pub struct Sweeper {
    transport: Transport,
    receiver: Receiver,
    format: Format,
}

impl Sweeper {
    pub async fn open(port: &Port, format: Format, framing: Framing) -> Result<Self, String> {
        Ok(Self { transport: Transport::open(port, format).await?, receiver: Receiver::new(framing, false), format })
    }

    /// Goes on to another protocol without reopening the port.
    pub fn reframe(&mut self, framing: Framing) {
        self.receiver = Receiver::new(framing, false);
    }

    pub async fn probe(
        &mut self,
        probe: &mut dyn Probe,
        wait: Duration,
        seen: &mut Unrecognised,
    ) -> std::io::Result<Option<Finding>> {
        loop {
            match self.exchange(probe, wait, seen).await? {
                Probed::Again => {}
                Probed::Nothing => return Ok(None),
                Probed::Found(finding) => return Ok(Some(finding)),
            }
        }
    }

    async fn exchange(
        &mut self,
        probe: &mut dyn Probe,
        wait: Duration,
        seen: &mut Unrecognised,
    ) -> std::io::Result<Probed> {
        let request = probe.request();
        tracing::trace!("> {}", printable(&request));
        self.receiver.clear();
        self.receiver.sending(&request);
        self.transport.write(&request).await?;
        // Only listening takes longer, since a stream sends when it likes.
        let wait = if request.is_empty() { wait * 10 } else { wait };
        let mut deadline = Instant::now() + self.format.time_for(request.len()) + wait;
        let latest = deadline + self.format.time_for(100);
        let (echoes, mut heard, mut buffer) = (self.receiver.echoes, Vec::new(), [0; 256]);
        while let Ok(count) = timeout_at(deadline, self.transport.read(&mut buffer)).await {
            let bytes = &buffer[..count?];
            tracing::trace!("< {}", printable(bytes));
            heard.extend_from_slice(bytes);
            for piece in self.receiver.take(bytes) {
                seen.echo |= self.receiver.echoes > echoes;
                if let Piece::Frame(frame) = piece
                    && let verdict @ (Probed::Again | Probed::Found(_)) = probe.hear(Some(&frame))
                {
                    return Ok(verdict);
                }
            }
            // A reply that has begun is given the time it takes on the wire.
            deadline = (deadline + self.format.time_for(bytes.len())).min(latest);
            if Instant::now() >= latest {
                break;
            }
        }
        seen.echo |= self.receiver.echoes > echoes;
        let others = heard.strip_prefix(&request[..]).unwrap_or(&heard);
        seen.bytes += others.len();
        seen.sample.extend(others.iter().take(40usize.saturating_sub(seen.sample.len())));
        Ok(probe.hear(None))
    }
}
