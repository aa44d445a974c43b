//! What the configuration says of one device.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use crate::bridge::record::RecordOptions;
use crate::bridge::{JsonOptions, Rule};
use crate::line::{LineSettings, StationSettings};
use crate::model::{Kind, OptionsByPoint, Row, Secret, find_row};

#[derive(Clone, Debug)]
pub struct DeviceSettings {
    pub station: StationSettings,
    pub line: LineSettings,
    pub family: &'static str,
    pub title: &'static str,
    pub manufacturer: Option<String>,
    pub name: String,
    pub area: Option<String>,
    pub raw: bool,
    pub json: Option<JsonOptions>,
    pub record: Option<RecordOptions>,
    pub options: Arc<OptionsByPoint>,
    pub catalog: Arc<[Row]>,
    pub rules: Vec<Rule>,
    /// The keys that reach it, as JSON, for the time after it has left the configuration. They may hold its password.
    pub connection: Secret,
}

impl DeviceSettings {
    /// Where the device has this output, if it has it. The names of a built-in family are its addresses.
    pub fn output_address(&self, name: &str) -> Option<String> {
        find_row(&self.catalog, name).filter(|(_, point)| point.kind == Kind::Switch)?;
        Some(self.station.profile.output_address(name).unwrap_or_else(|| name.to_owned()))
    }

    pub fn repeat_intervals(&self) -> HashSet<Duration> {
        self.options
            .entries()
            .chain(self.options.defaults())
            .filter_map(|(_, options)| options.repeat)
            .chain(self.json.and_then(|json| json.every))
            .chain(self.record.as_ref().and_then(|record| record.every))
            .map(|every| every.0)
            .collect()
    }
}
