//! The state file, in which the saved state of each device outlives the process.

pub mod clocks;
pub mod format;
mod reserved;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::durable::set_aside;
use crate::bridge::site::store::{Restored, StoredDevice};
use crate::bridge::{Bridge, DeviceSettings};
use crate::config::read_connection;
use crate::model::Trust;
use crate::util::clock;
use clocks::Clocks;
use reserved::ReservedFile;

const LARGEST: u64 = 16 << 20;
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// The space that is reserved: enough for some dozen timers, and more for each output that has a guard.
const LEAST_RESERVED: u64 = 32 << 10;
const RESERVED_PER_GUARD: u64 = 2 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    UpToDate,
    /// The last write has failed, or did so before this process started.
    Outdated,
    /// What is in its place could be neither read nor set aside, and must not be overwritten.
    Blocked,
}

pub struct StateFile {
    path: PathBuf,
    file: ReservedFile,
    /// What the file is known to hold.
    stored: Vec<StoredDevice>,
    condition: Condition,
    has_warned: bool,
}

/// How many outputs, gates and alarms may come to have a saved state without any `for`.
fn count_guards(devices: &[DeviceSettings]) -> u64 {
    let behaviours = devices.iter().map(|device| &device.station.behaviours);
    behaviours.map(|it| (it.outputs.len() + it.gates.len() + it.alarms.len()) as u64).sum()
}

impl StateFile {
    /// Reads the file, and reserves its space if `devices` will need it. It blocks, so it is for the start only.
    pub fn open(path: PathBuf, devices: &[DeviceSettings]) -> Self {
        let guards = count_guards(devices);
        let capacity = (LEAST_RESERVED + guards * RESERVED_PER_GUARD).min(LARGEST / 2);
        let file = ReservedFile::new(path.clone(), capacity);
        let mut this = Self { path, file, stored: Vec::new(), condition: Condition::UpToDate, has_warned: false };
        if this.outdated_mark().exists() {
            this.condition = Condition::Outdated;
        }
        match read(&this.path) {
            Ok(stored) => this.stored = stored,
            Err(why) => this.pass_over(&why),
        }
        // A file that cannot be written now may have missed changes earlier too.
        if this.condition != Condition::Blocked && (guards > 0 || !this.stored.is_empty()) {
            let text = format::encode(&this.stored, Clocks::read(), clock::now());
            if let Err(error) = this.file.replace(&text) {
                this.handle_failure(&error);
            }
        }
        this
    }

    /// An empty file, which a full disk still has room for. It says that the state file has missed a change.
    fn outdated_mark(&self) -> PathBuf {
        self.path.with_added_extension("outdated")
    }

    fn pass_over(&mut self, why: &str) {
        let moved = if self.path.is_file() { set_aside(&self.path).ok() } else { None };
        self.condition = if moved.is_some() { Condition::Outdated } else { Condition::Blocked };
        let fate = moved.map_or("It is left as it is".into(), |moved| format!("It is now {}", moved.display()));
        tracing::warn!(
            "cannot use the state file {}: {why}. {fate}. Its timers and positions are lost, so check the outputs",
            self.path.display()
        );
    }

    /// What it holds, as the old site. Paths in a device's keys start at the folder of `configuration`.
    pub fn restored(&self, configuration: &Path) -> Restored {
        let device = |StoredDevice { record, connection }: &StoredDevice| {
            let settings = connection.as_ref().map(|keys| read_connection(record, keys, configuration)).transpose();
            let settings = settings.inspect_err(|why| tracing::debug!("{why}")).ok().flatten();
            (record.clone(), settings)
        };
        let trust = if self.condition == Condition::UpToDate { Trust::Full } else { Trust::MaybeOutdated };
        Restored { devices: self.stored.iter().map(device).collect(), trust }
    }

    /// Returns the failure in words.
    fn handle_failure(&mut self, error: &io::Error) -> String {
        let advice = "make room or the folder writable, or name another with `state_file`";
        let why = format!("cannot write {}: {error}; {advice}", self.path.display());
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("{why}");
        }
        if self.condition == Condition::UpToDate {
            self.condition = Condition::Outdated;
        }
        _ = File::create(self.outdated_mark());
        why
    }

    /// It blocks.
    fn store(&mut self, devices: Vec<StoredDevice>) -> Result<(), String> {
        if self.condition == Condition::Blocked && self.path.symlink_metadata().is_ok() {
            let error = io::Error::other("something that could not be read is in its place");
            return if devices.is_empty() { Ok(()) } else { Err(self.handle_failure(&error)) };
        }
        if devices != self.stored {
            let text = format::encode(&devices, Clocks::read(), clock::now());
            self.file.replace(&text).map_err(|error| self.handle_failure(&error))?;
            self.stored = devices;
            self.has_warned = false;
        }
        if std::mem::replace(&mut self.condition, Condition::UpToDate) != Condition::UpToDate {
            _ = std::fs::remove_file(self.outdated_mark());
        }
        Ok(())
    }

    /// Writes each change on another thread, and the last one once `stop` has ended.
    pub async fn serve(mut self, bridge: Arc<Bridge>, mut stop: oneshot::Receiver<()>) {
        let mut is_stopping = false;
        while !is_stopping {
            tokio::select! {
                () = bridge.saved_state_changed() => {}
                () = tokio::time::sleep(RETRY_EVERY), if self.condition == Condition::Outdated => {}
                _ = &mut stop => is_stopping = true,
            }
            let (devices, receipts) = bridge.take_saved_state();
            if self.condition == Condition::UpToDate && devices == self.stored {
                receipts.answer(&Ok(()));
                continue;
            }
            let answer;
            (answer, self) = match tokio::task::spawn_blocking(move || (self.store(devices), self)).await {
                Ok(ended) => ended,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => return,
            };
            receipts.answer(&answer);
        }
    }
}

fn read(path: &Path) -> Result<Vec<StoredDevice>, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|opened| opened.take(LARGEST).read_to_end(&mut bytes)) {
        Ok(_) => format::decode(&bytes, &Clocks::read(), clock::now()),
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(Vec::new()),
        Err(error) => Err(error.to_string()),
    }
}
