//! Switches off the outputs of removed devices.
//!
//! A removed device with a pending OFF keeps a station, without topics, until the device has confirmed the OFF.

use std::time::{Duration, Instant};

use super::store::{Entry, EntryId, StateStore};
use crate::behaviour::{Behaviours, HostEvent};
use crate::bridge::DeviceSettings;
use crate::line::{Key, RetireReason, StationSettings};
use crate::model::format_list;

/// How long a removed device is remembered, and so how long its pending OFFs are retried.
const REMOVED_DEVICE_RETENTION: Duration = Duration::from_secs(3600);

/// The settings for a station that only sends the pending OFFs of its saved state.
pub fn station_settings(device: &DeviceSettings) -> StationSettings {
    let mut station = StationSettings { behaviours: Behaviours::default(), ..device.station.clone() };
    station.setup.is_passive = true;
    station
}

impl Entry {
    /// Lists the outputs that have a pending OFF, for the log.
    pub fn list_pending_offs(&self) -> String {
        format_list(self.record.state.pending_offs())
    }

    fn expires_at(&self) -> Option<Instant> {
        Some(self.record.removal?.since + REMOVED_DEVICE_RETENTION)
    }

    fn end_station(&self) {
        if let Some((line, key)) = &self.station {
            line.retire(*key, RetireReason::Handover);
        }
    }
}

impl StateStore {
    /// Ends the station of a removed device once no OFF is pending any more.
    pub fn end_finished_cleanup(&mut self, key: Key) {
        let Some(entry) = self.entry_of(key).filter(|entry| entry.record.removal.is_some()) else { return };
        if !entry.record.has_pending_off() {
            tracing::info!("the outputs of the removed `{}` are off", entry.record.id);
            entry.end_station();
        }
    }

    /// Sends the pending OFFs of a replaced device to the device that has its id now. This is for a device that cannot
    /// be reached at its old port or address, and so may have moved to the new one.
    pub fn forward_pending_offs(&mut self, id: EntryId) {
        let Some(successor_id) = self.entries.get_mut(&id).and_then(|entry| entry.successor.take()) else { return };
        let Some(successor) = self.entries.get(&successor_id) else { return };
        let Entry { settings: Some(settings), station: Some((line, key)), .. } = successor else { return };
        let (settings, line, key) = (settings.clone(), line.clone(), *key);
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let forwarded = entry.record.forward_pending_offs(&settings);
        if !forwarded.outputs.is_empty() {
            tracing::warn!(
                "`{}` cannot be reached where it was, and may be the same device. Unless its serial number shows \
                 otherwise, {} will be switched off at {} too",
                entry.record.id,
                format_list(forwarded.pending_offs()),
                settings.line.port
            );
            line.send_event(key, HostEvent::Inherited(Box::new(forwarded)));
        }
        self.mark_changed();
    }

    /// When the next removed device is to be forgotten.
    pub fn next_expiry(&self) -> Option<Instant> {
        self.entries.values().filter_map(Entry::expires_at).min()
    }

    /// Forgets the removed devices whose time is up, and logs an error for each that may still have an output on.
    pub fn expire_removed(&mut self, now: Instant) {
        let is_expired = |entry: &Entry| entry.expires_at().is_some_and(|at| at <= now);
        let expired: Vec<_> = self.entries.extract_if(.., |_, entry| is_expired(entry)).collect();
        for (_, entry) in expired {
            if entry.record.has_pending_off() {
                let (id, outputs) = (&entry.record.id, entry.list_pending_offs());
                tracing::error!("gave up on the removed `{id}`, where {outputs} may still be on; switch off by hand");
            }
            entry.end_station();
            self.mark_changed();
        }
    }
}
