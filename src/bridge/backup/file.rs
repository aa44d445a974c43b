//! The file that holds a backup of a device's settings.

use std::collections::HashMap;
use std::time::SystemTime;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use smol_str::SmolStr;

use crate::bridge::{DeviceSettings, timestamp};
use crate::model::{Catalog, Identity, Point, PointOptions, Value, convert, find_row, parse_flag};

/// The version of the file's format.
pub const FORMAT: u32 = 1;

/// A backup of one device's settings. The names of the fields are the file's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SavedSettings {
    pub format: u32,
    #[serde(rename = "type")]
    pub family: String,
    #[serde(default)]
    pub identity: Identity,
    /// When the backup was made.
    #[serde(default)]
    pub saved: String,
    /// The values by point name. They are in the device's own units, so no `scale` applies to them.
    #[serde(default)]
    pub settings: IndexMap<String, Json>,
    /// The entries of `settings` that cannot be read from the device, and hold what the bridge last wrote.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub assumed: Vec<String>,
    /// The settings that the device failed to report.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unread: Vec<String>,
    /// The settings that cannot be read from the device, and that the bridge has not written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub write_only: Vec<String>,
    /// The settings that the user must copy at the device itself.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub by_hand: Vec<String>,
}

fn to_saved_json(value: &Value, point: &Point) -> Json {
    match value {
        Value::Bool(_) => value.to_string().into(),
        _ => convert::to_json(value, &point.kind, &PointOptions::default()),
    }
}

fn from_saved_json(json: &Json, point: &Point) -> Option<Value> {
    let text = json.as_str().map_or_else(|| json.to_string(), str::to_owned);
    if point.kind.is_binary() {
        parse_flag(&text).map(Value::Bool)
    } else if point.kind.range().is_some() {
        Value::parse_number(&text)
    } else {
        Some(Value::Text(text))
    }
}

/// The setting with this name, if it is one that is backed up.
fn backed_up(catalog: &Catalog, name: &str) -> Option<Point> {
    find_row(catalog, name).map(|(_, point)| point).filter(Point::is_backed_up)
}

/// The result of reading all settings.
pub struct ReadResult {
    pub file: SavedSettings,
    /// Those of the file's `unread` settings that the device has not refused. They keep their last stored values.
    pub unanswered: Vec<String>,
}

/// What is known of a device's settings at one moment.
pub struct Observed {
    pub identity: Identity,
    /// A read of all settings, if one has ended since the last copy.
    pub read: Option<Box<ReadResult>>,
    /// The latest readings, which may be newer than that.
    pub values: Vec<(SmolStr, Value)>,
}

impl SavedSettings {
    /// A backup of this device that has no settings yet.
    pub(super) fn new(device: &DeviceSettings, identity: Identity) -> Self {
        let by_hand = device.station.profile.traits().copied_by_hand.iter().map(|item| (*item).to_owned()).collect();
        let saved = timestamp(SystemTime::now());
        Self { format: FORMAT, family: device.family.into(), identity, saved, by_hand, ..Self::default() }
    }

    /// Each setting that this catalog has, with its value.
    pub(super) fn values(&self, catalog: &Catalog) -> impl Iterator<Item = (Point, Value)> {
        self.settings.iter().filter_map(|(name, json)| {
            let point = backed_up(catalog, name)?;
            let value = from_saved_json(json, &point)?;
            Some((point, value))
        })
    }

    /// Those of the points that the user has named whose kind these settings decide.
    pub fn named_points(&self, device: &DeviceSettings) -> Vec<Point> {
        let decided = |(setting, value): (Point, Value)| device.station.profile.point_decided_by(&setting.name, &value);
        self.values(&device.catalog).filter_map(decided).filter(|point| device.options.is_named(&point.name)).collect()
    }

    /// The same backup with numbers as numbers. A file that has been read has only texts.
    pub fn with_typed_values(self, catalog: &Catalog) -> Self {
        let typed = self.values(catalog).map(|(point, value)| (point.name.clone(), to_saved_json(&value, &point)));
        Self { settings: typed.collect(), ..self }
    }

    pub(super) fn insert(&mut self, point: &Point, value: &Value) {
        let name = &point.name;
        self.unread.retain(|listed| listed != name);
        self.write_only.retain(|listed| listed != name);
        let is_new = self.settings.insert(name.clone(), to_saved_json(value, point)).is_none();
        if is_new && point.assumed {
            self.assumed.push(name.clone());
        }
    }

    pub(super) fn insert_unknown(&mut self, point: &Point) {
        if point.assumed { &mut self.write_only } else { &mut self.unread }.push(point.name.clone());
    }

    /// Whether the two are of one unit, and have the same values.
    pub fn is_same_set(&self, other: &Self, catalog: &Catalog) -> bool {
        let values =
            |file: &Self| file.values(catalog).map(|(point, value)| (point.name, value)).collect::<HashMap<_, _>>();
        self.family == other.family && self.identity == other.identity && values(self) == values(other)
    }

    /// The copy that follows from what has been observed since `latest`. There is none for a device that has neither
    /// settings nor anything to tell it from another unit.
    pub fn next_copy(device: &DeviceSettings, latest: Option<&Self>, observed: Observed) -> Option<Self> {
        let Observed { mut identity, read, values } = observed;
        let catalog = &device.catalog;
        let latest = latest.filter(|latest| !latest.identity.is_other_unit_than(&identity));
        if identity == Identity::default() {
            identity = latest.map(|latest| latest.identity.clone()).unwrap_or_default();
        }
        let mut copy = Self::new(device, identity);
        let earlier_values = latest.iter().flat_map(|latest| latest.values(catalog));
        match (read, latest) {
            (Some(read), _) => {
                let ReadResult { file, unanswered } = *read;
                copy = Self { identity: copy.identity, ..file };
                for (point, value) in earlier_values {
                    if unanswered.contains(&point.name) || copy.write_only.contains(&point.name) {
                        copy.insert(&point, &value);
                    }
                }
            }
            (None, Some(latest)) => {
                copy.unread.clone_from(&latest.unread);
                copy.write_only.clone_from(&latest.write_only);
                earlier_values.for_each(|(point, value)| copy.insert(&point, &value));
            }
            (None, None) => backed_up_points(catalog).for_each(|point| copy.insert_unknown(&point)),
        }
        for (name, value) in values {
            if let Some(point) = backed_up(catalog, &name) {
                copy.insert(&point, &value);
            }
        }
        let Identity { serial, firmware, .. } = &copy.identity;
        (!copy.settings.is_empty() || serial.is_some() || firmware.is_some()).then_some(copy)
    }
}

/// The settings to back up, in the order of the family's table.
pub(super) fn backed_up_points(catalog: &Catalog) -> impl Iterator<Item = Point> {
    let rows = catalog.iter().filter(|row| row.point.is_backed_up());
    rows.flat_map(|row| row.slots.all().into_iter().map(|slot| row.point(&slot)))
}
