//! Caches each device's points in the JSON form in which `bridge/info` lists them.
//!
//! A list is serialised when its device changes. Serialising all lists of a large site at once would delay timers.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::value::{RawValue, to_raw_value};

use crate::bridge::DeviceInfo;
use crate::model::PointSummary;

/// By device id, the device info that a list was made from, and that list.
#[derive(Default)]
pub struct PointLists(HashMap<Arc<str>, (Arc<DeviceInfo>, Arc<RawValue>)>);

impl PointLists {
    /// Returns the device's list, and serialises it first if its points have changed.
    pub fn update(&mut self, device: &Arc<DeviceInfo>) -> Arc<RawValue> {
        let list = match self.0.get(&device.id) {
            Some((cached, list)) if Arc::ptr_eq(cached, device) || cached.points == device.points => list.clone(),
            _ => self.serialize(device),
        };
        self.0.insert(device.id.clone(), (device.clone(), list.clone()));
        list
    }

    pub fn remove(&mut self, device: &str) {
        self.0.remove(device);
    }

    /// Serialises a device's points. Devices of one model have equal lists, which then share one copy.
    fn serialize(&self, device: &DeviceInfo) -> Arc<RawValue> {
        let points: IndexMap<_, _> =
            device.points.iter().map(|point| (&point.name, PointSummary::new(point))).collect();
        let json = to_raw_value(&points).unwrap_or_default();
        let same = self.0.values().map(|(_, list)| list).find(|list| list.get() == json.get());
        same.map_or_else(|| json.into(), Arc::clone)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Kind, Point};

    #[test]
    fn equal_lists_are_kept_once_and_a_list_follows_its_device() {
        let device = |id: &str, point: &str| {
            let points = vec![Arc::new(Point::new(point, "P", Kind::Sensor))];
            Arc::new(DeviceInfo { id: id.into(), points, ..DeviceInfo::default() })
        };
        let mut lists = PointLists::default();
        let [first, second, changed] =
            [device("a", "old"), device("b", "old"), device("a", "new")].map(|device| lists.update(&device));
        assert!(Arc::ptr_eq(&first, &second));
        assert_eq!(changed.get(), first.get().replace("old", "new"));
    }
}
