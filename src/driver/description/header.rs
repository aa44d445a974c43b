//! The top-level keys that every description has.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::text::Text;
use crate::driver::{DeviceTraits, Parity, SerialFormat};
use crate::model::entity::EntitiesBlock;
use crate::model::{ConfigError, HumanDuration, Identity};

/// Says which device a description is for, and gives the defaults for its settings.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
pub struct Header {
    /// The version of the description format.
    #[schemars(range(min = 1, max = 1))]
    #[serde(rename = "format")]
    _format: u32,
    /// The device's model, as Home Assistant shows it.
    model: Option<Text>,
    /// The device's manufacturer, as Home Assistant shows it.
    manufacturer: Option<String>,
    /// The hardware or the documents that this description was tested against.
    pub tried: Option<String>,
    /// The default settings of the serial line.
    #[serde(default)]
    pub line: Line,
    /// The default for the device's `poll`.
    poll: Option<HumanDuration>,
    /// The default for the device's `timeout`.
    pub(super) timeout: Option<HumanDuration>,
    /// Thermostats, water heaters and fans that are made of the points, by name.
    #[serde(default)]
    pub entities: EntitiesBlock,
    /// The points are read separately. This field only makes their key a known one.
    #[serde(rename = "points")]
    #[schemars(skip)]
    _points: Option<IgnoredAny>,
}

impl Header {
    pub fn model(&self) -> Option<&str> {
        self.model.as_ref().map(Text::as_str)
    }

    /// The identity of a device with this description, which is only its model.
    pub fn identity(&self) -> Identity {
        Identity { model: self.model().map(str::to_owned), ..Identity::default() }
    }

    /// The traits of a device with this description. What the header leaves out keeps its general default.
    pub fn traits(&self) -> DeviceTraits {
        let default = DeviceTraits::default();
        let line = &self.line;
        DeviceTraits {
            poll: self.poll.map_or(default.poll, |poll| poll.0),
            timeout: self.timeout.map_or(default.timeout, |timeout| timeout.0),
            format: line.format_or(default.format),
            gap: line.gap,
            dtr: line.dtr,
            rts: line.rts,
            manufacturer: self.manufacturer.clone(),
            settings_depend_on_model: true,
            ..default
        }
    }
}

/// The settings of a serial line. Each key means the same as the device's key of that name in the configuration.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Line {
    pub baud: Option<u32>,
    pub data_bits: Option<u8>,
    pub parity: Option<Parity>,
    pub stop_bits: Option<u8>,
    pub gap: Option<HumanDuration>,
    pub dtr: Option<bool>,
    pub rts: Option<bool>,
}

impl Line {
    /// The format that this line gives. What it leaves out is taken from `default`.
    pub fn format_or(&self, default: SerialFormat) -> SerialFormat {
        SerialFormat {
            baud: self.baud.unwrap_or(default.baud),
            data_bits: self.data_bits.unwrap_or(default.data_bits),
            parity: self.parity.unwrap_or(default.parity),
            stop_bits: self.stop_bits.unwrap_or(default.stop_bits),
        }
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        if self.baud.is_some_and(|baud| !SerialFormat::VALID_BAUDS.contains(&baud)) {
            return Err(ConfigError::at("baud", "it must be from 50 to 4000000"));
        }
        if self.data_bits.is_some_and(|bits| !matches!(bits, 7 | 8)) {
            return Err(ConfigError::at("data_bits", "it must be 7 or 8"));
        }
        if self.stop_bits.is_some_and(|bits| !matches!(bits, 1 | 2)) {
            return Err(ConfigError::at("stop_bits", "it must be 1 or 2"));
        }
        if self.gap.is_some_and(|gap| gap.0.as_millis() > 2000) {
            return Err(ConfigError::at("gap", "it must be at most 2s"));
        }
        Ok(())
    }
}
