//! The core between the lines and their users: the latest state of every device, the point options, and the routing of
//! commands. This layer knows no device family and no MQTT topic.

mod acted_event;
pub mod backup;
mod command;
mod device_info;
mod options;
mod outages;
mod page_devices;
mod queue;
pub mod record;
pub mod site;
mod state;
mod timers;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use indexmap::IndexMap;
use tokio::sync::Notify;

pub use acted_event::{ACTED, acted_point};
pub use command::accept::ACCEPT_REPLACEMENT;
pub use command::batch::{BATCH_POINT, SHARED_KEYS};
pub use command::failures::{FAILURE_EVENT, failure_point};
pub use command::payload::{MAX_PAYLOAD_BYTES, Payload, parse_configured_command, raw_command};
pub use command::reload::RELOAD;
pub use command::request::{CommandRequest, ReplyTo, Verb};
pub use command::rules::{Effect, Rule};
pub use device_info::DeviceInfo;
pub use options::check::{check_options, unused_options};
pub use options::classes::{respell_unit, state_classes};
pub use options::form::forms;
pub use options::presentation::{present, usable_icon};
pub use page_devices::MissingPageFile;
pub use queue::change::{Change, ReturnAddress};
pub use site::lines::Lines;
pub use state::causes::CauseLists;
pub use state::device::{DeviceSettings, PointStatus};
pub use state::known_settings::CHANGED_EVENT;
pub use state::replacement::{Offer, SavedReplacement};
pub use state::snapshot::{JsonOptions, SNAPSHOT};
pub use state::view::{DeviceView, PointView};

use crate::behaviour::Outages;
use crate::line::{Key, Observer};
use crate::model::{Cause, Outage, Ticket, Update, quoted};
use crate::util::clock;
use command::alarms::PendingAlarmCommand;
use command::entity::EntityCommand;
use command::failures::FailureLog;
use command::once::OnceCache;
use command::reload::ReloadQueue;
use command::routing::PendingCommand;
use command::rule_limit::RuleLimit;
use outages::BrokerOutage;
use queue::changes::ChangeQueue;
use site::store::{Receipts, Restored, StateStore, StoredDevice};
use state::device::Device;
use state::shared_points::SharedPoints;

/// The id under which the bridge itself appears among the devices.
pub const OWN_ID: &str = "bridge";

/// The part of the configuration that applies to the bridge as a whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// How long events and results wait for the broker before they are dropped.
    pub event_expiry: Duration,
    /// How long tag reads wait for the broker. An older tag read also triggers no rule.
    pub tag_expiry: Duration,
    /// Whether to keep histories and traces of frames for the status page.
    pub has_status_page: bool,
}

/// Formats a time as RFC 3339 in UTC, as in every payload.
pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

/// The state that the lines, the MQTT session and the status page share.
///
/// The lines put their updates in through [`Observer`]. Commands come in through [`Self::submit`], and all that is to
/// be published comes out of [`Self::next_change`].
pub struct Bridge {
    state: Mutex<State>,
    /// Wakes the MQTT session when there may be something to publish.
    changed: Arc<Notify>,
    /// Wakes the writer of the state file.
    saved_state_changed: Arc<Notify>,
    /// Lets only one settings task run at a time, so that two restores cannot mix their writes.
    settings_tasks: tokio::sync::Mutex<()>,
}

