//! What earlier runs left retained on the broker, and which of it no longer exists.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::previous_info::{PreviousDevice, PreviousPoint};
use crate::bridge::{Bridge, FAILURE_EVENT, OWN_ID, RELOAD, SEVERAL_POINTS, SNAPSHOT, Standing};
use crate::mqtt::Topics;
use crate::mqtt::publish::platforms;
use crate::mqtt::request::{Message, Role};
use crate::mqtt::topics::{AVAILABILITY, errors_point};

/// Retained topics that are held in mind at once.
const MAX_FOUND: usize = 200_000;

struct Leftover {
    /// Empty for what belongs to the device as a whole.
    point: String,
    /// For a discovery message, its platform and whether it is under the prefix in use.
    place: Option<(String, bool)>,
}

type ByTopic = BTreeMap<String, Leftover>;

#[derive(Default)]
pub struct Leftovers {
    /// By an earlier run's list, which takes far less room than its topics would.
    listed: BTreeMap<String, PreviousDevice>,
    /// The prefix under which those are announced, once that is known to be ours.
    listed_prefix: Option<String>,
    found: BTreeMap<String, ByTopic>,
    found_count: usize,
    /// Devices that our own discovery, error counts or info name. Other topics under the base may be somebody else's.
    own_devices: BTreeSet<String>,
}

/// The state topic of a discovery message, which proves whose it is: two base topics can share a node name.
#[derive(Deserialize)]
struct DiscoveryConfig {
    #[serde(alias = "topic")]
    state_topic: Option<String>,
    command_topic: Option<String>,
}

fn device_and_point<'a>(topics: &Topics, topic: &'a str) -> Option<(&'a str, &'a str)> {
    if let Some((device, point, _)) = topics.parse_command(topic) {
        let is_for_whole_device = point == SEVERAL_POINTS || (device, point) == (OWN_ID, RELOAD);
        return Some((device, if is_for_whole_device { "" } else { point }));
    }
    let mut levels = topics.levels(topic)?;
    match (levels.next()?, levels.next()?, levels.next()) {
        (.., Some(_)) => None,
        (OWN_ID, point, _) => Some(point.strip_suffix("_errors").map_or((OWN_ID, ""), |device| (device, ""))),
        (device, AVAILABILITY, _) => Some((device, "")),
        (device, point, _) => Some((device, point)),
    }
}

fn erasure((topic, leftover): (String, Leftover)) -> Message {
    Message::erasure(if leftover.place.is_some() { Role::Discovery } else { Role::State }, topic)
}

impl Leftovers {
    pub fn add_listed(&mut self, devices: BTreeMap<String, PreviousDevice>) {
        self.own_devices.extend(devices.keys().cloned());
        self.listed.extend(devices);
    }

    pub fn set_listed_prefix(&mut self, prefix: &str) {
        self.listed_prefix = Some(prefix.to_owned());
        self.listed.entry(OWN_ID.into()).or_default();
        self.own_devices.insert(OWN_ID.into());
    }

    /// Takes a stored message.
    pub fn note(&mut self, topics: &Topics, topic: &str, payload: &[u8]) {
        let place = topics.parse_discovery_topic(topic);
        let subject = match place {
            Some(_) => {
                serde_json::from_slice(payload).ok().and_then(|it: DiscoveryConfig| it.state_topic.or(it.command_topic))
            }
            None if topic == topics.bridge_state() || topic == topics.bridge_info() => None,
            None => Some(topic.to_owned()),
        };
        let Some(subject) = subject.filter(|_| self.found_count < MAX_FOUND) else { return };
        let Some((device, point)) = device_and_point(topics, &subject) else { return };
        if place.is_none() && device == OWN_ID && topics.parse_command(topic).is_none() {
            return;
        }
        if place.is_some() || topic.starts_with(&topics.point(OWN_ID, "")) {
            self.own_devices.insert(device.to_owned());
        }
        let found = self.found.entry(device.to_owned()).or_default();
        let has_state = place.is_some_and(|(_, platform)| !matches!(platform, "button" | "notify" | "event" | "tag"));
        if has_state && device != OWN_ID {
            found.insert(subject.clone(), Leftover { point: point.into(), place: None });
        }
        let place = place.map(|(prefix, it)| (it.into(), prefix == topics.home_assistant.discovery_prefix));
        found.insert(topic.to_owned(), Leftover { point: point.into(), place });
        self.found_count += 1;
    }

    pub fn merge(&mut self, other: Self) {
        self.own_devices.extend(other.own_devices);
        other.found.into_iter().for_each(|(device, found)| self.found.entry(device).or_default().extend(found));
    }

