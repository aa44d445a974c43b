//! Interns points. Devices of one model have equal points, so sharing them saves memory.

use std::collections::HashMap;
use std::sync::Arc;

use crate::model::Point;

/// Points that no device uses any more are removed each time this many new ones have been added.
const CLEANUP_THRESHOLD: usize = 1024;

/// A pool with one copy of each distinct point.
#[derive(Default)]
pub struct SharedPoints {
    by_name: HashMap<String, Vec<Arc<Point>>>,
    added_since_cleanup: usize,
}

impl SharedPoints {
    /// Replaces each point with the pool's copy, which is added if there is none.
    pub fn share(&mut self, points: Vec<Point>) -> Vec<Arc<Point>> {
        if self.added_since_cleanup >= CLEANUP_THRESHOLD {
            self.remove_unused();
        }
        points.into_iter().map(|point| self.share_one(point)).collect()
    }

    fn share_one(&mut self, point: Point) -> Arc<Point> {
        let same_name = self.by_name.entry(point.name.clone()).or_default();
        if let Some(known) = same_name.iter().find(|known| ***known == point) {
            return known.clone();
        }
        let point = Arc::new(point);
        same_name.push(point.clone());
        self.added_since_cleanup += 1;
        point
    }

    fn remove_unused(&mut self) {
        self.added_since_cleanup = 0;
        self.by_name.retain(|_, same_name| {
            same_name.retain(|point| Arc::strong_count(point) > 1);
            !same_name.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Kind;

    #[test]
    fn only_equal_points_are_shared_and_unused_ones_are_removed() {
        let mut pool = SharedPoints::default();
        let shared =
            pool.share([Kind::Switch, Kind::Switch, Kind::BinarySensor].map(|kind| Point::new("io", "", kind)).into());
        assert!(Arc::ptr_eq(&shared[0], &shared[1]) && shared[2].kind == Kind::BinarySensor);
        for number in 0..10 * CLEANUP_THRESHOLD {
            pool.share(vec![Point::new(format!("sensor_{number}"), "", Kind::Sensor)]);
        }
        assert!(pool.by_name.len() <= CLEANUP_THRESHOLD + 1 && pool.by_name["io"].len() == 2);
    }
}
