//! All that is known of one device.

mod history;
mod settings;
mod shutters;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use indexmap::IndexMap;
use smol_str::SmolStr;

pub use settings::DeviceSettings;

use super::known_settings::KnownSettings;
use super::shared_points::SharedPoints;
use super::slot::Slot;
use super::snapshot::{SNAPSHOT, Snapshot, snapshot_point};
use super::troubles::Troubles;
use crate::bridge::Outline;
use crate::bridge::Settings;
use crate::bridge::command::failures::{self, FAILURE_EVENT, FailureLog, failure_point};
use crate::bridge::options::check::mismatch_warning;
use crate::bridge::queue::change::Change;
use crate::bridge::queue::changes::Changes;
use crate::bridge::record::Recording;
use crate::bridge::site::store::EntryId;
use crate::bridge::{acts, timestamp};
use crate::line::{Counter, Key, Line, StationMeters};
use crate::model::{Act, Code, Event, Kind, Point, Row, Slots, Update, Value, convert, find_row, list_of};
use crate::util::{LogThrottle, clock};

/// A noisy line is logged as a warning no more often than this.
const WARN_EVERY: Duration = Duration::from_secs(10);

pub enum Standing {
    Present(Arc<Point>),
    /// The device has not yet said whether it has it.
    Undecided,
    Gone,
}

pub struct Device {
    pub settings: Arc<DeviceSettings>,
    /// Where the store has what is known of its hardware.
    pub entry: EntryId,
    pub key: Key,
    /// An earlier station that is still ending its last job.
    pub leaving_key: Option<Key>,
    pub line: Arc<Line>,
    pub description: Arc<Outline>,
    pub slots: IndexMap<SmolStr, Slot>,
    /// Sensors that an earlier run announced and that are missing now.
    missing: Vec<String>,
    pub online: bool,
    /// It is still starting, and has given readings to which somebody may already be reacting.
    has_readings: bool,
    pub troubles: Troubles,
    /// Why it is offline.
    pub outage: Option<String>,
    faults: LogThrottle,
    failures: FailureLog,
    snapshot: Snapshot,
    recording: Option<Box<Recording>>,
    pub known_settings: KnownSettings,
    pub repeat_intervals: HashSet<Duration>,
    /// Configured points that the log has said it lacks.
    lacking: HashSet<String>,
    /// The warnings that were given of outputs that it cannot drive.
    unfit: HashSet<String>,
    pub errors: u64,
    pub meters: Arc<StationMeters>,
    pub dropped_events: Arc<Counter>,
    pub outcomes: BTreeMap<&'static str, u64>,
    pub commands_under_way: usize,
}

impl Device {
    /// It has neither an entry nor a station until [`Self::replace_station`].
    pub fn new(settings: Arc<DeviceSettings>, line: Arc<Line>) -> Self {
        Self {
            description: Arc::new(Outline { id: settings.station.id.clone(), ..Outline::default() }),
            settings,
            entry: 0,
            key: 0,
            leaving_key: None,
            line,
            slots: IndexMap::new(),
            missing: Vec::new(),
            online: false,
            has_readings: false,
            troubles: Troubles::default(),
            outage: None,
            faults: LogThrottle::new(WARN_EVERY, 1),
            failures: FailureLog::default(),
            snapshot: Snapshot::default(),
            recording: None,
            known_settings: KnownSettings::default(),
            repeat_intervals: HashSet::new(),
            lacking: HashSet::new(),
            unfit: HashSet::new(),
            errors: 0,
            meters: Arc::default(),
            dropped_events: Arc::default(),
            outcomes: BTreeMap::new(),
            commands_under_way: 0,
        }
    }

    pub fn id(&self) -> &Arc<str> {
        &self.settings.station.id
    }

    /// The point with this name, if the configuration lets the device have it.
    pub fn allowed(&self, name: &str) -> Option<(&Row, Point)> {
        self.allowed_among(&self.settings.catalog, name)
    }

