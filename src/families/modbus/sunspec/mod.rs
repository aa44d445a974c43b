//! SunSpec, by which an inverter or a meter says which registers it has.
//!
//! `chain` walks the device's list of models, and `generator` makes an ordinary description of what it has found, with
//! the tables in `models`. The driver then follows that description as it does any other.

mod chain;
mod field;
mod generator;
mod models;

pub use chain::{Chain, Progress, Walk};
pub use generator::Generated;

use super::format::source::Source;
use crate::model::ConfigError;

/// Gives a description with `points_from: sunspec` every point that such a device may have.
pub fn add_all_points(source: &mut Source) -> Result<(), ConfigError> {
    if !source.points.is_empty() || !source.keys.sections.is_empty() {
        let message =
            "the device lists its own points; to add some, start from what `fieldbridge scan --describe` prints";
        return Err(ConfigError::at("points_from", message));
    }
    source.points = generator::all_points()?;
    Ok(())
}