    pub fn devices(&self) -> BTreeSet<String> {
        self.listed.keys().chain(self.found.keys()).cloned().collect()
    }

    pub fn found_points(&self, device: &str) -> impl Iterator<Item = &str> {
        self.found.get(device).into_iter().flat_map(ByTopic::values).map(|leftover| &*leftover.point)
    }

    /// All the topics that a device has by the list.
    fn expand(&self, device: &str, listed: &PreviousDevice, topics: &Topics) -> ByTopic {
        let mut leftovers = ByTopic::new();
        let mut add = |owner: &str, name: &str, point: &str, PreviousPoint { platforms, has_state }| {
            if has_state {
                leftovers.insert(topics.point(owner, name), Leftover { point: point.into(), place: None });
            }
            for (prefix, platform) in self.listed_prefix.iter().flat_map(|it| std::iter::repeat(it).zip(platforms)) {
                let place = Some(((*platform).into(), *prefix == topics.home_assistant.discovery_prefix));
                let topic = topics.discovery_under(prefix, platform, &format!("{owner}-{name}"));
                leftovers.insert(topic, Leftover { point: point.into(), place });
            }
        };
        let stateless = |platforms| PreviousPoint { platforms, has_state: false };
        let unannounced = PreviousPoint { platforms: &[], has_state: true };
        add(device, FAILURE_EVENT, "", stateless(&["event"]));
        if device == OWN_ID {
            add(device, "state", "", stateless(&["binary_sensor"]));
            add(device, RELOAD, "", stateless(&["button"]));
        } else {
            add(device, AVAILABILITY, "", unannounced);
            add(OWN_ID, &errors_point(device), "", PreviousPoint { platforms: &["sensor"], has_state: true });
        }
        if listed.json {
            add(device, SNAPSHOT, SNAPSHOT, unannounced);
        }
        listed.points.iter().for_each(|(name, point)| add(device, name, name, *point));
        leftovers
    }

    /// Erases all that is known or listed of a device, if that is ours.
    pub fn sweep_removed_device(&mut self, device: &str, topics: &Topics) -> Vec<Message> {
        let listed = self.listed.remove(device);
        let found = self.found.remove(device).unwrap_or_default();
        if !self.own_devices.contains(device) {
            return Vec::new();
        }
        let mut leftovers = self.expand(device, &listed.unwrap_or_default(), topics);
        leftovers.extend(found);
        leftovers.into_iter().map(erasure).collect()
    }

    /// Erases what is known to be gone. What an offline device may still have is kept in mind for later.
    pub fn sweep(&mut self, device: &str, topics: &Topics, bridge: &Bridge) -> Vec<Message> {
        if !self.listed.contains_key(device) && !self.found.contains_key(device) {
            return Vec::new();
        }
        if device != OWN_ID && !bridge.has_device(device) {
            return self.sweep_removed_device(device, topics);
        }
        self.own_devices.insert(device.to_owned());
        let mut listed = self.listed.remove(device);
        let mut leftovers = listed.as_ref().map(|listed| self.expand(device, listed, topics)).unwrap_or_default();
        leftovers.extend(self.found.remove(device).unwrap_or_default());
        let (mut erasures, mut undecided) = (Vec::new(), BTreeSet::new());
        for (topic, leftover) in leftovers {
            let is_gone = match (&leftover.place, bridge.standing(device, &leftover.point)) {
                (Some((_, is_in_use)), _) if !is_in_use || !topics.home_assistant.enabled => true,
                _ if leftover.point.is_empty() => false,
                (Some((platform, _)), Standing::Present(point)) => !platforms(&point).contains(&&**platform),
                (None, Standing::Present(point)) => !point.kind.has_state(),
                (_, Standing::Gone) => true,
                (_, Standing::Undecided) => {
                    match listed.as_ref().is_some_and(|listed| listed.points.contains_key(&leftover.point)) {
                        true => _ = undecided.insert(leftover.point),
                        false => _ = self.found.entry(device.to_owned()).or_default().insert(topic, leftover),
                    }
                    continue;
                }
            };
            erasures.extend(is_gone.then(|| erasure((topic, leftover))));
        }
        if let Some(mut listed) = listed.take().filter(|_| !undecided.is_empty()) {
            listed.points.retain(|name, _| undecided.contains(name));
            self.listed.insert(device.to_owned(), PreviousDevice { json: false, ..listed });
        }
        erasures
    }

    /// Once each device has been swept, discovery that is out of use is gone whatever its points turn out to be.
    pub fn mark_swept(&mut self, topics: &Topics) {
        let settings = &topics.home_assistant;
        self.listed_prefix.take_if(|prefix| *prefix != settings.discovery_prefix || !settings.enabled);
    }
}
