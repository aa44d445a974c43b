//! One device's recent changes. When the list is full, the point with the most entries loses its oldest, so a busy
//! output pushes out only its own.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::Origin;

const MAX_PER_DEVICE: usize = 200;
/// The devices of a large site share this many entries, which bounds the memory and the file.
const MAX_PER_SITE: usize = 10_000;

/// One change of an output or a setting. The names of the fields are the stored file's format, and the page's API.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ListedChange {
    /// Milliseconds since 1970.
    pub time: u64,
    pub point: Box<str>,
    /// The new state as it is published. A text or a secret is masked.
    pub value: Box<str>,
    #[serde(flatten)]
    pub origin: Arc<Origin>,
}

pub struct CauseList {
    /// The oldest change comes first.
    changes: Vec<ListedChange>,
    limit: usize,
    /// How many changes this process has listed.
    pub added: u64,
}

impl Default for CauseList {
    fn default() -> Self {
        Self { changes: Vec::new(), limit: MAX_PER_DEVICE, added: 0 }
    }
}

impl CauseList {
    pub fn set_site_size(&mut self, device_count: usize) {
        self.limit = (MAX_PER_SITE / device_count).clamp(1, MAX_PER_DEVICE);
        self.trim();
    }

    pub fn to_vec(&self) -> Vec<ListedChange> {
        self.changes.clone()
    }

    pub fn add(&mut self, change: ListedChange) {
        self.added += 1;
        self.changes.reserve_exact(1);
        self.changes.push(change);
        self.trim();
    }

    /// Adds a step of a fade, in place of the step before it if the same command has caused that.
    pub fn add_step(&mut self, change: ListedChange) {
        let last = self.changes.iter().rposition(|listed| listed.point == change.point);
        if let Some(last) = last.filter(|last| Arc::ptr_eq(&self.changes[*last].origin, &change.origin)) {
            self.changes.remove(last);
        }
        self.add(change);
    }

    pub fn restore(&mut self, mut earlier: Vec<ListedChange>) {
        earlier.drain(..earlier.len().saturating_sub(MAX_PER_DEVICE));
        self.changes.splice(..0, earlier);
        self.trim();
    }

    fn trim(&mut self) {
        while self.changes.len() > self.limit {
            let mut counts: HashMap<&str, usize> = HashMap::new();
            for change in &self.changes {
                *counts.entry(&change.point).or_default() += 1;
            }
            let most = counts.values().copied().max();
            let oldest = self.changes.iter().position(|change| Some(counts[&*change.point]) == most);
            self.changes.remove(oldest.unwrap_or_default());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Cause;

    #[test]
    fn a_busy_output_pushes_out_only_its_own_changes() {
        let change = |point: &str, time| ListedChange {
            time,
            point: point.into(),
            value: "ON".into(),
            origin: Cause::Mqtt.into(),
        };
        let mut list = CauseList::default();
        for (time, point) in (0..).zip(["pump", "gate", "pump"].into_iter().chain(["busy"; 1000])) {
            list.add(change(point, time));
        }
        assert_eq!(list.to_vec().len(), MAX_PER_DEVICE);
        list.set_site_size(2000);
        let times: Vec<_> = list.to_vec().iter().map(|change| change.time).collect();
        assert_eq!(times, [0, 1, 2, 1001, 1002]);
    }
}
