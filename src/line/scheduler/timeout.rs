//! What the scheduler does when a reply has not come.

use std::time::{Duration, Instant};

use super::Scheduler;
use super::job::Phase;
use super::station::MISSES_ALLOWED;
use crate::behaviour::CommandStatus;
use crate::model::{Code, Span, Trouble, Update};

impl Scheduler {
    fn explain_silence(&self, timeout: Duration) -> String {
        let check = |start| self.stations[self.last_addressed].things_to_check(start, &self.settings.port);
        let advice = if self.is_suspended {
            "the serial server has asked for a pause and not ended it; check its flow control".into()
        } else if matches!(self.phase, Phase::Sending { .. }) {
            "the line was never silent for the `gap`; check for a second master or noise".into()
        } else if !self.stations[self.last_addressed].input_age.is_zero() {
            "it may lie behind input that had to wait, as for a slow link to the broker".into()
        } else if self.deframer.misses_echo() {
            "the request did not come back as `echo: true` expects; remove that unless the adapter echoes".into()
        } else if let Some(garbled) = self.job.as_ref().and_then(|job| job.garbled.as_ref()) {
            format!("what came was {garbled}; {}", check("the protocol"))
        } else if self.deframer.loose_bytes > 0 && !self.framing.unsolicited {
            format!("bytes came but made no frame; {}", check("the protocol"))
        } else {
            check("its power, wiring")
        };
        format!("no reply on {} within {}: {advice}", self.settings.port, Span(timeout))
    }

    pub(super) fn time_out(&mut self, asked_at: Instant, now: Instant) {
        let index = self.last_addressed;
        let usual = self.stations[index].settings.timeout;
        let timeout = if matches!(self.phase, Phase::Awaiting { .. }) { self.patience } else { usual };
        let reason = self.explain_silence(timeout);
        if self.stations[index].online || !self.any_online() {
            self.peer.note_time_out(asked_at, now);
        }
        let station = &mut self.stations[index];
        let was_answering = station.answering;
        let was_online = station.online;
        station.meters.timeouts.add(1);
        station.abandon(CommandStatus::Unanswered, now);
        if station.driver.needs().is_out_of_step {
            station.tell(Update::Notice(
                "the gateway answers each request with an earlier one's reply; connecting anew".into(),
            ));
            self.peer.give_up();
        }
        if was_answering {
            station.tell(Update::Fault(Trouble::NoReply, reason.clone()));
        }
        let lost = station.missed(now);
        let doubt = "the command may or may not have taken effect, and is not sent again";
        let outcome = match &self.job {
            Some(job) if job.sent => Code::Timeout.because(format!("no reply within {}; {doubt}", Span(timeout))),
            _ if matches!(self.phase, Phase::Awaiting { .. }) => {
                Code::Expired.because("the device did not greet; nothing was sent")
            }
            _ => Code::Expired.because(format!("nothing was sent; {reason}")),
        };
        self.end_job(outcome, now);
        if lost {
            if !was_online && self.stations[index].suspect && self.any_online() {
                let time_outs = if was_answering { MISSES_ALLOWED } else { 1 };
                // A pause of the process is not the probe's cost.
                let waited = (now - asked_at).min(timeout * 2);
                self.turns.ration_probes((waited + timeout) * time_outs, now);
            }
            self.lose(index, Trouble::NoReply, &reason, now);
        }
        self.deframer.forget_echo();
        // A farewell has no time to lose.
        let mut quiet = timeout.max(usual);
        if self.is_hurried() {
            self.late_until = asked_at + timeout + std::mem::take(&mut quiet);
        }
        self.phase = Phase::Settling { quiet, since: now, until: now + quiet };
    }
}
