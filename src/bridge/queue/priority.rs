//! The order in which changes are published.
//!
//! Changes are published in the order in which they came, except for results and events, for which somebody is waiting.
//! Such a change overtakes the changes of other devices. It takes all earlier changes of its own device with it, so
//! that each device's changes stay in order.

use std::collections::VecDeque;

use crate::bridge::{Change, OWN_ID};

/// Beyond either of these two lengths the queue is flooded, and overtaking would cost more than it gains.
const MAX_URGENT: usize = 256;
const MAX_TO_OVERTAKE: usize = 50_000;
/// After this many urgent changes a normal one gets a turn, so that a flood of commands does not starve other devices.
const MAX_URGENT_IN_A_ROW: usize = 8;
/// The capacity that the queue shrinks to once a burst has passed.
const IDLE_CAPACITY: usize = 4096;

#[derive(Default)]
pub struct PriorityQueue {
    /// Each of these changes is older than all changes of the same device in `normal`.
    urgent: VecDeque<Change>,
    normal: VecDeque<Change>,
    urgent_in_a_row: usize,
}

impl PriorityQueue {
    pub fn len(&self) -> usize {
        self.urgent.len() + self.normal.len()
    }

    /// Whether the change would replace the last one in the queue. Of a device's consecutive error counts, only the
    /// latest is kept.
    pub fn would_replace(&self, change: &Change) -> bool {
        match (change, self.normal.back()) {
            (Change::Errors(device, _), Some(Change::Errors(last_device, _))) => device == last_device,
            _ => false,
        }
    }

    pub fn push(&mut self, change: Change) {
        match &change {
            _ if self.would_replace(&change) => _ = self.normal.pop_back(),
            // The bridge's own changes never overtake, so that the result of a reload follows what the reload did.
            Change::Result { device, .. } | Change::Event { device, .. } if **device != *OWN_ID => {
                let is_flooded = self.urgent.len() >= MAX_URGENT || self.normal.len() >= MAX_TO_OVERTAKE;
                if !is_flooded {
                    self.promote(device);
                    return self.urgent.push_back(change);
                }
            }
            _ => {}
        }
        self.normal.push_back(change);
    }

    /// Moves all queued changes of a device to the urgent queue.
    fn promote(&mut self, device: &str) {
        let Some(first) = self.normal.iter().position(|change| change.device() == device) else { return };
        for change in self.normal.split_off(first) {
            let destination = if change.device() == device { &mut self.urgent } else { &mut self.normal };
            destination.push_back(change);
        }
    }

    pub fn pop(&mut self) -> Option<Change> {
        if !self.urgent.is_empty() && !self.is_normal_due() {
            self.urgent_in_a_row += 1;
            return self.urgent.pop_front();
        }
        self.urgent_in_a_row = 0;
        if self.normal.is_empty() {
            self.normal.shrink_to(IDLE_CAPACITY);
        }
        self.normal.pop_front()
    }

    /// Whether the next normal change should have a turn, and can have it without overtaking its own device's changes.
    fn is_normal_due(&self) -> bool {
        let Some(next) = self.normal.front() else { return false };
        let is_short = self.urgent.len() <= MAX_URGENT * 2;
        let would_overtake = |earlier: &Change| earlier.device() == next.device();
        self.urgent_in_a_row >= MAX_URGENT_IN_A_ROW && is_short && !self.urgent.iter().any(would_overtake)
    }

    pub fn into_changes(self) -> impl Iterator<Item = Change> {
        self.urgent.into_iter().chain(self.normal)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn change(device: &str, number: usize, is_result: bool) -> Change {
        let (device, text) = (device.into(), number.to_string());
        if is_result {
            return Change::Result {
                device,
                point: String::new(),
                json: text,
                to: None,
                expires: crate::util::clock::now(),
            };
        }
        Change::State { device, point: crate::bridge::failure_point().clone(), text, is_repeat: false }
    }

    fn number(change: &Change) -> usize {
        let (Change::Result { json: text, .. } | Change::State { text, .. }) = change else { panic!() };
        text.parse().unwrap()
    }

    #[test]
    fn a_result_goes_ahead_of_other_devices_and_behind_its_own_state() {
        let mut queue = PriorityQueue::default();
        for (index, (device, is_result)) in
            [("a", false), ("b", false), ("a", false), ("b", true), (OWN_ID, true)].into_iter().enumerate()
        {
            queue.push(change(device, index, is_result));
        }
        assert_eq!(
            std::iter::from_fn(|| queue.pop()).map(|change| number(&change)).collect::<Vec<_>>(),
            [1, 3, 0, 2, 4]
        );
    }

    #[test]
    fn a_flood_of_results_does_not_starve_another_device() {
        let mut queue = PriorityQueue::default();
        queue.push(change("quiet", 0, false));
        let mut flood = (1..=20).map(|index| {
            queue.push(change("busy", index, true));
            number(&queue.pop().unwrap())
        });
        assert_eq!(flood.position(|number| number == 0), Some(MAX_URGENT_IN_A_ROW));
    }

    proptest! {
        #![proptest_config(crate::test_support::seeded(40))]
        #[test]
        fn each_devices_changes_all_come_and_stay_in_order(
            steps in prop::collection::vec((0..4usize, any::<bool>(), 0..4), 0..1500),
        ) {
            let mut queue = PriorityQueue::default();
            let mut published = Vec::new();
            for (index, (device, is_result, pause)) in steps.iter().enumerate() {
                queue.push(change(&device.to_string(), index, *is_result));
                if *pause == 0 {
                    published.extend(queue.pop());
                }
            }
            published.extend(std::iter::from_fn(|| queue.pop()));
            prop_assert_eq!(published.len(), steps.len());
            for device in ["0", "1", "2", "3"] {
                prop_assert!(published.iter().filter(|change| change.device() == device).map(number).is_sorted());
            }
        }
    }
}
