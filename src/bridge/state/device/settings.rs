//! The validated configuration of one device.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use crate::bridge::record::RecordOptions;
use crate::bridge::{JsonOptions, Rule};
use crate::line::{LineSettings, StationSettings};
use crate::model::entity::{EntitiesBlock, Entity};
use crate::model::{Catalog, Kind, OptionsByPoint, Point, Secret, find_row};

/// Everything that the configuration says about one device, with defaults filled in.
#[derive(Clone, Debug)]
pub struct DeviceSettings {
    /// What the line needs in order to run the device: its id, its driver's setup and its behaviours.
    pub station: StationSettings,
    pub line: LineSettings,
    /// The family's name, as `type` has it.
    pub family: &'static str,
    /// The family's name as it is shown to users.
    pub title: &'static str,
    pub manufacturer: Option<String>,
    pub name: String,
    pub area: Option<String>,
    /// Whether the device was added on the status page.
    pub is_from_page: bool,
    /// Whether the device accepts raw frames as commands.
    pub raw: bool,
    pub json: Option<JsonOptions>,
    pub record: Option<RecordOptions>,
    pub options: Arc<OptionsByPoint>,
    /// Every point that the device may have, including those that the bridge adds.
    pub catalog: Catalog,
    /// The rules that this device's points trigger. Their commands may be for other devices.
    pub rules: Vec<Rule>,
    /// The point of each entity. These are not in the catalog, since point options do not apply to them.
    pub entities: Vec<Arc<Point>>,
    /// The device's own `entities:` block, for printing.
    pub entity_keys: EntitiesBlock,
    /// The configuration keys that are needed to connect to the device, as JSON. With them the bridge can still reach
    /// a device that was removed from the configuration. They may include its password.
    pub connection: Secret,
}

impl DeviceSettings {
    pub fn entity(&self, name: &str) -> Option<&Arc<Entity>> {
        self.entities.iter().find(|point| point.name == name)?.kind.as_entity()
    }

    /// The names of the points that the entities are made of. A name may come more than once.
    pub fn members(&self) -> impl Iterator<Item = &str> {
        let entities = self.entities.iter().filter_map(|point| point.kind.as_entity());
        entities.flat_map(|entity| entity.members()).map(|(_, name)| name)
    }

    /// The hardware address of the output with this name, if the device has such an output. In a built-in family, an
    /// output's name is its address.
    pub fn output_address(&self, name: &str) -> Option<String> {
        find_row(&self.catalog, name).filter(|(_, point)| point.kind == Kind::Switch)?;
        Some(self.station.profile.output_address(name).unwrap_or_else(|| name.to_owned()))
    }

    /// Every interval at which something of this device is published again, because of a `repeat` or an `every`.
    pub fn repeat_intervals(&self) -> HashSet<Duration> {
        let all_options = self.options.entries().chain(self.options.defaults());
        let of_points = all_options.filter_map(|(_, options)| options.repeat);
        let of_snapshot = self.json.and_then(|json| json.every);
        let of_record = self.record.as_ref().and_then(|record| record.every);
        of_points.chain(of_snapshot).chain(of_record).map(|interval| interval.0).collect()
    }
}
