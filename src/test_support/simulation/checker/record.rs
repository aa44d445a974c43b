//! Checks the record's rows, as a subscriber receives them, against the states that the bridge has published.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::{CheckResult, ensure};

/// The states of one point since the last quiet phase.
#[derive(Default)]
struct Series {
    published: Vec<String>,
    recorded: Vec<String>,
}

#[derive(Default)]
pub struct RecordChecker {
    /// All rows so far, by device.
    rows: BTreeMap<String, Vec<Json>>,
    /// The series of each point, by `device/point`.
    series: BTreeMap<String, Series>,
}

/// Formats a row's value as the point's own topic has it.
fn state_text(value: &Json) -> String {
    match value {
        Json::Bool(true) => "ON".into(),
        Json::Bool(false) => "OFF".into(),
        Json::Null => "None".into(),
        other => other.to_string(),
    }
}

impl RecordChecker {
    pub fn record_published(&mut self, path: &str, state: &str) {
        let published = &mut self.series.entry(path.into()).or_default().published;
        if published.last().is_none_or(|last| last != state) {
            published.push(state.to_owned());
        }
    }

    /// Checks a row's place in the sequence. Returns each value's path and state, or nothing for a row that is a
    /// repeat.
    pub fn handle_row(&mut self, device: &str, row: Json) -> Result<Vec<(String, String)>, String> {
        let rows = self.rows.entry(device.into()).or_default();
        let seq = row["seq"].as_u64().unwrap() as usize;
        if let Some(original) = rows.get(seq - 1) {
            ensure(*original == row, || format!("{row} has come before as {original}"))?;
            return Ok(Vec::new());
        }
        let has_gap = seq != rows.len() + 1 || row.get("lost").is_some();
        ensure(!has_gap, || format!("{row} follows row {}, though nothing had to be dropped", rows.len()))?;
        let mut states = Vec::new();
        for (point, value) in row["values"].as_object().into_iter().flatten() {
            let path = format!("{device}/{point}");
            let state = state_text(value);
            self.series.entry(path.clone()).or_default().recorded.push(state.clone());
            states.push((path, state));
        }
        rows.push(row);
        Ok(states)
    }

    /// Checks that the record has each published state of a point, in order, and then forgets all but the last.
    ///
    /// A state that waits for the broker is replaced by the next, so the record may have more states, but never fewer.
    pub fn check_complete(&mut self, path: &str) -> CheckResult {
        let Some(Series { published, recorded }) = self.series.get_mut(path) else {
            return Err(format!("{path} has no row"));
        };
        let mut remaining = recorded.iter();
        let is_subsequence = published.iter().all(|state| remaining.any(|other| other == state));
        let is_complete = is_subsequence && published.last() == recorded.last();
        ensure(is_complete, || format!("{path} was published as {published:?}, and recorded as {recorded:?}"))?;
        published.drain(..published.len() - 1);
        recorded.drain(..recorded.len() - 1);
        Ok(())
    }
}
