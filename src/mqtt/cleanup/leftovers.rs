//! Collects the topics that earlier runs left retained on the broker, and decides which of them to erase.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::previous_info::{PreviousDevice, PreviousPoint};
use crate::bridge::{BATCH_POINT, Bridge, FAILURE_EVENT, OWN_ID, PointStatus, RELOAD, SNAPSHOT};
use crate::mqtt::Topics;
use crate::mqtt::publish::platforms;
use crate::mqtt::request::{Message, Role};
use crate::mqtt::topics::{AVAILABILITY, Statistic};

/// The limit on how many retained messages are remembered.
const MAX_FOUND: usize = 200_000;
/// Stands for the point of a topic that belongs to a device as a whole.
const WHOLE_DEVICE: &str = "";
/// Home Assistant's platforms whose points have no retained state.
pub const STATELESS_PLATFORMS: [&str; 4] = ["button", "event", "notify", "tag"];

/// What is known about a retained topic that may have to be erased.
struct Leftover {
    /// The point that the topic belongs to, or [`WHOLE_DEVICE`].
    point: String,
    kind: LeftoverKind,
}

enum LeftoverKind {
    /// A topic under the base topic.
    State,
    Discovery {
        platform: String,
        has_current_prefix: bool,
    },
}

impl Leftover {
    fn state(point: &str) -> Self {
        Self { point: point.into(), kind: LeftoverKind::State }
    }

    fn discovery(point: &str, prefix: &str, platform: &str, topics: &Topics) -> Self {
        let has_current_prefix = prefix == topics.home_assistant.discovery_prefix;
        Self { point: point.into(), kind: LeftoverKind::Discovery { platform: platform.into(), has_current_prefix } }
    }

    fn erasure(&self, topic: String) -> Message {
        let role = match self.kind {
            LeftoverKind::State => Role::State,
            LeftoverKind::Discovery { .. } => Role::Discovery,
        };
        Message::erasure(role, topic)
    }

    /// Whether the topic is no longer in use. Returns `None` until the device has said whether it has the point.
    fn is_obsolete(&self, status: PointStatus, topics: &Topics) -> Option<bool> {
        if let LeftoverKind::Discovery { has_current_prefix, .. } = self.kind
            && !(has_current_prefix && topics.home_assistant.enabled)
        {
            return Some(true);
        }
        if self.point == WHOLE_DEVICE {
            return Some(false);
        }
        match (status, &self.kind) {
            (PointStatus::Present(point), LeftoverKind::State) => Some(!point.kind.has_state()),
            (PointStatus::Present(point), LeftoverKind::Discovery { platform, .. }) => {
                Some(!platforms(&point).contains(&platform.as_str()))
            }
            (PointStatus::Gone, _) => Some(true),
            (PointStatus::Unknown, _) => None,
        }
    }
}

/// Puts discovery ahead of states, so that an entity is gone before its state is.
fn discovery_first(mut erasures: Vec<Message>) -> Vec<Message> {
    erasures.sort_by_key(|erasure| !matches!(erasure.role, Role::Discovery));
    erasures
}

type ByTopic = BTreeMap<String, Leftover>;

/// The retained topics of earlier runs, by device. To sweep a device is to erase those that it no longer has.
#[derive(Default)]
pub struct Leftovers {
    /// The devices in the previous run's `bridge/info`. They take far less memory in this form than as topics.
    listed: BTreeMap<String, PreviousDevice>,
    /// The discovery prefix of the listed devices. It is set only once the discovery there is known to be ours.
    listed_prefix: Option<String>,
    /// The topics that were read from the broker, by device.
    found: BTreeMap<String, ByTopic>,
    found_count: usize,
    /// The devices that our own discovery, error counts or info name. Other topics under the base may not be ours.
    own_devices: BTreeSet<String>,
}

/// The keys of a discovery message that prove whose it is. Its topic does not, as two bridges can share a node id.
#[derive(Deserialize)]
struct DiscoveryConfig {
    #[serde(alias = "topic")]
    state_topic: Option<String>,
    command_topic: Option<String>,
}

/// Returns the state topic that a discovery message names, or else its command topic.
fn announced_topic(payload: &[u8]) -> Option<String> {
    let config: DiscoveryConfig = serde_json::from_slice(payload).ok()?;
    config.state_topic.or(config.command_topic)
}

