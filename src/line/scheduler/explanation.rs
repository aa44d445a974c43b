//! Says why a request has failed. Only silence is "no reply": whatever came instead is shown, and named as what it is.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::Scheduler;
use super::job::{Phase, Rejected};
use crate::line::Key;
use crate::model::{DeviceErrorKind, HumanDuration, RequestFailure, Update};

/// How much of a frame a message shows.
const MAX_SHOWN_CHARACTERS: usize = 80;

/// Why a request has timed out.
pub struct Failure {
    pub kind: DeviceErrorKind,
    /// What has happened, for the command's result.
    pub summary: String,
    /// The same with the port and what to check, for the log.
    pub message: String,
}

/// Rounds up to a tenth of a second, so that a steady delay gives the same message each time.
fn rounded_up(time: Duration) -> HumanDuration {
    HumanDuration(Duration::from_millis((time.as_millis() as u64).next_multiple_of(100)))
}

impl Scheduler {
    /// Received bytes as a message shows them. They must have passed the echo mask.
    pub(super) fn show_input(&self, masked: &[u8]) -> String {
        let shown = self.profile_for_log().show_in_log(masked);
        shown.chars().take(MAX_SHOWN_CHARACTERS).collect()
    }

    /// Names the settings of the last station that could be wrong. The list begins with `first`.
    fn advice(&self, first: &str) -> String {
        self.stations[self.last_addressed].troubleshooting_advice(first, &self.settings.port)
    }

    /// What to check when damaged bytes come. A device that has been understood has the right settings.
    pub(super) fn advice_on_damage(&self) -> String {
        if self.stations[self.last_addressed].availability.has_replied() {
            "check for noise or a second master, if this repeats".into()
        } else {
            self.advice("the protocol")
        }
    }

    /// Finds out why the request has timed out, and counts it as that.
    pub(super) fn record_failure(&mut self, timeout: Duration, asked_at: Instant) -> Failure {
        let recent_delay = self.stations[self.last_addressed].lateness.record_exchange();
        let obstacle = self.describe_obstacle();
        if obstacle.is_none()
            && let Some((what_came, advice)) = self.take_what_came(asked_at..asked_at + timeout)
        {
            self.stations[self.last_addressed].meters.failures(RequestFailure::Noise).add(1);
            let message = format!("bad reply on {}: what came was {what_came}; {advice}", self.settings.port);
            return Failure { kind: DeviceErrorKind::BadReply, summary: format!("what came was {what_came}"), message };
        }
        let is_awaiting = matches!(self.phase, Phase::Awaiting { .. });
        let station = &mut self.stations[self.last_addressed];
        station.meters.timeouts.add(1);
        station.meters.failures(RequestFailure::Silence).add(1);
        if is_awaiting {
            station.lateness.record_silence(asked_at);
        }
        let summary = format!("no reply within {}", HumanDuration(timeout));
        if let (None, Some(delay)) = (obstacle, recent_delay) {
            return Failure { kind: DeviceErrorKind::LateReply, summary, message: self.describe_delay(delay) };
        }
        let advice = obstacle.map_or_else(|| self.advice("its power, wiring"), str::to_owned);
        let message = format!("no reply on {} within {}: {advice}", self.settings.port, HumanDuration(timeout));
        Failure { kind: DeviceErrorKind::NoReply, summary, message }
    }

