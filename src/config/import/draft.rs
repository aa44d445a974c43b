//! A point that has been converted but not yet named or checked, and the parts that all platforms give it.

use std::time::Duration;

use serde_json::Value as Json;

use super::keys::Keys;
use crate::families::modbus::Description;
use crate::model::HumanDuration;

pub const MAX_POINTS: usize = Description::MAX_POINTS;
/// Home Assistant's default for `scan_interval`.
pub const DEFAULT_POLL: &str = "15s";

pub struct Draft {
    /// What is appended to the entity's name to make the point's.
    pub suffix: String,
    /// The keys of the point, or why this part of the entity has none.
    pub point: Result<Json, String>,
    /// The key by which the entity's thermostat names this point, if it does.
    pub member: Option<&'static str>,
}

impl Draft {
    pub fn new(suffix: &str, point: Json) -> Self {
        Self { suffix: suffix.into(), point: Ok(point), member: None }
    }

    pub fn member(key: &'static str, suffix: &str, point: Result<Json, String>) -> Self {
        Self { suffix: suffix.into(), point, member: Some(key) }
    }

    /// One of a row of points, which are numbered as Home Assistant numbers its virtual entities.
    pub fn numbered(index: usize, point: Result<Json, String>) -> Self {
        Self { suffix: if index == 0 { String::new() } else { format!(" {index}") }, point, member: None }
    }
}

/// A high address is written in hex, so that it is not taken for a manual's register number such as 40001.
pub fn address_value(address: usize) -> Json {
    if address > 10_000 { format!("{address:#06X}").into() } else { address.into() }
}

/// A whole number is written without a fraction.
pub fn number_value(number: f64) -> Json {
    if number.fract() == 0.0 && number.abs() < 1e15 { (number as i64).into() } else { number.into() }
}

/// A time as a description has it. One above `max` is cut down to that, with a note on the `key` that gave it.
pub fn duration_value(keys: &mut Keys, key: &'static str, time: Duration, max: Duration) -> Json {
    if time > max {
        keys.note(key, &format!("it is cut down to the limit of {}", HumanDuration(max)));
    }
    HumanDuration(time.min(max)).to_string().into()
}

/// The `poll` for an entity's `scan_interval`.
pub fn read_poll(keys: &mut Keys) -> Json {
    match keys.optional(|keys| keys.whole::<u32>("scan_interval")) {
        None => DEFAULT_POLL.into(),
        Some(0) => "once".into(),
        Some(seconds) => duration_value(keys, "scan_interval", Duration::from_secs(seconds.into()), HumanDuration::MAX),
    }
}

/// The `delay` of a hub or a `verify`, unless it is 0.
pub fn read_delay(keys: &mut Keys, max: Duration) -> Option<Json> {
    let seconds = keys.optional(|keys| keys.whole::<u32>("delay")).filter(|seconds| *seconds > 0)?;
    Some(duration_value(keys, "delay", Duration::from_secs(seconds.into()), max))
}

/// Reads a key whose value Home Assistant turns into lower case.
pub fn read_class(keys: &mut Keys, key: &'static str) -> Option<String> {
    keys.optional(|keys| keys.text(key)).map(str::to_lowercase)
}

/// Gives a point a key, if there is a value for it.
pub fn set_present(point: &mut Json, key: &str, value: Option<impl Into<Json>>) {
    if let Some(value) = value {
        point[key] = value.into();
    }
}
