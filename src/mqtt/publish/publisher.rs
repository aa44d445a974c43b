//! Turns the bridge's changes into messages, in order.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use indexmap::IndexSet;

use super::discovery::platforms;
use super::info::Info;
use crate::bridge::{Bridge, Change, OWN_ID, Outline, SNAPSHOT, failure_point, timestamp};
use crate::model::{Event, Kind, Point};
use crate::mqtt::Topics;
use crate::mqtt::request::{Message, Role};
use crate::mqtt::topics::{AVAILABILITY, OFFLINE, ONLINE, errors_point};

/// A device's replay waits behind the whole queue. So that a busy queue cannot make a replay endless, one more device
/// joins it for so many changes that are waiting. Many more would fill the queue, which pauses the lines.
const BACKLOG_PER_REPLAY: usize = 512;

/// Home Assistant subscribes to an entity only after reading its discovery. Where the broker stores nothing for it, the
/// states are sent again this long after the last discovery.
const STATE_REPEAT_DELAYS: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];

/// What waits in the outbox.
enum Queued {
    Message(Message),
    /// It is built when its turn comes. Building those of a large device at once would make timers end late.
    Discovery {
        device: Arc<Outline>,
        point: Arc<Point>,
        platform: &'static str,
    },
}

impl Queued {
    fn message(&self) -> Option<&Message> {
        if let Self::Message(message) = self { Some(message) } else { None }
    }
}

pub struct Publisher {
    bridge: Arc<Bridge>,
    topics: Topics,
    /// The messages of the change in hand.
    outbox: VecDeque<Queued>,
    /// What the broker was last told of each device.
    announced: BTreeMap<Arc<str>, Arc<Outline>>,
    /// Devices still to be published in full, last first. A few at a time keeps memory flat and live changes flowing.
    to_replay: IndexSet<Arc<str>>,
    /// Devices whose replay is in the queue.
    replaying: usize,
    /// Devices whose discovery is to be sent whole. A live change may do that, and then the replay need not.
    pending_discovery: HashSet<Arc<str>>,
    /// `bridge/state` is owed, after the replay: by then no availability left by an earlier run still stands.
    is_online_pending: bool,
    /// Unset while another bridge has our name in Home Assistant.
    may_announce: bool,
    /// When, and how often the states have been sent again since.
    last_discovery: Option<(Instant, usize)>,
    /// The devices that were described or removed since this was last taken.
    changed_devices: Vec<Arc<str>>,
    pub info: Info,
}

impl Publisher {
    pub fn new(bridge: Arc<Bridge>, topics: Topics) -> Self {
        Self {
            bridge,
            topics,
            outbox: VecDeque::new(),
            announced: BTreeMap::new(),
            to_replay: IndexSet::new(),
            replaying: 0,
            pending_discovery: HashSet::new(),
            is_online_pending: false,
            info: Info::default(),
            may_announce: true,
            last_discovery: None,
            changed_devices: Vec::new(),
        }
    }

    pub fn handle_connected(&mut self, now: Instant) {
        self.outbox.retain(|queued| queued.message().is_some_and(Message::is_erasure));
        self.replaying = 0;
        self.is_online_pending = false;
        self.bridge.set_connected(true);
        self.republish_all(now);
    }

    /// Takes back a message that may not have arrived. A replay makes up for all but an erasure.
    pub fn handle_unconfirmed(&mut self, message: Message) {
        message.log_dropped("the connection was lost before the broker acknowledged it");
        if message.is_erasure() {
            self.outbox.push_front(Queued::Message(message));
        }
    }

    /// For a broker that may have lost any of it.
    pub fn republish_all(&mut self, now: Instant) {
        self.info.mark_lost(now);
        self.replay_all();
    }

    pub fn set_may_announce(&mut self, may_announce: bool) {
        if !std::mem::replace(&mut self.may_announce, may_announce) && may_announce {
            self.replay_all();
        }
    }

