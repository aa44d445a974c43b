//! Turns the bridge's changes into messages, in order, and publishes everything again when that is needed.
//!
//! To replay a device is to ask the bridge to put all that it knows of that device into its queue of changes.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use indexmap::IndexSet;

use super::discovery::platforms;
use super::info::Info;
use crate::bridge::{Bridge, Change, DeviceInfo, OWN_ID, SNAPSHOT, failure_point, timestamp};
use crate::model::{Event, Kind, Point, Value};
use crate::mqtt::Topics;
use crate::mqtt::request::{Message, Role};
use crate::mqtt::topics::{AVAILABILITY, OFFLINE, ONLINE, Statistic};

/// One more device is replayed at the same time for every so many changes in the bridge's queue.
///
/// A device's replay waits behind the whole queue, so with one at a time a busy queue could make the replay endless.
/// But many at a time would fill the queue, which pauses the lines.
const BACKLOG_PER_REPLAY: usize = 512;

/// How long after the last discovery the states are published again, if the broker gives subscribers no retained ones.
///
/// Home Assistant subscribes to an entity's state only after it has read the entity's discovery.
const STATE_REPEAT_DELAYS: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];

/// What waits in the outbox.
enum Queued {
    Message(Message),
    /// A discovery message that is built when its turn comes. Building all of a large device's would delay timers.
    Discovery {
        device: Arc<DeviceInfo>,
        point: Arc<Point>,
        platform: &'static str,
    },
}

impl Queued {
    fn message(&self) -> Option<&Message> {
        if let Self::Message(message) = self { Some(message) } else { None }
    }
}

/// When discovery was last published, and how often the states have been repeated since.
#[derive(Clone, Copy)]
struct LastDiscovery {
    at: Instant,
    state_repeats: usize,
}

/// The source of every message that follows from the bridge's changes.
pub struct Publisher {
    bridge: Arc<Bridge>,
    topics: Topics,
    /// The messages that go out before the next change is taken from the bridge.
    outbox: VecDeque<Queued>,
    /// How many devices have their replay in the bridge's queue, which drops all replays when a connection ends.
    replays_in_queue: usize,
    /// Each device as it was last published.
    announced: BTreeMap<Arc<str>, Arc<DeviceInfo>>,
    /// The devices still to be replayed, the last one first. Replaying only a few at a time keeps memory flat and
    /// live changes flowing.
    to_replay: IndexSet<Arc<str>>,
    /// The devices whose discovery is to be published in full. If a live change does that, the replay need not.
    pending_discovery: HashSet<Arc<str>>,
    /// `online` is to follow the replay. By then every availability that an earlier run left has been overwritten.
    is_online_pending: bool,
    /// This is false while another bridge has our node id in Home Assistant.
    may_announce: bool,
    last_discovery: Option<LastDiscovery>,
    /// The devices whose info has arrived, or that were removed, since the last [`Self::take_changed_devices`].
    changed_devices: Vec<Arc<str>>,
    pub info: Info,
}

impl Publisher {
    pub fn new(bridge: Arc<Bridge>, topics: Topics) -> Self {
        Self {
            bridge,
            topics,
            outbox: VecDeque::new(),
            replays_in_queue: 0,
            announced: BTreeMap::new(),
            to_replay: IndexSet::new(),
            pending_discovery: HashSet::new(),
            is_online_pending: false,
            info: Info::default(),
            may_announce: true,
            last_discovery: None,
            changed_devices: Vec::new(),
        }
    }

    /// Starts to publish everything on a new connection.
    pub fn handle_connected(&mut self, now: Instant) {
        // The replay makes all other unsent messages again, but it does not know of erasures.
        self.outbox.retain(|queued| queued.message().is_some_and(Message::is_erasure));
        self.replays_in_queue = 0;
        self.bridge.set_connected(true);
        self.republish_all(now);
    }

    /// Handles a message that a lost connection may not have delivered. Only an erasure is sent again as it is.
    pub fn handle_unconfirmed(&mut self, message: Message) {
        message.log_dropped("the connection was lost before the broker acknowledged it");
        if message.is_erasure() {
            self.outbox.push_front(Queued::Message(message));
        }
    }

    /// Publishes discovery, states and `bridge/info` again, because the broker may have lost any of them.
    pub fn republish_all(&mut self, now: Instant) {
        self.info.mark_lost(now);
        self.replay_all();
    }

    /// Allows or forbids discovery. When it becomes allowed, all that was withheld is published.
    pub fn set_may_announce(&mut self, may_announce: bool) {
        let was_forbidden = !self.may_announce;
        self.may_announce = may_announce;
        if was_forbidden && may_announce {
            self.replay_all();
        }
    }

