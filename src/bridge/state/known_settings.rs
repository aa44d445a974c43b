//! Tracks a device's settings and identity, to notice when they change.

use std::collections::HashMap;

use smol_str::SmolStr;

use crate::model::{Catalog, Identity, Value, find_row};

/// The name of the event point that reports a changed setting, or a device that has restarted or been replaced.
pub const CHANGED_EVENT: &str = "changed";

/// A device's settings and identity as they were last read. Unlike a slot's reading, they are kept through an outage.
#[derive(Default)]
pub struct KnownSettings {
    values: HashMap<SmolStr, KnownValue>,
    identity: Identity,
}

struct KnownValue {
    /// The last reading that was not unknown.
    value: Value,
    /// False if a later reading was unknown.
    is_current: bool,
}

/// A reading that has changed a setting.
pub struct SettingChange {
    pub old: Option<Value>,
}

impl KnownSettings {
    /// A setting's last reading, unless that was unknown.
    pub fn value(&self, point: &str) -> Option<&Value> {
        self.values.get(point).filter(|known| known.is_current).map(|known| &known.value)
    }

    /// Stores a setting's reading, and returns the change if it is one. A first reading is a change only if it
    /// `is_written`.
    pub fn handle_reading(&mut self, name: &str, new: &Value, is_written: bool) -> Option<SettingChange> {
        if *new == Value::Unknown {
            if let Some(known) = self.values.get_mut(name) {
                known.is_current = false;
            }
            return None;
        }
        let previous = self.values.insert(name.into(), KnownValue { value: new.clone(), is_current: true });
        let old = previous.map(|known| known.value);
        let has_changed = old.as_ref().map_or(is_written, |old| old != new);
        has_changed.then_some(SettingChange { old })
    }

    /// Stores the identity that the device has reported. If that is of another unit, returns the old unit's.
    pub fn handle_identity(&mut self, new: &Identity, catalog: &Catalog) -> Option<Identity> {
        if *new == Identity::default() {
            return None;
        }
        let old = std::mem::replace(&mut self.identity, new.clone());
        if !is_other_device(&old, new) {
            return None;
        }
        // An assumed setting is only what was written to the old device. The others stay, to be compared.
        self.values.retain(|name, _| find_row(catalog, name).is_some_and(|(_, point)| !point.assumed));
        Some(old)
    }
}

/// The serial numbers decide if both are known, so a firmware update is no replacement. Otherwise another model or
/// firmware means another device.
fn is_other_device(old: &Identity, new: &Identity) -> bool {
    let differ = |old: &Option<String>, new: &Option<String>| old.is_some() && new.is_some() && old != new;
    match (&old.serial, &new.serial) {
        (Some(old_serial), Some(new_serial)) => old_serial != new_serial,
        _ => differ(&old.model, &new.model) || differ(&old.firmware, &new.firmware),
    }
}
