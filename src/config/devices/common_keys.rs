//! The keys that a device of any family has.
//!
//! The doc comments on them are the help text in `bridge.schema.json` and in the status page's forms.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::bridge::JsonOptions;
use crate::bridge::record::RecordOptions;
use crate::driver::description::{Line, check_timeout};
use crate::driver::{LinkKind, Parity};
use crate::line::Rs485;
use crate::model::entity::EntitiesBlock;
use crate::model::{ConfigError, FlagOr, HumanDuration, PointOptions};

/// The value of `rs485` besides `true` and `false`.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
enum Polarity {
    Inverted,
}

/// The keys that every family has.
#[derive(Deserialize, JsonSchema)]
pub struct CommonKeys {
    /// The device family.
    #[serde(rename = "type")]
    _family: String,
    /// The path of a serial port, `tcp://HOST:PORT`, `rfc2217://HOST:PORT`, or `listen://ADDRESS:PORT`.
    #[serde(rename = "port")]
    _port: String,
    /// With `listen://`, the IP address of the serial server or module that may connect to the bridge.
    pub(super) from: Option<IpAddr>,
    /// The name shown in Home Assistant. The default is the device's id.
    pub(super) name: Option<String>,
    /// The area suggested to Home Assistant.
    pub(super) area: Option<String>,
    /// The speed of the serial line.
    pub(super) baud: Option<u32>,
    /// The number of data bits: 7 or 8.
    pub(super) data_bits: Option<u8>,
    /// The parity of the serial line.
    pub(super) parity: Option<Parity>,
    /// The number of stop bits: 1 or 2.
    pub(super) stop_bits: Option<u8>,
    /// The level of the DTR signal, for a cable that draws power from it.
    pub(super) dtr: Option<bool>,
    /// The level of the RTS signal, for a cable that draws power from it.
    pub(super) rts: Option<bool>,
    /// Have the kernel switch an RS-485 transceiver by RTS. `inverted` gives RTS the opposite levels. A USB adapter does not need this.
    rs485: Option<FlagOr<Polarity>>,
    /// The adapter receives an echo of the bytes that it sends.
    pub(super) echo: Option<bool>,
    /// The minimum silence on the line before a request.
    pub(super) gap: Option<HumanDuration>,
    /// How often values are read. With `0s` they are read as fast as the line allows.
    pub(super) poll: Option<HumanDuration>,
    /// How long a reply may take.
    pub(super) timeout: Option<HumanDuration>,
    /// How long a command may wait in the queue for the line.
    pub(super) command_expiry: Option<HumanDuration>,
    /// Accept raw frames on `<device>/raw/set`.
    pub(super) raw: Option<bool>,
    /// Also publish all values in one message, on `<device>/json`.
    json: Option<FlagOr<JsonOptions>>,
    /// Publish each change on `<device>/record`, and store the changes while the broker is unreachable.
    record: Option<FlagOr<RecordOptions>>,
    /// Options for points, by name or by a pattern such as `io_*`.
    #[serde(rename = "points")]
    #[schemars(with = "Option<std::collections::BTreeMap<String, PointOptions>>")]
    _points: Option<IgnoredAny>,
    /// Thermostats, water heaters and fans that are made of the device's points, by name.
    #[serde(default)]
    pub(super) entities: EntitiesBlock,
}

impl CommonKeys {
    pub(super) fn rs485(&self) -> Option<Rs485> {
        self.rs485.map(|given| match given {
            FlagOr::Flag(false) => Rs485::Off,
            FlagOr::Flag(true) => Rs485::On,
            FlagOr::Given(Polarity::Inverted) => Rs485::Inverted,
        })
    }

    /// The options of the device's record, if it has one.
    pub(super) fn record(&self) -> Option<RecordOptions> {
        self.record.as_ref()?.resolve(RecordOptions::default())
    }

    /// The options of the device's JSON topic, if it has one.
    pub(super) fn json(&self) -> Option<JsonOptions> {
        self.json?.resolve(JsonOptions::default())
    }

    pub(super) fn validate(&self, link_kind: LinkKind) -> Result<(), ConfigError> {
        if self.from.is_some() && link_kind != LinkKind::DialIn {
            return Err(ConfigError::at("from", "it must be left out, except with a listen:// port"));
        }
        for (key, level) in [("dtr", self.dtr), ("rts", self.rts)] {
            if level.is_some() && link_kind != LinkKind::Serial {
                return Err(ConfigError::at(key, "it must be set in the serial server; or use rfc2217://"));
            }
        }
        let json_interval = self.json().and_then(|json| json.every);
        let record_interval = self.record().and_then(|record| record.every);
        for (key, interval) in [("json", json_interval), ("record", record_interval)] {
            if is_outside(interval, 100..=u64::MAX) {
                return Err(ConfigError::at(key, "its `every` must be 100ms or more"));
            }
        }
        check_timeout(self.timeout, "timeout")?;
        if is_outside(self.command_expiry, 10..=600_000) {
            return Err(ConfigError::at("command_expiry", "it must be from 10ms to 10m"));
        }
        let &Self { baud, data_bits, parity, stop_bits, gap, dtr, rts, .. } = self;
        Line { baud, data_bits, parity, stop_bits, gap, dtr, rts }.validate()
    }
}

fn is_outside(duration: Option<HumanDuration>, millis: RangeInclusive<u64>) -> bool {
    duration.is_some_and(|duration| !millis.contains(&(duration.0.as_millis() as u64)))
}
