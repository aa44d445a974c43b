//! Finds names that users have chosen, and that conflict with each other or with the bridge's own.

use std::collections::HashMap;

use crate::bridge::{DeviceSettings, FAILURE_EVENT, SHARED_KEYS};
use crate::model::find_row;

/// Returns each warning, after the index of the device that it is about.
pub fn find(devices: &[DeviceSettings]) -> Vec<(usize, String)> {
    let by_id: HashMap<_, _> = devices.iter().map(|device| (&*device.station.id, device)).collect();
    let mut warnings = Vec::new();
    for (index, device) in devices.iter().enumerate() {
        let conflicts = command_key_conflicts(device).chain(entity_id_conflicts(device, &by_id));
        warnings.extend(conflicts.map(|warning| (index, warning)));
    }
    warnings
}

/// A JSON command on `<device>/set` cannot reach a point that is named like one of the command's own keys.
fn command_key_conflicts(device: &DeviceSettings) -> impl Iterator<Item = String> {
    let id = &device.station.id;
    let is_writable_point = |key: &&str| find_row(&device.catalog, key).is_some_and(|(_, point)| point.is_writable());
    SHARED_KEYS.into_iter().filter(is_writable_point).map(move |key| {
        format!(
            "on `{id}/set`, `{key}` is a key that applies to every command, and not the point `{key}`; \
             send to `{id}/{key}/set`, or rename the point in its description"
        )
    })
}

/// An entity's id is the device's id and the point's name, joined by a dash. Both may contain dashes too, so the point
/// `level` of `tank-a` gets the same id as the point `a-level` of `tank`.
fn entity_id_conflicts(device: &DeviceSettings, by_id: &HashMap<&str, &DeviceSettings>) -> Vec<String> {
    let id = &device.station.id;
    let has_entity = |point: &&str| *point == FAILURE_EVENT || find_row(&device.catalog, point).is_some();
    let mut warnings = Vec::new();
    for (dash, _) in id.match_indices('-') {
        let Some(other) = by_id.get(&id[..dash]) else { continue };
        let prefix = format!("{}-", &id[dash + 1..]);
        let candidates = other.catalog.iter().filter_map(|row| row.point.name.strip_prefix(&prefix));
        for point in candidates.filter(has_entity) {
            warnings.push(format!(
                "its point `{point}` and the point `{prefix}{point}` of `{}` are one entity in Home Assistant, \
                 `{id}-{point}`; give one of the devices another id",
                other.station.id
            ));
        }
    }
    warnings
}
