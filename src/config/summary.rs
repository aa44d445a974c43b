//! Prints settings as YAML, with every default filled in and every secret masked.

use serde_json::{Value as Json, json};

use super::yaml::parser::print;
use super::{Config, points};
use crate::bridge::DeviceSettings;
use crate::bridge::record::RecordOptions;
use crate::driver::LinkKind;
use crate::line::Rs485;
use crate::model::HumanDuration;

impl Config {
    /// The whole configuration. It comes one device at a time, so that a large one needs little memory.
    pub fn summary(&self) -> impl Iterator<Item = String> {
        let has_record = self.devices.iter().any(|device| device.record.is_some());
        let mut head = print_without_nulls(json!({
            "mqtt": self.mqtt,
            "homeassistant": self.home_assistant,
            "web": self.web,
            "state_file": self.state_file,
            "record_limit": has_record.then_some(self.record_limit),
        }));
        head += if self.devices.is_empty() { "devices: {}\n" } else { "devices:\n" };
        let devices = self.devices.iter().map(|device| device_summary(device, true, |_| ()));
        std::iter::once(head).chain(devices)
    }
}

/// A device's entry under `devices:`. `edit` can change its keys before they are printed.
///
/// Rules may name other devices, so a device that is printed alone should be printed without them.
pub fn device_summary(device: &DeviceSettings, with_rules: bool, edit: impl FnOnce(&mut Json)) -> String {
    let mut keys = device_keys(device);
    if !device.entity_keys.is_empty() {
        keys["entities"] = json!(device.entity_keys);
    }
    edit(&mut keys);
    // The entry is printed inside its block to get the right indentation.
    let block = print_without_nulls(json!({"devices": {&*device.station.id: keys}}));
    block.trim_start_matches("devices:\n").to_owned() + &points::summary(&device.options, with_rules)
}

/// The keys of a device apart from `points` and `entities`. A key that does not apply is null.
pub(super) fn device_keys(device: &DeviceSettings) -> Json {
    let line = &device.line;
    let station = &device.station;
    let shows_format = line.port.link_kind() == LinkKind::Serial || line.format != station.profile.traits().format;
    let format = shows_format.then_some(line.format);
    let record = match &device.record {
        None => Json::Null,
        Some(options) if *options == RecordOptions::default() => true.into(),
        Some(options) => json!(options),
    };
    let json_topic = match device.json {
        None => false.into(),
        Some(options) if options.every.is_none() => true.into(),
        Some(options) => json!(options),
    };
    let rs485 = line.signals.rs485.map(|mode| match mode {
        Rs485::Off => json!(false),
        Rs485::On => json!(true),
        Rs485::Inverted => json!("inverted"),
    });
    let head =
        json!({"type": device.family, "port": line.port, "from": line.from, "name": device.name, "area": device.area});
    let tail = json!({
        "baud": format.map(|format| format.baud),
        "data_bits": format.map(|format| format.data_bits),
        "parity": format.map(|format| format.parity),
        "stop_bits": format.map(|format| format.stop_bits),
        "dtr": line.signals.dtr,
        "rts": line.signals.rts,
        "rs485": rs485,
        "echo": line.echo,
        "gap": HumanDuration(line.gap),
        "poll": HumanDuration(station.setup.poll),
        "timeout": HumanDuration(station.timeout),
        "command_expiry": HumanDuration(station.expiry),
        "raw": device.raw,
        "record": record,
        "json": json_topic,
    });
    let blocks = [head, station.profile.summary(), tail];
    blocks.iter().filter_map(Json::as_object).flatten().map(|(key, value)| (key.clone(), value.clone())).collect()
}

pub(super) fn print_without_nulls(mut json: Json) -> String {
    remove_nulls(&mut json);
    print(&json)
}

fn remove_nulls(json: &mut Json) {
    if let Json::Object(object) = json {
        object.retain(|_, value| !value.is_null());
        object.values_mut().for_each(remove_nulls);
    }
}
