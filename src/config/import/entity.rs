//! One entity of Home Assistant's Modbus integration: its platform, its unit and its name.

use super::climate::convert_climate;
use super::draft::Draft;
use super::keys::{Keys, tag_argument};
use super::sensor::{convert_binary_sensor, convert_sensor};
use super::switch::convert_switch;
use crate::config::yaml::tree::Node;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Platform {
    Sensor,
    BinarySensor,
    Switch,
    Light,
    Fan,
    Climate,
    Cover,
}

impl Platform {
    /// Each platform, after the key under which a hub lists its entities.
    pub const BY_KEY: [(&str, Self); 7] = [
        ("sensors", Self::Sensor),
        ("binary_sensors", Self::BinarySensor),
        ("switches", Self::Switch),
        ("lights", Self::Light),
        ("fans", Self::Fan),
        ("climates", Self::Climate),
        ("covers", Self::Cover),
    ];

    /// The platform of an entity that is listed without a hub, if it has a key that shows it.
    pub fn guess(keys: &Node) -> Option<Self> {
        let has_any = |wanted: &str| wanted.split(' ').any(|key| keys.get(key).is_some());
        if has_any("target_temp_register") {
            Some(Self::Climate)
        } else if has_any("state_open state_closed state_opening state_closing status_register") {
            Some(Self::Cover)
        } else if has_any("brightness_address color_temp_address") {
            Some(Self::Light)
        } else if has_any("write_type command_on command_off verify") {
            Some(Self::Switch)
        } else if matches!(keys["input_type"].text(), Some("coil" | "discrete_input")) {
            Some(Self::BinarySensor)
        } else if has_any("data_type structure count swap scale offset precision unit_of_measurement state_class") {
            Some(Self::Sensor)
        } else {
            None
        }
    }
}

/// The Modbus unit that an entity belongs to.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit<'a> {
    Number(u8),
    /// The file has only the name of the number, as with `!secret`.
    Hidden(&'a str),
}

/// One entry of a hub's `sensors`, `switches` or another such list.
pub struct Entity<'a> {
    pub platform: Platform,
    pub label: &'a str,
    /// The error says why the entity's number is not that of a unit.
    pub unit: Result<Unit<'a>, String>,
    keys: Keys<'a>,
}

impl<'a> Entity<'a> {
    pub fn new(platform: Platform, node: &'a Node) -> Self {
        let mut keys = Keys::new(node);
        keys.ignore(&["unique_id", "lazy_error_count"]);
        let label = keys.optional(|keys| keys.text("name")).unwrap_or("unnamed");
        let unit = read_unit(&mut keys);
        Self { platform, label, unit, keys }
    }

    /// The entity's points, and a note for each key that is not carried over. The error says why it has no point.
    pub fn convert(mut self) -> Result<(Vec<Draft>, Vec<String>), String> {
        self.unit?;
        let keys = &mut self.keys;
        let drafts = match self.platform {
            Platform::Sensor => convert_sensor(keys),
            Platform::BinarySensor => convert_binary_sensor(keys),
            Platform::Switch => convert_switch(keys, None),
            Platform::Light => convert_switch(keys, Some("light")),
            Platform::Fan => convert_switch(keys, Some("fan")),
            Platform::Climate => convert_climate(keys),
            Platform::Cover => Err("describe its outputs as switches, and give one `as: shutter` or `as: gate`".into()),
        }?;
        Ok((drafts, self.keys.into_notes()))
    }
}

fn read_unit<'a>(keys: &mut Keys<'a>) -> Result<Unit<'a>, String> {
    let key = if keys.has("slave") { "slave" } else { "device_address" };
    match keys.node(key).and_then(tag_argument) {
        Some(name) => Ok(Unit::Hidden(name)),
        None => Ok(Unit::Number(keys.whole(key)?.unwrap_or(1))),
    }
}
