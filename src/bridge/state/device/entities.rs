//! Keeps the state of each of a device's entities in step with those of its members.

use std::collections::HashSet;
use std::sync::Arc;

use super::Device;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::state::slot::Slot;
use crate::model::entity::Control;
use crate::model::{Point, Value, convert, format_list};

impl Device {
    /// A point's published state, which is unknown if it has none.
    pub fn state_of(&self, point: &str) -> &Value {
        self.slots.get(point).and_then(Slot::published).unwrap_or(&Value::Unknown)
    }

    /// Publishes the entities whose state has changed. This waits for the end of a frame, so that a reply with both the
    /// power and the mode gives no state in between.
    pub(super) fn update_entities(&mut self, changes: &mut ChangeQueue) {
        if self.settings.entities.is_empty() || !self.is_online() {
            return;
        }
        let settings = self.settings.clone();
        for point in &settings.entities {
            let Some(entity) = point.kind.as_entity() else { continue };
            let state = entity.state(|member| self.state_of(member));
            if let Control::Fan(speed) = &entity.control
                && speed.is_running(self.state_of(&speed.point)) == Some(true)
            {
                self.last_speeds.insert(speed.point.clone(), self.state_of(&speed.point).clone());
            }
            let Some(slot) = self.slots.get_mut(point.name.as_str()) else { continue };
            let has_changed = slot.set_reading(state);
            if has_changed {
                slot.publish_if(&settings.station.id, changes, convert::has_changed);
                self.record_state(&point.name, changes);
            }
        }
    }

    /// The device's points as users see them. An entity stands for its members in Home Assistant, so those start
    /// disabled there unless the user has asked for them.
    pub(super) fn shown_points(&self) -> Vec<Arc<Point>> {
        let options = &self.settings.options;
        let members: HashSet<_> = self.settings.members().filter(|name| !options.is_requested(name)).collect();
        let shown = |slot: &Slot| {
            if members.contains(slot.shown.name.as_str()) {
                return Arc::new(Point { starts_disabled: true, ..(*slot.shown).clone() });
            }
            slot.shown.clone()
        };
        self.slots.values().map(shown).collect()
    }

    pub(super) fn warn_of_absent_members(&mut self) {
        let settings = self.settings.clone();
        let mut absent = Vec::new();
        for member in settings.members().filter(|member| !self.slots.contains_key(*member)) {
            let is_new = self.warned_points.insert(member.to_owned());
            if is_new {
                absent.push(member);
            }
        }
        if !absent.is_empty() {
            let names = format_list(absent);
            self.warn(format!(
                "the device lacks or does not use {names}, so an entity shows unknown; check `entities:`, or give that `enabled: true`"
            ));
        }
    }
}
