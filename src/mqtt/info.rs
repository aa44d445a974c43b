//! The payload of `bridge/info`.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::Serialize;

use crate::bridge::Description;
use crate::model::{Identity, Point, PointSummary};

#[derive(Serialize)]
struct Info<'a> {
    version: &'static str,
    devices: IndexMap<&'a str, Device<'a>>,
}

#[derive(Serialize)]
struct Device<'a> {
    #[serde(rename = "type")]
    family: &'static str,
    name: &'a str,
    #[serde(flatten)]
    identity: &'a Identity,
    #[serde(serialize_with = "by_name")]
    points: &'a [Arc<Point>],
}

fn by_name<S: serde::Serializer>(points: &[Arc<Point>], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(points.iter().map(|point| (&point.name, PointSummary::of(point))))
}

pub fn payload(descriptions: &[Arc<Description>]) -> Vec<u8> {
    let devices = descriptions.iter().map(|device| {
        (
            &*device.id,
            Device { family: device.family, name: &device.name, identity: &device.identity, points: &device.points },
        )
    });
    serde_json::to_vec(&Info { version: env!("CARGO_PKG_VERSION"), devices: devices.collect() }).unwrap_or_default()
}

/// The devices that an earlier run's payload lists.
pub fn device_ids(payload: &[u8]) -> Vec<String> {
    #[derive(serde::Deserialize)]
    struct Listed {
        devices: IndexMap<String, serde::de::IgnoredAny>,
    }
    serde_json::from_slice::<Listed>(payload).map(|info| info.devices.into_keys().collect()).unwrap_or_default()
}