struct State {
    settings: Settings,
    devices: IndexMap<Arc<str>, Device>,
    /// For each running station, the index of its device in `devices`.
    positions: HashMap<Key, usize>,
    /// The commands that were accepted and have no outcome yet.
    pending: HashMap<Ticket, PendingCommand>,
    /// What is left to do for those of the pending commands that are for an entity.
    entity_commands: HashMap<Ticket, EntityCommand>,
    last_ticket: Ticket,
    once: OnceCache,
    shared_points: SharedPoints,
    reload_queue: ReloadQueue,
    /// Throttles the warnings about commands to devices that do not exist.
    unknown_device_failures: FailureLog,
    changes: ChangeQueue,
    broker_outage: BrokerOutage,
    /// The current outages, each with its start, as the fail-safes need them.
    outages: Outages,
    pending_alarm_commands: Vec<PendingAlarmCommand>,
    /// The key is the device and the point that trigger the rules.
    rule_limits: HashMap<(Arc<str>, String), RuleLimit>,
    store: StateStore,
    /// What is stored about the devices that are about to be set up.
    recalled: HashMap<Arc<str>, backup::Recalled>,
    page_devices: page_devices::PageDevices,
    /// Wakes [`Bridge::run_timers`].
    timers_changed: Arc<Notify>,
}