    fn allowed_among<'a>(&self, rows: &'a [Row], name: &str) -> Option<(&'a Row, Point)> {
        let enabled = self.settings.options.pick(name, |options| options.enabled);
        find_row(rows, name).filter(|(_, point)| enabled.unwrap_or(!point.optional))
    }

    /// Those of its present points that the configuration allows.
    fn allowed_points(&self) -> Vec<Arc<Point>> {
        // A description can have thousands of rows, so a row that has a point's own name is found by that.
        let catalog = &self.settings.catalog[..];
        let by_name: HashMap<_, _> = catalog.chunks(1).map(|row| (row[0].point.name.as_str(), row)).collect();
        let is_allowed = |name: &str| self.allowed_among(by_name.get(name).unwrap_or(&catalog), name).is_some();
        self.slots.values().map(|slot| slot.point.clone()).filter(|point| is_allowed(&point.name)).collect()
    }

    pub fn takes_commands(&self) -> bool {
        self.online || self.has_readings
    }

    pub fn shows_on(&self, point: &str) -> bool {
        self.slots.get(point).and_then(Slot::published) == Some(&Value::Bool(true))
    }

    pub fn takes_text(&self, point: &str) -> bool {
        self.slots.get(point).is_some_and(|slot| slot.point.kind.takes_text())
    }

    /// The station so far is still heard until it has left, if the new one succeeds it.
    pub fn replace_station(&mut self, entry: EntryId, line: Arc<Line>, key: Key, changes: &mut Changes) {
        if self.online && entry == self.entry {
            self.leaving_key.get_or_insert(self.key);
        } else {
            self.go_offline(changes);
        }
        self.entry = entry;
        self.key = key;
        changes.shares.assign(self.id(), line.brake.clone());
        self.line = line;
    }

    /// Whether an update counts. The first reading from a new station ends the old one's say.
    pub fn admits(&mut self, key: Key, update: &Update, changes: &mut Changes) -> bool {
        if key != self.key {
            let is_of_setup = matches!(update, Update::Points(_) | Update::PointsSoFar(_) | Update::Online);
            return self.leaving_key == Some(key) && !is_of_setup;
        }
        if self.leaving_key.is_some() && matches!(update, Update::Value(..) | Update::Online) {
            self.go_offline(changes);
        }
        true
    }

    /// Takes new settings, keeping the readings of the points that stay.
    pub fn reconfigure(&mut self, settings: Arc<DeviceSettings>, changes: &mut Changes) {
        let same_family = std::mem::replace(&mut self.settings, settings).family == self.settings.family;
        if !same_family {
            self.known_settings = KnownSettings::default();
        }
        let points = if same_family { self.allowed_points() } else { Vec::new() };
        self.describe(points, self.description.complete && same_family, changes);
        // A station that is yet to start will say itself what the device has.
        if self.online && self.description.complete && self.leaving_key.is_none() {
            self.warn_of_lacking_points();
        }
        self.repeat_intervals = self.settings.repeat_intervals();
        if self.settings.json.is_none() {
            self.snapshot = Snapshot::default();
        }
        self.follow_record_options(changes);
        self.end_frame(changes);
    }

    fn describe(&mut self, points: Vec<Arc<Point>>, complete: bool, changes: &mut Changes) {
        let mut before = std::mem::take(&mut self.slots);
        self.slots.reserve_exact(points.len());
        for point in points {
            let mut options = self.settings.options.of(&point);
            if let Some(options) =
                options.as_mut().filter(|_| point.dormant && self.settings.options.asks_for(&point.name))
            {
                Arc::make_mut(options).enabled = Some(true);
            }
            let earlier = before.swap_remove(point.name.as_str());
            let slot = Slot::new(point, options, earlier);
            self.slots.insert(slot.point.name.as_str().into(), slot);
        }
        let DeviceSettings { name, area, family, title, manufacturer, json, .. } = &*self.settings;
        let (name, area, family, title, manufacturer) =
            (name.clone(), area.clone(), *family, *title, manufacturer.clone());
        let has_snapshot = json.is_some();
        let points = self.slots.values().map(|slot| slot.shown.clone()).collect();
        let id = self.id().clone();
        let identity = self.description.identity.clone();
        let lost_shutters = self.description.lost_shutters.clone();
        self.announce(
            Outline {
                id,
                name,
                area,
                family,
                title,
                manufacturer,
                identity,
                points,
                lost_shutters,
                has_snapshot,
                complete,
            },
            changes,
        );
        for (name, slot) in &mut self.slots {
            if self.missing.iter().any(|missing| missing == name) {
                slot.assume_unknown();
            }
            slot.publish_if(&self.description.id, changes, |_, _, _| false);
        }
    }

    fn announce(&mut self, description: Outline, changes: &mut Changes) {
        if *self.description != description {
            self.description = Arc::new(description);
            changes.push(Change::Described(self.description.clone()));
        }
    }

    fn take_points(&mut self, mut points: Vec<Arc<Point>>, complete: bool, changes: &mut Changes) {
        self.missing.retain(|name| points.iter().all(|point| point.name != *name));
        points.extend(self.missing.iter().filter_map(|name| Some(Arc::new(self.allowed(name)?.1))));
        self.describe(points, complete, changes);
        if complete {
            self.warn_of_lacking_points();
        }
    }

    fn warn_of_lacking_points(&mut self) {
        let options = &self.settings.options;
        let names = options.named().map(|(name, _)| name);
        let absent = names.filter(|name| !self.slots.contains_key(*name) && !self.lacking.contains(*name));
        let absent: Vec<_> = absent.filter(|name| self.allowed(name).is_some()).collect();
        self.lacking.extend(absent.iter().map(|name| (*name).to_owned()));
        let (insisted, rest): (Vec<_>, Vec<_>) =
            absent.into_iter().partition(|name| options.pick(name, |own| own.enabled).is_some());
        let mut warnings = Vec::new();
        for (names, advice) in [
            (insisted, "check its model, firmware and own settings, or remove that from `points:`"),
            (rest, "remove that from `points:`, or switch it on in the device, or try `enabled: true`"),
        ] {
            if !names.is_empty() {
                warnings.push(format!("the device lacks or does not use {}; {advice}", list_of(names)));
            }
        }
        for (name, own) in options.named() {
            let has_point = |name: &str| self.slots.contains_key(name);
            let unfit = self.slots.get(name).and_then(|slot| mismatch_warning(&slot.point, own, has_point));
            if let Some(why) = unfit.filter(|why| !self.unfit.contains(why)) {
                self.unfit.insert(why.clone());
                warnings.push(why);
            }
        }
        warnings.into_iter().for_each(|warning| self.warn(warning));
    }

    pub fn warn(&mut self, message: String) {
        tracing::warn!(device = &**self.id(), "{message}");
        self.troubles.note_warning(message);
    }

    pub fn note_failure(&mut self, point: &str, code: Code, message: &str, settings: &Settings, changes: &mut Changes) {
        let id = self.id().clone();
        self.troubles.note_error(failures::describe(point, code, message));
        // Home Assistant has already set an assumed state to what it asked for. A mismatch has published the state.
        if let Some(slot) =
            self.slots.get_mut(point).filter(|slot| slot.shown.assumed && self.online && code != Code::Mismatch)
        {
            slot.assume_unknown();
            slot.publish_if(&id, changes, |_, _, _| true);
        }
        if self.failures.note(&id, point, code, message) {
            self.queue_event(failures::failure_event(point, code, message), settings.event_expiry, changes);
        }
    }

    pub fn claim(&mut self, name: &str, changes: &mut Changes) -> Standing {
        if name == FAILURE_EVENT {
            return Standing::Present(failure_point().clone());
        }
        if name == SNAPSHOT && self.settings.json.is_some() {
            return Standing::Present(snapshot_point().clone());
        }
        if !self.slots.contains_key(name) {
            match self.allowed(name) {
                Some(_) if !self.description.complete => return Standing::Undecided,
                Some((row, point)) if row.slots == Slots::Rom => {
                    let points = self.slots.values().map(|slot| slot.point.clone()).chain([Arc::new(point)]).collect();
                    self.missing.push(name.to_owned());
                    self.describe(points, true, changes);
                }
                _ => {}
            }
        }
        self.slots.get(name).map_or(Standing::Gone, |slot| Standing::Present(slot.shown.clone()))
    }

    pub fn replay(&self, changes: &mut Changes) {
        changes.push(Change::Described(self.description.clone()));
        self.slots.values().for_each(|slot| slot.replay(self.id(), changes));
        self.snapshot.replay(self.id(), self.last_heard(), changes);
        changes.push(Change::Errors(self.id().clone(), self.errors));
        changes.push(Change::Availability(self.id().clone(), self.online));
    }

    /// Readings are forgotten, so that none is sent again as if it were fresh. The broker keeps the last ones.
    pub fn go_offline(&mut self, changes: &mut Changes) {
        self.leaving_key = None;
        self.has_readings = false;
        if self.online {
            self.record_outage(changes);
        }
        self.slots.values_mut().for_each(Slot::forget);
        self.snapshot = Snapshot::default();
        if std::mem::take(&mut self.online) {
            changes.push(Change::Availability(self.id().clone(), false));
        }
    }

    fn count_error(&mut self, message: String, changes: &mut Changes) {
        self.errors += 1;
        self.troubles.note_error(message);
        changes.push(Change::Errors(self.id().clone(), self.errors));
    }

    fn drop_event(&self, why: &str) {
        self.dropped_events.add(1);
        tracing::warn!(device = &**self.id(), "dropped an event: {why}");
    }

    fn take_event(&mut self, event: Event, settings: &Settings, changes: &mut Changes) {
        let Some(slot) = self.slots.get_mut(&*event.point) else {
            if self.allowed(&event.point).is_some() {
                let why = format!("`{}` was not found to be in use; give it `enabled: true` or `false`", event.point);
                self.drop_event(&why);
            }
            return;
        };
        if settings.watched {
            slot.note_event(&event);
        }
        if let Some(recording) = &mut self.recording {
            recording.note_occurrence(&slot.point, event.kind.as_ref().into(), &mut changes.journal);
        }
        let expiry = if slot.point.kind == Kind::Tag { settings.tag_expiry } else { settings.event_expiry };
        self.queue_event(event, expiry, changes);
    }

    pub fn note_act(&mut self, act: &Act, settings: &Settings, changes: &mut Changes) {
        let text = acts::describe(act);
        if act.error.is_some() {
            self.warn(text);
        } else {
            tracing::info!(device = &**self.id(), "{text}");
            self.troubles.note_warning(text);
        }
        // A described point of that name keeps its topic.
        if find_row(&self.settings.catalog, acts::ACTED).is_some_and(|(_, point)| point != acts::acted_point()) {
            return;
        }
        let event = acts::event(act);
        if let Some(slot) = self.slots.get_mut(acts::ACTED).filter(|_| settings.watched) {
            slot.note_event(&event);
        }
        self.queue_event(event, acts::KEPT_FOR, changes);
    }

    fn queue_event(&self, event: Event, expiry: Duration, changes: &mut Changes) {
        let Some(left) = expiry.checked_sub(event.age) else {
            let age = event.age.as_secs();
            return self.drop_event(&format!("`{}` may be {age} s old, since its line was held up", event.point));
        };
        let expires = clock::now() + left;
        let time = SystemTime::now() - event.age;
        let device = self.id().clone();
        let dropped = self.dropped_events.clone();
        changes.push(Change::Event { device, event: Box::new(event), time, expires, dropped });
    }

    pub fn update(&mut self, update: Update, settings: &Settings, pool: &mut SharedPoints, changes: &mut Changes) {
        let id = self.id().clone();
        let device = &*id;
        match update {
            Update::Value(name, value) => {
                self.follow_setting(&name, &value, changes);
                let Some(slot) = self.slots.get_mut(name.as_str()) else { return };
                self.has_readings |= value != Value::Unknown;
                if !slot.take_reading(value) {
                    return;
                }
                slot.publish_if(&id, changes, convert::has_moved);
                if settings.watched {
                    slot.record();
                }
                self.record_state(&name, changes);
                self.follow_shutter_position(&name, changes);
            }
            Update::Time(name, time) => {
                let date = time.map(clock::date_of);
                let value = date.map_or(Value::Unknown, |date| Value::Text(timestamp(date)));
                self.update(Update::Value(name, value), settings, pool, changes);
            }
            Update::Aged(age) => self.recording.iter_mut().for_each(|recording| recording.note_age(age)),
            Update::Acted(act) => self.note_act(&act, settings, changes),
            Update::Points(points) => self.take_points(pool.share(points), true, changes),
            Update::PointsSoFar(points) => self.take_points(pool.share(points), false, changes),
            Update::Identity(identity) => {
                if let Some(notice) = self.known_settings.take_identity(&identity, &self.settings.catalog) {
                    self.tell_change(notice, changes);
                }
                self.announce(Outline { identity, ..(*self.description).clone() }, changes);
            }
            Update::Event(event) => self.take_event(event, settings, changes),
            Update::EventDropped(why) => self.drop_event(&why),
            Update::Online => {
                tracing::info!(device, "online");
                self.online = true;
                self.outage = None;
                for name in &self.missing {
                    let Some(slot) = self.slots.get_mut(name.as_str()) else { continue };
                    slot.assume_unknown();
                    slot.publish_if(&id, changes, |_, _, _| false);
                }
                self.recording.iter_mut().for_each(|recording| recording.note_online(true, &mut changes.journal));
                changes.push(Change::Availability(id, true));
            }
            Update::Offline(_, reason) => {
                tracing::warn!(device, "offline: {reason}");
                self.go_offline(changes);
                // Their entities stay available, so no earlier state may stand.
                for slot in self.slots.values_mut().filter(|slot| slot.point.wakes) {
                    slot.assume_unknown();
                    slot.publish_if(&id, changes, |_, _, _| false);
                }
                self.record_outage(changes);
                self.outage = Some(reason.clone());
                self.count_error(reason, changes);
            }
            Update::Fault(_, message) => {
                if self.faults.admits("", clock::now()) {
                    tracing::warn!(device, "{message}");
                } else {
                    tracing::debug!(device, "{message}");
                }
                self.count_error(message, changes);
            }
            Update::Left => self.go_offline(changes),
            Update::Notice(message) => self.warn(message),
            Update::Done(..)
            | Update::Triggered(..)
            | Update::AlarmAsSaved(..)
            | Update::Save(..)
            | Update::Restarted
            | Update::Alarm(_)
            | Update::Unclaimed(_) => {}
        }
    }
}
