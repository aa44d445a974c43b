//! The point option `alarm`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::HumanDuration;

/// When to raise the alarm of a number or a gate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Alarm {
    /// Raise the alarm when the number is above this, in published units.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub above: Option<f64>,
    /// Raise the alarm when the number is below this, in published units.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub below: Option<f64>,
    /// How far the number must be back within its bounds for the alarm to end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hysteresis: Option<f64>,
    /// How long the number must have been past a bound before the alarm is raised.
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    pub delay: Option<HumanDuration>,
    /// For a gate: how long it may be open before the alarm is raised.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub open_for: Option<HumanDuration>,
}

impl Alarm {
    pub fn has_bounds(&self) -> bool {
        self.above.is_some() || self.below.is_some()
    }
}