    /// Returns when [`Self::repeat_states`] is due, on a broker that needs it.
    pub fn state_repeat_deadline(&self) -> Option<Instant> {
        if self.is_online_pending {
            return None;
        }
        let LastDiscovery { at, state_repeats } = self.last_discovery?;
        let delay = STATE_REPEAT_DELAYS.get(state_repeats)?;
        Some(at + *delay)
    }

    /// Publishes the states again, for the entities that have subscribed since their discovery.
    pub fn repeat_states(&mut self) {
        if let Some(last_discovery) = &mut self.last_discovery {
            last_discovery.state_repeats += 1;
        }
        self.replay_states();
    }

    fn replay_states(&mut self) {
        let current = self.bridge.device_infos().into_iter().rev().map(|info| info.id.clone());
        self.to_replay.extend(current);
        // If an announced device has been removed meanwhile, its replay erases it.
        self.to_replay.extend(self.announced.keys().cloned());
        self.is_online_pending = true;
    }

    /// Publishes all discovery and all states again.
    pub fn replay_all(&mut self) {
        self.replay_states();
        self.pending_discovery = self.to_replay.iter().cloned().collect();
        let own_discovery = self.topics.own_discovery();
        let is_queued = self.outbox.iter().filter_map(Queued::message).any(|message| message.topic == own_discovery);
        if self.topics.home_assistant.enabled && !is_queued {
            self.queue([self.topics.announce_bridge(), self.topics.announce_reload(), self.topics.announce_failures()]);
        }
    }

    fn queue(&mut self, messages: impl IntoIterator<Item = Message>) {
        self.outbox.extend(messages.into_iter().map(Queued::Message));
    }

    /// Queues messages that erase retained topics.
    pub fn erase(&mut self, erasures: Vec<Message>) {
        self.queue(erasures);
    }

    pub fn take_changed_devices(&mut self) -> Vec<Arc<str>> {
        std::mem::take(&mut self.changed_devices)
    }

    /// Returns when `bridge/info` is due. It waits for the end of a replay, so that it delays nothing more important.
    pub fn info_deadline(&self) -> Option<Instant> {
        self.info.deadline().filter(|_| !self.is_online_pending)
    }

    /// Queues `bridge/info` in a form that fits into `max_packet_bytes`, unless the broker has that already.
    pub fn publish_info(&mut self, max_packet_bytes: usize) {
        let awaited = self.bridge.awaited_page_devices();
        let info = self.info.next_message(&self.bridge.device_infos(), &awaited, &self.topics, max_packet_bytes);
        self.queue(info);
    }

    /// Returns the next message to publish. A change leaves the bridge's queue only when the outbox is empty.
    pub fn next(&mut self, now: Instant) -> Option<Message> {
        loop {
            if let Some(message) = self.next_from_outbox(now) {
                return Some(message);
            }
            self.start_next_replay();
            if self.replays_in_queue == 0 && self.is_online_pending {
                self.is_online_pending = false;
                // Events have been held back until now, because their entities are unavailable before `online`.
                self.bridge.release_events();
                return Some(Message::new(Role::Online, self.topics.bridge_state(), ONLINE));
            }
            let change = self.bridge.next_change()?;
            self.handle_change(change, now);
        }
    }

    /// Returns the outbox's next message, and skips the discovery that is forbidden.
    fn next_from_outbox(&mut self, now: Instant) -> Option<Message> {
        loop {
            let message = match self.outbox.pop_front()? {
                Queued::Message(message) => message,
                Queued::Discovery { .. } if !self.may_announce => continue,
                Queued::Discovery { device, point, platform } => self.topics.announce_point(&device, &point, platform),
            };
            if matches!(message.role, Role::Discovery) {
                if !self.may_announce && message.topic.starts_with(&self.topics.home_assistant.discovery_prefix) {
                    continue;
                }
                self.last_discovery = Some(LastDiscovery { at: now, state_repeats: 0 });
            }
            return Some(message);
        }
    }

    fn start_next_replay(&mut self) {
        if self.to_replay.is_empty() || self.replays_in_queue > self.bridge.backlog() / BACKLOG_PER_REPLAY {
            return;
        }
        if let Some(id) = self.to_replay.pop() {
            self.replays_in_queue += 1;
            self.bridge.replay(&id);
        }
    }

