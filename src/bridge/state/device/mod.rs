//! The bridge's state of one device, and how the updates from its line change that state.

mod availability;
mod causes;
mod entities;
mod events;
mod history;
mod points;
mod replacement;
mod settings;
mod shutters;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use smol_str::SmolStr;

pub use points::PointStatus;
pub use settings::DeviceSettings;

use super::causes::{CauseList, LogLimit};
use super::known_settings::KnownSettings;
use super::line_health::LineHealth;
use super::recent_messages::RecentMessages;
use super::replacement::Replacement;
use super::shared_points::SharedPoints;
use super::slot::Slot;
use super::snapshot::Snapshot;
use crate::bridge::backup::CopySchedule;
use crate::bridge::command::failures::FailureLog;
use crate::bridge::queue::change::Change;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::record::RowBuilder;
use crate::bridge::site::store::EntryId;
use crate::bridge::{DeviceInfo, Settings, timestamp};
use crate::line::{Counter, Key, Line, StationMeters};
use crate::model::{Cause, DeviceErrorKind, Origin, Point, Update, Value, convert};
use crate::util::{LogThrottle, clock};
use availability::Availability;

/// Each kind of error on a noisy line is logged as a warning no more often than this. The rest go to the debug log.
const ERROR_WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// One configured device: its points and their states, its availability, and its statistics.
pub struct Device {
    pub settings: Arc<DeviceSettings>,
    /// The entry of the state store that has the saved state of the device's hardware.
    pub entry: EntryId,
    /// The key of the device's current station, which marks that station's updates.
    pub key: Key,
    /// The key of a previous station that is still finishing its last job.
    pub previous_key: Option<Key>,
    pub line: Arc<Line>,
    /// The device and its points as they were last announced to users.
    pub info: Arc<DeviceInfo>,
    /// The state of each point that the device has, by the point's name.
    pub slots: IndexMap<SmolStr, Slot>,
    /// The points that were announced earlier, and keep their entities although the device lacks them now.
    missing_points: Vec<String>,
    /// Where a slot is kept as a replaced unit had it, the point as the new unit has it, and its reading there.
    kept_points: Vec<(Arc<Point>, Value)>,
    /// Named points as a stored copy of the settings has them, until the device has reported its own.
    pub earlier_points: Vec<Point>,
    /// For each point that is a fan's speed, the last value at which the fan ran.
    pub last_speeds: HashMap<String, Value>,
    availability: Availability,
    pub messages: RecentMessages,
    /// The reason why the device went offline, until it is online again.
    pub offline_reason: Option<String>,
    pub offline_kind: Option<DeviceErrorKind>,
    error_log: LogThrottle,
    failures: FailureLog,
    snapshot: Snapshot,
    /// `None` unless the device has the option `record`.
    recording: Option<Box<RowBuilder>>,
    pub known_settings: KnownSettings,
    pub copies: CopySchedule,
    pub replacement: Option<Box<Replacement>>,
    /// What explains the reading that comes next, with the name of its point.
    explanation: Option<(String, Arc<Origin>, Option<f64>)>,
    pub causes: CauseList,
    log_limit: LogLimit,
    /// The point and the cause of the last change, whose line in the log makes one about its command needless.
    last_reported: Option<(SmolStr, Cause)>,
    /// A cache of [`DeviceSettings::repeat_intervals`].
    pub repeat_intervals: HashSet<Duration>,
    /// The configured points that the device lacks and that a warning has named, so that none is named twice.
    warned_points: HashSet<String>,
    /// The warnings that were given about options that the device cannot follow, so that none is repeated.
    given_mismatch_warnings: HashSet<String>,
    /// The number of timeouts, damaged frames and outages so far.
    pub errors: u64,
    pub meters: Arc<StationMeters>,
    pub line_health: LineHealth,
    pub dropped_events: Arc<Counter>,
    /// The number of finished commands, by result code.
    pub outcomes: BTreeMap<&'static str, u64>,
    /// The number of accepted commands that have no result yet.
    pub pending_commands: usize,
}

