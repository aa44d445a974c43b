//! Turns the changes of one device into rows of the record.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::Journal;
use crate::model::convert::ExactJson;
use crate::model::{Category, HumanDuration, Kind, NamePattern, Origin, Point, is_pattern};
use crate::util::clock;

/// The topic level under which a device's rows are published.
pub const RECORD: &str = "record";
/// This is more than a device has points at any one time.
const MAX_ANSWERS: usize = 10_000;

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
}

/// The names and patterns of a record's `points`. The list may be long, so each name is matched against it only once.
struct Selection {
    names: HashSet<String>,
    patterns: Vec<NamePattern>,
    answers: HashMap<String, bool>,
}

impl Selection {
    fn new(entries: &[String]) -> Self {
        Self {
            names: entries.iter().filter(|entry| !is_pattern(entry)).cloned().collect(),
            patterns: entries.iter().filter_map(|entry| NamePattern::new(entry)).collect(),
            answers: HashMap::new(),
        }
    }

    fn contains(&mut self, name: &str) -> bool {
        if let Some(answer) = self.answers.get(name) {
            return *answer;
        }
        // Sensors come and go, each with a name of its own.
        if self.answers.len() == MAX_ANSWERS {
            self.answers.clear();
        }
        let answer = self.names.contains(name) || self.patterns.iter().any(|pattern| pattern.matches(name));
        self.answers.insert(name.to_owned(), answer);
        answer
    }
}

/// Collects a device's changes, and adds a row to the journal at the end of each frame.
pub struct RowBuilder {
    device: Arc<str>,
    pub options: RecordOptions,
    /// `None` if the options list no points.
    selection: Option<Selection>,
    /// The latest value of each point since the device came online.
    last: HashMap<String, ExactJson>,
    /// The values of the row that is being built.
    values: IndexMap<String, ExactJson>,
    /// The causes of the changes that are in no row yet.
    causes: HashMap<String, Arc<Origin>>,
    age: Duration,
    /// Whether the device is online according to the rows so far. A row is added when `is_online` differs from this.
    recorded_online: Option<bool>,
    is_online: Option<bool>,
}

impl RowBuilder {
    pub fn new(device: Arc<str>, options: RecordOptions) -> Self {
        Self {
            device,
            selection: options.points.is_some().then(|| Selection::new(options.patterns())),
            options,
            last: HashMap::new(),
            values: IndexMap::new(),
            causes: HashMap::new(),
            age: Duration::ZERO,
            recorded_online: None,
            is_online: None,
        }
    }

    /// Whether the point is recorded.
    fn includes(&mut self, point: &Point) -> bool {
        match &mut self.selection {
            _ if point.is_secret => false,
            Some(selection) => selection.contains(&point.name),
            None => point.category == Category::Primary && point.kind != Kind::Tag,
        }
    }

    /// Sets how long the current frame may have waited before it was read. Its rows are dated back by that much.
    pub fn set_frame_age(&mut self, age: Duration) {
        self.age = age;
    }

    /// Records a point's state, if it has changed.
    pub fn record_state(&mut self, point: &Point, value: ExactJson, journal: &mut Journal) {
        if self.includes(point) && self.last.get(&point.name) != Some(&value) {
            self.last.insert(point.name.clone(), value.clone());
            self.record_occurrence(point, value, journal);
        }
    }

    /// Gives the point's change its cause, in the next row that has the point. Call this after [`Self::record_state`].
    pub fn record_cause(&mut self, point: &str, origin: Arc<Origin>) {
        if self.last.contains_key(point) {
            self.causes.insert(point.to_owned(), origin);
        }
    }

    /// Adds the point's latest state to the row that is being built, although it has not changed.
    pub fn repeat_state(&mut self, point: &Point) {
        if let Some(value) = self.last.get(&point.name) {
            self.values.insert(point.name.clone(), value.clone());
        }
    }

    /// Records a value even if it is the same as before, as an event needs.
    pub fn record_occurrence(&mut self, point: &Point, value: ExactJson, journal: &mut Journal) {
        if !self.includes(point) {
            return;
        }
        // A row holds one value for each point, so an earlier value ends the row. The exception is a value that was
        // merely unknown while the device was offline, which is overwritten.
        let needs_own_row =
            |previous: &ExactJson| self.is_online == Some(true) || *previous != ExactJson::Plain(Json::Null);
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
            keys.push(format!(r#""values":{}"#, serde_json::to_string(&values).unwrap_or_default()));
        }
        let causes: IndexMap<_, _> = values.keys().filter_map(|point| self.causes.remove_entry(point)).collect();
        if !causes.is_empty() {
            keys.push(format!(r#""causes":{}"#, json!(causes)));
        }
        if !keys.is_empty() {
            journal.add(&self.device, SystemTime::now() - self.age, keys.join(","), clock::now());
        }
    }
}
