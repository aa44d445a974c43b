//! Finds what earlier runs left retained on the broker, and erases what no longer exists.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;

use super::topics::AVAILABILITY;
use super::{Message, Topics, discovery, info};
use crate::bridge::{Bridge, OWN_ID, Standing};

/// Retained topics that are held in mind at once.
const MOST_LEFTOVERS: usize = 200_000;

struct Leftover {
    topic: String,
    /// Empty for what belongs to the device as a whole.
    point: String,
    /// Set for a discovery message.
    platform: Option<String>,
}

#[derive(Default)]
pub struct Leftovers {
    by_device: HashMap<String, Vec<Leftover>>,
    count: usize,
    /// Devices that our own discovery or info names. Other topics under the base may be somebody else's.
    ours: HashSet<String>,
    pub has_seen_info: bool,
}

/// The filters whose retained messages `note` wants.
pub fn filters(topics: &Topics) -> [String; 2] {
    [topics.point("+", "+"), topics.discovery("+", "+")]
}

/// The state topic of a discovery message, which proves whose it is: two base topics can share a node name.
#[derive(Deserialize)]
struct Announced {
    #[serde(alias = "topic")]
    state_topic: Option<String>,
    command_topic: Option<String>,
}

fn device_and_point<'a>(topics: &Topics, topic: &'a str) -> Option<(&'a str, &'a str)> {
    let mut levels = topics.levels(topic)?;
    let (device, point) = (levels.next()?, levels.next()?);
    match (device, point, levels.next()) {
        (.., Some(last)) if last != "set" || levels.next().is_some() => None,
        (OWN_ID, ..) => Some((point.strip_suffix("_errors")?, "")),
        (_, AVAILABILITY, _) => Some((device, "")),
        _ => Some((device, point)),
    }
}

impl Leftovers {
    pub fn note(&mut self, topics: &Topics, topic: &str, payload: &[u8]) {
        if topic == topics.bridge_info() {
            self.has_seen_info = true;
            return self.ours.extend(info::device_ids(payload).into_iter().take(MOST_LEFTOVERS));
        }
        let mut ends = topic.rsplit('/').skip(1);
        let platform =
            ends.next().zip(ends.nth(1)).filter(|(object, platform)| topics.discovery(platform, object) == topic);
        let announced = platform.and_then(|_| serde_json::from_slice::<Announced>(payload).ok());
        let own_topic = announced
            .as_ref()
            .and_then(|announced| announced.state_topic.as_ref().or(announced.command_topic.as_ref()));
        let subject = if platform.is_some() { own_topic.map(String::as_str) } else { Some(topic) };
        let (device, point) = match subject.map(|subject| (subject, device_and_point(topics, subject))) {
            Some((_, Some(named))) => named,
            Some((subject, None)) if platform.is_some() && subject == topics.bridge_state() => (OWN_ID, ""),
            _ => return,
        };
        if self.count < MOST_LEFTOVERS {
            self.count += 1;
            self.ours.extend(platform.map(|_| device.to_owned()));
            let leftover = Leftover {
                topic: topic.into(),
                point: point.into(),
                platform: platform.map(|(_, platform)| platform.into()),
            };
            self.by_device.entry(device.to_owned()).or_default().push(leftover);
        }
    }

    pub fn devices(&self) -> Vec<String> {
        self.by_device.keys().cloned().collect()
    }

    /// Erases all that was still undecided for a device that has left the configuration.
    pub fn sweep_removed(&mut self, device: &str) -> impl Iterator<Item = Message> {
        self.by_device.remove(device).into_iter().flatten().map(|leftover| Message::erasure(leftover.topic))
    }

    /// Erases what is known to be gone. What an offline device may still have is kept in mind for later.
    pub fn sweep(&mut self, device: &str, topics: &Topics, bridge: &Bridge) -> Vec<Message> {
        let Some(leftovers) = self.by_device.remove(device) else { return Vec::new() };
        let configured = device == OWN_ID || bridge.has_device(device);
        let (mut erasures, mut undecided) = (Vec::new(), Vec::new());
        for leftover in leftovers.into_iter().filter(|_| configured || self.ours.contains(device)) {
            let gone = match (leftover.platform.as_deref(), bridge.standing(device, &leftover.point)) {
                (Some(_), _) if !topics.home_assistant.enabled => true,
                _ if leftover.point.is_empty() => !configured,
                (Some(platform), Standing::Present(point)) => !discovery::platforms(&point).contains(&platform),
                (None, Standing::Present(point)) => !point.kind.has_state(),
                (_, Standing::Gone) => true,
                (_, Standing::Undecided) => {
                    undecided.push(leftover);
                    continue;
                }
            };
            if gone {
                tracing::debug!("erasing the leftover {}", leftover.topic);
                erasures.push(Message::erasure(leftover.topic));
            }
        }
        if !undecided.is_empty() {
            self.by_device.insert(device.to_owned(), undecided);
        }
        erasures
    }
}
