//! The state file, which keeps the saved state of each device across restarts.

pub mod clocks;
pub mod format;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::durable::{create_empty, set_aside};
use super::reserved_file::ReservedFile;
use crate::bridge::site::store::{Restored, StoredDevice};
use crate::bridge::{Bridge, DeviceSettings};
use crate::config::read_connection;
use crate::model::Trust;
use crate::util::{clock, run_blocking};
use clocks::Clocks;

const MAX_FILE_BYTES: u64 = 16 << 20;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The disk space that is reserved, which is enough for a few dozen timers. Each guard adds to it.
const MIN_RESERVED_BYTES: u64 = 32 << 10;
const RESERVED_BYTES_PER_GUARD: u64 = 2 << 10;

#[derive(Clone, Copy, PartialEq)]
enum FileStatus {
    UpToDate,
    /// The file has missed a change, because the last write failed, in this process or in an earlier one.
    Outdated,
    /// The path holds something that could be neither read nor set aside, and that must not be overwritten.
    Blocked,
}

/// Reads the state file at the start, and then keeps it up to date.
pub struct StateFile {
    path: PathBuf,
    file: ReservedFile,
    /// What the file is known to hold.
    stored: Vec<StoredDevice>,
    status: FileStatus,
    has_warned: bool,
}

/// The path of a marker which says that the state file has missed a change. The marker is empty, so that it can be
/// created even on a full disk.
pub fn outdated_marker(state_file: &Path) -> PathBuf {
    state_file.with_added_extension("outdated")
}

/// Counts the guarded outputs, gates and alarms, which can get saved state even if no command has a `for`.
fn count_guards(devices: &[DeviceSettings]) -> u64 {
    let behaviours = devices.iter().map(|device| &device.station.behaviours);
    behaviours
        .map(|behaviours| (behaviours.outputs.len() + behaviours.gates.len() + behaviours.alarms.len()) as u64)
        .sum()
}

impl StateFile {
    /// Reads the file, and reserves its disk space if `devices` will need that. This blocks, so it is only for the
    /// start.
    pub fn open(path: PathBuf, devices: &[DeviceSettings]) -> Self {
        let guards = count_guards(devices);
        let capacity = (MIN_RESERVED_BYTES + guards * RESERVED_BYTES_PER_GUARD).min(MAX_FILE_BYTES / 2);
        let file = ReservedFile::new(path.clone(), capacity);
        let mut state_file = Self { path, file, stored: Vec::new(), status: FileStatus::UpToDate, has_warned: false };
        if outdated_marker(&state_file.path).exists() {
            state_file.status = FileStatus::Outdated;
        }
        match read(&state_file.path) {
            Ok(stored) => state_file.stored = stored,
            Err(reason) => state_file.handle_unreadable_file(&reason),
        }
        // The record may fill the disk, so the space is reserved before it can.
        let needs_space = guards > 0 || devices.iter().any(|device| device.record.is_some());
        // Writing the file back also tests it: a file that cannot be written now may have missed changes earlier too.
        if state_file.status != FileStatus::Blocked && (needs_space || !state_file.stored.is_empty()) {
            let text = format::encode(&state_file.stored, Clocks::read(), clock::now());
            if let Err(error) = state_file.file.replace(&text) {
                state_file.handle_failure(&error);
            }
        }
        state_file
    }

    fn handle_unreadable_file(&mut self, reason: &str) {
        let moved = if self.path.is_file() { set_aside(&self.path).ok() } else { None };
        self.status = if moved.is_some() { FileStatus::Outdated } else { FileStatus::Blocked };
        let outcome = match moved {
            Some(new_path) => format!("It is now {}", new_path.display()),
            None => "It is left as it is".into(),
        };
        tracing::warn!(
            "cannot use the state file {}: {reason}. {outcome}. Its timers and positions are lost, so check the outputs",
            self.path.display()
        );
    }

    /// Returns the file's devices as the old site. Relative paths in their settings start at the folder of
    /// `configuration`.
    pub fn restored(&self, configuration: &Path) -> Restored {
        let device = |StoredDevice { record, connection }: &StoredDevice| {
            let settings = match connection.as_ref().map(|keys| read_connection(record, keys, configuration)) {
                Some(Ok(settings)) => Some(settings),
                Some(Err(reason)) => {
                    tracing::debug!("{reason}");
                    None
                }
                None => None,
            };
            (record.clone(), settings)
        };
        let trust = if self.status == FileStatus::UpToDate { Trust::Full } else { Trust::MaybeOutdated };
        Restored { devices: self.stored.iter().map(device).collect(), trust }
    }

    /// Marks the file as outdated after a failed write, and warns once. Returns the error message.
    fn handle_failure(&mut self, error: &io::Error) -> String {
        let advice = "make room or the folder writable, or name another with `state_file`";
        let reason = format!("cannot write {}: {error}; {advice}", self.path.display());
        if !self.has_warned {
            self.has_warned = true;
            tracing::warn!("{reason}");
        }
        if self.status == FileStatus::UpToDate {
            self.status = FileStatus::Outdated;
        }
        _ = create_empty(&outdated_marker(&self.path));
        reason
    }

    /// Writes the devices, unless the file has them already. This blocks.
    fn store(&mut self, devices: Vec<StoredDevice>) -> Result<(), String> {
        if self.status == FileStatus::Blocked && self.path.symlink_metadata().is_ok() {
            let error = io::Error::other("something that could not be read is in its place");
            return if devices.is_empty() { Ok(()) } else { Err(self.handle_failure(&error)) };
        }
        if devices != self.stored {
            let text = format::encode(&devices, Clocks::read(), clock::now());
            self.file.replace(&text).map_err(|error| self.handle_failure(&error))?;
            self.stored = devices;
            self.has_warned = false;
        }
        if self.status != FileStatus::UpToDate {
            self.status = FileStatus::UpToDate;
            _ = std::fs::remove_file(outdated_marker(&self.path));
        }
        Ok(())
    }

    /// Writes each change, on a blocking thread. When `stop` completes, writes a last time and returns.
    pub async fn serve(mut self, bridge: Arc<Bridge>, mut stop: oneshot::Receiver<()>) {
        let mut is_stopping = false;
        while !is_stopping {
            tokio::select! {
                () = bridge.saved_state_changed() => {}
                () = tokio::time::sleep(RETRY_INTERVAL), if self.status == FileStatus::Outdated => {}
                _ = &mut stop => is_stopping = true,
            }
            let (devices, receipts) = bridge.snapshot_saved_state();
            if self.status == FileStatus::UpToDate && devices == self.stored {
                receipts.answer(&Ok(()));
                continue;
            }
            let (result, state_file) = run_blocking(move || (self.store(devices), self)).await;
            self = state_file;
            receipts.answer(&result);
        }
    }
}

fn read(path: &Path) -> Result<Vec<StoredDevice>, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|opened| opened.take(MAX_FILE_BYTES).read_to_end(&mut bytes)) {
        Ok(_) => format::decode(&bytes, &Clocks::read(), clock::now()),
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(Vec::new()),
        Err(error) => Err(error.to_string()),
    }
}
