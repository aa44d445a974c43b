//! Which points a device has, given what it reports and what the configuration enables.

use std::collections::HashSet;
use std::sync::Arc;

use super::Device;
use crate::bridge::DeviceInfo;
use crate::bridge::command::failures::{FAILURE_EVENT, failure_point};
use crate::bridge::options::check::mismatch_warning;
use crate::bridge::queue::change::Change;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::state::slot::Slot;
use crate::bridge::state::snapshot::{SNAPSHOT, snapshot_point};
use crate::model::{Point, PointOptions, Row, Slots, Value, find_row, format_list};
use crate::util::clock;

/// Whether a device still has a point for which the broker holds a retained message.
pub enum PointStatus {
    /// The point as users see it.
    Present(Arc<Point>),
    /// The device has not yet reported all of its points.
    Unknown,
    Gone,
}

/// Whether it is normal for a device to lack this point for a time.
fn comes_and_goes(row: &Row, point: &Point) -> bool {
    row.slots == Slots::Rom || point.is_intermittent
}

impl Device {
    /// The catalog's point with this name, if it is enabled. The device itself may still lack that point.
    pub fn enabled_point(&self, name: &str) -> Option<(&Row, Point)> {
        find_row(&self.settings.catalog, name).filter(|(_, point)| self.settings.options.is_enabled(point))
    }

    /// Those of the device's current points that the configuration enables.
    pub(super) fn enabled_points(&self) -> Vec<Arc<Point>> {
        let points = self.slots.values().map(|slot| &slot.point);
        points.filter(|point| self.enabled_point(&point.name).is_some()).cloned().collect()
    }

    /// Whether an enabled point keeps its entity while the device does not report it. One that the user has named
    /// does, since a new unit or a reset may lack it only until its settings are restored.
    fn may_be_missing(&self, name: &str) -> bool {
        let is_named = self.settings.options.is_named(name) && !self.settings.station.setup.hidden.contains(name);
        self.enabled_point(name).is_some_and(|(row, point)| is_named || comes_and_goes(row, &point))
    }

    /// Handles the list of points that the station has reported. `is_complete` says that no more will follow.
    pub(super) fn handle_points(&mut self, mut points: Vec<Arc<Point>>, is_complete: bool, changes: &mut ChangeQueue) {
        self.keep_kinds_of_named_points(&mut points);
        let listed: HashSet<_> = points.iter().map(|point| point.name.as_str()).collect();
        let is_missing =
            |slot: &&Slot| !listed.contains(slot.point.name.as_str()) && self.may_be_missing(&slot.point.name);
        let missing: Vec<_> = self.slots.values().filter(is_missing).map(|slot| slot.point.clone()).collect();
        self.missing_points = missing.iter().map(|point| point.name.clone()).collect();
        for point in &missing {
            self.publish_reading(&point.name, Value::Unknown, changes);
        }
        points.extend(missing);
        self.rebuild_slots(points, is_complete, changes);
        for (kept, _) in self.kept_points.clone() {
            self.publish_reading(&kept.name, Value::Unknown, changes);
        }
        if is_complete {
            self.earlier_points = Vec::new();
            self.warn_of_mismatches();
        }
        // What a device has in use follows from its settings.
        if self.is_online() {
            self.copies.handle_change(clock::now());
        }
    }

    /// Gives the device exactly these points and its entities, announces them, and publishes the states that are not
    /// yet published.
    pub(super) fn rebuild_slots(&mut self, mut points: Vec<Arc<Point>>, is_complete: bool, changes: &mut ChangeQueue) {
        // A list without points tells the next run that the device had not reported them yet.
        if is_complete || !points.is_empty() {
            points.extend(self.settings.entities.iter().cloned());
        }
        let mut previous_slots = std::mem::take(&mut self.slots);
        self.slots.reserve_exact(points.len());
        for point in points {
            let options = self.options_of(&point);
            let previous = previous_slots.swap_remove(point.name.as_str());
            let slot = Slot::new(point, options, previous);
            self.slots.insert(slot.point.name.as_str().into(), slot);
        }
        self.announce(self.build_info(is_complete), changes);
        for (name, slot) in &mut self.slots {
            if self.missing_points.iter().any(|missing| missing == name) {
                slot.default_to_unknown();
            }
            slot.publish_if_unpublished(&self.info.id, changes);
        }
    }

