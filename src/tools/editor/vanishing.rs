//! Finds the entities that a new configuration would remove from Home Assistant, so that the user can be asked first.

use crate::bridge::{Bridge, DeviceSettings};
use crate::config::Config;
use crate::model::{Point, PointOptions, find_row};

/// Lists the entities that would be removed, or would come back as another kind of entity, by their names for the user.
pub fn entities(bridge: &Bridge, new_config: &Config) -> Vec<String> {
    let mut names = Vec::new();
    for device in bridge.device_infos() {
        let old = bridge.settings_of(&device.id);
        let new = new_config.devices.iter().find(|new| new.station.id == device.id);
        let (Some(old), Some(new)) = (old, new) else {
            names.push(format!("{}, with its {} entities", device.name, device.points.len()));
            continue;
        };
        for point in device.points.iter() {
            if !keeps_entity(point, &old, new) {
                names.push(format!("{} {}", device.name, point.label));
            }
        }
    }
    names
}

/// Whether a point that is published now would still be the same entity under the new settings.
fn keeps_entity(published: &Point, old: &DeviceSettings, new: &DeviceSettings) -> bool {
    if old.family != new.family {
        return false;
    }
    if let Some(entity) = published.kind.as_entity() {
        return new.entity(&published.name).is_some_and(|kept| kept.kind() == entity.kind());
    }
    let Some((_, point)) = find_row(&new.catalog, &published.name) else { return false };
    let before = old.options.merged(&point).unwrap_or_default();
    let after = new.options.merged(&point).unwrap_or_default();
    // An optional point that is published without any `enabled` goes on being published without one.
    let is_enabled_by_default = !point.optional || before.enabled.is_none();
    let stays_enabled = after.enabled.unwrap_or(is_enabled_by_default);
    let keeps_platform = !point.is_writable() || is_same_platform(&before, &after);
    stays_enabled && keeps_platform
}

/// Whether two sets of options make an output the same kind of entity. `as: switch` is the same as no `as`.
fn is_same_platform(before: &PointOptions, after: &PointOptions) -> bool {
    let appearance = |options: &PointOptions| options.appearance.filter(|appearance| appearance.name() != "switch");
    appearance(before) == appearance(after) && before.is_read_only() == after.is_read_only()
}
