//! What a device reports about itself, and whether two such reports are of the same unit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The names of the fields are in payloads and in stored files.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Identity {
    /// Only a device that may be of any make reports this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub manufacturer: Option<String>,
    pub model: Option<String>,
    pub firmware: Option<String>,
    pub serial: Option<String>,
    /// The serial number of each part that can be replaced by itself, such as an inverter's meter. The key is what the
    /// names of that part's points begin with.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parts: BTreeMap<String, String>,
}

impl Identity {
    /// The serial numbers decide if both are known, so a firmware update is no replacement. Otherwise another model or
    /// firmware means another unit. A model alone does not, since that may only be what a description calls the device.
    pub fn is_other_unit_than(&self, other: &Self) -> bool {
        let differ = |own: &Option<String>, other: &Option<String>| own.is_some() && other.is_some() && own != other;
        match (&self.serial, &other.serial) {
            (Some(own), Some(other)) => own != other,
            _ if self.firmware.is_none() && other.firmware.is_none() => false,
            _ => differ(&self.model, &other.model) || differ(&self.firmware, &other.firmware),
        }
    }

    fn has_other_part(&self, other: &Self, prefix: &str) -> bool {
        self.parts.get(prefix).zip(other.parts.get(prefix)).is_some_and(|(own, other)| own != other)
    }

    /// Whether the unit or any part of it is another.
    pub fn has_other_hardware_than(&self, other: &Self) -> bool {
        self.is_other_unit_than(other) || self.parts.keys().any(|prefix| self.has_other_part(other, prefix))
    }

    /// Whether this point is read from other hardware in the two.
    pub fn has_other_source_than(&self, other: &Self, point: &str) -> bool {
        let prefixes = self.parts.keys().chain(other.parts.keys()).filter(|prefix| point.starts_with(*prefix));
        let part = prefixes.max_by_key(|prefix| prefix.len());
        self.is_other_unit_than(other) || part.is_some_and(|prefix| self.has_other_part(other, prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_model_is_another_unit_only_if_the_device_has_reported_it() {
        let identity = |model: &str, firmware: Option<&str>| Identity {
            model: Some(model.into()),
            firmware: firmware.map(Into::into),
            ..Identity::default()
        };
        assert!(!identity("SDM120", None).is_other_unit_than(&identity("Kitchen meter", None)));
        assert!(identity("A", Some("V1")).is_other_unit_than(&identity("B", Some("V1"))));
    }

    #[test]
    fn a_replaced_part_is_the_source_of_its_own_points_only() {
        let with_meters = |first: &str, second: &str| {
            let parts =
                [("meter_", first), ("meter_2_", second)].map(|(prefix, serial)| (prefix.into(), serial.into()));
            Identity { serial: Some("1".into()), parts: parts.into(), ..Identity::default() }
        };
        let (old, new) = (with_meters("A", "B"), with_meters("C", "B"));
        let points = ["energy", "meter_import_energy", "meter_2_import_energy"];
        assert_eq!(points.map(|point| old.has_other_source_than(&new, point)), [false, true, false]);
        assert!(old.has_other_hardware_than(&new) && !old.is_other_unit_than(&new));
    }
}
