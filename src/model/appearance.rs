//! How a point is shown.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Appearance {
    Switch,
    Light,
    Fan,
    Valve,
    Siren,
    Lock,
    Button,
    Gate,
    Shutter,
}

impl Appearance {
    /// It takes more than one point, so a behaviour makes it a kind of its own.
    pub fn is_cover(self) -> bool {
        matches!(self, Self::Gate | Self::Shutter)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Switch => "switch",
            Self::Light => "light",
            Self::Fan => "fan",
            Self::Valve => "valve",
            Self::Siren => "siren",
            Self::Lock => "lock",
            Self::Button => "button",
            Self::Gate => "gate",
            Self::Shutter => "shutter",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StateClass {
    Measurement,
    MeasurementAngle,
    Total,
    TotalIncreasing,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Category {
    #[serde(rename = "none")]
    Primary,
    Config,
    Diagnostic,
}
