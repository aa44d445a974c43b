//! The record's store: the folder in which rows wait while the broker is unreachable.

mod block;
mod segments;
mod space;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, oneshot};

use super::durable::{create_folder, names_in, set_aside};
use super::reserved_file::ReservedFile;
use crate::bridge::Bridge;
use crate::bridge::record::{Backlog, Ledger, MAX_SENT_BYTES, Row, StoreResult, StoreTask};
use crate::config::DataPaths;
use crate::util::{LogThrottle, clock, run_blocking};
use segments::Segments;
use space::{Appended, Space};

const FORMAT: u64 = 1;
const LEDGER_FILE: &str = "ledger.json";
/// The disk space that is reserved for the ledger, so that it can be saved on a full disk. It holds the sent rows
/// as strings of JSON, which are longer than their payloads.
const LEDGER_RESERVED_BYTES: u64 = 2 * MAX_SENT_BYTES as u64;
const ROWS_PER_READ: usize = 4000;
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
const ADVICE: &str = "make room or the folder writable, or name another with `state_file`";

/// The content of the ledger's file. The names of the fields are its format.
#[derive(Deserialize, Serialize)]
struct LedgerFile {
    format: u64,
    /// The name of the owning bridge's state file. It keeps one bridge from taking another's rows for its own.
    owner: String,
    /// The bridge stopped cleanly, so the ledger has every sequence number that was assigned.
    is_complete: bool,
    ledger: Ledger,
}

/// Whether the store writes a file of this name, and needs it again after a restart.
pub fn is_own_file(name: &str) -> bool {
    name == LEDGER_FILE || segments::number_of(name).is_some()
}

/// The store's files, in the order in which to copy them while it is in use. The ledger comes last, so that it covers
/// the numbers of all rows that have been copied.
pub fn own_files(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = names_in(folder)?;
    names.retain(|name| is_own_file(name));
    names.sort_by_key(|name| name == LEDGER_FILE);
    Ok(names)
}

