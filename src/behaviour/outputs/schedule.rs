//! What the bridge must do for an output by itself, and when.

use std::time::{Duration, Instant};

use super::output::{Output, Replaceability};
use super::switch::READINGS_TO_CONFIRM;
use crate::model::{Cause, DeviceTimer, End, Replacement, RunBy, Timer};

/// The pause between two readings that check on an output.
const BETWEEN_CHECKS: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duty {
    SwitchOff(Cause),
    /// Ends a timed OFF.
    SwitchOn,
    /// Reads the output, to confirm that it is off.
    Check,
    /// Reads the setting that says whether an OFF has cancelled the device's timer.
    AskIfReplaced,
    RenewBackstop,
}

impl Output {
    /// Each duty with its time. Of several that are due, the first goes first.
    pub fn duties(&self) -> impl Iterator<Item = (Instant, Duty)> {
        let duties = [
            self.clash.map(|since| (since, Duty::SwitchOff(Cause::Interlock))),
            self.limit().map(|limit| (limit, Duty::SwitchOff(Cause::MaxOn))),
            self.state.timer.and_then(|timer| self.duty_at_end(timer)),
            self.state.device_timer.filter(|timer| timer.is_overridden).map(|timer| self.duty_to_keep_off(timer)),
            self.second_reading_due().map(|at| (at, Duty::Check)),
            self.renewal.map(|at| (at, Duty::RenewBackstop)),
        ];
        duties.into_iter().flatten().filter(|_| self.switch.exists()).map(|(at, duty)| match duty {
            Duty::SwitchOff(_) | Duty::SwitchOn => (self.retry.delay(at), duty),
            _ => (at, duty),
        })
    }

    /// The next time at which the bridge must switch it off, unless that has failed before.
    pub fn deadline(&self) -> Option<Instant> {
        let timer = self.state.timer.filter(|timer| timer.end == End::Off && timer.run_by != RunBy::Device);
        let ends = timer.map(|timer| timer.at).into_iter().chain(self.limit());
        ends.min().filter(|_| self.switch.exists() && !self.retry.has_failed())
    }

    fn duty_at_end(&self, timer: Timer) -> Option<(Instant, Duty)> {
        let duty = match timer.end {
            End::On { .. } if timer.run_by == RunBy::Device => return None,
            End::On { .. } => Duty::SwitchOn,
            End::Off | End::CutShort if self.may_have_gone_off(timer) => Duty::Check,
            // An output that is on under `max_on` gets such a timer when its device is removed.
            End::CutShort if self.limit().is_some() && !self.is_motor() => Duty::SwitchOff(Cause::MaxOn),
            End::Off | End::CutShort | End::CancelOn => Duty::SwitchOff(Cause::Timer),
        };
        Some((self.end_of(timer), duty))
    }

    /// Whether a reading is likely to confirm the timer's end, so that no write is needed.
    fn may_have_gone_off(&self, timer: Timer) -> bool {
        let is_left_to_device = timer.run_by == RunBy::Device && self.checks_since_end == 0;
        let can_check = !self.switch.is_assumed && self.checks_since_end < READINGS_TO_CONFIRM;
        can_check && (is_left_to_device || self.is_on() == Some(false))
    }

    /// The end of a timer that an OFF has not cancelled may switch the output on again.
    fn duty_to_keep_off(&self, timer: DeviceTimer) -> (Instant, Duty) {
        let next_check =
            self.last_check.map_or(timer.earliest_end, |last| timer.earliest_end.max(last + BETWEEN_CHECKS));
        let can_ask = matches!(self.switch.replacement(), Replacement::IfSettingIsOn(_));
        let has_checked_in_vain = self.last_check.is_some_and(|last| last > timer.latest_end + BETWEEN_CHECKS * 5);
        match self.off_since() {
            Some(since) if can_ask && self.replaceability != Replaceability::Denied => (since, Duty::AskIfReplaced),
            _ if self.switch.is_assumed || has_checked_in_vain => (timer.latest_end, Duty::SwitchOff(Cause::Timer)),
            _ if self.is_on() == Some(true) => (timer.earliest_end, Duty::SwitchOff(Cause::Timer)),
            _ => (next_check, Duty::Check),
        }
    }

    /// One reading of OFF does not end the time under `max_on`, so a second is asked for at once.
    fn second_reading_due(&self) -> Option<Instant> {
        let first_reading = self.off_since().filter(|_| self.limit().is_some())?;
        self.last_check.is_none_or(|last| last < first_reading).then_some(first_reading)
    }
}