    pub fn state_repeat_deadline(&self) -> Option<Instant> {
        let (at, repeats) = self.last_discovery.filter(|_| !self.is_online_pending)?;
        Some(at + *STATE_REPEAT_DELAYS.get(repeats)?)
    }

    pub fn repeat_states(&mut self) {
        self.last_discovery.iter_mut().for_each(|(_, repeats)| *repeats += 1);
        self.replay_states();
    }

    fn replay_states(&mut self) {
        let current = self.bridge.descriptions().into_iter().rev().map(|description| description.id.clone());
        self.to_replay.extend(current.chain(self.announced.keys().cloned()));
        self.is_online_pending = true;
    }

    pub fn replay_all(&mut self) {
        self.replay_states();
        self.pending_discovery = self.to_replay.iter().cloned().collect();
        let own_discovery = self.topics.own_discovery();
        let is_queued = self.outbox.iter().filter_map(Queued::message).any(|it| it.topic == own_discovery);
        if self.topics.home_assistant.enabled && !is_queued {
            self.queue([self.topics.announce_bridge(), self.topics.announce_reload(), self.topics.announce_failures()]);
        }
    }

    fn queue(&mut self, messages: impl IntoIterator<Item = Message>) {
        self.outbox.extend(messages.into_iter().map(Queued::Message));
    }

    pub fn erase(&mut self, erasures: Vec<Message>) {
        self.queue(erasures);
    }

    pub fn take_changed_devices(&mut self) -> Vec<Arc<str>> {
        std::mem::take(&mut self.changed_devices)
    }

    /// It waits for the end of a replay, so that it holds up nothing that is worth more.
    pub fn info_deadline(&self) -> Option<Instant> {
        self.info.deadline().filter(|_| !self.is_online_pending)
    }

    pub fn publish_info(&mut self, packet_bytes: usize) {
        let info = self.info.take(&self.bridge.descriptions(), &self.topics, packet_bytes);
        self.queue(info);
    }

    pub fn next(&mut self, now: Instant) -> Option<Message> {
        loop {
            if let Some(queued) = self.outbox.pop_front() {
                let message = match queued {
                    Queued::Message(message) => message,
                    Queued::Discovery { .. } if !self.may_announce => continue,
                    Queued::Discovery { device, point, platform } => {
                        self.topics.announce_point(&device, &point, platform)
                    }
                };
                if matches!(message.role, Role::Discovery) {
                    if !self.may_announce && message.topic.starts_with(&self.topics.home_assistant.discovery_prefix) {
                        continue;
                    }
                    self.last_discovery = Some((now, 0));
                }
                return Some(message);
            }
            self.start_next_replay();
            if self.replaying == 0 && self.is_online_pending {
                self.is_online_pending = false;
                // Only now are the entities that they are for available.
                self.bridge.release_events();
                return Some(Message::new(Role::Online, self.topics.bridge_state(), ONLINE));
            }
            let change = self.bridge.next_change()?;
            self.take(change, now);
        }
    }

    fn start_next_replay(&mut self) {
        if self.to_replay.is_empty() || self.replaying > self.bridge.backlog() / BACKLOG_PER_REPLAY {
            return;
        }
        if let Some(id) = self.to_replay.pop() {
            self.replaying += 1;
            self.bridge.replay(&id);
        }
    }