    /// What has kept the request from being sent or its reply from being read, if the line knows of anything.
    fn describe_obstacle(&self) -> Option<&'static str> {
        if self.is_suspended {
            Some("the serial server has asked for a pause and not ended it; check its flow control")
        } else if matches!(self.phase, Phase::Sending { .. }) {
            Some("the line was never silent for the `gap`; check for a second master or noise")
        } else if !self.stations[self.last_addressed].input_age.is_zero() {
            Some("the reply may be queued behind input that had to wait, as for a slow link to the broker")
        } else if self.deframer.is_echo_missing() {
            Some("the request did not come back as `echo: true` expects; remove that unless the adapter echoes")
        } else {
            None
        }
    }

    /// What came instead of the reply, and what to check. A damaged frame was counted when it came. Anything else is
    /// counted here, since it does no harm where the reply follows it.
    fn take_what_came(&mut self, wait: Range<Instant>) -> Option<(String, String)> {
        let rejected = self.job.as_mut().and_then(|job| job.rejected.take());
        // Where the device also sends by itself, the bytes may be old, or the start of a report that is on its way.
        let has_stalled =
            wait.contains(&self.last_input) && wait.contains(&(self.last_input + self.settings.silence()));
        let unframed = self.deframer.unframed_bytes().filter(|_| !self.framing.unsolicited || has_stalled);
        let unframed = unframed.map(|bytes| self.echo_mask.apply(bytes));
        let station = &self.stations[self.last_addressed];
        match (rejected, unframed) {
            (Some(Rejected::Damaged(description)), _) => Some((description, self.advice_on_damage())),
            (Some(Rejected::Foreign(frame)), _) => {
                station.meters.bad_frames.add(1);
                station.meters.foreign_replies.add(1);
                let mismatch = station.driver.explain_mismatch(&frame);
                let reason = mismatch.as_ref().map_or("it answers another request", |mismatch| &mismatch.reason);
                let advice = mismatch.as_ref().and_then(|mismatch| mismatch.advice);
                let advice = advice.unwrap_or("check `address` and `timeout`, and for a second master");
                Some((format!("`{}`: {reason}", self.show_input(&frame)), advice.into()))
            }
            (None, Some(bytes)) => {
                station.meters.bad_frames.add(1);
                let mismatch = station.driver.explain_mismatch(&bytes);
                let likely_reason = match station.availability.has_replied() {
                    true => "it is cut short, or its end is damaged",
                    false => "bytes came but made no frame",
                };
                let reason = mismatch.as_ref().map_or(likely_reason, |mismatch| &mismatch.reason);
                Some((format!("`{}`: {reason}", self.show_input(&bytes)), self.advice_on_damage()))
            }
            (None, None) => None,
        }
    }

    /// The station whose late reply a foreign frame is, if it is one.
    pub(super) fn find_late_sender(&self, frame: &[u8], now: Instant) -> Option<usize> {
        let last = &self.stations[self.last_addressed];
        // Straight after a timeout, any frame counts in which the driver sees nothing wrong.
        let follows_timeout = self.job.is_none() && last.lateness.is_last_reply_missing(now);
        if follows_timeout
            && !last.settings.profile.is_unsolicited(frame)
            && last.driver.explain_mismatch(frame).is_none()
        {
            return Some(self.last_addressed);
        }
        let mut stations = self.stations.iter();
        stations.position(|station| station.lateness.is_reply_missing(now) && station.driver.is_late_reply(frame))
    }

    pub(super) fn record_late_reply(&mut self, sender: usize, masked: &[u8], now: Instant) {
        let station = &mut self.stations[sender];
        let is_first = station.lateness.slowest.is_none();
        let Some(delay) = station.lateness.record_late_reply(now - station.input_age) else { return };
        station.meters.late_replies.add(1);
        // A device that stays offline gets this as its reason at its next timeout, and need not repeat it.
        if is_first || station.availability.has_replied() {
            let message = format!("{}; what came was `{}`", self.describe_delay(delay), self.show_input(masked));
            self.stations[sender].emit(Update::Error(DeviceErrorKind::LateReply, message));
        }
    }

    /// The longest that a reply of this station has taken, of those that came after their timeout.
    pub fn slowest_late_reply(&self, key: Key) -> Option<Duration> {
        self.stations.iter().find(|station| station.key == key)?.lateness.slowest
    }

    fn describe_delay(&self, delay: Duration) -> String {
        format!(
            "slow reply on {}: it came late, after {}; raise `timeout` to {} or more",
            self.settings.port,
            rounded_up(delay),
            HumanDuration(Duration::from_secs((delay * 2).as_secs() + 1))
        )
    }
}
