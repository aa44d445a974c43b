//! Whether a device is online, and which station speaks for it while a reload replaces its station.

use std::sync::Arc;

use super::Device;
use crate::bridge::queue::change::Change;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::site::store::EntryId;
use crate::bridge::state::slot::Slot;
use crate::bridge::state::snapshot::Snapshot;
use crate::line::{Key, Line};
use crate::model::{DeviceErrorKind, Update};
use crate::util::clock;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Availability {
    Offline,
    /// The device has given readings, but its station has not yet declared it online. Users still see it as offline.
    /// Somebody may already be reacting to those readings, so commands are accepted.
    Starting,
    Online,
}

impl Device {
    pub fn is_online(&self) -> bool {
        self.availability == Availability::Online
    }

    pub fn accepts_commands(&self) -> bool {
        self.availability != Availability::Offline
    }

    /// Makes `key` the device's station. If the device is online and its hardware is the same, it stays online for now,
    /// and the previous station's updates are accepted until that station has stopped.
    pub fn replace_station(&mut self, entry: EntryId, line: Arc<Line>, key: Key, changes: &mut ChangeQueue) {
        if self.is_online() && entry == self.entry {
            self.previous_key.get_or_insert(self.key);
        } else {
            self.go_offline(changes);
        }
        self.entry = entry;
        self.key = key;
        changes.backpressure.assign(self.id(), line.brake.clone());
        self.line = line;
    }

    /// Whether an update from the station `key` is to be handled.
    ///
    /// The new station's first reading ends the hand-over: the previous station's readings are dropped, and its
    /// further updates are ignored.
    pub fn accept_update(&mut self, key: Key, update: &Update, changes: &mut ChangeQueue) -> bool {
        if key != self.key {
            let is_startup_update = matches!(update, Update::Points(_) | Update::PartialPoints(_) | Update::Online);
            return self.previous_key == Some(key) && !is_startup_update;
        }
        if self.previous_key.is_some() && matches!(update, Update::Value(..) | Update::Online) {
            self.go_offline(changes);
        }
        true
    }

    pub(super) fn handle_online(&mut self, changes: &mut ChangeQueue) {
        let id = self.id().clone();
        tracing::info!(device = &*id, "online");
        self.availability = Availability::Online;
        self.offline_reason = None;
        self.offline_kind = None;
        self.copies.handle_change(clock::now());
        for name in &self.missing_points {
            let Some(slot) = self.slots.get_mut(name.as_str()) else { continue };
            slot.default_to_unknown();
            slot.publish_if_unpublished(&id, changes);
        }
        self.update_entities(changes);
        if let Some(recording) = &mut self.recording {
            recording.record_online(true, &mut changes.journal);
        }
        changes.push(Change::Availability(id, true));
    }

    pub(super) fn handle_offline(&mut self, kind: DeviceErrorKind, reason: String, changes: &mut ChangeQueue) {
        let id = self.id().clone();
        tracing::warn!(device = &*id, "offline: {reason}");
        self.go_offline(changes);
        // The entity of a point that can wake the device stays available, so it must not keep showing its last state.
        for slot in self.slots.values_mut().filter(|slot| slot.point.can_wake) {
            slot.default_to_unknown();
            slot.publish_if_unpublished(&id, changes);
        }
        self.record_outage(changes);
        self.offline_reason = Some(reason.clone());
        self.offline_kind = Some(kind);
        self.count_error(reason, changes);
    }

    /// Marks the device as offline and clears its readings, so that none is published again as if it were fresh. The
    /// broker keeps the last states.
    pub fn go_offline(&mut self, changes: &mut ChangeQueue) {
        let was_online = self.is_online();
        self.availability = Availability::Offline;
        self.previous_key = None;
        self.slots.values_mut().for_each(Slot::clear);
        self.snapshot = Snapshot::default();
        self.forget_withheld();
        self.copies.secure(&self.known_settings);
        if was_online {
            self.known_settings.mark_outage();
            self.record_outage(changes);
            changes.push(Change::Availability(self.id().clone(), false));
        }
    }
}
