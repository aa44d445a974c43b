//! Tracks the timer that runs in the device, and works out the backstop that covers the bridge's own timer.

use std::time::{Duration, Instant};

use super::output::{CLOCK_DRIFT_DIVISOR, ExpectedEnd, Output, PendingTimer, Replaceability, Write, tolerance};
use crate::behaviour::saving::SAVE_TIMEOUT;
use crate::model::{Cause, DeviceTimer, RunBy, TimerReplacement};

/// A backstop ends at least this long after the bridge's timer.
const BACKSTOP_MARGIN: Duration = Duration::from_secs(2);
/// A backstop that needs renewing lasts at least this long.
const MIN_RENEWED_BACKSTOP: Duration = Duration::from_secs(10);

/// The device's timer, armed as a backup that ends a little after the bridge's timer.
#[derive(Clone, Copy, Debug)]
pub struct Backstop {
    pub hold: Duration,
    /// When the backstop must be armed again, if the device cannot time the whole duration.
    pub renew_at: Option<Instant>,
}

impl Output {
    /// The cause of a reading, if that is the device's timer.
    pub fn explain_level(&mut self, level: bool, now: Instant) -> Option<Cause> {
        let is_expected = self.expected_end.is_some_and(|end| end.level == level && end.earliest <= now);
        self.expected_end.take_if(|end| is_expected || end.latest < now);
        // The end of a timer that an OFF could not cancel may invert the output.
        let may_be_inverted =
            self.state.device_timer.is_some_and(|timer| timer.is_overridden && timer.earliest_end <= now);
        if is_expected && self.max_on_end().is_some_and(|end| end <= now) {
            return Some(Cause::MaxOn);
        }
        (is_expected || may_be_inverted).then_some(Cause::Timer)
    }

    /// Updates what is known of the device's timer after a write. A timer that every write replaces needs no tracking.
    pub fn track_device_timer(&mut self, write: Write, now: Instant) {
        if let Some(hold) = write.device_hold {
            self.expected_end = Some(ExpectedEnd::new(self.level_for(!write.is_on), write.sent, hold, now));
        } else if write.is_confirmed {
            self.expected_end = None;
        }
        if self.switch.replacement() == TimerReplacement::Always {
            return;
        }
        let is_replaced = write.replaces_device_timer && write.is_confirmed;
        let running = if is_replaced { None } else { self.state.device_timer };
        self.state.device_timer = match write.device_hold {
            Some(hold) => {
                self.replaceability = if write.replaces_device_timer {
                    Replaceability::ConfirmedAtStart
                } else {
                    Replaceability::Unknown
                };
                self.unacknowledged_hold = (!write.is_confirmed).then_some(hold);
                // A timer that may never have started may be over at any time.
                let min_duration =
                    if write.is_confirmed { hold.saturating_sub(tolerance(hold)) } else { Duration::ZERO };
                let latest_end = now + hold + tolerance(hold);
                Some(DeviceTimer {
                    earliest_end: write.sent + min_duration,
                    latest_end: running.map_or(latest_end, |old| old.latest_end.max(latest_end)),
                    end_level: self.level_for(!write.is_on),
                    is_overridden: false,
                })
            }
            None if write.is_on => running,
            None => {
                let is_over = |timer: &DeviceTimer| write.is_confirmed && timer.latest_end <= write.sent;
                let running = running.filter(|timer| !is_over(timer));
                running.map(|timer| DeviceTimer { is_overridden: true, ..timer })
            }
        };
    }

    /// Whether a timer runs in the device that a later write is not known to replace.
    pub fn has_lasting_device_timer(&self) -> bool {
        self.state.device_timer.is_some() && self.replaceability != Replaceability::ConfirmedAtStart
    }

    /// The backstop for an output that is switched to `is_on` now and back at `end`, if the device can time one.
    pub fn backstop(&self, is_on: bool, end: Instant, now: Instant) -> Option<Backstop> {
        let device_timer =
            self.switch.timer.filter(|device_timer| device_timer.replacement != TimerReplacement::Never)?;
        let remaining = end.saturating_duration_since(now);
        let wanted = remaining + remaining / CLOCK_DRIFT_DIVISOR + BACKSTOP_MARGIN;
        let hold = Duration::from_secs((wanted.as_secs() + 1).min(device_timer.max_duration.as_secs()));
        let covers_all = hold > wanted;
        // Never arm a backstop that switches a guarded output on: it would bypass the guards. Nor one that switches on
        // and needs renewing: it would come early if the renewal failed.
        let is_safe = if is_on { covers_all || hold >= MIN_RENEWED_BACKSTOP } else { covers_all && !self.is_guarded() };
        let renew_at = (!covers_all).then(|| now + hold / 2);
        (is_safe && device_timer.can_time(self.level_for(is_on), hold)).then_some(Backstop { hold, renew_at })
    }

    /// The device's timer that the pending write will start. It is saved ahead, in case the bridge crashes just after
    /// that write.
    pub fn pending_device_timer(&self) -> Option<DeviceTimer> {
        let PendingTimer { timer, write } =
            self.pending.as_ref().filter(|pending| pending.timer.run_by == RunBy::Device)?;
        (self.switch.replacement() != TimerReplacement::Always).then(|| DeviceTimer {
            earliest_end: write.started,
            latest_end: timer.at + SAVE_TIMEOUT + tolerance(timer.at - write.started),
            end_level: self.level_for(false),
            is_overridden: false,
        })
    }
}