    fn handle_change(&mut self, change: Change, now: Instant) {
        let state = |device, point, text: String| Message::new(Role::State, self.topics.point(device, point), text);
        let message = match change {
            Change::State { ref device, ref point, text, is_repeat } => {
                Message { is_repeat, ..state(device, &point.name, text) }
            }
            Change::Availability(ref device, online) => {
                state(device, AVAILABILITY, if online { ONLINE } else { OFFLINE }.into())
            }
            Change::Errors(device, count) => state(OWN_ID, &Statistic::Errors.point(&device), count.to_string()),
            Change::FailedRequests(device, percent) => {
                state(OWN_ID, &Statistic::FailedRequests.point(&device), Value::from(percent).to_string())
            }
            Change::Event { ref device, ref event, time, .. } => {
                let topic = self.topics.point(device, &event.point);
                let json = event_json(event, time);
                Message::new(Role::Transient(Box::new(change)), topic, json)
            }
            Change::Result { ref device, ref point, ref json, ref to, .. } => {
                let topic = to.as_ref().map_or_else(|| self.topics.result(device, point), |to| to.topic.clone());
                let json = json.clone();
                Message::new(Role::Transient(Box::new(change)), topic, json)
            }
            Change::DeviceInfo(info) => return self.handle_device_info(&info, now),
            Change::Removed(device) => return self.handle_removal(&device, now),
            Change::Replayed(_) => {
                self.replays_in_queue = self.replays_in_queue.saturating_sub(1);
                return;
            }
        };
        self.queue([message]);
    }

    fn erase_discovery(&mut self, platform: &str, device: &str, point: &str) {
        if self.topics.home_assistant.enabled {
            let topic = self.topics.discovery(platform, &format!("{device}-{point}"));
            self.queue([Message::erasure(Role::Discovery, topic)]);
        }
    }

    fn erase_state(&mut self, device: &str, point: &str) {
        self.queue([Message::erasure(Role::State, self.topics.point(device, point))]);
    }

    /// Erases those topics of a point that its `new` form does not have, or all of them if it has none.
    fn erase_point(&mut self, device: &str, old: &Point, new: Option<&Point>) {
        let kept_platforms = new.map(platforms).unwrap_or_default();
        for platform in platforms(old).iter().filter(|old| !kept_platforms.contains(old)) {
            self.erase_discovery(platform, device, &old.name);
        }
        // Otherwise a state would stay retained that the point no longer has, such as OFF for a gate.
        let is_cover = |point: &Point| matches!(point.kind, Kind::Gate | Kind::Shutter);
        let is_replaced =
            new.is_none_or(|new| !new.kind.has_state() || (new.kind != old.kind && (is_cover(new) || is_cover(old))));
        if is_replaced && old.kind.has_state() {
            self.erase_state(device, &old.name);
        }
    }

    /// Erases what a device no longer has, and announces what is new or has changed.
    fn handle_device_info(&mut self, new: &Arc<DeviceInfo>, now: Instant) {
        let is_discovery_pending = self.pending_discovery.remove(&new.id);
        let old = self.announced.insert(new.id.clone(), new.clone()).unwrap_or_default();
        let new_points = points_by_name(new);
        for point in &old.points {
            self.erase_point(&new.id, point, new_points.get(&*point.name).map(|kept| kept.as_ref()));
        }
        if old.has_snapshot && !new.has_snapshot {
            self.erase_state(&new.id, SNAPSHOT);
        }
        self.changed_devices.push(new.id.clone());
        if self.topics.home_assistant.enabled {
            self.queue_discovery(&old, new, is_discovery_pending);
        }
        self.info.point_lists.update(new);
        if old != *new {
            self.info.mark_changed(self.announced.len(), now);
        }
    }

    /// Queues the discovery that differs between the `old` and the `new` device, or all of it if `is_forced`.
    fn queue_discovery(&mut self, old: &DeviceInfo, new: &Arc<DeviceInfo>, is_forced: bool) {
        if is_forced || old.name != new.name {
            self.queue(Statistic::ALL.map(|statistic| self.topics.announce_statistic(new, statistic)));
        }
        let announces_all = is_forced || !has_same_device_block(old, new);
        let old_points = points_by_name(old);
        for point in &new.points {
            let is_changed = || old_points.get(&*point.name) != Some(&point);
            // A shutter's discovery also depends on its position point, and on whether the position is known.
            let is_affected_shutter = || point.kind == Kind::Shutter && *old != **new;
            if announces_all || is_changed() || is_affected_shutter() {
                self.queue_point_discovery(new, point);
            }
        }
        if announces_all {
            self.queue_point_discovery(new, failure_point());
        }
    }

    fn queue_point_discovery(&mut self, device: &Arc<DeviceInfo>, point: &Arc<Point>) {
        for platform in platforms(point) {
            self.outbox.push_back(Queued::Discovery { device: device.clone(), point: point.clone(), platform });
        }
    }