impl Device {
    /// The new device has neither a store entry nor a station until [`Self::replace_station`] is called.
    pub fn new(settings: Arc<DeviceSettings>, line: Arc<Line>) -> Self {
        let meters = Arc::<StationMeters>::default();
        let mut line_health = LineHealth::default();
        line_health.advance(&meters, clock::now());
        Self {
            info: Arc::new(DeviceInfo { id: settings.station.id.clone(), ..DeviceInfo::default() }),
            settings,
            entry: 0,
            key: 0,
            previous_key: None,
            line,
            slots: IndexMap::new(),
            missing_points: Vec::new(),
            kept_points: Vec::new(),
            earlier_points: Vec::new(),
            last_speeds: HashMap::new(),
            availability: Availability::Offline,
            messages: RecentMessages::default(),
            offline_reason: None,
            offline_kind: None,
            error_log: LogThrottle::new(ERROR_WARNING_INTERVAL, usize::MAX),
            failures: FailureLog::default(),
            snapshot: Snapshot::default(),
            recording: None,
            known_settings: KnownSettings::default(),
            copies: CopySchedule::default(),
            replacement: None,
            explanation: None,
            causes: CauseList::default(),
            log_limit: LogLimit::default(),
            last_reported: None,
            repeat_intervals: HashSet::new(),
            warned_points: HashSet::new(),
            given_mismatch_warnings: HashSet::new(),
            errors: 0,
            meters,
            line_health,
            dropped_events: Arc::default(),
            outcomes: BTreeMap::new(),
            pending_commands: 0,
        }
    }

    pub fn id(&self) -> &Arc<str> {
        &self.settings.station.id
    }

    /// Whether the point's published state is ON.
    pub fn is_on(&self, point: &str) -> bool {
        self.slots.get(point).and_then(Slot::published) == Some(&Value::Bool(true))
    }

    /// Whether a command to this point is free text.
    pub fn takes_text(&self, point: &str) -> bool {
        self.slots.get(point).is_some_and(|slot| slot.point.kind.takes_text())
    }

    /// Applies the settings of a reload. The points that stay keep their readings.
    pub fn reconfigure(&mut self, settings: Arc<DeviceSettings>, changes: &mut ChangeQueue) {
        let is_same_family = settings.family == self.settings.family;
        self.settings = settings;
        if is_same_family {
            self.rebuild_slots(self.enabled_points(), self.info.is_complete, changes);
        } else {
            self.known_settings = KnownSettings::default();
            self.copies = CopySchedule::default();
            self.replacement = None;
            self.rebuild_slots(Vec::new(), false, changes);
        }
        // A station that has yet to start will report the device's points itself, and the warnings follow then.
        if self.is_online() && self.info.is_complete && self.previous_key.is_none() {
            self.warn_of_mismatches();
        }
        self.repeat_intervals = self.settings.repeat_intervals();
        if self.settings.json.is_none() {
            self.snapshot = Snapshot::default();
        }
        self.apply_record_options(changes);
        self.end_frame(changes);
    }

    /// Queues everything about the device again, as for a broker that may have lost its retained messages.
    pub fn replay(&self, changes: &mut ChangeQueue) {
        changes.push(Change::DeviceInfo(self.info.clone()));
        for slot in self.slots.values() {
            slot.replay(self.id(), changes);
        }
        self.snapshot.replay(self.id(), self.last_seen(), changes);
        changes.push(Change::Errors(self.id().clone(), self.errors));
        changes.push(Change::FailedRequests(self.id().clone(), self.line_health.published_percent));
        changes.push(Change::Availability(self.id().clone(), self.is_online()));
    }

