//! Orbit Merret OM 621 panel counters.
//!
//! `driver` decides what to read and write, whatever the protocol. `ascii` and `messbus` implement the protocols behind
//! the trait in `wire`. `points` is the table of points, and `values` converts their values to and from text.

mod ascii;
mod assumptions;
mod driver;
mod entry;
mod messbus;
mod points;
mod scan;
#[cfg(test)]
mod tests;
mod values;
mod wire;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::driver::pseudonyms::edit_as_text;
use crate::driver::{
    DeviceTraits, Driver, Family, Framing, LinkKind, PollLoad, Profile, Pseudonyms, SerialFormat, Setup,
};
use crate::model::{ConfigError, HumanDuration, Row};

pub static FAMILY: Family = Family {
    name: "om621",
    aliases: &[],
    title: "OM 621",
    manufacturer: Some("Orbit Merret"),
    default_tcp_port: None,
    schema: Settings::json_schema,
    assumptions: assumptions::ASSUMPTIONS,
    sweeps: |addresses, _| scan::sweeps(addresses),
    is_scanned_alone: false,
    model_for_raw_frames: None,
};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// The instrument's address.
    #[schemars(range(max = 31))]
    address: u8,
    /// The protocol set in the instrument's menu, and for MessBus its interface card.
    protocol: Protocol,
    /// Which characters the MessBus checksum covers.
    bcc: BccRange,
    /// How often settings are read again.
    settings_poll: HumanDuration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: 0,
            protocol: Protocol::Ascii,
            bcc: BccRange::IncludeStart,
            settings_poll: HumanDuration::seconds(600),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Protocol {
    Ascii,
    MessbusRs232,
    MessbusRs485,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum BccRange {
    IncludeStart,
    ExcludeStart,
}

impl Profile for Settings {
    fn validate(&self, _link_kind: LinkKind) -> Result<(), ConfigError> {
        if self.address > 31 {
            return Err(ConfigError::at("address", "an instrument's address is 0 to 31"));
        }
        Ok(())
    }

    fn catalog(&self) -> Arc<[Row]> {
        static ROWS: LazyLock<Arc<[Row]>> =
            LazyLock::new(|| points::TABLE.iter().map(|quantity| quantity.row.clone()).collect());
        if self.protocol != Protocol::MessbusRs232 {
            return ROWS.clone();
        }
        points::TABLE.iter().filter_map(points::Quantity::streamed_row).collect()
    }

    fn driver(&self, setup: Setup) -> Box<dyn Driver> {
        Box::new(driver::Meter::new(self, setup))
    }

    fn framing(&self) -> Framing {
        match self.protocol {
            Protocol::Ascii => Framing::CARRIAGE_RETURN,
            Protocol::MessbusRs485 => messbus::framing(),
            Protocol::MessbusRs232 => Framing { unsolicited: true, ..messbus::framing() },
        }
    }

    fn address(&self) -> Option<String> {
        (self.protocol != Protocol::MessbusRs232).then(|| format!("{:02}", self.address))
    }

    fn traits(&self) -> DeviceTraits {
        DeviceTraits {
            timeout: Duration::from_millis(if self.protocol == Protocol::MessbusRs232 { 1500 } else { 300 }),
            format: if self.protocol == Protocol::Ascii { SerialFormat::DEFAULT } else { messbus::FORMAT },
            copied_by_hand: &[
                "the window bounds of each limit",
                "the batch period of limit 1",
                "the address, speed and protocol",
            ],
            ..DeviceTraits::default()
        }
    }

    fn poll_loads(&self, setup: &Setup) -> Vec<PollLoad> {
        // The size of one typical read.
        let (bytes, exchanges) = match self.protocol {
            Protocol::Ascii => ("#011x\r!01\r#01\r>1234.5\r".len(), 2),
            Protocol::MessbusRs485 => (28, 3),
            Protocol::MessbusRs232 => return Vec::new(),
        };
        let intervals = driver::Meter::new(self, setup.clone()).foreground_intervals();
        intervals.into_iter().map(|every| PollLoad { every, bytes, exchanges }).collect()
    }

    fn pseudonymise(&self, frame: &[u8], pseudonyms: &Pseudonyms) -> Vec<u8> {
        // Only the identification is private, because it may end in a serial number.
        let is_identification = frame.windows(3).any(|word| word == b"OM " || word == b"OM6");
        if !is_identification {
            return frame.to_vec();
        }
        let (text, bcc) = match frame {
            [.., messbus::ETX, bcc] => (&frame[..frame.len() - 1], Some(bcc)),
            _ => (frame, None),
        };
        let mut masked = edit_as_text(text, |text| pseudonyms.long_numbers(text, 6));
        if let Some(bcc) = bcc {
            // The BCC changes as the text did, so that it stays right, or wrong, under either range.
            let change = text.iter().chain(&masked).fold(0, |change, byte| change ^ byte);
            masked.push(bcc ^ change);
        }
        masked
    }

    fn is_unsolicited(&self, frame: &[u8]) -> bool {
        self.protocol == Protocol::MessbusRs232 && matches!(frame, [0x60..=0x7f, .., messbus::ETX, _])
    }
}