    /// Erases every topic of a device that has left the configuration.
    fn handle_removal(&mut self, device: &Arc<str>, now: Instant) {
        let Some(old) = self.announced.remove(device) else { return };
        for point in old.points.iter().chain([failure_point()]) {
            self.erase_point(device, point, None);
        }
        self.changed_devices.push(device.clone());
        self.info.point_lists.remove(device);
        for point in Statistic::ALL.map(|statistic| statistic.point(device)) {
            self.erase_discovery("sensor", OWN_ID, &point);
            self.erase_state(OWN_ID, &point);
        }
        self.erase_state(device, AVAILABILITY);
        if old.has_snapshot {
            self.erase_state(device, SNAPSHOT);
        }
        self.info.mark_changed(self.announced.len(), now);
    }
}

/// Whether two forms of a device agree in what every one of its discovery messages says about it.
fn has_same_device_block(old: &DeviceInfo, new: &DeviceInfo) -> bool {
    old.name == new.name
        && old.area == new.area
        && old.identity == new.identity
        && old.manufacturer == new.manufacturer
        && old.family == new.family
}

fn points_by_name(device: &DeviceInfo) -> HashMap<&str, &Arc<Point>> {
    device.points.iter().map(|point| (&*point.name, point)).collect()
}

fn event_json(event: &Event, time: SystemTime) -> String {
    let mut json = serde_json::json!({"event_type": event.kind, "time": timestamp(time)});
    for (key, value) in &event.details {
        json[key] = value.clone();
    }
    json.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::{CommandRequest, Lines, Payload, Settings, Verb};
    use crate::mqtt::HomeAssistant;

    fn bridge() -> Arc<Bridge> {
        let expiry = Duration::from_secs(60);
        Bridge::new(Settings { event_expiry: expiry, tag_expiry: expiry, has_status_page: false })
    }

    async fn configure(lines: &mut Lines, devices: &str) {
        let config = crate::test_support::config(format!("devices: {{{devices}}}").as_bytes());
        lines.apply(config.unwrap().devices).await;
    }

    fn boards(count: usize) -> String {
        (0..count).map(|number| format!("d{number}: {{type: swse, port: /nowhere/{number}}},")).collect()
    }

    fn connected(bridge: &Arc<Bridge>) -> Publisher {
        let mut publisher = Publisher::new(bridge.clone(), Topics::new("base", HomeAssistant::default()));
        publisher.handle_connected(Instant::now());
        publisher
    }

    /// Submits a command that fails at once, which puts a result into the bridge's queue.
    fn submit_failing_command(bridge: &Bridge, device: &str) {
        let payload = Payload::parse(b"");
        bridge.submit(CommandRequest::new(device, "x", Verb::Get, payload));
    }

    #[tokio::test(start_paused = true)]
    async fn a_device_that_is_announced_ahead_of_its_replay_is_not_announced_again() {
        let bridge = bridge();
        let devices = |name| format!("{} b: {{type: swse, port: /nowhere/b, name: {name}}}", boards(1));
        let mut lines = Lines::new(bridge.clone());
        configure(&mut lines, &devices("Old")).await;
        let mut publisher = connected(&bridge);
        configure(&mut lines, &devices("New")).await;
        let topics: Vec<_> =
            std::iter::from_fn(|| publisher.next(Instant::now())).map(|message| message.topic).collect();
        assert_eq!(topics.iter().filter(|topic| topic.ends_with("bridge-b_errors/config")).count(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_replay_ends_soon_although_the_queue_never_gets_shorter() {
        const BACKLOG: usize = 2000;
        let bridge = bridge();
        let mut lines = Lines::new(bridge.clone());
        configure(&mut lines, &boards(60)).await;
        let mut publisher = connected(&bridge);
        let mut messages = std::iter::from_fn(|| {
            while bridge.backlog() < BACKLOG {
                submit_failing_command(&bridge, OWN_ID);
            }
            publisher.next(Instant::now())
        });
        assert!(messages.position(|message| matches!(message.role, Role::Online)).unwrap() < 25 * BACKLOG);
    }

    #[tokio::test(start_paused = true)]
    async fn the_bridge_says_online_only_after_every_availability_whichever_device_results_take_ahead() {
        for busy in ["d0", "d1", "d2"] {
            let bridge = bridge();
            let mut lines = Lines::new(bridge.clone());
            configure(&mut lines, &boards(3)).await;
            let mut publisher = connected(&bridge);
            let messages = std::iter::from_fn(|| {
                (0..3).for_each(|_| submit_failing_command(&bridge, busy));
                publisher.next(Instant::now())
            });
            let before_online = messages.take_while(|message| !matches!(message.role, Role::Online));
            assert_eq!(before_online.filter(|message| message.topic.ends_with(AVAILABILITY)).count(), 3, "{busy}");
        }
    }
}
