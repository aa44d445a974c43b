//! Names that users have chosen and that meet each other, or the bridge's own.

use std::collections::HashMap;

use crate::bridge::{DeviceSettings, FAILURE_EVENT, SHARED_KEYS};
use crate::model::find_row;

/// Each warning, and the position of the device that it is about.
pub fn of_names(devices: &[DeviceSettings]) -> Vec<(usize, String)> {
    let by_id: HashMap<_, _> = devices.iter().map(|device| (&*device.station.id, device)).collect();
    let mut warnings = Vec::new();
    for (position, device) in devices.iter().enumerate() {
        let clashes = with_command_keys(device).chain(of_entities(device, &by_id));
        warnings.extend(clashes.map(|warning| (position, warning)));
    }
    warnings
}

fn with_command_keys(device: &DeviceSettings) -> impl Iterator<Item = String> {
    let id = &device.station.id;
    let is_writable = |key: &&str| find_row(&device.catalog, key).is_some_and(|(_, point)| point.writable());
    SHARED_KEYS.into_iter().filter(is_writable).map(move |key| {
        format!(
            "on `{id}/set`, `{key}` is a key that holds for every command, and not the point `{key}`; \
             send to `{id}/{key}/set`, or rename the point in its description"
        )
    })
}

/// An entity's id is its device's and its point's, joined by a dash that either may hold too.
fn of_entities(device: &DeviceSettings, by_id: &HashMap<&str, &DeviceSettings>) -> Vec<String> {
    let id = &device.station.id;
    let mut warnings = Vec::new();
    for (dash, _) in id.match_indices('-') {
        let Some(other) = by_id.get(&id[..dash]) else { continue };
        let start = format!("{}-", &id[dash + 1..]);
        let twins = other.catalog.iter().filter_map(|row| row.point.name.strip_prefix(&start));
        for point in twins.filter(|point| *point == FAILURE_EVENT || find_row(&device.catalog, point).is_some()) {
            warnings.push(format!(
                "its point `{point}` and the point `{start}{point}` of `{}` are one entity in Home Assistant, \
                 `{id}-{point}`; give one of the devices another id",
                other.station.id
            ));
        }
    }
    warnings
}