    fn take(&mut self, change: Change, now: Instant) {
        let state = |device, point, text: String| Message::new(Role::State, self.topics.point(device, point), text);
        let message = match change {
            Change::State { ref device, ref point, text, is_repeat } => {
                Message { is_repeat, ..state(device, &point.name, text) }
            }
            Change::Availability(ref device, online) => {
                state(device, AVAILABILITY, if online { ONLINE } else { OFFLINE }.into())
            }
            Change::Errors(device, count) => state(OWN_ID, &errors_point(&device), count.to_string()),
            Change::Event { ref device, ref event, time, .. } => {
                let topic = self.topics.point(device, &event.point);
                let json = event_json(event, time);
                Message::new(Role::Transient(Box::new(change)), topic, json)
            }
            Change::Result { ref device, ref point, ref json, ref to, .. } => {
                let topic = to.as_ref().map_or_else(|| self.topics.result(device, point), |to| to.place.clone());
                let json = json.clone();
                Message::new(Role::Transient(Box::new(change)), topic, json)
            }
            Change::Described(description) => return self.handle_description(&description, now),
            Change::Removed(device) => return self.remove(&device, now),
            Change::Replayed(_) => {
                self.replaying = self.replaying.saturating_sub(1);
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

    fn erase_point(&mut self, device: &str, old: &Point, new: Option<&Point>) {
        let kept_platforms = new.map(platforms).unwrap_or_default();
        for platform in platforms(old).iter().filter(|old| !kept_platforms.contains(old)) {
            self.erase_discovery(platform, device, &old.name);
        }
        // The entity that takes its place would be given a state that it does not know, such as OFF for a gate.
        let is_cover = |point: &Point| matches!(point.kind, Kind::Gate | Kind::Shutter);
        let is_replaced = new.is_none_or(|new| new.kind != old.kind && (is_cover(new) || is_cover(old)));
        if is_replaced && old.kind.has_state() {
            self.erase_state(device, &old.name);
        }
    }

    fn handle_description(&mut self, new: &Arc<Outline>, now: Instant) {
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
            let header = |device: &Outline| {
                (
                    device.name.clone(),
                    device.area.clone(),
                    device.identity.clone(),
                    device.manufacturer.clone(),
                    device.family,
                )
            };
            let all = is_discovery_pending || header(&old) != header(new);
            if is_discovery_pending || old.name != new.name {
                self.queue([self.topics.announce_errors(new)]);
            }
            let old_points = points_by_name(&old);
            // A shutter's discovery also depends on its position point, and on whether that is known.
            let is_changed = |point: &Arc<Point>| {
                old_points.get(&*point.name) != Some(&point) || point.kind == Kind::Shutter && old != *new
            };
            let changed = new.points.iter().filter(|point| all || is_changed(point));
            for point in changed.chain(all.then(failure_point)) {
                let discovery = |&platform| Queued::Discovery { device: new.clone(), point: point.clone(), platform };
                self.outbox.extend(platforms(point).iter().map(discovery));
            }
        }
        self.info.point_lists.prepare(new);
        if old != *new {
            self.info.mark_changed(self.announced.len(), now);
        }
    }

    fn remove(&mut self, device: &Arc<str>, now: Instant) {
        let Some(old) = self.announced.remove(device) else { return };
        old.points.iter().chain([failure_point()]).for_each(|point| self.erase_point(device, point, None));
        self.changed_devices.push(device.clone());
        self.info.point_lists.remove(device);
        self.erase_discovery("sensor", OWN_ID, &errors_point(device));
        self.erase_state(OWN_ID, &errors_point(device));
        self.erase_state(device, AVAILABILITY);
        if old.has_snapshot {
            self.erase_state(device, SNAPSHOT);
        }
        self.info.mark_changed(self.announced.len(), now);
    }
}

fn points_by_name(device: &Outline) -> HashMap<&str, &Arc<Point>> {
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
    use crate::bridge::{Lines, Order, Payload, Settings, Verb};
    use crate::mqtt::HomeAssistant;

    fn bridge() -> Arc<Bridge> {
        let expiry = Duration::from_secs(60);
        Bridge::new(Settings { event_expiry: expiry, tag_expiry: expiry, watched: false })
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

    /// Makes a result that fails at once.
    fn submit_failing_command(bridge: &Bridge, device: &str) {
        let payload = Payload::parse(b"");
        bridge.submit(Order::new(device, "x", Verb::Get, payload));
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
