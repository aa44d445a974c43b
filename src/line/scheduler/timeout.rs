//! What the scheduler does when a request times out.

use std::time::{Duration, Instant};

use super::Scheduler;
use super::job::Phase;
use super::station::MAX_TIMEOUTS;
use crate::behaviour::CommandStatus;
use crate::model::{DeviceErrorKind, ErrorCode, HumanDuration, Update};

impl Scheduler {
    /// Describes a timeout for the log, with the most likely cause.
    fn explain_silence(&self, timeout: Duration) -> String {
        let check = |start| self.stations[self.last_addressed].troubleshooting_advice(start, &self.settings.port);
        let advice = if self.is_suspended {
            "the serial server has asked for a pause and not ended it; check its flow control".into()
        } else if matches!(self.phase, Phase::Sending { .. }) {
            "the line was never silent for the `gap`; check for a second master or noise".into()
        } else if !self.stations[self.last_addressed].input_age.is_zero() {
            "the reply may be queued behind input that had to wait, as for a slow link to the broker".into()
        } else if self.deframer.is_echo_missing() {
            "the request did not come back as `echo: true` expects; remove that unless the adapter echoes".into()
        } else if let Some(garbled) = self.job.as_ref().and_then(|job| job.garbled.as_ref()) {
            format!("what came was {garbled}; {}", check("the protocol"))
        } else if self.deframer.unframed_bytes > 0 && !self.framing.unsolicited {
            format!("bytes came but made no frame; {}", check("the protocol"))
        } else {
            check("its power, wiring")
        };
        format!("no reply on {} within {}: {advice}", self.settings.port, HumanDuration(timeout))
    }

    pub(super) fn handle_timeout(&mut self, asked_at: Instant, now: Instant) {
        let index = self.last_addressed;
        let configured_timeout = self.stations[index].settings.timeout;
        let timeout =
            if matches!(self.phase, Phase::Awaiting { .. }) { self.reply_timeout } else { configured_timeout };
        let reason = self.explain_silence(timeout);
        if self.stations[index].availability.is_online() || !self.any_online() {
            self.peer.record_timeout(asked_at, now);
        }
        let station = &mut self.stations[index];
        let had_replied = station.availability.has_replied();
        let was_online = station.availability.is_online();
        station.meters.timeouts.add(1);
        station.abandon_job(CommandStatus::Unanswered, now);
        if station.driver.line_needs().is_out_of_step {
            station.emit(Update::Warning(
                "the gateway answers each request with an earlier one's reply; reconnecting".into(),
            ));
            self.peer.give_up();
        }
        if had_replied {
            station.emit(Update::Error(DeviceErrorKind::NoReply, reason.clone()));
        }
        let goes_offline = station.record_timeout(now);
        let caveat = "the command may or may not have taken effect, and is not sent again";
        let outcome = match &self.job {
            Some(job) if job.sent => {
                ErrorCode::Timeout.with_message(format!("no reply within {}; {caveat}", HumanDuration(timeout)))
            }
            _ if matches!(self.phase, Phase::Awaiting { .. }) => {
                ErrorCode::Expired.with_message("the device did not greet; nothing was sent")
            }
            _ => ErrorCode::Expired.with_message(format!("nothing was sent; {reason}")),
        };
        self.end_job(outcome, now);
        if goes_offline {
            if !was_online && self.stations[index].availability.has_failed() && self.any_online() {
                let timeouts = if had_replied { MAX_TIMEOUTS } else { 1 };
                // A pause of the process does not count towards the cost of the probe.
                let waited = (now - asked_at).min(timeout * 2);
                self.turns.throttle_probes((waited + timeout) * timeouts, now);
            }
            self.set_offline(index, DeviceErrorKind::NoReply, &reason, now);
        }
        self.deframer.reset_echo();
        // The line now waits for a late reply, unless a shutdown needs it at once. Then only later jobs wait.
        let mut quiet = timeout.max(configured_timeout);
        if self.has_urgent_shutdown() {
            self.late_until = asked_at + timeout + quiet;
            quiet = Duration::ZERO;
        }
        self.phase = Phase::Settling { quiet, since: now, until: now + quiet };
    }
}
