//! `bridge/info`: its payload, and when it is published.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::value::RawValue;

use super::point_lists::PointLists;
use crate::bridge::Outline;
use crate::model::Identity;
use crate::mqtt::Topics;
use crate::mqtt::request::{Message, Role};

/// After it has been sent, the link is left to the rest for this many times as long as that took.
const IDLE_FACTOR: u32 = 4;
const BYTES_PER_POINT: usize = 128;

#[derive(Serialize)]
struct Payload<'a> {
    version: &'static str,
    discovery_prefix: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    omitted: Option<Omitted>,
    devices: IndexMap<&'a str, Device<'a>>,
}

/// What is left out to fit a broker's limit.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Omitted {
    Points,
    Devices,
}

#[derive(Serialize)]
struct Device<'a> {
    #[serde(rename = "type")]
    family: &'static str,
    name: &'a str,
    #[serde(flatten)]
    identity: &'a Identity,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    json: bool,
    #[serde(serialize_with = "serialize_points")]
    points: Option<Arc<RawValue>>,
}

fn serialize_points<S: serde::Serializer>(points: &Option<Arc<RawValue>>, serializer: S) -> Result<S::Ok, S::Error> {
    match points {
        Some(printed) => RawValue::serialize(printed, serializer),
        None => serde_json::Map::new().serialize(serializer),
    }
}

fn message(
    descriptions: &[Arc<Outline>],
    lists: &mut PointLists,
    topics: &Topics,
    omitted: Option<Omitted>,
) -> Message {
    let listed = if omitted == Some(Omitted::Devices) { &[] } else { descriptions };
    let devices = listed.iter().map(|device| {
        let points = omitted.is_none().then(|| lists.prepare(device));
        let Outline { family, name, identity, has_snapshot, .. } = &**device;
        (&*device.id, Device { family, name, identity, json: *has_snapshot, points })
    });
    let discovery_prefix = &topics.home_assistant.discovery_prefix;
    let payload = Payload { version: env!("CARGO_PKG_VERSION"), discovery_prefix, omitted, devices: devices.collect() };
    let points: usize = listed.iter().map(|device| device.points.len()).sum();
    // Growing to megabytes would leave each smaller copy behind in the heap.
    let mut json = Vec::with_capacity(points * BYTES_PER_POINT);
    _ = serde_json::to_writer(&mut json, &payload);
    Message::new(Role::Info, topics.bridge_info(), json)
}

#[derive(Default)]
pub struct Info {
    due: Option<Instant>,
    is_in_flight: bool,
    idle_until: Option<Instant>,
    /// The hash of what the broker has.
    published_hash: Option<u64>,
    pub(super) point_lists: PointLists,
    omitted: Option<Omitted>,
}

impl Info {
    /// Its size grows with the number of devices, and so does the wait that gathers their changes.
    pub fn mark_changed(&mut self, devices: usize, now: Instant) {
        self.due.get_or_insert(now + Duration::from_millis(20 + 2 * devices as u64));
    }

    /// The broker may no longer have it, or may now take more of it.
    pub fn mark_lost(&mut self, now: Instant) {
        let point_lists = std::mem::take(&mut self.point_lists);
        *self = Self { due: Some(now), omitted: self.omitted, point_lists, ..Self::default() };
    }

    pub fn handle_answered(&mut self, sent: Instant, now: Instant) {
        self.is_in_flight = false;
        self.idle_until = Some(now + (now - sent) * IDLE_FACTOR);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = self.due.filter(|_| !self.is_in_flight)?;
        Some(self.idle_until.map_or(due, |until| until.max(due)))
    }

    /// The fullest form that fits, unless the broker has that already.
    pub fn take(&mut self, descriptions: &[Arc<Outline>], topics: &Topics, packet_bytes: usize) -> Option<Message> {
        self.due = None;
        let mut fitting = message(descriptions, &mut self.point_lists, topics, None);
        let full_bytes = fitting.packet_bytes();
        let mut omitted = None;
        for part in [Omitted::Points, Omitted::Devices] {
            if fitting.packet_bytes() > packet_bytes {
                omitted = Some(part);
                fitting = message(descriptions, &mut self.point_lists, topics, omitted);
            }
        }
        let has_changed = self.omitted != omitted;
        self.omitted = omitted;
        if has_changed && omitted.is_some() {
            let part = if omitted == Some(Omitted::Points) { "points" } else { "devices" };
            tracing::warn!(
                "`bridge/info` is {full_bytes} bytes, which is over the broker's limit on the size of a packet, so it \
                 is published without its {part}; raise that limit to get it whole"
            );
        }
        let mut hasher = DefaultHasher::new();
        fitting.payload.hash(&mut hasher);
        if self.published_hash == Some(hasher.finish()) {
            return None;
        }
        self.published_hash = Some(hasher.finish());
        self.is_in_flight = true;
        Some(fitting)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value as Json, json};

    use super::*;
    use crate::model::{Kind, Point};
    use crate::mqtt::HomeAssistant;

    #[test]
    fn the_info_is_as_complete_as_fits_and_is_sent_again_only_when_changed_or_lost() {
        let (topics, mut info) = (Topics::new("b", HomeAssistant::default()), Info::default());
        let points = (0..50).map(|number| Arc::new(Point::new(format!("p{number}"), "P", Kind::Sensor))).collect();
        let devices = [Arc::new(Outline { id: "d".into(), points, ..Outline::default() })];
        let take = |info: &mut Info, limit| {
            let json: Json = serde_json::from_slice(&info.take(&devices, &topics, limit)?.payload).unwrap();
            Some((json["omitted"].clone(), json["devices"]["d"]["points"].as_object().map(|points| points.len())))
        };
        assert_eq!(take(&mut info, 10_000), Some((Json::Null, Some(50))));
        assert_eq!(take(&mut info, 10_000), None);
        info.mark_lost(Instant::now());
        assert_eq!(take(&mut info, 10_000), Some((Json::Null, Some(50))));
        assert_eq!(take(&mut info, 1000), Some((json!("points"), Some(0))));
        assert_eq!(take(&mut info, 150), Some((json!("devices"), None)));
    }
}
