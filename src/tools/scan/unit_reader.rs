//! Reads ranges of a Modbus unit for a scan, without mistaking a lost or a late reply for what an address holds.

use std::time::Duration;

use tokio::time::Instant;

use crate::families::modbus::survey::ReadProbe;
use crate::families::modbus::{AddressRange, Answer};
use crate::line::Scanner;

/// How long a reply that should come is waited for, at least. It is also how long a late one is waited out.
const MIN_LONG_WAIT: Duration = Duration::from_secs(1);
/// The pause before each request, for a unit that has missed requests which followed its replies closely.
const SLOW_UNIT_PAUSE: Duration = Duration::from_millis(60);
/// One missed request may be down to noise.
const MISSES_OF_A_SLOW_UNIT: u32 = 2;
const BUSY_PAUSE: Duration = Duration::from_millis(200);
const MAX_REPEATS: u8 = 2;

pub struct UnitReader<'a> {
    scanner: &'a mut Scanner,
    pub probe: ReadProbe,
    /// How long a read that the unit may well ignore is waited for.
    short_wait: Duration,
    /// A read has got no reply, so the next reply may be that one's.
    may_get_late_reply: bool,
    /// How many reads were answered only when they were repeated.
    misses: u32,
}

impl<'a> UnitReader<'a> {
    pub fn new(scanner: &'a mut Scanner, probe: ReadProbe, short_wait: Duration) -> Self {
        Self { scanner, probe, short_wait, may_get_late_reply: false, misses: 0 }
    }

    fn long_wait(&self) -> Duration {
        MIN_LONG_WAIT.max(self.short_wait * 2)
    }

    async fn pause(&mut self, time: Duration) -> Result<(), String> {
        self.scanner.listen(Instant::now() + time).await.map(drop)
    }

    /// With `expects_answer`, silence is waited for longer, and is believed only when it comes twice.
    pub async fn read(&mut self, range: AddressRange, expects_answer: bool) -> Result<Answer, String> {
        let wait = if expects_answer { self.long_wait() } else { self.short_wait };
        let mut repeats = 0;
        let mut was_missed = false;
        loop {
            let (answer, has_stray_bytes) = self.exchange(range, wait).await?;
            let is_lost = answer == Answer::Silence && (has_stray_bytes || (expects_answer && repeats == 0));
            if repeats == MAX_REPEATS || !(answer.is_busy() || is_lost) {
                self.misses += u32::from(was_missed && answer != Answer::Silence);
                return Ok(answer);
            }
            repeats += 1;
            was_missed |= is_lost && !has_stray_bytes;
            self.pause(BUSY_PAUSE).await?;
        }
    }

    /// Makes one read, and also returns whether anything other than its reply has come.
    async fn exchange(&mut self, range: AddressRange, wait: Duration) -> Result<(Answer, bool), String> {
        loop {
            if self.misses >= MISSES_OF_A_SLOW_UNIT {
                self.pause(SLOW_UNIT_PAUSE).await?;
            }
            let reply_time = self.scanner.format().time_for(self.probe.prepare(range));
            let received = self.scanner.exchange(&mut self.probe, wait + reply_time).await?;
            let has_reply = received.reply.is_some();
            if has_reply && self.may_get_late_reply {
                self.may_get_late_reply = false;
                self.pause(self.long_wait()).await?;
                continue;
            }
            self.may_get_late_reply = !has_reply && !self.probe.has_transaction_ids();
            return Ok((self.probe.take_answer(), !received.stray.is_blank()));
        }
    }
}
