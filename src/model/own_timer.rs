//! What a device's built-in timer for an output can do.

use std::time::Duration;

/// A device's own timer for an output. It takes whole seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OwnTimer {
    pub longest: Duration,
    /// It can end an ON, but not an OFF.
    pub is_only_for_on: bool,
    pub replacement: Replacement,
}

/// Whether a later write takes the place of a device's running timer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replacement {
    Always,
    Never,
    /// It depends on the switch of the device with this name.
    IfSettingIsOn(&'static str),
}

impl OwnTimer {
    pub fn can_time(self, level: bool, time: Duration) -> bool {
        !time.is_zero() && time <= self.longest && time.subsec_nanos() == 0 && (level || !self.is_only_for_on)
    }
}
