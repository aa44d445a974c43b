//! The changes of outputs and settings with their causes: the list that the status page shows, and the limit on their
//! lines in the log.

mod list;
mod log_limit;

use std::collections::BTreeMap;

pub use list::{CauseList, ListedChange};
pub use log_limit::LogLimit;

use crate::bridge::{Bridge, State};

/// The lists of all devices, by id.
pub type CauseLists = BTreeMap<String, Vec<ListedChange>>;

impl State {
    /// Gives each device its share of the entries that the whole site may have.
    pub(in crate::bridge) fn limit_cause_lists(&mut self) {
        let device_count = self.devices.len();
        for device in self.devices.values_mut() {
            device.causes.set_site_size(device_count);
        }
    }
}

impl Bridge {
    /// A device's recent changes, the oldest first.
    pub fn causes_of(&self, device: &str) -> Vec<ListedChange> {
        self.state().devices.get(device).map(|device| device.causes.to_vec()).unwrap_or_default()
    }

    pub fn all_causes(&self) -> CauseLists {
        let state = self.state();
        let lists = state.devices.iter().map(|(id, device)| (id.to_string(), device.causes.to_vec()));
        lists.filter(|(_, list)| !list.is_empty()).collect()
    }

    /// A number that grows with each change that is listed, and changes when a device with such a change is removed.
    pub fn causes_revision(&self) -> u64 {
        self.state().devices.values().map(|device| device.causes.added).sum()
    }

    /// Adds the changes that an earlier process has listed. Call this once the devices are set up.
    pub fn restore_causes(&self, lists: CauseLists) {
        let state = &mut *self.state();
        for (id, earlier) in lists {
            if let Some(device) = state.devices.get_mut(id.as_str()) {
                device.causes.restore(earlier);
            }
        }
    }
}