    /// A point's merged options. An entity that would start disabled is enabled if the user has asked for its point.
    fn options_of(&self, point: &Point) -> Option<Arc<PointOptions>> {
        if point.kind.as_entity().is_some() {
            return None;
        }
        let mut options = self.settings.options.merged(point)?;
        if point.starts_disabled && self.settings.options.is_requested(&point.name) {
            Arc::make_mut(&mut options).enabled = Some(true);
        }
        Some(options)
    }

    fn build_info(&self, is_complete: bool) -> DeviceInfo {
        let settings = &self.settings;
        DeviceInfo {
            id: self.id().clone(),
            name: settings.name.clone(),
            area: settings.area.clone(),
            family: settings.family,
            title: settings.title,
            manufacturer: settings.manufacturer.clone(),
            identity: self.info.identity.clone(),
            is_from_page: settings.is_from_page,
            points: self.shown_points(),
            shutters_without_position: self.info.shutters_without_position.clone(),
            has_snapshot: settings.json.is_some(),
            is_complete,
        }
    }

    /// Queues the device's info for publishing, unless it is unchanged.
    pub(super) fn announce(&mut self, info: DeviceInfo, changes: &mut ChangeQueue) {
        if *self.info != info {
            self.info = Arc::new(info);
            changes.push(Change::DeviceInfo(self.info.clone()));
        }
    }

    /// Says whether the device still has a point that a previous run has left on the broker.
    ///
    /// A point that may be missing only for a time is added, so that it keeps its entity.
    pub fn resolve_retained_point(&mut self, name: &str, changes: &mut ChangeQueue) -> PointStatus {
        if name == FAILURE_EVENT {
            return PointStatus::Present(failure_point().clone());
        }
        if name == SNAPSHOT && self.settings.json.is_some() {
            return PointStatus::Present(snapshot_point().clone());
        }
        if let Some(entity) = self.settings.entities.iter().find(|entity| entity.name == name) {
            return PointStatus::Present(entity.clone());
        }
        if !self.slots.contains_key(name)
            && let Some((_, point)) = self.enabled_point(name)
        {
            if !self.info.is_complete {
                return PointStatus::Unknown;
            }
            if self.may_be_missing(name) {
                self.add_missing_point(point, changes);
            }
        }
        self.slots.get(name).map_or(PointStatus::Gone, |slot| PointStatus::Present(slot.shown.clone()))
    }

    fn add_missing_point(&mut self, point: Point, changes: &mut ChangeQueue) {
        self.missing_points.push(point.name.clone());
        let mut points = self.enabled_points();
        points.push(Arc::new(point));
        self.rebuild_slots(points, true, changes);
    }

    /// Warns, once for each, of the entries under `points:` that do not fit the device as it has turned out to be.
    pub(super) fn warn_of_mismatches(&mut self) {
        self.warn_of_absent_points();
        self.warn_of_absent_members();
        self.warn_of_unusable_options();
    }

    fn warn_of_absent_points(&mut self) {
        let options = self.settings.options.clone();
        let mut with_enabled_option = Vec::new();
        let mut others = Vec::new();
        for (name, _) in options.named() {
            let Some((row, point)) = self.enabled_point(name) else { continue };
            let is_missing = self.missing_points.iter().any(|missing| missing == name) && !comes_and_goes(row, &point);
            if (self.slots.contains_key(name) && !is_missing) || self.warned_points.contains(name) {
                continue;
            }
            self.warned_points.insert(name.to_owned());
            if options.lookup(name, |options| options.enabled).is_some() {
                with_enabled_option.push(name);
            } else {
                others.push(name);
            }
        }
        for (names, advice) in [
            (with_enabled_option, "check its model, firmware and own settings, or remove that from `points:`"),
            (others, "remove that from `points:`, or switch it on in the device, or try `enabled: true`"),
        ] {
            if !names.is_empty() {
                self.warn(format!("the device lacks or does not use {}; {advice}", format_list(names)));
            }
        }
    }

    fn warn_of_unusable_options(&mut self) {
        let options = self.settings.options.clone();
        for (name, own) in options.named() {
            let Some(slot) = self.slots.get(name) else { continue };
            let has_point = |name: &str| self.slots.contains_key(name);
            let Some(warning) = mismatch_warning(&slot.point, own, has_point) else { continue };
            let is_new = self.given_mismatch_warnings.insert(warning.clone());
            if is_new {
                self.warn(warning);
            }
        }
    }
}
