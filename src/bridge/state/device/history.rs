//! What a device publishes for databases: its `json` snapshot, its record, and repeated states.

use std::time::{Duration, SystemTime};

use super::Device;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::record::RowBuilder;
use crate::model::HumanDuration;
use crate::util::clock;

impl Device {
    /// When the device last sent a frame.
    pub fn last_seen(&self) -> Option<SystemTime> {
        self.meters.last_seen().map(clock::date_of)
    }

    /// Publishes again the states, the snapshot and the record whose `repeat` or `every` is this interval.
    pub fn publish_repeats(&mut self, interval: Duration, changes: &mut ChangeQueue) {
        let id = self.id().clone();
        let every = Some(HumanDuration(interval));
        for slot in self.slots.values_mut().filter(|slot| slot.options().repeat == every) {
            slot.publish(&id, changes);
        }
        if self.settings.json.is_some_and(|json| json.every == every) {
            self.snapshot.replay(&id, self.last_seen(), changes);
        }
        if self.settings.record.as_ref().is_some_and(|record| record.every == every) {
            self.record_all_states(changes);
        }
    }

    /// Called after a frame's last update. The record and the snapshot each put all of a frame's changes in one
    /// message.
    pub fn end_frame(&mut self, changes: &mut ChangeQueue) {
        self.update_entities(changes);
        if let Some(recording) = &mut self.recording {
            recording.end_frame(&mut changes.journal);
        }
        if self.settings.json.is_some() && self.is_online() {
            self.snapshot.publish_if_changed(&self.settings.station.id, self.slots.values(), changes);
        }
    }

    /// Passes a point's published state to the device's record, if it has one.
    pub fn record_state(&mut self, point: &str, changes: &mut ChangeQueue) {
        if let Some(recording) = &mut self.recording
            && let Some(slot) = self.slots.get(point)
            && slot.published().is_some()
        {
            recording.record_state(&slot.point, slot.state_json(), &mut changes.journal);
        }
    }

    /// Marks the device as offline in its record, if it has one.
    pub fn record_outage(&mut self, changes: &mut ChangeQueue) {
        if let Some(recording) = &mut self.recording {
            recording.record_online(false, &mut changes.journal);
        }
    }

    /// Puts every published state into the record, changed or not.
    fn record_all_states(&mut self, changes: &mut ChangeQueue) {
        let Some(recording) = &mut self.recording else { return };
        for slot in self.slots.values().filter(|slot| slot.published().is_some()) {
            recording.record_state(&slot.point, slot.state_json(), &mut changes.journal);
            recording.repeat_state(&slot.point);
        }
        recording.record_online(true, &mut changes.journal);
    }

    /// Starts, restarts or stops the record after a reload.
    pub(super) fn apply_record_options(&mut self, changes: &mut ChangeQueue) {
        if let Some(recording) = &mut self.recording
            && self.settings.record.as_ref() == Some(&recording.options)
        {
            // The record goes on, but the reload may have changed how readings are published.
            for slot in self.slots.values().filter(|slot| slot.published().is_some()) {
                recording.record_state(&slot.point, slot.state_json(), &mut changes.journal);
            }
            return;
        }
        let options = self.settings.record.clone();
        self.recording = options.map(|options| Box::new(RowBuilder::new(self.id().clone(), options)));
        if self.is_online() {
            self.record_all_states(changes);
        }
    }
}
