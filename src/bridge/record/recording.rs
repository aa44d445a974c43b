//! Turns the changes of one device into rows of the record.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json, json};

use super::Journal;
use crate::model::{Category, HumanDuration, Kind, Point, matches_pattern};
use crate::util::clock;

/// The topic level under which a device's rows are published.
pub const RECORD: &str = "record";

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RecordOptions {
    /// Names or patterns. By default, all but settings, diagnostics, tags and messages.
    #[schemars(with = "Option<Vec<String>>")]
    pub points: Option<Names>,
    /// Add a row of all values this often, while the device answers.
    pub every: Option<HumanDuration>,
}

/// One name or pattern, or a list of them.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged)]
pub enum Names {
    One(String),
    Several(Vec<String>),
}

impl RecordOptions {
    pub fn patterns(&self) -> &[String] {
        match &self.points {
            None => &[],
            Some(Names::One(name)) => std::slice::from_ref(name),
            Some(Names::Several(names)) => names,
        }
    }

    /// Whether the point is recorded.
    pub fn includes(&self, point: &Point) -> bool {
        if point.is_secret {
            return false;
        }
        if self.points.is_none() {
            return point.category == Category::Primary && point.kind != Kind::Tag;
        }
        self.patterns().iter().any(|pattern| *pattern == point.name || matches_pattern(pattern, &point.name))
    }
}

/// Collects a device's changes, and adds a row to the journal at the end of each frame.
pub struct RowBuilder {
    device: Arc<str>,
    pub options: RecordOptions,
    /// The latest value of each point since the device came online.
    last: HashMap<String, Json>,
    /// The values of the row that is being built.
    values: Map<String, Json>,
    age: Duration,
    /// Whether the device is online according to the rows so far. A row is added when `is_online` differs from this.
    recorded_online: Option<bool>,
    is_online: Option<bool>,
}

impl RowBuilder {
    pub fn new(device: Arc<str>, options: RecordOptions) -> Self {
        Self {
            device,
            options,
            last: HashMap::new(),
            values: Map::new(),
            age: Duration::ZERO,
            recorded_online: None,
            is_online: None,
        }
    }

    /// Sets how long the current frame may have waited before it was read. Its rows are dated back by that much.
    pub fn set_frame_age(&mut self, age: Duration) {
        self.age = age;
    }

    /// Records a point's state, if it has changed.
    pub fn record_state(&mut self, point: &Point, value: Json, journal: &mut Journal) {
        if self.options.includes(point) && self.last.get(&point.name) != Some(&value) {
            self.last.insert(point.name.clone(), value.clone());
            self.record_occurrence(point, value, journal);
        }
    }

    /// Adds the point's latest state to the row that is being built, although it has not changed.
    pub fn repeat_state(&mut self, point: &Point) {
        if let Some(value) = self.last.get(&point.name) {
            self.values.insert(point.name.clone(), value.clone());
        }
    }

    /// Records a value even if it is the same as before, as an event needs.
    pub fn record_occurrence(&mut self, point: &Point, value: Json, journal: &mut Journal) {
        if !self.options.includes(point) {
            return;
        }
        // A row holds one value for each point, so an earlier value ends the row. The exception is a value that was
        // merely unknown while the device was offline, which is overwritten.
        let needs_own_row = |previous: &Json| self.is_online == Some(true) || !previous.is_null();
        if self.values.get(&point.name).is_some_and(needs_own_row) {
            self.add_row(journal);
        }
        self.values.insert(point.name.clone(), value);
    }

    /// Records that the device has come online or gone offline.
    pub fn record_online(&mut self, is_online: bool, journal: &mut Journal) {
        if !is_online {
            self.add_row(journal);
            self.last.clear();
        }
        self.is_online = Some(is_online);
        self.add_row(journal);
    }

    /// Ends the row of the current frame. A device's first readings are kept for the row that reports it as online.
    pub fn end_frame(&mut self, journal: &mut Journal) {
        if self.is_online == Some(true) {
            self.add_row(journal);
        }
        self.age = Duration::ZERO;
    }

    fn add_row(&mut self, journal: &mut Journal) {
        let mut keys = Vec::new();
        if self.recorded_online != self.is_online {
            self.recorded_online = self.is_online;
            keys.push(format!(r#""online":{}"#, json!(self.is_online)));
        }
        let values = std::mem::take(&mut self.values);
        if !values.is_empty() {
            keys.push(format!(r#""values":{}"#, Json::Object(values)));
        }
        if !keys.is_empty() {
            journal.add(&self.device, SystemTime::now() - self.age, keys.join(","), clock::now());
        }
    }
}
