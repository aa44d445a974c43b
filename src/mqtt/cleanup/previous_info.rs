//! Parses the previous run's `bridge/info`, from which the topics that it left retained can be worked out.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use crate::model::{Appearance, is_valid_name};
use crate::mqtt::{HomeAssistant, check_topic};

/// The parts of a `bridge/info` that the cleanup needs.
#[derive(Default, Deserialize)]
pub struct PreviousInfo {
    discovery_prefix: Option<String>,
    /// What was left out to fit the broker's limit on the size of a packet.
    omitted: Option<String>,
    pub devices: BTreeMap<String, PreviousDevice>,
    /// The devices of the status page's file. Releases up to 0.3.0 did not say which those are.
    pub page_devices: Option<BTreeSet<String>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct PreviousDevice {
    /// The device published a JSON snapshot of its states.
    pub json: bool,
    pub points: BTreeMap<String, PreviousPoint>,
}

/// Which retained topics a point had.
#[derive(Clone, Copy, Deserialize)]
#[serde(from = "Summary")]
pub struct PreviousPoint {
    /// The platforms of Home Assistant on which the point was announced.
    pub platforms: &'static [&'static str],
    pub has_state: bool,
}

/// A point as `bridge/info` lists it.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Summary {
    #[serde(rename = "type")]
    kind: String,
    #[serde(rename = "as")]
    appearance: Option<String>,
    writable: bool,
    options: Vec<String>,
}

impl From<Summary> for PreviousPoint {
    fn from(Summary { kind, appearance, writable, options }: Summary) -> Self {
        // A point of one of these kinds, or a switch with an `as`, is announced on the platform of the same name.
        const SAME_NAME: &[&str] =
            &["sensor", "binary_sensor", "number", "select", "text", "event", "climate", "water_heater"];
        let same_name = |shown: &str| {
            let mut names = SAME_NAME.iter().chain(Appearance::NAMES);
            names.find(|name| **name == shown).map_or(&[][..], std::slice::from_ref)
        };
        let platforms: &[&str] = match (appearance.as_deref().unwrap_or(&kind), writable) {
            ("button" | "message", false) => &[],
            ("gate", false) => &["binary_sensor"],
            ("gate" | "shutter", _) => &["cover"],
            ("counter", _) => &["sensor"],
            ("dimmer", _) => &["light"],
            ("message", _) => &["notify"],
            ("event", _) if options == ["scanned"] => &["event", "tag"],
            (shown, _) => same_name(shown),
        };
        let has_state = appearance.is_some() || !matches!(&*kind, "button" | "message" | "event");
        Self { platforms, has_state }
    }
}

impl PreviousInfo {
    /// Parses a payload. One that cannot be read counts as a list whose devices were omitted.
    pub fn parse(payload: &[u8]) -> Self {
        let unreadable = |_| Self { omitted: Some("devices".into()), ..Self::default() };
        let mut previous: Self = serde_json::from_slice(payload).unwrap_or_else(unreadable);
        previous.devices.retain(|id, _| is_valid_name(id));
        previous.page_devices.iter_mut().for_each(|ids| ids.retain(|id| is_valid_name(id)));
        for device in previous.devices.values_mut() {
            device.points.retain(|name, _| is_valid_name(name));
        }
        previous
    }

    /// Returns the discovery prefix. Release 0.1.0 did not record one, so the default is assumed if it is missing.
    pub fn prefix(&self) -> &str {
        let recorded = self.discovery_prefix.as_deref().filter(|prefix| check_topic(prefix).is_ok());
        recorded.unwrap_or(HomeAssistant::DEFAULT_PREFIX)
    }

    /// Whether the list was shortened to fit the broker, a device had not yet reported its points, or the page's file
    /// was missing.
    pub fn is_incomplete(&self) -> bool {
        let lacks_page_device = self.page_devices.iter().flatten().any(|id| !self.devices.contains_key(id));
        self.omitted.is_some() || lacks_page_device || self.devices.values().any(|device| device.points.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Kind, Point, PointSummary, Range};
    use crate::mqtt::publish::platforms;

    #[test]
    fn a_points_summary_gives_all_of_its_topics() {
        let range = Range::whole(0, 1);
        let kinds = [
            Kind::Sensor,
            Kind::BinarySensor,
            Kind::TextSensor,
            Kind::enum_sensor(&["a"]),
            Kind::Counter(range),
            Kind::Dimmer,
            Kind::Number(range),
            Kind::select(&["a"]),
            Kind::Text(1),
            Kind::Button,
            Kind::Message(1),
            Kind::Gate,
            Kind::Shutter,
            Kind::event(&["a"]),
            Kind::Tag,
        ];
        let locked = [Kind::Button, Kind::Message(1), Kind::Gate];
        let appearances = Appearance::ALL.iter().copied().filter(|appearance| !appearance.is_cover());
        let points = (kinds.into_iter().map(|kind| Point::new("p", "", kind)))
            .chain(locked.map(|kind| Point { read_only: true, ..Point::new("p", "", kind) }))
            .chain(appearances.map(|appearance| Point { appearance, ..Point::new("p", "", Kind::Switch) }));
        for point in points {
            let read: PreviousPoint = serde_json::from_value(serde_json::json!(PointSummary::new(&point))).unwrap();
            assert_eq!((read.platforms, read.has_state), (platforms(&point), point.kind.has_state()), "{point:?}");
        }
    }
}
