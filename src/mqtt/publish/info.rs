//! Builds `bridge/info`, the list of devices and points, and decides when to publish it.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::value::RawValue;

use super::point_lists::PointLists;
use crate::bridge::DeviceInfo;
use crate::model::Identity;
use crate::mqtt::Topics;
use crate::mqtt::request::{Message, Role};

/// After the info has been sent, the link is left to other messages for this many times as long as the sending took.
const IDLE_FACTOR: u32 = 4;
/// An estimate of a point's size in the payload.
const BYTES_PER_POINT: usize = 128;

#[derive(Serialize)]
struct Payload<'a> {
    version: &'static str,
    discovery_prefix: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    omitted: Option<Omitted>,
    devices: IndexMap<&'a str, Device<'a>>,
    /// The devices that are in the status page's file. A later run that finds that file missing does not erase them.
    #[serde(skip_serializing_if = "Option::is_none")]
    page_devices: Option<Vec<&'a str>>,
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

/// Writes the points as they were serialised before, or an empty object if they are omitted.
fn serialize_points<S: serde::Serializer>(points: &Option<Arc<RawValue>>, serializer: S) -> Result<S::Ok, S::Error> {
    match points {
        Some(json) => RawValue::serialize(json, serializer),
        None => serde_json::Map::new().serialize(serializer),
    }
}

fn build_message(
    device_infos: &[Arc<DeviceInfo>],
    awaited: &BTreeSet<String>,
    lists: &mut PointLists,
    topics: &Topics,
    omitted: Option<Omitted>,
) -> Message {
    let listed = if omitted == Some(Omitted::Devices) { &[] } else { device_infos };
    let devices = listed.iter().map(|device| {
        let points = omitted.is_none().then(|| lists.update(device));
        let DeviceInfo { family, name, identity, has_snapshot, .. } = &**device;
        (&*device.id, Device { family, name, identity, json: *has_snapshot, points })
    });
    let discovery_prefix = &topics.home_assistant.discovery_prefix;
    let from_page = listed.iter().filter(|device| device.is_from_page).map(|device| &*device.id);
    let page_devices = from_page.chain(awaited.iter().map(String::as_str)).collect();
    let page_devices = (omitted != Some(Omitted::Devices)).then_some(page_devices);
    let payload = Payload {
        version: env!("CARGO_PKG_VERSION"),
        discovery_prefix,
        omitted,
        devices: devices.collect(),
        page_devices,
    };
    let points: usize = listed.iter().map(|device| device.points.len()).sum();
    // The buffer is reserved at once, because growing it to megabytes would leave each smaller copy behind in the heap.
    let mut json = Vec::with_capacity(points * BYTES_PER_POINT);
    _ = serde_json::to_writer(&mut json, &payload);
    Message::new(Role::Info, topics.bridge_info(), json)
}

/// What the broker has of `bridge/info`, and when it is next published.
#[derive(Default)]
pub struct Info {
    due: Option<Instant>,
    is_in_flight: bool,
    /// The info is not published again before this time, even if it is due.
    idle_until: Option<Instant>,
    /// The hash of the payload that the broker has.
    published_hash: Option<u64>,
    pub(super) point_lists: PointLists,
    /// What the last payload left out. A warning is logged only when this changes.
    omitted: Option<Omitted>,
}

impl Info {
    /// Makes the info due after a delay that gathers further changes.
    /// The delay grows with the site, as the payload does.
    pub fn mark_changed(&mut self, device_count: usize, now: Instant) {
        let delay = Duration::from_millis(20 + 2 * device_count as u64);
        self.due.get_or_insert(now + delay);
    }

    /// Makes the info due at once, because the broker may have lost it or may now accept a different amount of it.
    pub fn mark_lost(&mut self, now: Instant) {
        let point_lists = std::mem::take(&mut self.point_lists);
        *self = Self { due: Some(now), omitted: self.omitted, point_lists, ..Self::default() };
    }

    /// Records that the message that was `sent` then is no longer in flight.
    pub fn handle_answered(&mut self, sent: Instant, now: Instant) {
        self.is_in_flight = false;
        self.idle_until = Some(now + (now - sent) * IDLE_FACTOR);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = self.due.filter(|_| !self.is_in_flight)?;
        Some(self.idle_until.map_or(due, |until| until.max(due)))
    }

    /// Returns the fullest form of the info that fits into `max_bytes`, unless the broker has that already.
    /// `awaited` are the devices of a page's file that is missing.
    pub fn next_message(
        &mut self,
        device_infos: &[Arc<DeviceInfo>],
        awaited: &BTreeSet<String>,
        topics: &Topics,
        max_bytes: usize,
    ) -> Option<Message> {
        self.due = None;
        let mut message = build_message(device_infos, awaited, &mut self.point_lists, topics, None);
        let full_bytes = message.packet_bytes();
        let mut omitted = None;
        for part in [Omitted::Points, Omitted::Devices] {
            if message.packet_bytes() > max_bytes {
                omitted = Some(part);
                message = build_message(device_infos, awaited, &mut self.point_lists, topics, omitted);
            }
        }
        if omitted.is_some() && omitted != self.omitted {
            let part = if omitted == Some(Omitted::Points) { "points" } else { "devices" };
            tracing::warn!(
                "`bridge/info` is {full_bytes} bytes, which is over the broker's limit on the size of a packet, so it \
                 is published without its {part}; raise that limit to get it whole"
            );
        }
        self.omitted = omitted;
        let mut hasher = DefaultHasher::new();
        message.payload.hash(&mut hasher);
        let hash = hasher.finish();
        if self.published_hash == Some(hash) {
            return None;
        }
        self.published_hash = Some(hash);
        self.is_in_flight = true;
        Some(message)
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
        let topics = Topics::new("b", HomeAssistant::default());
        let mut info = Info::default();
        let points = (0..50).map(|number| Arc::new(Point::new(format!("p{number}"), "P", Kind::Sensor))).collect();
        let devices = [Arc::new(DeviceInfo { id: "d".into(), points, ..DeviceInfo::default() })];
        let publish = |info: &mut Info, limit| {
            let message = info.next_message(&devices, &BTreeSet::new(), &topics, limit)?;
            let json: Json = serde_json::from_slice(&message.payload).unwrap();
            Some((json["omitted"].clone(), json["devices"]["d"]["points"].as_object().map(|points| points.len())))
        };
        assert_eq!(publish(&mut info, 10_000), Some((Json::Null, Some(50))));
        assert_eq!(publish(&mut info, 10_000), None);
        info.mark_lost(Instant::now());
        assert_eq!(publish(&mut info, 10_000), Some((Json::Null, Some(50))));
        assert_eq!(publish(&mut info, 1000), Some((json!("points"), Some(0))));
        assert_eq!(publish(&mut info, 150), Some((json!("devices"), None)));
    }
}
