//! GS-NET: numbered modules behind a base station, which speak a text protocol.
//!
//! A generic module has sensors and relays. A NESTOR is a module that is made for a gate. No relay can be read back,
//! so the states of relays are assumed.

mod assumptions;
mod commands;
mod driver;
mod dump;
mod fields;
mod frame;
mod job;
mod points;
mod scan;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::behaviour::{GateSettings, Trigger};
use crate::driver::{DeviceTraits, Driver, Family, Framing, LinkKind, PollLoad, Profile, Setup};
use crate::model::{ConfigError, HumanDuration, OptionsByPoint, PointOptions, Row};

pub static FAMILY: Family = Family {
    name: "gsnet",
    aliases: &[],
    title: "GS-NET module",
    manufacturer: None,
    default_tcp_port: None,
    schema: Settings::json_schema,
    assumptions: assumptions::ASSUMPTIONS,
    sweeps: |addresses, _| scan::sweeps(addresses),
    is_scanned_alone: false,
    model_for_raw_frames: None,
};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Settings {
    /// The module's number.
    #[schemars(range(min = 1, max = 999))]
    address: u16,
    /// `nestor` for the gate module.
    #[serde(default)]
    model: Model,
    /// How many sensors a generic module has. Counted from its first reply when left out.
    #[schemars(range(max = 16))]
    sensors: Option<u16>,
    /// How many relays a generic module has. They cannot be detected.
    #[schemars(range(max = 9))]
    relays: Option<u16>,
    /// How long a NESTOR's gate takes to move. Its contact is polled fast for this long after a trigger.
    #[serde(default = "default_travel_time")]
    travel_time: HumanDuration,
}

fn default_travel_time() -> HumanDuration {
    PointOptions::DEFAULT_TRAVEL_TIME
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Model {
    #[default]
    Generic,
    Nestor,
}

impl Profile for Settings {
    fn validate(&self, _link_kind: LinkKind) -> Result<(), ConfigError> {
        if !(1..=999).contains(&self.address) {
            return Err(ConfigError::at("address", "a module's number is 1 to 999; 000 is the base station"));
        }
        for (key, count, max) in [("sensors", self.sensors, points::MAX_SENSORS), ("relays", self.relays, 9)] {
            if count.is_some() && self.model == Model::Nestor {
                return Err(ConfigError::at(key, format!("a NESTOR's points are fixed; remove `{key}` or `model`")));
            }
            if count.is_some_and(|count| count > max) {
                return Err(ConfigError::at(key, format!("a module has at most {max} {key}")));
            }
        }
        Ok(())
    }

    fn catalog(&self) -> Arc<[Row]> {
        points::rows(self, self.sensors.unwrap_or(points::MAX_SENSORS)).into()
    }

    fn driver(&self, setup: Setup) -> Box<dyn Driver> {
        Box::new(driver::Module::new(self.clone(), setup))
    }

    fn framing(&self) -> Framing {
        Framing::CARRIAGE_RETURN
    }

    fn address(&self) -> Option<String> {
        Some(format!("{:03}", self.address))
    }

    fn traits(&self) -> DeviceTraits {
        DeviceTraits {
            poll: Duration::from_secs(2),
            diagnostic_frames: &["RC1"],
            copied_by_hand: &["the parameters, which may hold the address"],
            ..DeviceTraits::default()
        }
    }

    fn poll_loads(&self, setup: &Setup) -> Vec<PollLoad> {
        let read = |every, fields: usize| {
            let bytes = "ATX000052RC0\rOK052RC0\r".len() + fields * "000;".len();
            PollLoad { every, bytes, exchanges: 1 }
        };
        // Until the sensors have been counted, a module is reckoned to have as many as a NESTOR.
        let sensors = self.sensors.map_or(points::NESTOR_FIELDS.len(), usize::from);
        let rows = self.catalog();
        let names = rows.iter().flat_map(|row| row.slots.all().into_iter().map(|slot| row.name(&slot)));
        let own_intervals = names.filter_map(|name| setup.own_poll(&name)).take(sensors);
        let mut reads: Vec<_> = own_intervals.map(|every| read(every, 1)).collect();
        reads.push(read(setup.poll, sensors));
        reads
    }

    /// A NESTOR's `gate` combines its contact and its trigger, so the options of the three must agree.
    fn add_implied_options(&self, options: &mut OptionsByPoint) {
        if self.model != Model::Nestor {
            return;
        }
        if let Some(invert) = ["gate", "gate_open"].iter().find_map(|name| options.lookup(name, |own| own.invert)) {
            for name in ["gate", "gate_open"] {
                options.entry_mut(name).invert.get_or_insert(invert);
            }
        }
        if options.lookup("gate_trigger", |trigger| trigger.read_only) == Some(true) {
            options.entry_mut("gate").read_only.get_or_insert(true);
        }
    }

    fn built_in_gate(&self, options: &OptionsByPoint) -> Option<GateSettings> {
        (self.model == Model::Nestor).then(|| GateSettings {
            point: "gate".into(),
            contact: "gate".into(),
            is_inverted: options.is_inverted("gate"),
            trigger: Trigger::Button("gate_trigger".into()),
            travel_time: self.travel_time.0,
            alarm: None,
        })
    }
}
