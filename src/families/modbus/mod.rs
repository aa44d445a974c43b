//! The `modbus` family, whose devices have their points listed in a YAML file.
//!
//! `format` reads and checks that description, `wire` builds and parses frames, and `run` is the driver. `sunspec`
//! makes the description of a device that says which registers it has, and `survey` finds them out by trying.

mod format;
mod run;
mod scan;
pub mod sunspec;
pub mod survey;
#[cfg(test)]
mod tests;
mod wire;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use format::description::{Description, MAX_REGISTERS_PER_READ};
pub use format::source::{PointSource, Source};
pub use wire::pdu::{AddressRange, Answer};

use crate::driver::{DeviceTraits, Driver, Family, Framing, LinkKind, PollAlternative, PollLoad, Profile, Setup};
use crate::model::entity::EntitiesBlock;
use crate::model::{ConfigError, OptionsByPoint, Row};
use format::register::Content;
use run::{driver, plan};
use wire::framing::Mode;
use wire::pdu::max_reply_length;

pub static FAMILY: Family = Family {
    name: "modbus",
    aliases: &[],
    title: "Modbus device",
    manufacturer: None,
    default_tcp_port: None,
    assumptions: &[],
    schema: Settings::json_schema,
    sweeps: scan::sweeps,
    is_scanned_alone: true,
    model_for_raw_frames: Some(UNKNOWN_MODEL),
};

const DEFAULT_UNIT: u8 = 1;
/// The values of `max_gap` that `check` tries, the smallest first.
const SUGGESTED_GAPS: [u16; 9] = [1, 2, 3, 4, 6, 10, 20, 50, 100];

/// What a poll of a SunSpec device is taken to cost before its models are known: three reads of 50 registers.
const SUNSPEC_POLL_EXCHANGES: u32 = 3;
const SUNSPEC_POLL_BYTES: usize = 3 * 113;

/// The built-in description for a unit whose registers are not known yet.
const UNKNOWN_MODEL: &str = "unknown";

/// The name and the text of each description that comes with the program.
pub const BUILT_IN: [(&str, &str); 7] = [
    ("pzem004t", include_str!("models/pzem004t.yaml")),
    ("sdm120", include_str!("models/sdm120.yaml")),
    ("sdm630", include_str!("models/sdm630.yaml")),
    ("sunspec", include_str!("models/sunspec.yaml")),
    (UNKNOWN_MODEL, include_str!("models/unknown.yaml")),
    ("waveshare_relay", include_str!("models/waveshare_relay.yaml")),
    ("xy_md02", include_str!("models/xy_md02.yaml")),
];

/// The settings of a Modbus device.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Settings {
    /// A name from `fieldbridge models`, or the path of a description file, relative to the configuration's folder.
    model: String,
    /// The unit id, which is also called the slave address. The default is the description's, or else 1.
    address: Option<u8>,
    /// How requests are framed. The default is `tcp` on a tcp:// port, and `rtu` on any other.
    framing: Option<Mode>,
    /// This is empty until [`Self::with_description`] is called.
    #[serde(skip)]
    description: Arc<Description>,
}

/// The framing of a device whose configuration gives none.
fn default_mode(link_kind: LinkKind) -> Mode {
    if link_kind == LinkKind::Tcp { Mode::Tcp } else { Mode::Rtu }
}

impl Settings {
    /// The name or the path of the description.
    pub fn model(&self) -> &str {
        &self.model
    }

    /// Completes the settings with the description that `model` names, and fills in the unit and the framing.
    pub fn with_description(self, description: Arc<Description>, link_kind: LinkKind) -> Self {
        let address = self.address.or(description.address).unwrap_or(DEFAULT_UNIT);
        let framing = self.framing.unwrap_or(default_mode(link_kind));
        Self { model: self.model, address: Some(address), framing: Some(framing), description }
    }

