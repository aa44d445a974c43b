//! Each device's points as `bridge/info` lists them.
//!
//! They are printed when their device changes. Printing those of a large site at once would make timers end late.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::value::{RawValue, to_raw_value};

use crate::bridge::Outline;
use crate::model::PointSummary;

#[derive(Default)]
pub struct PointLists(HashMap<Arc<str>, (Arc<Outline>, Arc<RawValue>)>);

impl PointLists {
    /// Prints the device's list, unless that has been done for these points.
    pub fn prepare(&mut self, device: &Arc<Outline>) -> Arc<RawValue> {
        let cached = self.0.get(&device.id);
        let cached = cached.filter(|(cached, _)| Arc::ptr_eq(cached, device) || cached.points == device.points);
        let list = cached.map_or_else(|| self.serialize(device), |(_, list)| list.clone());
        self.0.insert(device.id.clone(), (device.clone(), list.clone()));
        list
    }

    pub fn remove(&mut self, device: &str) {
        self.0.remove(device);
    }

    /// Devices of one model have the same list, so they share one copy.
    fn serialize(&self, device: &Outline) -> Arc<RawValue> {
        let points: IndexMap<_, _> = device.points.iter().map(|point| (&point.name, PointSummary::of(point))).collect();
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
            Arc::new(Outline { id: id.into(), points, ..Outline::default() })
        };
        let mut lists = PointLists::default();
        let [first, second, changed] =
            [device("a", "old"), device("b", "old"), device("a", "new")].map(|device| lists.prepare(&device));
        assert!(Arc::ptr_eq(&first, &second));
        assert_eq!(changed.get(), first.get().replace("old", "new"));
    }
}
