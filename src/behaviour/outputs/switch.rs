//! What the device can do with one switch, and what it has reported of its level.

use std::time::Duration;

use smol_str::SmolStr;

use crate::model::{BuiltInTimer, Point, TimerReplacement};

/// Most links have no checksum, so one reading may be wrong. This many in a row that agree are believed.
pub const READINGS_TO_CONFIRM: u8 = 2;

/// What is tracked for every switch, whether or not it is ever timed.
#[derive(Clone, Debug, Default)]
pub struct Switch {
    /// The name is empty until the device has listed this switch.
    pub name: SmolStr,
    pub timer: Option<BuiltInTimer>,
    /// The switch cannot be read back.
    pub is_assumed: bool,
    /// The last reading.
    pub level: Option<bool>,
    /// How many readings in a row have shown that level since the last write.
    agreeing_readings: u8,
    /// A command has reached the switch since the station was set up.
    pub was_commanded: bool,
}

impl Switch {
    /// Copies what the device can do from the point, and keeps the readings.
    pub fn describe(&mut self, point: &Point) {
        self.name = point.name.as_str().into();
        self.timer = point.timer;
        self.is_assumed = point.assumed;
    }

    pub fn exists(&self) -> bool {
        !self.name.is_empty()
    }

    pub fn can_time(&self, level: bool, time: Duration) -> bool {
        self.timer.is_some_and(|timer| timer.can_time(level, time))
    }

    pub fn replacement(&self) -> TimerReplacement {
        self.timer.map_or(TimerReplacement::Never, |timer| timer.replacement)
    }

    /// Returns whether this is the first reading that shows the level.
    pub fn handle_reading(&mut self, level: Option<bool>) -> bool {
        let is_first = self.level != level || self.agreeing_readings == 0;
        self.level = level;
        self.agreeing_readings = if is_first { 1 } else { READINGS_TO_CONFIRM };
        is_first
    }

    /// A write and its read-back that agree are as good as two readings. After any other write, the count starts again.
    pub fn handle_write(&mut self, is_confirmed: bool) {
        self.agreeing_readings = if is_confirmed { READINGS_TO_CONFIRM } else { 0 };
    }

    pub fn reset_reading_count(&mut self) {
        self.agreeing_readings = 0;
    }

    /// The level, if more than one reading has shown it. For a switch that cannot be read, an acknowledged write has to
    /// do.
    pub fn confirmed_level(&self) -> Option<bool> {
        let needed = if self.is_assumed { 1 } else { READINGS_TO_CONFIRM };
        self.level.filter(|_| self.agreeing_readings >= needed)
    }
}