/// Returns the device and the point that a topic under the base topic belongs to.
fn device_and_point<'a>(topics: &Topics, topic: &'a str) -> Option<(&'a str, &'a str)> {
    if let Some((device, point, _)) = topics.parse_command(topic) {
        let is_for_whole_device = point == BATCH_POINT || (device, point) == (OWN_ID, RELOAD);
        return Some((device, if is_for_whole_device { WHOLE_DEVICE } else { point }));
    }
    let mut levels = topics.levels(topic)?;
    match (levels.next()?, levels.next()?, levels.next()) {
        (.., Some(_)) => None,
        (OWN_ID, point, None) => Some((Statistic::device_of(point).unwrap_or(OWN_ID), WHOLE_DEVICE)),
        (device, AVAILABILITY, None) => Some((device, WHOLE_DEVICE)),
        (device, point, None) => Some((device, point)),
    }
}

impl Leftovers {
    /// Adds the devices that the previous run has listed.
    pub fn add_listed(&mut self, devices: BTreeMap<String, PreviousDevice>) {
        self.own_devices.extend(devices.keys().cloned());
        self.listed.extend(devices);
    }

    /// Records that the listed devices, and the bridge itself, have their discovery under this prefix.
    pub fn set_listed_prefix(&mut self, prefix: &str) {
        self.listed_prefix = Some(prefix.to_owned());
        self.listed.entry(OWN_ID.into()).or_default();
        self.own_devices.insert(OWN_ID.into());
    }

    /// Adds a retained message that was read from the broker, if it belongs to a device under our base topic.
    pub fn add_retained(&mut self, topics: &Topics, topic: &str, payload: &[u8]) {
        if self.found_count >= MAX_FOUND {
            return;
        }
        match topics.parse_discovery_topic(topic) {
            Some((prefix, platform)) => self.add_discovery(topics, topic, prefix, platform, payload),
            None => self.add_state(topics, topic),
        }
    }

    fn add_discovery(&mut self, topics: &Topics, topic: &str, prefix: &str, platform: &str, payload: &[u8]) {
        let Some(announced) = announced_topic(payload) else { return };
        let Some((device, point)) = device_and_point(topics, &announced) else { return };
        self.own_devices.insert(device.to_owned());
        let found = self.found.entry(device.to_owned()).or_default();
        if device != OWN_ID && !STATELESS_PLATFORMS.contains(&platform) {
            found.insert(announced.clone(), Leftover::state(point));
        }
        found.insert(topic.to_owned(), Leftover::discovery(point, prefix, platform, topics));
        self.found_count += 1;
    }

    fn add_state(&mut self, topics: &Topics, topic: &str) {
        let Some((device, point)) = device_and_point(topics, topic) else { return };
        // The bridge's own topics, such as `bridge/state` and `bridge/info`, stay. A retained command to it does not.
        if device == OWN_ID && topics.parse_command(topic).is_none() {
            return;
        }
        if topic.starts_with(&topics.point(OWN_ID, "")) {
            self.own_devices.insert(device.to_owned());
        }
        self.found.entry(device.to_owned()).or_default().insert(topic.to_owned(), Leftover::state(point));
        self.found_count += 1;
    }

    /// Adds the topics that a search has found.
    pub fn merge(&mut self, other: Self) {
        self.own_devices.extend(other.own_devices);
        for (device, found) in other.found {
            self.found.entry(device).or_default().extend(found);
        }
    }

    /// Returns the devices that have topics left to sweep.
    pub fn devices(&self) -> BTreeSet<String> {
        self.listed.keys().chain(self.found.keys()).cloned().collect()
    }

    /// Returns those of [`Self::devices`] that are known to be ours.
    pub fn own_devices(&self) -> impl Iterator<Item = &String> {
        self.own_devices
            .iter()
            .filter(|id| *id != OWN_ID && (self.listed.contains_key(*id) || self.found.contains_key(*id)))
    }

    /// Returns the point of each topic that was found for a device.
    pub fn found_points(&self, device: &str) -> impl Iterator<Item = &str> {
        self.found.get(device).into_iter().flat_map(ByTopic::values).map(|leftover| &*leftover.point)
    }

