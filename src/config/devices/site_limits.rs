//! The limits on what all devices have together.
//!
//! A description, an anchor or a pattern lets a small file ask for a site that no bridge could run.

use crate::config::yaml::reader::Reader;
use crate::model::ConfigError;

/// Counts one kind of thing over all devices.
pub struct SiteLimit {
    max: usize,
    /// What is counted, in the words of an error.
    things: &'static str,
    count: usize,
}

impl SiteLimit {
    pub const DESCRIBED_POINTS: Self = Self::new(1_000_000, "points from descriptions");
    pub const POINTS_WITH_BEHAVIOUR: Self =
        Self::new(500_000, "points with a guard, a pulse, an alarm or an input's options");
    pub const PATTERN_MATCHES: Self =
        Self::new(10_000_000, "pairs of a pattern under `points` and a point from a description");
    pub const RULE_COMMANDS: Self = Self::new(500_000, "commands under `when`");
    pub const ENTITIES: Self = Self::new(20_000, "thermostats, water heaters and fans");
    pub const RECORD_PATTERNS: Self = Self::new(50_000, "patterns under `record`");

    const fn new(max: usize, things: &'static str) -> Self {
        Self { max, things, count: 0 }
    }

    /// Counts one device's things. If they exceed the limit, the error is at `place`.
    pub fn add(&mut self, count: usize, place: &Reader) -> Result<(), ConfigError> {
        self.count += count;
        if self.count <= self.max {
            return Ok(());
        }
        Err(place.error(format!(
            "the limit for all devices together is {} {}; use fewer, or split the devices between bridges",
            self.max, self.things
        )))
    }
}
