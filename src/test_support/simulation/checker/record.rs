//! Holds the record's rows, as a subscriber gets them, against the states that the bridge has published.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use serde_json::Value as Json;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::bridge::Bridge;
use crate::daemon::record_store::RecordStore;
use crate::util::clock;

/// The real store, working on this thread, since the clock would jump while another one worked.
pub struct Store(oneshot::Sender<()>, JoinHandle<()>);

impl Store {
    pub fn open(folder: &Path, bridge: Arc<Bridge>) -> Self {
        let (mut store, ledger) = RecordStore::open(&folder.join("state.json"), 64 << 20);
        let woken = store.attach(ledger, &bridge);
        let (stop, mut stopped) = oneshot::channel();
        let serving = async move {
            let mut is_last = false;
            loop {
                while let Some(chore) = bridge.with_journal(|journal| journal.take_chore(is_last, clock::now())) {
                    let done = store.perform(&chore, is_last);
                    if is_last {
                        return;
                    }
                    bridge.with_journal(|journal| journal.finish(&chore, done, clock::now()));
                }
                tokio::select! {
                    biased;
                    _ = &mut stopped => is_last = true,
                    () = woken.notified() => {}
                    () = clock::sleep_until(bridge.with_journal(|journal| journal.chore_due())) => {}
                }
            }
        };
        Self(stop, tokio::spawn(serving))
    }

    pub async fn close(self) {
        drop(self.0);
        self.1.await.unwrap();
    }
}

#[derive(Default)]
struct Series {
    published: Vec<String>,
    recorded: VecDeque<String>,
}

#[derive(Default)]
pub struct RecordChecker {
    rows: BTreeMap<String, Vec<Json>>,
    series: BTreeMap<String, Series>,
}

impl RecordChecker {
    pub fn record_published(&mut self, path: &str, state: &str) {
        let published = &mut self.series.entry(path.into()).or_default().published;
        published.extend((published.last().is_none_or(|last| last != state)).then(|| state.to_owned()));
    }

    /// The row's new values, by path and as their own topics have them.
    pub fn take_row(&mut self, device: &str, row: Json) -> Result<Vec<(String, String)>, String> {
        let rows = self.rows.entry(device.into()).or_default();
        let seq = row["seq"].as_u64().unwrap() as usize;
        if let Some(first) = rows.get(seq - 1) {
            return if *first == row { Ok(Vec::new()) } else { Err(format!("{row} has come before as {first}")) };
        }
        if seq != rows.len() + 1 || row.get("lost").is_some() {
            return Err(format!("{row} follows row {}, though nothing had to be dropped", rows.len()));
        }
        let text = |value: &Json| match value {
            Json::Bool(on) => if *on { "ON" } else { "OFF" }.into(),
            Json::Null => "None".into(),
            other => other.to_string(),
        };
        let values = row["values"].as_object().into_iter().flatten();
        let values: Vec<_> = values.map(|(point, value)| (format!("{device}/{point}"), text(value))).collect();
        for (path, state) in &values {
            self.series.entry(path.clone()).or_default().recorded.push_back(state.clone());
        }
        rows.push(row);
        Ok(values)
    }

    /// A state that waits for the broker gives way to the next, so the record may have more, but never less.
    pub fn check_calm(&mut self, path: &str) -> Result<(), String> {
        let Some(Series { published, recorded }) = self.series.get_mut(path) else {
            return Err(format!("{path} has no row"));
        };
        let mut rest = recorded.iter();
        if !published.iter().all(|state| rest.any(|row| row == state)) || published.last() != recorded.back() {
            return Err(format!("{path} was published as {published:?}, and recorded as {recorded:?}"));
        }
        published.drain(..published.len() - 1);
        recorded.drain(..recorded.len() - 1);
        Ok(())
    }
}