    /// Handles an update from the device's station, and queues what is to be published because of it.
    pub fn handle_update(
        &mut self,
        update: Update,
        settings: &Settings,
        pool: &mut SharedPoints,
        changes: &mut ChangeQueue,
    ) {
        match update {
            Update::Explanation(name, origin, written) => self.explanation = Some((name, origin, written)),
            Update::Value(name, value) => self.handle_reading(&name, value, settings, changes),
            Update::Time(name, time) => {
                let value = time.map_or(Value::Unknown, |time| Value::Text(timestamp(clock::date_of(time))));
                self.handle_reading(&name, value, settings, changes);
            }
            Update::ReadDelay(age) => {
                if let Some(recording) = &mut self.recording {
                    recording.set_frame_age(age);
                }
            }
            Update::Acted(command) => self.report_auto_command(&command, settings, changes),
            Update::Points(points) => self.handle_points(pool.share(points), true, changes),
            Update::PartialPoints(points) => self.handle_points(pool.share(points), false, changes),
            Update::Identity(identity) => self.handle_identity(identity, changes),
            Update::Event(event) => self.handle_event(event, settings, changes),
            Update::EventDropped(reason) => self.record_dropped_event(&reason),
            Update::Online => self.handle_online(changes),
            Update::Offline(kind, reason) => self.handle_offline(kind, reason, changes),
            Update::Error(kind, message) => self.handle_error(kind, message, changes),
            Update::Restarted => self.handle_restart(changes),
            Update::Stopped => self.go_offline(changes),
            Update::Warning(message) => self.warn(message),
            Update::CommandHeldUp => changes.prioritise_if_holding_line(self.id()),
            // These updates do not change the device's state.
            Update::Done(..)
            | Update::Triggered(..)
            | Update::AlarmUnchanged(..)
            | Update::Save(..)
            | Update::SafetyAlert(_)
            | Update::UnexpectedFrame(_) => {}
        }
    }

    fn handle_reading(&mut self, name: &str, value: Value, settings: &Settings, changes: &mut ChangeQueue) {
        let explanation = self.take_explanation(name, &value);
        let value = self.withhold(name, value, explanation.is_some());
        // A setting is tracked even if its point is disabled, and so has no slot.
        let origin = self.track_change(name, &value, explanation, settings, changes);
        if self.availability == Availability::Offline && value != Value::Unknown && self.slots.contains_key(name) {
            self.availability = Availability::Starting;
        }
        let has_changed = self.publish_reading(name, value, changes);
        if !has_changed {
            return;
        }
        if settings.has_status_page {
            self.slots[name].add_to_history();
        }
        if let (Some(recording), Some(origin)) = (&mut self.recording, origin) {
            recording.record_cause(name, origin);
        }
        self.track_shutter_position(name, changes);
    }

    /// Stores a point's reading, and publishes and records it if it has changed. Returns whether it has.
    fn publish_reading(&mut self, name: &str, value: Value, changes: &mut ChangeQueue) -> bool {
        let Some(slot) = self.slots.get_mut(name) else { return false };
        let has_changed = slot.set_reading(value);
        if has_changed {
            slot.publish_if(&self.settings.station.id, changes, convert::has_changed);
            self.record_state(name, changes);
        }
        has_changed
    }

    /// Handles a timeout, a damaged frame or a similar error, after which the device's station carries on.
    fn handle_error(&mut self, kind: DeviceErrorKind, message: String, changes: &mut ChangeQueue) {
        if self.error_log.allows(&format!("{kind:?}"), clock::now()) {
            tracing::warn!(device = &**self.id(), "{message}");
        } else {
            tracing::debug!(device = &**self.id(), "{message}");
        }
        self.count_error(message, changes);
    }

    fn count_error(&mut self, message: String, changes: &mut ChangeQueue) {
        self.errors += 1;
        self.messages.record_error(message);
        changes.push(Change::Errors(self.id().clone(), self.errors));
    }

    /// Publishes the share of failed requests, if that has changed.
    pub fn update_line_health(&mut self, now: Instant, changes: &mut ChangeQueue) {
        self.line_health.advance(&self.meters, now);
        let percent = self.line_health.last_hour(&self.meters).failed_percent();
        // While a slow broker pauses the device's line, the queue must not grow.
        if percent != self.line_health.published_percent && !changes.backpressure.is_paused(self.id()) {
            self.line_health.published_percent = percent;
            changes.push(Change::FailedRequests(self.id().clone(), percent));
        }
    }

    /// Logs a warning about the device, and lists it on the status page.
    pub fn warn(&mut self, message: String) {
        tracing::warn!(device = &**self.id(), "{message}");
        self.messages.record_message(message);
    }
}