    /// Returns all the topics that a device has according to the previous run's list.
    fn listed_topics(&self, device: &str, listed: &PreviousDevice, topics: &Topics) -> ByTopic {
        let mut leftovers = ByTopic::new();
        // `owner` and `name` make the topics. `point` is the device's point whose removal makes them obsolete.
        let mut add = |owner: &str, name: &str, point: &str, PreviousPoint { platforms, has_state }| {
            if has_state {
                leftovers.insert(topics.point(owner, name), Leftover::state(point));
            }
            let Some(prefix) = &self.listed_prefix else { return };
            for platform in platforms {
                let topic = topics.discovery_under(prefix, platform, &format!("{owner}-{name}"));
                leftovers.insert(topic, Leftover::discovery(point, prefix, platform, topics));
            }
        };
        let discovery_only = |platforms| PreviousPoint { platforms, has_state: false };
        let state_only = PreviousPoint { platforms: &[], has_state: true };
        add(device, FAILURE_EVENT, WHOLE_DEVICE, discovery_only(&["event"]));
        if device == OWN_ID {
            add(device, "state", WHOLE_DEVICE, discovery_only(&["binary_sensor"]));
            add(device, RELOAD, WHOLE_DEVICE, discovery_only(&["button"]));
        } else {
            add(device, AVAILABILITY, WHOLE_DEVICE, state_only);
            let sensor = PreviousPoint { platforms: &["sensor"], has_state: true };
            for statistic in Statistic::ALL {
                add(OWN_ID, &statistic.point(device), WHOLE_DEVICE, sensor);
            }
        }
        if listed.json {
            add(device, SNAPSHOT, SNAPSHOT, state_only);
        }
        for (name, point) in &listed.points {
            add(device, name, name, *point);
        }
        leftovers
    }

    /// Returns the erasures for all of a device's topics, provided that the device is known to be ours.
    pub fn sweep_removed_device(&mut self, device: &str, topics: &Topics) -> Vec<Message> {
        let listed = self.listed.remove(device).unwrap_or_default();
        let found = self.found.remove(device).unwrap_or_default();
        if !self.own_devices.contains(device) {
            return Vec::new();
        }
        let mut leftovers = self.listed_topics(device, &listed, topics);
        leftovers.extend(found);
        discovery_first(leftovers.into_iter().map(|(topic, leftover)| leftover.erasure(topic)).collect())
    }

    /// Returns the erasures for a device's obsolete topics. Those that an offline device may still have are kept.
    pub fn sweep(&mut self, device: &str, topics: &Topics, bridge: &Bridge) -> Vec<Message> {
        if !self.listed.contains_key(device) && !self.found.contains_key(device) {
            return Vec::new();
        }
        if device != OWN_ID && !bridge.has_device(device) {
            return self.sweep_removed_device(device, topics);
        }
        self.own_devices.insert(device.to_owned());
        let listed = self.listed.remove(device);
        let mut leftovers = match &listed {
            Some(listed) => self.listed_topics(device, listed, topics),
            None => ByTopic::new(),
        };
        leftovers.extend(self.found.remove(device).unwrap_or_default());
        let listed_points = listed.unwrap_or_default().points;
        let mut undecided_points = BTreeMap::new();
        let mut erasures = Vec::new();
        for (topic, leftover) in leftovers {
            let status = bridge.point_status(device, &leftover.point);
            match leftover.is_obsolete(status, topics) {
                Some(true) => erasures.push(leftover.erasure(topic)),
                Some(false) => {}
                None => {
                    if let Some(point) = listed_points.get(&leftover.point) {
                        undecided_points.insert(leftover.point, *point);
                    } else {
                        self.found.entry(device.to_owned()).or_default().insert(topic, leftover);
                    }
                }
            }
        }
        if !undecided_points.is_empty() {
            self.listed.insert(device.to_owned(), PreviousDevice { json: false, points: undecided_points });
        }
        discovery_first(erasures)
    }

    /// Records that every device has been swept. That has erased all discovery under a prefix that is not in use.
    pub fn mark_swept(&mut self, topics: &Topics) {
        let settings = &topics.home_assistant;
        let is_prefix_in_use = settings.enabled && self.listed_prefix.as_ref() == Some(&settings.discovery_prefix);
        if !is_prefix_in_use {
            self.listed_prefix = None;
        }
    }
}
