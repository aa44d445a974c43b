//! Notices that another unit answers in a device's place, and holds its totals back until the owner has seen to them.
//!
//! Home Assistant books each rise of a total. A new unit that reads 0 and is then loaded with the dial's reading would
//! book that whole reading again.

use std::sync::Arc;
use std::time::Instant;

use serde_json::json;

use super::Device;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::state::replacement::{MAX_HOLD, Offer, Replacement, SavedReplacement, Withheld};
use crate::bridge::state::slot::Slot;
use crate::bridge::{ACCEPT_REPLACEMENT, DeviceInfo};
use crate::model::{HumanDuration, Identity, Point, StateClass, Value, format_list, printable};
use crate::util::clock;

fn is_total(slot: &Slot) -> bool {
    matches!(slot.shown.state_class, Some(StateClass::Total | StateClass::TotalIncreasing))
}

impl Device {
    pub(super) fn handle_identity(&mut self, identity: Identity, changes: &mut ChangeQueue) {
        if identity != Identity::default() {
            self.compare_identity(&identity, changes);
        }
        self.announce(DeviceInfo { identity, ..(*self.info).clone() }, changes);
    }

    fn compare_identity(&mut self, new: &Identity, changes: &mut ChangeQueue) {
        let is_replaced = self.known_settings.identity().has_other_hardware_than(new);
        if is_replaced {
            self.copies.secure(&self.known_settings);
        }
        let old = self.known_settings.replace_identity(new, &self.settings.catalog);
        if old != *self.known_settings.identity() {
            self.copies.handle_change(clock::now());
        }
        if !is_replaced {
            return;
        }
        let message = format!("the device has been replaced: it was {}, and is now {}", json!(old), json!(new));
        self.warn(printable(message.as_bytes()));
        self.publish_changed_event("replaced", vec![("old", json!(old)), ("new", json!(new))], changes);
        self.copies.handle_other_unit(clock::now());
        self.begin_replacement(old, new, changes);
    }

    fn begin_replacement(&mut self, old: Identity, new: &Identity, changes: &mut ChangeQueue) {
        let mut replacement = Replacement::new(Some(old), clock::now());
        if let Some(earlier) = self.replacement.as_ref()
            && let Some(first) = earlier.recently_replaced()
            // Once a total has been loaded, the unit in between has been in use.
            && earlier.saved.loaded.is_empty()
        {
            // The first unit is back, or the identity in between was damaged on the line.
            if !first.has_other_hardware_than(new) {
                return self.end_replacement(changes);
            }
            replacement.saved.old = Some(first.clone());
        }
        self.replacement = Some(Box::new(replacement));
        self.copies.is_replacement_unsaved = true;
        let totals = self.held_totals();
        for total in &totals {
            self.publish_reading(total, Value::Unknown, changes);
        }
    }

    /// Handles a setting that has changed by itself during an outage. Where no serial number says otherwise, that is
    /// the only sign of another unit.
    pub(super) fn suspect_replacement(&mut self) {
        let is_open =
            |saved: &SavedReplacement| !saved.is_expired && (saved.old.is_some() || saved.offer != Offer::Closed);
        let is_known = self.replacement.as_ref().is_some_and(|replacement| is_open(&replacement.saved));
        if !is_known && self.known_settings.identity().serial.is_none() {
            self.replacement = Some(Box::new(Replacement::new(None, clock::now())));
            self.copies.is_replacement_unsaved = true;
        }
    }

    fn holds(&self, slot: &Slot) -> bool {
        let identity = self.known_settings.identity();
        self.replacement
            .as_ref()
            .is_some_and(|replacement| is_total(slot) && replacement.holds(&slot.point.name, identity))
    }

    /// The totals that are published as unknown because the unit is another.
    pub fn held_totals(&self) -> Vec<String> {
        self.slots.values().filter(|slot| self.holds(slot)).map(|slot| slot.point.name.clone()).collect()
    }

    /// Returns the reading, or unknown in its place if it is of a kept point or of a total that is held back.
    pub(super) fn withhold(&mut self, name: &str, value: Value, is_written: bool) -> Value {
        if let Some((_, reading)) = self.kept_points.iter_mut().find(|(point, _)| point.name == name) {
            *reading = value;
            return Value::Unknown;
        }
        if self.replacement.is_none() || !self.slots.get(name).is_some_and(|slot| self.holds(slot)) {
            return value;
        }
        let Some(replacement) = &mut self.replacement else { return value };
        let previous = replacement.withheld.remove(name);
        let is_written = is_written || previous.as_ref().is_some_and(|previous| previous.is_written);
        replacement.withheld.insert(name.to_owned(), Withheld { value, is_written });
        if previous.is_none() {
            self.warn(format!(
                "the total `{name}` is unknown after the replacement, for {} at most. Load it with the dial's reading, \
                 or go on without on the page or with PRESS to `{ACCEPT_REPLACEMENT}/set`",
                HumanDuration(MAX_HOLD)
            ));
        }
        Value::Unknown
    }