impl Bridge {
    pub fn new(settings: Settings) -> Arc<Self> {
        let changed = Arc::new(Notify::new());
        let changes = ChangeQueue::new(changed.clone());
        let saved_state_changed = Arc::new(Notify::new());
        let now = clock::now();
        let state = State {
            settings,
            devices: IndexMap::new(),
            positions: HashMap::new(),
            pending: HashMap::new(),
            entity_commands: HashMap::new(),
            last_ticket: 0,
            once: OnceCache::default(),
            shared_points: SharedPoints::default(),
            reload_queue: ReloadQueue::default(),
            unknown_device_failures: FailureLog::default(),
            changes,
            broker_outage: BrokerOutage::until_first_connection(now),
            outages: vec![(Outage::Broker, now)],
            pending_alarm_commands: Vec::new(),
            rule_limits: HashMap::new(),
            store: StateStore::new(saved_state_changed.clone()),
            recalled: HashMap::new(),
            page_devices: Default::default(),
            timers_changed: Arc::default(),
        };
        Arc::new(Self { state: Mutex::new(state), changed, saved_state_changed, settings_tasks: Default::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets whether the broker is connected. While it is not, only events and results are kept.
    pub fn set_connected(&self, connected: bool) {
        self.state().changes.set_connected(connected);
    }

    /// Loads the state that an earlier process saved.
    ///
    /// From now on, stations wait for their state to be stored, so the caller must keep calling
    /// [`Self::snapshot_saved_state`] and answering its receipts.
    pub fn restore(&self, restored: Restored) {
        self.state().store.restore(restored);
    }

    /// Waits until the saved state may have changed.
    pub async fn saved_state_changed(&self) {
        self.saved_state_changed.notified().await;
    }

    /// Returns what the state file should hold, and the stations that wait to hear whether it was written.
    pub fn snapshot_saved_state(&self) -> (Vec<StoredDevice>, Receipts) {
        self.state().store.take_snapshot()
    }

    /// Gives access to the record's rows that the broker has not acknowledged yet.
    pub fn with_journal<T>(&self, call: impl FnOnce(&mut record::Journal) -> T) -> T {
        call(&mut self.state().changes.journal)
    }

    /// Queues the events that were held back until the bridge had announced that it is online.
    pub fn release_events(&self) {
        self.state().changes.release();
    }

    /// Drops and logs the held events and results, which can no longer be published.
    pub fn drop_held(&self, reason: &str) {
        self.state().changes.drop_held(reason);
    }

    /// Whether the broker is connected.
    pub fn is_connected(&self) -> bool {
        self.state().changes.is_connected()
    }

    /// Drops the held events and results that have expired.
    pub fn expire_held(&self) {
        self.state().changes.expire();
    }

    /// The number of changes that are queued for publishing.
    pub fn backlog(&self) -> usize {
        self.state().changes.len()
    }

    pub fn next_change(&self) -> Option<Change> {
        self.state().changes.pop()
    }

    /// Waits until there may be a change to publish.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Queues everything that is known about a device, behind the changes that are already queued.
    pub fn replay(&self, id: &Arc<str>) {
        let State { devices, changes, .. } = &mut *self.state();
        match devices.get(id) {
            Some(device) => device.replay(changes),
            None => changes.push(Change::Removed(id.clone())),
        }
        changes.push(Change::Replayed(id.clone()));
    }

    /// The name, identity and points of each configured device.
    pub fn device_infos(&self) -> Vec<Arc<DeviceInfo>> {
        self.state().devices.values().map(|device| device.info.clone()).collect()
    }

    /// Logs a command from the status page with who has sent it, since it may fail or change no output.
    pub fn log_page_command(&self, id: &str, point: &str, payload: &Payload, sender: &str) {
        let state = &mut *self.state();
        let device = state.devices.get_mut(id);
        // A free text or a raw frame may hold a secret, so it is kept out of the log.
        let is_text = point == "raw" || device.as_ref().is_none_or(|device| device.takes_text(point));
        let value = if is_text { "a text".into() } else { quoted(&payload.value()) };
        let message = format!("`{point}` is sent {value} from the page, by {sender}");
        match device.filter(|device| device.slots.contains_key(point)) {
            Some(device) => device.log_about_point(point, Cause::Page, &message),
            None => tracing::info!(device = id, "{message}"),
        }
    }

    pub fn has_device(&self, id: &str) -> bool {
        self.state().devices.contains_key(id)
    }

    /// Whether a point that an earlier run announced to the broker still exists.
    pub fn point_status(&self, device: &str, point: &str) -> PointStatus {
        let State { devices, changes, .. } = &mut *self.state();
        devices.get_mut(device).map_or(PointStatus::Gone, |device| device.resolve_retained_point(point, changes))
    }
}

impl State {
    /// Handles the updates that a station has produced together, such as those from one frame.
    fn handle_updates(&mut self, key: Key, updates: impl IntoIterator<Item = Update>) {
        let position = self.positions.get(&key).copied();
        for update in updates {
            self.handle_update(key, position, update);
        }
        if let Some(position) = position {
            self.devices[position].end_frame(&mut self.changes);
        }
    }

    /// `position` is the index of the station's device. It is `None` if the device has left the configuration.
    fn handle_update(&mut self, key: Key, position: Option<usize>, update: Update) {
        match (&update, self.store.entry_id_of(key)) {
            (Update::Stopped, _) => self.store.detach(key),
            (Update::Offline(..), Some(entry)) => self.store.forward_pending_offs(entry),
            _ => {}
        }
        match (update, position) {
            (Update::Done(ticket, outcome), _) => self.finish(ticket, outcome),
            (Update::SafetyAlert(message), _) => tracing::error!("{message}"),
            (Update::Save(state, revision), _) => {
                self.store.handle_save(key, *state, revision);
                self.store.end_finished_cleanup(key);
            }
            (Update::Acted(command), None) => {
                tracing::info!("on a device that has left the configuration, {}", acted_event::describe(&command))
            }
            (update, Some(position)) if self.devices[position].accept_update(key, &update, &mut self.changes) => {
                self.update_device(position, update);
            }
            (Update::Event(event), _) => {
                tracing::warn!("dropped an event of `{}`: its device has left the configuration", event.point)
            }
            _ => {}
        }
    }

    /// Applies an update to a device's state, and then runs the rules that the update triggers.
    fn update_device(&mut self, position: usize, update: Update) {
        let was_online = self.devices[position].is_online();
        let is_offline_update = matches!(update, Update::Offline(..));
        let triggered = self.triggered_rules(position, &update);
        self.devices[position].handle_update(update, &self.settings, &mut self.shared_points, &mut self.changes);
        if let Some(triggered) = triggered {
            self.run_triggered_rules(position, triggered);
        }
        let device = &self.devices[position];
        if is_offline_update || device.is_online() != was_online {
            self.handle_availability_change(&device.id().clone(), device.is_online());
        }
    }
}

impl Observer for Bridge {
    fn observe(&self, key: Key, update: Update) {
        self.state().handle_updates(key, [update]);
    }

    fn observe_together(&self, key: Key, updates: Vec<Update>) {
        self.state().handle_updates(key, updates);
    }
}
