//! Turns the bridge's changes into messages, in order.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use indexmap::IndexSet;
use tokio::time::Instant;

use super::discovery::platforms;
use super::leftovers::Leftovers;
use super::topics::{AVAILABILITY, OFFLINE, ONLINE, errors_point};
use super::{Message, Topics, info};
use crate::bridge::{Bridge, Change, Description, OWN_ID};
use crate::model::{Event, Point};

pub struct Publisher {
    pub bridge: Arc<Bridge>,
    pub topics: Topics,
    /// The messages of the change in hand.
    outbox: VecDeque<Message>,
    /// What the broker was last told of each device.
    announced: HashMap<Arc<str>, Arc<Description>>,
    /// Devices still to be published in full, last first. One at a time keeps memory flat and live changes flowing.
    to_replay: IndexSet<Arc<str>>,
    replaying: bool,
    /// `bridge/state` is owed, after the replay: by then no availability left by an earlier run still stands.
    owes_online: bool,
    pub info_due: Option<Instant>,
    pub leftovers: Leftovers,
    /// Everything retained has been seen, so leftovers can be judged.
    pub surveyed: bool,
}

impl Publisher {
    pub fn new(bridge: Arc<Bridge>, topics: Topics) -> Self {
        Self {
            bridge,
            topics,
            outbox: VecDeque::new(),
            announced: HashMap::new(),
            to_replay: IndexSet::new(),
            replaying: false,
            owes_online: false,
            info_due: None,
            leftovers: Leftovers::default(),
            surveyed: false,
        }
    }

    pub fn connected(&mut self) {
        self.outbox.retain(|message| message.payload.is_empty());
        (self.replaying, self.owes_online) = (false, false);
        self.bridge.set_connected(true);
        self.replay_all();
    }

    /// An erasure that may not have arrived; no replay would make up for it.
    pub fn erase_again(&mut self, topic: String) {
        self.outbox.push_front(Message::erasure(topic));
    }

    pub fn replay_all(&mut self) {
        let current = self.bridge.descriptions().into_iter().rev().map(|description| description.id.clone());
        self.to_replay.extend(current.chain(self.announced.keys().cloned()));
        if self.topics.home_assistant.enabled && !self.owes_online {
            self.outbox.push_back(self.topics.announce_bridge());
        }
        self.owes_online = true;
    }

    pub fn survey_done(&mut self) {
        self.surveyed = true;
        self.publish_info();
        for device in self.leftovers.devices() {
            self.outbox.extend(self.leftovers.sweep(&device, &self.topics, &self.bridge));
        }
    }

    pub fn publish_info(&mut self) {
        self.info_due = None;
        // Some brokers look up retained messages late, and the earlier run's must be read before it is replaced.
        if !self.surveyed && !self.leftovers.has_seen_info {
            return;
        }
        self.outbox.push_back(Message::retained(self.topics.bridge_info(), info::payload(&self.bridge.descriptions())));
    }

    /// The next message, and the event or result that it carries.
    pub fn next(&mut self) -> Option<(Message, Option<Change>)> {
        loop {
            if let Some(message) = self.outbox.pop_front() {
                return Some((message, None));
            }
            if !self.replaying
                && let Some(id) = self.to_replay.pop()
            {
                self.replaying = true;
                self.bridge.replay(&id);
            }
            if !self.replaying && std::mem::take(&mut self.owes_online) {
                self.publish_info();
                self.outbox.push_back(Message::retained(self.topics.bridge_state(), ONLINE));
                // Only now are the entities that they are for available.
                self.bridge.release_events();
                continue;
            }
            match self.bridge.next_change() {
                Some(change) => {
                    if let Some(next) = self.take(change) {
                        return Some(next);
                    }
                }
                None => return None,
            }
        }
    }

    fn take(&mut self, change: Change) -> Option<(Message, Option<Change>)> {
        let passing = |topic, payload: String| Message { topic, payload: payload.into(), retain: false };
        let message = match &change {
            Change::State { device, point, text } => {
                Message::retained(self.topics.point(device, &point.name), text.as_str())
            }
            Change::Availability(device, online) => {
                Message::retained(self.topics.point(device, AVAILABILITY), if *online { ONLINE } else { OFFLINE })
            }
            Change::Errors(device, count) => {
                Message::retained(self.topics.point(OWN_ID, &errors_point(device)), count.to_string())
            }
            Change::Event { device, event, time, .. } => {
                return Some((passing(self.topics.point(device, event.point), event_json(event, *time)), Some(change)));
            }
            Change::Result { device, point, json, .. } => {
                return Some((passing(self.topics.under(device, point, "result"), json.clone()), Some(change)));
            }
            Change::Described { description, replay } => {
                self.describe(description, *replay);
                return None;
            }
            Change::Removed(device) => {
                self.remove(device);
                return None;
            }
            Change::Replayed => {
                self.replaying = false;
                return None;
            }
        };
        Some((message, None))
    }

    /// Its size grows with the number of devices, and so does the wait that gathers their changes.
    fn owe_info(&mut self) {
        self.info_due.get_or_insert(Instant::now() + Duration::from_millis(20 + 2 * self.announced.len() as u64));
    }

    fn erase_point(&mut self, device: &str, old: &Point, new: Option<&Point>) {
        let stays = new.map(platforms).unwrap_or_default();
        for platform in platforms(old).iter().filter(|old| self.topics.home_assistant.enabled && !stays.contains(old)) {
            self.outbox.push_back(Message::erasure(self.topics.discovery(platform, &format!("{device}-{}", old.name))));
        }
        if new.is_none() && old.kind.has_state() {
            self.outbox.push_back(Message::erasure(self.topics.point(device, &old.name)));
        }
    }

    fn describe(&mut self, new: &Arc<Description>, replay: bool) {
        let old = self.announced.insert(new.id.clone(), new.clone()).unwrap_or_default();
        for point in &old.points {
            self.erase_point(
                &new.id,
                point,
                new.points.iter().find(|kept| kept.name == point.name).map(|kept| &**kept),
            );
        }
        if self.surveyed {
            self.outbox.extend(self.leftovers.sweep(&new.id, &self.topics, &self.bridge));
        }
        if self.topics.home_assistant.enabled {
            let header = |device: &Description| {
                (device.name.clone(), device.area.clone(), device.identity.clone(), device.family)
            };
            let all = replay || header(&old) != header(new);
            self.outbox.extend((replay || old.name != new.name).then(|| self.topics.announce_errors(new)));
            for point in new.points.iter().filter(|point| all || !old.points.contains(point)) {
                self.outbox
                    .extend(platforms(point).iter().map(|platform| self.topics.announce_point(new, point, platform)));
            }
        }
        self.owe_info();
    }

    fn remove(&mut self, device: &Arc<str>) {
        let Some(old) = self.announced.remove(device) else { return };
        old.points.iter().for_each(|point| self.erase_point(device, point, None));
        self.outbox.extend(self.leftovers.sweep_removed(device));
        let errors = errors_point(device);
        if self.topics.home_assistant.enabled {
            self.outbox.push_back(Message::erasure(self.topics.discovery("sensor", &format!("{OWN_ID}-{errors}"))));
        }
        self.outbox.extend(
            [self.topics.point(OWN_ID, &errors), self.topics.point(device, AVAILABILITY)].map(Message::erasure),
        );
        self.owe_info();
    }
}

fn event_json(event: &Event, time: SystemTime) -> String {
    let time = humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string();
    let mut json = serde_json::json!({"event_type": event.kind, "time": time});
    for (key, value) in &event.details {
        json[key] = value.clone();
    }
    json.to_string()
}