    /// Handles a write that has succeeded. If it has loaded a total that is held back, that is published from now on.
    pub fn handle_loaded_total(&mut self, name: &str, changes: &mut ChangeQueue) {
        let Some(replacement) = &mut self.replacement else { return };
        if !replacement.withheld.get(name).is_some_and(|withheld| withheld.is_written) {
            return;
        }
        replacement.saved.loaded.insert(name.to_owned());
        self.copies.is_replacement_unsaved = true;
        if let Some(Withheld { value, .. }) = replacement.withheld.remove(name) {
            self.publish_reading(name, value, changes);
        }
    }

    fn release_totals(&mut self, changes: &mut ChangeQueue) {
        let Some(replacement) = &mut self.replacement else { return };
        let withheld = std::mem::take(&mut replacement.withheld);
        replacement.saved.is_expired = true;
        self.copies.is_replacement_unsaved = true;
        if self.is_online() {
            for (name, Withheld { value, .. }) in withheld {
                self.publish_reading(&name, value, changes);
            }
            self.end_frame(changes);
        }
    }

    fn end_replacement(&mut self, changes: &mut ChangeQueue) {
        // What was withheld is another unit's.
        self.forget_withheld();
        self.accept_replacement(changes);
    }

    /// Goes on with the unit as it is: its totals are published, and no settings are offered any more.
    pub fn accept_replacement(&mut self, changes: &mut ChangeQueue) {
        self.release_totals(changes);
        self.replacement = None;
        self.release_kept_points(changes);
    }

    /// Lets a named point stay what it was after a replacement, as a line that is an output on the old unit and an
    /// input on a fresh one. Its entity would otherwise make way for one of another platform.
    pub(super) fn keep_kinds_of_named_points(&mut self, points: &mut [Arc<Point>]) {
        let previous = std::mem::take(&mut self.kept_points);
        if self.replacement.as_ref().is_none_or(|replacement| replacement.recently_replaced().is_none()) {
            return;
        }
        for point in points.iter_mut().filter(|point| self.settings.options.is_named(&point.name)) {
            let stored =
                || self.earlier_points.iter().find(|earlier| earlier.name == point.name).cloned().map(Arc::new);
            let shown = self.slots.get(point.name.as_str()).map(|slot| slot.point.clone());
            let Some(earlier) = shown.or_else(stored) else { continue };
            if earlier.kind.is_binary() && point.kind.is_binary() && earlier.kind != point.kind {
                let reading = previous.iter().find(|(kept, _)| kept == point).map(|(_, reading)| reading.clone());
                let actual = std::mem::replace(point, earlier);
                self.kept_points.push((actual, reading.unwrap_or(Value::Unknown)));
            }
        }
    }

    /// Makes the kept points what the new unit has them as.
    fn release_kept_points(&mut self, changes: &mut ChangeQueue) {
        let actual = std::mem::take(&mut self.kept_points);
        if actual.is_empty() {
            return;
        }
        let mut points = self.enabled_points();
        for point in &mut points {
            *point = actual
                .iter()
                .map(|(actual, _)| actual)
                .find(|actual| actual.name == point.name)
                .unwrap_or(point)
                .clone();
        }
        self.rebuild_slots(points, self.info.is_complete, changes);
        for (point, reading) in actual {
            self.publish_reading(&point.name, reading, changes);
        }
    }

    /// Drops the readings that were held back, because they are no longer current.
    pub(super) fn forget_withheld(&mut self) {
        for withheld in self.replacement.iter_mut().flat_map(|replacement| replacement.withheld.values_mut()) {
            *withheld = Withheld { value: Value::Unknown, is_written: false };
        }
        for (_, reading) in &mut self.kept_points {
            *reading = Value::Unknown;
        }
    }

    /// Publishes the totals if their day ends before `next_check`. An offer of settings stays open.
    pub fn expire_replacement(&mut self, next_check: Instant, changes: &mut ChangeQueue) {
        let Some(replacement) = self.replacement.as_ref().filter(|replacement| replacement.expires <= next_check)
        else {
            return;
        };
        let (was_expired, is_offer_closed) = (replacement.saved.is_expired, replacement.saved.offer == Offer::Closed);
        if !was_expired {
            let totals = self.held_totals();
            if !totals.is_empty() {
                self.warn(format!(
                    "a day has passed since the replacement, so {} is published as it is",
                    format_list(&totals)
                ));
            }
            self.release_totals(changes);
            self.release_kept_points(changes);
        }
        if is_offer_closed {
            self.accept_replacement(changes);
        }
    }
}
