//! Works out what the bridge must do for an output by itself, and when.

use std::time::{Duration, Instant};

use super::output::{Output, Replaceability};
use super::switch::READINGS_TO_CONFIRM;
use crate::model::{Cause, DeviceTimer, End, RunBy, Timer, TimerReplacement};

/// The pause between two readings that check on an output.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A job that the bridge starts by itself for an output.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Task {
    SwitchOff(Cause),
    /// Ends a timed OFF.
    SwitchOn,
    /// Reads the output, to confirm that it is off.
    Check,
    /// Reads the setting that says whether an OFF has cancelled the device's timer.
    ReadTimerSetting,
    RenewBackstop,
}

impl Output {
    /// Each task with its time. If several are due, the first in this list goes first.
    pub fn tasks(&self) -> impl Iterator<Item = (Instant, Task)> {
        let tasks = [
            self.conflict_since.map(|since| (since, Task::SwitchOff(Cause::Interlock))),
            self.max_on_end().map(|end| (end, Task::SwitchOff(Cause::MaxOn))),
            self.state.timer.and_then(|timer| self.task_at_timer_end(timer)),
            self.state.device_timer.filter(|timer| timer.is_overridden).map(|timer| self.task_to_keep_off(timer)),
            self.second_reading_due().map(|at| (at, Task::Check)),
            self.renew_at.map(|at| (at, Task::RenewBackstop)),
        ];
        tasks.into_iter().flatten().filter(|_| self.switch.exists()).map(|(at, task)| match task {
            Task::SwitchOff(_) | Task::SwitchOn => (self.retry.next_attempt(at), task),
            _ => (at, task),
        })
    }

    /// When the bridge must next switch the output off. An OFF that has already failed is late anyway, and has no
    /// deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let timer = self.state.timer.filter(|timer| timer.end == End::Off && timer.run_by != RunBy::Device);
        let ends = timer.map(|timer| timer.at).into_iter().chain(self.max_on_end());
        ends.min().filter(|_| self.switch.exists() && !self.retry.has_failed())
    }

    fn task_at_timer_end(&self, timer: Timer) -> Option<(Instant, Task)> {
        let task = match timer.end {
            End::On { .. } if timer.run_by == RunBy::Device => return None,
            End::On { .. } => Task::SwitchOn,
            End::Off | End::CutShort if self.may_have_gone_off(timer) => Task::Check,
            // An output that is on under `max_on` gets such a timer when its device is removed.
            End::CutShort if self.max_on_end().is_some() && !self.is_motor() => Task::SwitchOff(Cause::MaxOn),
            End::Off | End::CutShort | End::CancelOn => Task::SwitchOff(Cause::Timer),
        };
        Some((self.end_of(timer), task))
    }

    /// Whether a reading is likely to confirm the timer's end, so that no write is needed.
    fn may_have_gone_off(&self, timer: Timer) -> bool {
        let is_left_to_device = timer.run_by == RunBy::Device && self.checks_since_end == 0;
        let can_check = !self.switch.is_assumed && self.checks_since_end < READINGS_TO_CONFIRM;
        can_check && (is_left_to_device || self.is_on() == Some(false))
    }

    /// Keeps an output off whose device's timer an OFF may not have cancelled, since that timer's end may switch it on
    /// again.
    fn task_to_keep_off(&self, timer: DeviceTimer) -> (Instant, Task) {
        let next_check =
            self.last_check.map_or(timer.earliest_end, |last| timer.earliest_end.max(last + CHECK_INTERVAL));
        let has_timer_setting = matches!(self.switch.replacement(), TimerReplacement::IfSettingIsOn(_));
        let has_checked_in_vain = self.last_check.is_some_and(|last| last > timer.latest_end + CHECK_INTERVAL * 5);
        match self.off_since() {
            Some(since) if has_timer_setting && self.replaceability != Replaceability::Denied => {
                (since, Task::ReadTimerSetting)
            }
            _ if self.switch.is_assumed || has_checked_in_vain => (timer.latest_end, Task::SwitchOff(Cause::Timer)),
            _ if self.is_on() == Some(true) => (timer.earliest_end, Task::SwitchOff(Cause::Timer)),
            _ => (next_check, Task::Check),
        }
    }

    /// One reading of OFF does not end the time under `max_on`, so a second reading is due at once.
    fn second_reading_due(&self) -> Option<Instant> {
        let first_reading = self.off_since().filter(|_| self.max_on_end().is_some())?;
        self.last_check.is_none_or(|last| last < first_reading).then_some(first_reading)
    }
}
