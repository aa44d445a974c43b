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
    /// All settings have been read since the device was last offline.
    is_read_since_outage: bool,
}

struct KnownValue {
    /// The last reading that was not unknown.
    value: Value,
    /// False if the value is only to be compared with: it is from a stored copy or from another unit, or a later
    /// reading was unknown.
    is_current: bool,
    is_from_before_outage: bool,
}

/// A reading that has changed a setting.
pub struct SettingChange {
    pub old: Option<Value>,
    /// The old value was read before the device or the bridge was last away.
    pub spans_outage: bool,
}

impl KnownSettings {
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// A setting's last reading, unless that was unknown.
    pub fn value(&self, point: &str) -> Option<&Value> {
        self.values.get(point).filter(|known| known.is_current).map(|known| &known.value)
    }

    /// Each setting whose last reading was not unknown.
    pub fn values(&self) -> impl Iterator<Item = (&SmolStr, &Value)> {
        self.values.iter().filter(|(_, known)| known.is_current).map(|(name, known)| (name, &known.value))
    }

    /// Takes the identity of a stored copy, to compare the device's with.
    pub fn recall_identity(&mut self, identity: Identity) {
        self.identity = identity;
    }

    /// Takes a stored copy's value of a setting that has not been read, to compare its first reading with.
    pub fn recall(&mut self, name: &str, value: Value) {
        let known = KnownValue { value, is_current: false, is_from_before_outage: !self.is_read_since_outage };
        self.values.entry(name.into()).or_insert(known);
    }

    /// Frees the memory of the settings for which `is_needed` is false.
    pub fn retain(&mut self, is_needed: impl Fn(&str) -> bool) {
        self.values.retain(|name, _| is_needed(name));
        self.values.shrink_to_fit();
    }

    pub fn mark_outage(&mut self) {
        self.is_read_since_outage = false;
        for known in self.values.values_mut() {
            known.is_from_before_outage = true;
        }
    }

    pub fn mark_all_read(&mut self) {
        self.is_read_since_outage = true;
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
        let known = KnownValue { value: new.clone(), is_current: true, is_from_before_outage: false };
        let Some(previous) = self.values.insert(name.into(), known) else {
            return is_written.then_some(SettingChange { old: None, spans_outage: false });
        };
        let spans_outage = previous.is_from_before_outage;
        (previous.value != *new).then_some(SettingChange { old: Some(previous.value), spans_outage })
    }

    /// Stores the identity that the device has reported, and returns the one that it had.
    pub fn replace_identity(&mut self, new: &Identity, catalog: &Catalog) -> Identity {
        let old = std::mem::replace(&mut self.identity, new.clone());
        if old.is_other_unit_than(new) {
            // An assumed setting is only what was written to the old unit. The others stay, to be compared.
            self.values.retain(|name, _| find_row(catalog, name).is_some_and(|(_, point)| !point.assumed));
            self.values.values_mut().for_each(|known| known.is_current = false);
        } else {
            // A part that is missing for now may come back as another.
            for (prefix, serial) in &old.parts {
                self.identity.parts.entry(prefix.clone()).or_insert_with(|| serial.clone());
            }
        }
        old
    }
}