    fn mode(&self) -> Mode {
        self.framing.unwrap_or(Mode::Rtu)
    }

    fn unit(&self) -> u8 {
        self.address.unwrap_or(DEFAULT_UNIT)
    }

    fn poll_loads_with(&self, max_gap: u16, setup: &Setup) -> Vec<PollLoad> {
        let mode = self.mode();
        let bytes = |range: AddressRange| {
            let request = range.read_request();
            mode.frame_length(request.len()) + mode.frame_length(max_reply_length(&request))
        };
        let reads = plan::merge_registers(&self.description, setup, max_gap).into_iter();
        reads.map(|(block, _)| PollLoad { every: block.every, bytes: bytes(block.range), exchanges: 1 }).collect()
    }
}

impl Profile for Settings {
    fn validate(&self, link_kind: LinkKind) -> Result<(), ConfigError> {
        match self.mode() {
            Mode::Tcp if link_kind == LinkKind::Serial => {
                Err(ConfigError::at("framing", "a serial line carries `rtu` or `ascii`; `tcp` is for the network"))
            }
            Mode::Rtu | Mode::Ascii if self.unit() == 0 => Err(ConfigError::at(
                "address",
                "0 is the broadcast, which every unit obeys and none answers; give the unit's own, from 1",
            )),
            _ => Ok(()),
        }
    }

    fn catalog(&self) -> Arc<[Row]> {
        self.description.catalog()
    }

    fn default_options(&self) -> OptionsByPoint {
        self.description.default_options()
    }

    fn default_entities(&self) -> Option<&EntitiesBlock> {
        Some(&self.description.header.entities)
    }

    fn driver(&self, setup: Setup) -> Box<dyn Driver> {
        Box::new(driver::Unit::new(self.description.clone(), self.mode(), self.unit(), setup))
    }

    fn framing(&self) -> Framing {
        self.mode().framing()
    }

    fn address(&self) -> Option<String> {
        Some(self.unit().to_string())
    }

    fn traits(&self) -> DeviceTraits {
        DeviceTraits {
            format: self.description.header.line.format_or(self.mode().default_format()),
            frames_by_silence: self.mode() == Mode::Rtu,
            // A Modbus TCP frame starts with its transaction id.
            transaction_id_bytes: if self.mode() == Mode::Tcp { 2 } else { 0 },
            ..self.description.header.traits()
        }
    }

    fn output_address(&self, point: &str) -> Option<String> {
        // A SunSpec point is the same output wherever its chain has it.
        if self.description.is_sunspec {
            return None;
        }
        let register = self.description.registers.iter().find(|register| register.point.name == point)?;
        Some(match (&register.write_target, &register.content) {
            (Some(target), _) => target.addresses.to_string(),
            (None, Content::Number { mask: Some(mask), .. }) => format!("{}, mask {mask:#x}", register.addresses),
            _ => register.addresses.to_string(),
        })
    }

    fn poll_loads(&self, setup: &Setup) -> Vec<PollLoad> {
        if self.description.is_sunspec {
            return vec![PollLoad { every: setup.poll, bytes: SUNSPEC_POLL_BYTES, exchanges: SUNSPEC_POLL_EXCHANGES }];
        }
        self.poll_loads_with(self.description.max_gap, setup)
    }

    fn poll_alternatives(&self, setup: &Setup) -> Vec<PollAlternative> {
        // A built-in description already has what its device is known to take.
        if self.description.is_sunspec || BUILT_IN.iter().any(|(name, _)| *name == self.model) {
            return Vec::new();
        }
        let alternative = |max_gap| PollAlternative {
            file: self.model.clone(),
            max_gap,
            loads: self.poll_loads_with(max_gap, setup),
        };
        SUGGESTED_GAPS.into_iter().filter(|max_gap| *max_gap > self.description.max_gap).map(alternative).collect()
    }

    fn show(&self, frame: &[u8]) -> String {
        self.mode().show(frame)
    }
}
