//! An entity as a configuration or a description writes it.
//!
//! The doc comments on the keys are the help text in the JSON Schemas.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An `entities:` block: the keys of each entity, by its name.
pub type EntitiesBlock = IndexMap<String, EntityKeys>;

/// What an entity is in Home Assistant.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EntityType {
    Climate,
    WaterHeater,
    Fan,
}

impl EntityType {
    /// The value of `type`, which is also the name of the platform in Home Assistant.
    pub fn name(self) -> &'static str {
        match self {
            Self::Climate => "climate",
            Self::WaterHeater => "water_heater",
            Self::Fan => "fan",
        }
    }
}

/// A thermostat, a water heater or a fan that is made of the device's points.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EntityKeys {
    #[serde(rename = "type")]
    pub kind: Option<EntityType>,
    /// The name shown in Home Assistant and on the status page.
    pub name: Option<String>,
    /// An icon such as `mdi:radiator`.
    pub icon: Option<String>,
    /// With `false`, an entity of the device's description is left out.
    pub enabled: Option<bool>,
    /// The number that sets the temperature.
    pub target: Option<String>,
    /// The point that measures the temperature.
    pub temperature: Option<String>,
    /// The select that chooses the mode.
    pub mode: Option<String>,
    /// Home Assistant's mode for each option of `mode` that has another name.
    pub modes: Option<IndexMap<String, String>>,
    /// The mode that is shown if there is no `mode`. The default is `heat`, and `on` for a water heater.
    pub fixed_mode: Option<String>,
    /// The switch that turns the whole thing on and off.
    pub power: Option<String>,
    /// The select that chooses a thermostat's fan mode.
    pub fan: Option<String>,
    /// The select that chooses a preset.
    pub preset: Option<String>,
    /// The point that shows what a thermostat is doing.
    pub action: Option<String>,
    /// Home Assistant's action for each state of `action` that has another name.
    pub actions: Option<IndexMap<String, String>>,
    /// The number that sets a fan's speed, or a select from slowest to fastest.
    pub speed: Option<String>,
}

impl EntityKeys {
    /// Merges two sets of keys. `weaker` fills in those that `self` leaves out.
    pub fn or(self, weaker: Self) -> Self {
        Self {
            kind: self.kind.or(weaker.kind),
            name: self.name.or(weaker.name),
            icon: self.icon.or(weaker.icon),
            enabled: self.enabled.or(weaker.enabled),
            target: self.target.or(weaker.target),
            temperature: self.temperature.or(weaker.temperature),
            mode: self.mode.or(weaker.mode),
            modes: self.modes.or(weaker.modes),
            fixed_mode: self.fixed_mode.or(weaker.fixed_mode),
            power: self.power.or(weaker.power),
            fan: self.fan.or(weaker.fan),
            preset: self.preset.or(weaker.preset),
            action: self.action.or(weaker.action),
            actions: self.actions.or(weaker.actions),
            speed: self.speed.or(weaker.speed),
        }
    }

    /// A key that is given, although an entity of this type has no use for it.
    pub fn first_misplaced(&self, kind: EntityType) -> Option<&'static str> {
        let is_fan = kind == EntityType::Fan;
        let is_climate = kind == EntityType::Climate;
        let is_misplaced = [
            ("target", self.target.is_some() && is_fan),
            ("temperature", self.temperature.is_some() && is_fan),
            ("mode", self.mode.is_some() && is_fan),
            ("modes", self.modes.is_some() && is_fan),
            ("fixed_mode", self.fixed_mode.is_some() && is_fan),
            ("fan", self.fan.is_some() && !is_climate),
            ("preset", self.preset.is_some() && kind == EntityType::WaterHeater),
            ("action", self.action.is_some() && !is_climate),
            ("actions", self.actions.is_some() && !is_climate),
            ("speed", self.speed.is_some() && !is_fan),
        ];
        is_misplaced.into_iter().find(|(_, is_misplaced)| *is_misplaced).map(|(key, _)| key)
    }
}
