//! What a device's built-in timer for an output can do.

use std::time::Duration;

/// A device's own timer, which switches an output back without the bridge. It takes whole seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BuiltInTimer {
    /// The longest time that the timer can be set to.
    pub max_duration: Duration,
    /// The timer can end an ON, but not an OFF.
    pub is_only_for_on: bool,
    pub replacement: TimerReplacement,
}

/// Whether a later write to the output replaces the device's running timer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimerReplacement {
    Always,
    Never,
    /// Only while the device's setting with this name is ON.
    IfSettingIsOn(&'static str),
}

impl BuiltInTimer {
    /// Whether the timer can hold the output at `level` for exactly this long.
    pub fn can_time(self, level: bool, time: Duration) -> bool {
        let is_valid_time = !time.is_zero() && time <= self.max_duration && time.subsec_nanos() == 0;
        let is_valid_level = level || !self.is_only_for_on;
        is_valid_time && is_valid_level
    }
}
