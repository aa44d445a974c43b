//! The latest state of every device, point options, and the routing of commands. Knows no family and no topic.

mod acts;
mod command;
pub mod copy;
mod device_info;
mod options;
mod outages;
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

pub use acts::{ACTED, acted_point};
pub use command::batch::{SEVERAL_POINTS, SHARED_KEYS};
pub use command::failures::{FAILURE_EVENT, failure_point};
pub use command::order::{Order, ReplyTo, Verb};
pub use command::payload::{LARGEST_PAYLOAD, Payload, command_for, raw_command};
pub use command::reload::RELOAD;
pub use command::rules::{Effect, Rule};
pub use device_info::Outline;
pub use options::check::{check_options, unused_options};
pub use options::form::forms;
pub use queue::change::{Change, ReturnAddress};
pub use site::lines::Lines;
pub use state::device::{DeviceSettings, Standing};
pub use state::snapshot::{JsonOptions, SNAPSHOT};
pub use state::view::{DeviceView, PointView};

use crate::behaviour::Outages;
use crate::line::{Key, Observer};
use crate::model::{Outage, Ticket, Update};
use crate::util::clock;
use command::alarms::PendingAlarmCommand;
use command::failures::FailureLog;
use command::once::OnceCache;
use command::reload::ReloadQueue;
use command::routing::PendingCommand;
use command::rule_limit::RuleLimit;
use outages::BrokerOutage;
use queue::changes::Changes;
use site::store::{Receipts, Restored, StateStore, StoredDevice};
use state::device::Device;
use state::shared_points::SharedPoints;

/// The id under which the bridge itself appears among the devices.
pub const OWN_ID: &str = "bridge";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// How long events and results wait for the broker, and how long tag reads do.
    pub event_expiry: Duration,
    pub tag_expiry: Duration,
    /// Keep histories and traces for the status page.
    pub watched: bool,
}

/// RFC 3339 in UTC, as every payload gives a time.
pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

pub struct Bridge {
    state: Mutex<State>,
    changed: Arc<Notify>,
    saved_state_changed: Arc<Notify>,
}

struct State {
    settings: Settings,
    devices: IndexMap<Arc<str>, Device>,
    /// Where each running station's device is in `devices`.
    positions: HashMap<Key, usize>,
    pending: HashMap<Ticket, PendingCommand>,
    last_ticket: Ticket,
    once: OnceCache,
    shared_points: SharedPoints,
    reload_queue: ReloadQueue,
    /// Of commands to devices that do not exist.
    unknown_device_failures: FailureLog,
    changes: Changes,
    broker_outage: BrokerOutage,
    outages: Outages,
    pending_alarm_commands: Vec<PendingAlarmCommand>,
    /// By the device and the point that has the rules.
    rule_limits: HashMap<(Arc<str>, String), RuleLimit>,
    store: StateStore,
    /// Wakes [`Bridge::run_timers`].
    timers_changed: Arc<Notify>,
}

