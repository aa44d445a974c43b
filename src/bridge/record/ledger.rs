//! How far each device's rows have been numbered and delivered.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Numbers are not stored as they are given out. After a crash they go on from the next multiple of this.
const ERA: u64 = 1_000_000_000;

/// These names are part of the store's format.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Ledger {
    /// The era in which a device that is not listed starts.
    first_era: u64,
    devices: BTreeMap<String, DeviceCounters>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
struct DeviceCounters {
    numbered: u64,
    delivered: u64,
}

/// How many rows are missing between two, as JSON: `null` where a crash lies between them.
pub fn gap_json(previous_seq: u64, seq: u64) -> Option<String> {
    let count = seq.checked_sub(previous_seq + 1).filter(|count| *count > 0)?;
    Some(if previous_seq / ERA == seq / ERA { count.to_string() } else { "null".into() })
}

impl Ledger {
    /// In place of one that is lost. There are more hours since 1970 than any bridge has had crashes.
    pub fn after_loss(hours_since_1970: u64) -> Self {
        Self { first_era: hours_since_1970, devices: BTreeMap::new() }
    }

    pub fn handle_crash(&mut self) {
        for counters in self.devices.values_mut() {
            counters.numbered = (counters.numbered / ERA + 1).saturating_mul(ERA);
        }
    }

    fn counters(&mut self, device: &str) -> &mut DeviceCounters {
        let numbered = self.first_era.saturating_mul(ERA);
        self.devices.entry(device.to_owned()).or_insert(DeviceCounters { numbered, delivered: 0 })
    }

    /// The next number, and whether the stored ledger no longer rules out that a crash gives it again.
    pub fn next_seq(&mut self, device: &str) -> (u64, bool) {
        let is_new = !self.devices.contains_key(device);
        let counters = self.counters(device);
        counters.numbered = counters.numbered.saturating_add(1);
        (counters.numbered, is_new || counters.numbered.is_multiple_of(ERA))
    }

    pub fn delivered(&self, device: &str) -> u64 {
        self.devices.get(device).map_or(0, |counters| counters.delivered)
    }

    pub fn mark_delivered(&mut self, device: &str, seq: u64) {
        let counters = self.counters(device);
        counters.delivered = counters.delivered.max(seq);
    }
}
