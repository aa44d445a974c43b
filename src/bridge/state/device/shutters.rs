//! Tracks which of a device's shutters have lost their position.

use super::Device;
use crate::bridge::queue::changes::ChangeQueue;
use crate::model::Value;

impl Device {
    /// Updates `shutters_without_position` after a reading of `point`, if that point is a shutter's position.
    pub(super) fn track_shutter_position(&mut self, point: &str, changes: &mut ChangeQueue) {
        let shutters = &self.settings.station.behaviours.shutters;
        let Some(shutter) = shutters.iter().find(|shutter| shutter.position_point.as_deref() == Some(point)) else {
            return;
        };
        let (name, _) = &shutter.outputs[0];
        let is_lost = self.slots.get(point).is_some_and(|slot| slot.published() == Some(&Value::Unknown));
        if is_lost == self.info.shutters_without_position.contains(name) {
            return;
        }
        let mut info = (*self.info).clone();
        if is_lost {
            info.shutters_without_position.insert(name.clone());
        } else {
            info.shutters_without_position.remove(name);
        }
        self.announce(info, changes);
    }
}