/// Makes a file from another bridge's store a file of the bridge with this data. Only the ledger names its owner.
pub fn adopt(name: &str, bytes: Vec<u8>, data: &DataPaths) -> Vec<u8> {
    match serde_json::from_slice(&bytes) {
        Ok(serde_json::Value::Object(mut ledger)) if name == LEDGER_FILE => {
            ledger.insert("owner".into(), data.record_owner.clone().into());
            serde_json::to_vec_pretty(&ledger).unwrap_or(bytes)
        }
        _ => bytes,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum LedgerStatus {
    /// This process has not tried to write the ledger, so it need not mark it as complete when it stops.
    Untouched,
    Saved,
    /// The last write failed.
    Outdated,
}

/// Does the disk I/O for the record's journal.
pub struct RecordStore {
    folder: PathBuf,
    owner: String,
    space: Space,
    /// The segments, or the reason why the folder must not be touched.
    segments: Result<Segments, String>,
    ledger_file: ReservedFile,
    ledger_status: LedgerStatus,
    warnings: LogThrottle,
}

impl RecordStore {
    /// Opens the store and reads its ledger. This changes nothing on the disk, except to set aside what cannot be used.
    pub fn open_folder(folder: PathBuf, owner: String, limit: u64) -> (Self, Ledger) {
        let mut store = Self {
            ledger_file: ReservedFile::new(folder.join(LEDGER_FILE), LEDGER_RESERVED_BYTES),
            folder,
            owner,
            space: Space::new(limit),
            segments: Err(String::new()),
            ledger_status: LedgerStatus::Untouched,
            warnings: LogThrottle::new(WARNING_INTERVAL, 4),
        };
        let ledger = store.read_ledger();
        store.segments = match &ledger {
            Ok(_) => Ok(Segments::open(store.folder.clone())),
            Err(reason) => Err(reason.clone()),
        };
        let hours = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / 3600;
        let is_new = !store.folder.is_dir() || store.folder.read_dir().is_ok_and(|mut files| files.next().is_none());
        let ledger = match ledger {
            Ok(Some(ledger)) => ledger,
            Ok(None) if is_new && !store.has_set_aside() => Ledger::default(),
            _ => Ledger::after_loss(hours),
        };
        (store, ledger)
    }

    /// Opens the store of a bridge that has this state file and shares its folder with no other bridge.
    #[cfg(test)]
    pub fn open(state_file: &Path, limit: u64) -> (Self, Ledger) {
        let owner = state_file.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Self::open_folder(state_file.with_file_name("record"), owner, limit)
    }

    /// Whether an earlier folder was set aside, in which case sequence numbers have been used before.
    fn has_set_aside(&self) -> bool {
        self.folder.with_added_extension("unread-1").exists()
    }

    /// Returns `None` if there is no usable ledger, and an error if the folder must not be touched.
    fn read_ledger(&self) -> Result<Option<Ledger>, String> {
        let path = self.folder.join(LEDGER_FILE);
        let json = match std::fs::read(&path) {
            Ok(bytes) => serde_json::from_slice::<serde_json::Value>(&bytes).unwrap_or_default(),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            Err(error) => return Err(format!("its ledger cannot be read: {error}")),
        };
        let is_newer_format = json["format"].as_u64().is_some_and(|format| format > FORMAT);
        let (unusable, reason) = match serde_json::from_value::<LedgerFile>(json) {
            _ if is_newer_format => (&self.folder, "is from a later release"),
            Err(_) => (&path, "is damaged"),
            Ok(LedgerFile { owner, .. }) if owner != self.owner => {
                return Err(format!("it belongs to the bridge whose state file is {owner}"));
            }
            Ok(LedgerFile { is_complete, mut ledger, .. }) => {
                if !is_complete {
                    ledger.handle_crash();
                }
                return Ok(Some(ledger));
            }
        };
        let moved = set_aside(unusable).map_err(|error| format!("it {reason}, and cannot be set aside: {error}"))?;
        tracing::warn!(
            "{} {reason}, and is now {}; the record's sequence numbers will jump",
            unusable.display(),
            moved.display()
        );
        Ok(None)
    }

    fn warn(&mut self, kind: &str, message: impl std::fmt::Display) {
        if self.warnings.allows(kind, clock::now()) {
            tracing::warn!("the record in {}: {message}", self.folder.display());
        }
    }

    fn write_ledger(&mut self, ledger: &Ledger, is_complete: bool) -> io::Result<()> {
        if let Err(reason) = &self.segments {
            return Err(io::Error::other(reason.clone()));
        }
        create_folder(&self.folder)?;
        let contents = LedgerFile { format: FORMAT, owner: self.owner.clone(), is_complete, ledger: ledger.clone() };
        self.ledger_file.replace(&serde_json::to_vec_pretty(&contents)?)
    }

    fn save_ledger(&mut self, ledger: &Ledger, is_complete: bool) {
        self.ledger_status = LedgerStatus::Saved;
        if let Err(error) = self.write_ledger(ledger, is_complete) {
            self.ledger_status = LedgerStatus::Outdated;
            let consequence = "Only the last rows wait, in memory, and `seq` may go back at a restart";
            self.warn("ledger", format_args!("cannot write: {error}. {consequence}; {ADVICE}"));
        }
    }

    /// Stores as many of the rows as possible, and returns how many.
    fn append(&mut self, rows: &[Row], is_final: bool) -> usize {
        // A later process would reuse the numbers of rows that the ledger does not cover, and take its own rows for
        // repeats of those.
        let (LedgerStatus::Saved, Ok(segments)) = (self.ledger_status, &mut self.segments) else { return 0 };
        let Appended { rows, error, drop_cause } = self.space.append(segments, rows, is_final);
        if let Some(cause) = drop_cause {
            self.warn(
                cause,
                format_args!("{cause}, so the oldest rows are dropped; the next row that is sent says how many"),
            );
        }
        match error {
            Some(error) if is_final => {
                self.warn("stop", format_args!("cannot write: {error}. The newest rows are lost; {ADVICE}"));
            }
            Some(error) => self.warn("rows", format_args!("cannot write: {error}. New rows wait in memory; {ADVICE}")),
            None => {}
        }
        rows
    }

    pub fn backlog(&self) -> Backlog {
        let Ok(segments) = &self.segments else { return Backlog::default() };
        Backlog {
            rows: segments.unread_rows(),
            since: segments.oldest_unread(),
            stored_bytes: segments.bytes(),
            dropped: segments.dropped_rows(),
        }
    }

    /// Does the I/O of one task. This blocks.
    pub fn run_task(&mut self, task: &StoreTask, is_final: bool) -> StoreResult {
        let is_delivered = |segments: &Segments| segments.is_first_delivered(task.first_needed_segment);
        let must_retry = self.ledger_status == LedgerStatus::Outdated && !task.append.is_empty();
        // The ledger is saved before delivered rows are deleted, so that they do not look like a gap after a crash.
        if task.must_save_ledger || must_retry || self.segments.as_ref().is_ok_and(is_delivered) {
            self.save_ledger(&task.ledger, false);
        }
        if let Ok(segments) = &mut self.segments {
            while is_delivered(segments) {
                segments.drop_first();
            }
        }
        let appended = self.append(&task.append, is_final);
        if is_final && self.ledger_status != LedgerStatus::Untouched {
            self.save_ledger(&task.ledger, true);
        }

        let loaded = match &mut self.segments {
            Ok(segments) if task.should_load => segments.read(ROWS_PER_READ),
            _ => Vec::new(),
        };
        let first_segment = self.segments.as_ref().map_or(0, Segments::first_number);
        StoreResult { appended, loaded, first_segment, unread: self.backlog() }
    }

    /// Gives the bridge's journal what an earlier process left. Pass the returned `Notify` to [`Self::serve`].
    pub fn attach(&self, ledger: Ledger, bridge: &Bridge) -> Arc<Notify> {
        bridge.with_journal(|journal| journal.attach_store(ledger, self.backlog()))
    }

    /// Runs each of the journal's tasks on a blocking thread. When `stop` completes, stores the remaining rows and
    /// returns.
    pub async fn serve(mut self, bridge: Arc<Bridge>, wake_up: Arc<Notify>, mut stop: oneshot::Receiver<()>) {
        loop {
            let is_final = stop.try_recv() != Err(oneshot::error::TryRecvError::Empty);
            let Some(task) = bridge.with_journal(|journal| journal.next_store_task(is_final, clock::now())) else {
                tokio::select! {
                    () = wake_up.notified() => {}
                    () = clock::sleep_until(bridge.with_journal(|journal| journal.next_store_time())) => {}
                    _ = &mut stop => {}
                }
                continue;
            };
            let (result, task, store) = run_blocking(move || (self.run_task(&task, is_final), task, self)).await;
            if is_final {
                return;
            }
            self = store;
            bridge.with_journal(|journal| journal.handle_store_result(&task, result, clock::now()));
        }
    }
}
