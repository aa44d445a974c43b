//! What the configuration says about one point.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Span;

pub type OptionsByPoint = BTreeMap<String, PointOptions>;

/// Options of one point.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PointOptions {
    /// The name shown in Home Assistant and on the status page.
    pub name: Option<String>,
    /// Switch on a point that is off by default, or hide one.
    pub enabled: Option<bool>,
    /// Refuse every command to this point.
    pub read_only: Option<bool>,
    /// Swap ON and OFF, in states and in commands.
    pub invert: Option<bool>,
    /// Published = reading × scale + offset. Commands are converted back.
    pub scale: Option<f64>,
    /// Added after `scale`.
    pub offset: Option<f64>,
    /// Round to this many decimals.
    #[schemars(range(max = 10))]
    pub precision: Option<u8>,
    /// Publish only when the value has moved this far from the last one published.
    pub deadband: Option<f64>,
    /// The unit of the published value.
    pub unit: Option<String>,
    /// A Home Assistant device class.
    pub device_class: Option<String>,
    /// A Home Assistant state class; follows from `device_class` when left out.
    pub state_class: Option<StateClass>,
    /// An icon such as `mdi:gate`.
    pub icon: Option<String>,
    /// How often to read this point, if not as often as its device.
    pub poll: Option<Span>,
    /// Show a switch as a light.
    #[serde(rename = "as")]
    pub appearance: Option<Appearance>,
    /// The measuring range in volts, where there is a choice.
    pub range: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Appearance {
    Switch,
    Light,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StateClass {
    Measurement,
    MeasurementAngle,
    Total,
    TotalIncreasing,
}

impl PointOptions {
    /// The options that a driver acts on. The rest change only how a point is shown.
    pub fn for_driver(&self) -> Self {
        Self { enabled: self.enabled, read_only: self.read_only, poll: self.poll, range: self.range, ..Self::default() }
    }
}
