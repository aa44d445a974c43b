//! Makes the rows of one device.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json, json};

use super::Journal;
use crate::model::{Category, Kind, Point, Span, matches_pattern};
use crate::util::clock;

pub const RECORD: &str = "record";

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RecordOptions {
    /// Names or patterns. By default, all but settings, diagnostics, tags and messages.
    #[schemars(with = "Option<Vec<String>>")]
    pub points: Option<Names>,
    /// Add a row of all values this often, while the device answers.
    pub every: Option<Span>,
}

/// One, or a list.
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

    pub fn follows(&self, point: &Point) -> bool {
        if point.is_secret {
            return false;
        }
        if self.points.is_none() {
            return point.category == Category::Primary && point.kind != Kind::Tag;
        }
        self.patterns().iter().any(|pattern| *pattern == point.name || matches_pattern(pattern, &point.name))
    }
}

pub struct Recording {
    device: Arc<str>,
    pub options: RecordOptions,
    /// The values since the device came online.
    last: HashMap<String, Json>,
    /// Of the row that is being made.
    values: Map<String, Json>,
    age: Duration,
    /// What the rows have said of the device, and what the next is to say.
    recorded_online: Option<bool>,
    is_online: Option<bool>,
}

impl Recording {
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

    /// How long the frame in hand may have waited to be read.
    pub fn note_age(&mut self, age: Duration) {
        self.age = age;
    }

    pub fn note_state(&mut self, point: &Point, value: Json, journal: &mut Journal) {
        if self.options.follows(point) && self.last.get(&point.name) != Some(&value) {
            self.last.insert(point.name.clone(), value.clone());
            self.note_occurrence(point, value, journal);
        }
    }

    /// Puts the point's last state into the row that is being made.
    pub fn note_again(&mut self, point: &Point) {
        if let Some(value) = self.last.get(&point.name) {
            self.values.insert(point.name.clone(), value.clone());
        }
    }

    /// It goes into a row even if it is as before.
    pub fn note_occurrence(&mut self, point: &Point, value: Json, journal: &mut Journal) {
        if !self.options.follows(point) {
            return;
        }
        // That a value was unknown while its device was away is no news.
        let needs_own_row = |previous: &Json| self.is_online == Some(true) || !previous.is_null();
        if self.values.get(&point.name).is_some_and(needs_own_row) {
            self.add_row(journal);
        }
        self.values.insert(point.name.clone(), value);
    }

    pub fn note_online(&mut self, is_online: bool, journal: &mut Journal) {
        if !is_online {
            self.add_row(journal);
            self.last.clear();
        }
        self.is_online = Some(is_online);
        self.add_row(journal);
    }

    /// The first readings of a device wait for the row that says that it is online.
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
