//! What all description files have in common, whether they describe frames or Modbus registers.

mod header;
mod point;
mod text;

use std::sync::Arc;

use schemars::JsonSchema;

pub use header::{Header, Line};
pub use point::{
    MAX_SETTLE_TIME, MAX_STATES, MAX_TEXT_LENGTH, NamedCodes, PointSource, PollRate, RESERVED_NAMES, Values,
    check_point_name, default_binary_codes, default_label, parse_state, parse_states, state_count_error,
    unlisted_code_warning,
};
pub use text::{Text, Texts, parse_bytes};

use crate::model::{ConfigError, HumanDuration, PointOptions};

const MAX_UNKNOWN_CODES: usize = 16;

// The header and the family's keys share one block of the file. They are read one after the other, because serde's
// `flatten` would lose an error's line and its "did you mean" advice. Only the schema flattens them.
/// The description of a device: how the bridge talks to it, and which points it has.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub struct Source<Keys, PointKeys> {
    #[schemars(flatten)]
    pub header: Header,
    /// The top-level keys that only this family has.
    #[schemars(flatten)]
    pub keys: Keys,
    #[schemars(skip)]
    pub points: Vec<PointSource<PointKeys>>,
}

impl<Keys, PointKeys> Source<Keys, PointKeys> {
    /// Checks the limits that every family has. `example_point` is shown if the description lists no point.
    pub fn check_limits(&self, max_points: usize, example_point: &str, unknown: &Texts) -> Result<(), ConfigError> {
        if self.points.is_empty() {
            return Err(ConfigError::at("points", format!("list at least one, like `{example_point}`")));
        }
        check_count(self.points.len(), max_points, "points")?;
        check_count(unknown.len(), MAX_UNKNOWN_CODES, "unknown")?;
        check_timeout(self.header.timeout, "timeout")
    }

    /// Checks each point's name and then calls `build` for the point. An error is placed inside the point's block.
    pub fn build_points<T>(
        &self,
        build: impl Fn(&PointSource<PointKeys>) -> Result<T, ConfigError>,
    ) -> Result<Vec<T>, ConfigError> {
        let mut built = Vec::new();
        for point in &self.points {
            check_point_name(&point.name)?;
            built.push(build(point).map_err(|error| error.within(&point.path()))?);
        }
        Ok(built)
    }

    /// The default options of each point, in the order of the points.
    pub fn point_options(&self) -> Vec<Arc<PointOptions>> {
        self.points.iter().map(|point| point.options.clone()).collect()
    }
}

/// Checks that the list at `key` has at most `max` items.
pub fn check_count(count: usize, max: usize, key: &str) -> Result<(), ConfigError> {
    if count > max {
        return Err(ConfigError::at(key, format!("it has more than the limit of {max}")));
    }
    Ok(())
}

/// Checks that the timeout at `key`, if there is one, is in the allowed range.
pub fn check_timeout(timeout: Option<HumanDuration>, key: &str) -> Result<(), ConfigError> {
    if timeout.is_some_and(|timeout| !(1..=60_000).contains(&timeout.0.as_millis())) {
        return Err(ConfigError::at(key, "it must be from 1ms to 60s"));
    }
    Ok(())
}
