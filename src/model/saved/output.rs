//! The saved state of one output: its timers, and the times that its guards count from.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Bias;
use crate::model::Appearance;

/// The saved state of one output. ON and OFF are the user's words here, so their levels depend on `is_inverted`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct SavedOutput<Time = Instant> {
    /// The `invert` option when the state was saved. Format 1 of the state file had it only for timers.
    pub is_inverted: Option<bool>,
    /// The shutter whose motor the output powers.
    pub shutter: Option<String>,
    pub timer: Option<Timer<Time>>,
    pub device_timer: Option<DeviceTimer<Time>>,
    /// The device's timer is armed as a backup for the bridge's timer, and must be renewed before it runs out.
    pub needs_renewal: bool,
    /// Since when the output is on, or may be on.
    pub on_since: Option<Time>,
    /// When `max_on` switches the output off.
    pub max_on_end: Option<Time>,
    /// When the output went off, from which `min_off` counts.
    pub went_off: Option<Time>,
}

/// The timer of a `for` or a pulse.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Timer<Time = Instant> {
    pub at: Time,
    pub end: End,
    pub run_by: RunBy,
}

/// What happens when a timer ends.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum End {
    Off,
    /// The output goes off as soon as it can be reached, ahead of its time.
    CutShort,
    /// OFF is written even if the output reads as off, because the device's timer would switch it on.
    CancelOn,
    /// The output goes on if it still drives the same thing. Format 1 of the state file did not say what that was.
    On {
        drives: Option<Appearance>,
    },
}

/// Who switches the output when a timer ends.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RunBy {
    Bridge,
    /// The device's own timer does it. The bridge only checks afterwards that the output has gone off.
    Device,
    /// The bridge does it. The device's timer is armed as a backup, and ends a little later in case the bridge fails.
    BridgeWithBackstop,
}

/// A timer that runs in the device, and that a later write may fail to replace.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct DeviceTimer<Time = Instant> {
    pub earliest_end: Time,
    pub latest_end: Time,
    /// The device's level after the timer has ended.
    pub end_level: bool,
    /// An OFF has been written since the timer started. The timer's end may undo that, so the bridge keeps the output
    /// off until then.
    pub is_overridden: bool,
}

impl Timer {
    /// An OFF that is due now, and is written even if the output reads as off.
    pub fn forced_off(now: Instant) -> Self {
        Self { at: now, end: End::CancelOn, run_by: RunBy::Bridge }
    }

    /// Whether this is a timed OFF that the device's own timer would end.
    pub fn may_switch_on_in_device(self) -> bool {
        self.end.is_on() && self.run_by != RunBy::Bridge
    }
}

impl End {
    pub fn is_on(self) -> bool {
        matches!(self, Self::On { .. })
    }
}

impl<Time> Default for SavedOutput<Time> {
    fn default() -> Self {
        Self {
            is_inverted: None,
            shutter: None,
            timer: None,
            device_timer: None,
            needs_renewal: false,
            on_since: None,
            max_on_end: None,
            went_off: None,
        }
    }
}

impl<Time> SavedOutput<Time> {
    pub(super) fn map_times<Other>(self, convert: &impl Fn(Time, Bias) -> Other) -> SavedOutput<Other> {
        let Self { is_inverted, shutter, timer, device_timer, needs_renewal, on_since, max_on_end, went_off } = self;
        let timer = timer.map(|Timer { at, end, run_by }| {
            // After a reboot of the machine, an OFF that the device was to carry out is checked at once.
            let bias = if end.is_on() { Bias::Late } else { Bias::Early };
            Timer { at: convert(at, bias), end, run_by }
        });
        let device_timer = device_timer.map(|timer| DeviceTimer {
            earliest_end: convert(timer.earliest_end, Bias::Early),
            latest_end: convert(timer.latest_end, Bias::Late),
            end_level: timer.end_level,
            is_overridden: timer.is_overridden,
        });
        let on_since = on_since.map(|since| convert(since, Bias::Early));
        let max_on_end = max_on_end.map(|end| convert(end, Bias::Early));
        let went_off = went_off.map(|since| convert(since, Bias::Late));
        SavedOutput { is_inverted, shutter, timer, device_timer, needs_renewal, on_since, max_on_end, went_off }
    }

    /// Whether there is any state here, and not only settings.
    pub fn is_worth_saving(&self) -> bool {
        self.timer.is_some() || self.device_timer.is_some() || self.on_since.is_some() || self.went_off.is_some()
    }

    pub fn has_off_timer(&self) -> bool {
        self.timer.as_ref().is_some_and(|timer| !timer.end.is_on())
    }

    /// Whether an OFF is pending: the output may be on, and the bridge must see to it that it goes off.
    pub fn has_pending_off(&self) -> bool {
        let is_kept_off = self.device_timer.as_ref().is_some_and(|timer| timer.is_overridden);
        self.has_off_timer() || self.max_on_end.is_some() || is_kept_off
    }
}

impl SavedOutput {
    /// Makes sure that no timer switches the output on. Returns whether one would have.
    pub fn cancel_on(&mut self, now: Instant) -> bool {
        let Some(cancelled) = self.timer.take_if(|timer| timer.end.is_on()) else { return false };
        if cancelled.may_switch_on_in_device() {
            self.timer = Some(Timer::forced_off(now));
        }
        true
    }

    /// Makes an OFF due now.
    pub fn cut_short(&mut self, now: Instant) {
        if self.timer.is_none_or(|timer| timer.end != End::CancelOn) {
            let at = self.timer.map_or(now, |timer| timer.at.min(now));
            self.timer = Some(Timer { at, end: End::CutShort, run_by: RunBy::Bridge });
        }
    }

    /// Makes every pending OFF due now and cancels any ON, because the device is being removed from the configuration.
    pub fn prepare_removal(&mut self, now: Instant) {
        self.timer.take_if(|timer| timer.end.is_on());
        if self.has_off_timer() || self.max_on_end.is_some() {
            self.cut_short(now);
        }
    }
}