impl Bridge {
    pub fn new(settings: Settings) -> Arc<Self> {
        let changed = Arc::new(Notify::new());
        let changes = Changes::new(changed.clone());
        let saved_state_changed = Arc::new(Notify::new());
        let now = clock::now();
        let state = State {
            settings,
            devices: IndexMap::new(),
            positions: HashMap::new(),
            pending: HashMap::new(),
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
            timers_changed: Arc::default(),
        };
        Arc::new(Self { state: Mutex::new(state), changed, saved_state_changed })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says whether changes can be published. While they cannot, only events and results are kept.
    pub fn set_connected(&self, connected: bool) {
        self.state().changes.set_connected(connected);
    }

    /// Takes what an earlier process has saved. From now on, somebody must answer [`Self::take_saved_state`].
    pub fn restore(&self, restored: Restored) {
        self.state().store.restore(restored);
    }

    pub async fn saved_state_changed(&self) {
        self.saved_state_changed.notified().await;
    }

    pub fn take_saved_state(&self) -> (Vec<StoredDevice>, Receipts) {
        self.state().store.take_snapshot()
    }

    pub fn with_journal<T>(&self, call: impl FnOnce(&mut record::Journal) -> T) -> T {
        call(&mut self.state().changes.journal)
    }

    /// Lets the events that have waited go out.
    pub fn release_events(&self) {
        self.state().changes.release();
    }

    /// Logs the events and results that will now never be published.
    pub fn drop_waiting(&self, reason: &str) {
        self.state().changes.drop_waiting(reason);
    }

    pub fn is_connected(&self) -> bool {
        self.state().changes.is_connected()
    }

    /// Drops the events and results that have waited too long.
    pub fn expire_waiting(&self) {
        self.state().changes.expire();
    }

    /// How many changes are waiting to be published.
    pub fn backlog(&self) -> usize {
        self.state().changes.len()
    }

    pub fn next_change(&self) -> Option<Change> {
        self.state().changes.pop()
    }

    /// Waits until there may be a change.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Queues all that is known of a device, behind the changes that led to it.
    pub fn replay(&self, id: &Arc<str>) {
        let State { devices, changes, .. } = &mut *self.state();
        match devices.get(id) {
            Some(device) => device.replay(changes),
            None => changes.push(Change::Removed(id.clone())),
        }
        changes.push(Change::Replayed(id.clone()));
    }

    pub fn descriptions(&self) -> Vec<Arc<Outline>> {
        self.state().devices.values().map(|device| device.description.clone()).collect()
    }

    /// Whether a command to this point is free text or a raw frame, which may hold a secret.
    pub fn takes_text(&self, device: &str, point: &str) -> bool {
        point == "raw" || self.state().devices.get(device).is_none_or(|device| device.takes_text(point))
    }

    pub fn has_device(&self, id: &str) -> bool {
        self.state().devices.contains_key(id)
    }

    /// What is to become of a point that an earlier run announced.
    pub fn standing(&self, device: &str, point: &str) -> Standing {
        let State { devices, changes, .. } = &mut *self.state();
        devices.get_mut(device).map_or(Standing::Gone, |device| device.claim(point, changes))
    }
}

impl State {
    fn handle_updates(&mut self, key: Key, updates: impl IntoIterator<Item = Update>) {
        let position = self.positions.get(&key).copied();
        for update in updates {
            self.handle_update(key, position, update);
        }
        if let Some(position) = position {
            self.devices[position].end_frame(&mut self.changes);
        }
    }

    fn handle_update(&mut self, key: Key, position: Option<usize>, update: Update) {
        match (&update, self.store.entry_id_of(key)) {
            (Update::Left, _) => self.store.detach(key),
            (Update::Offline(..), Some(entry)) => self.store.forward_pending_offs(entry),
            _ => {}
        }
        match (update, position) {
            (Update::Done(ticket, outcome), _) => self.finish(ticket, outcome),
            (Update::Alarm(message), _) => tracing::error!("{message}"),
            (Update::Save(state, revision), _) => {
                self.store.handle_save(key, *state, revision);
                self.store.end_finished_cleanup(key);
            }
            (Update::Acted(act), None) => tracing::info!("on a device that is leaving, {}", acts::describe(&act)),
            (update, Some(position)) if self.devices[position].admits(key, &update, &mut self.changes) => {
                self.update_device(position, update);
            }
            (Update::Event(event), _) => {
                tracing::warn!("dropped an event of `{}`: its device has left the configuration", event.point)
            }
            _ => {}
        }
    }

    fn update_device(&mut self, position: usize, update: Update) {
        let was_online = self.devices[position].online;
        let is_offline_update = matches!(update, Update::Offline(..));
        let triggered = self.triggered_rules(position, &update);
        self.devices[position].update(update, &self.settings, &mut self.shared_points, &mut self.changes);
        if let Some(triggered) = triggered {
            self.run_triggered_rules(position, triggered);
        }
        let device = &self.devices[position];
        if is_offline_update || device.online != was_online {
            self.handle_availability_change(&device.id().clone(), device.online);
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
