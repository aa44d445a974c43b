//! Tracks which versions of a device's saved state have reached the disk.

use std::time::{Duration, Instant};

use super::Delay;
use crate::model::HumanDuration;

/// How long the disk may delay something that goes ahead even if it cannot be saved, such as a pulse.
pub const BEST_EFFORT_SAVE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a command waits for the disk, if its timer must not start without being saved.
pub const SAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// Counts the versions of one station's saved state.
pub type Revision = u64;

#[derive(Clone, Debug, Default)]
pub struct SaveTracker {
    /// Without a state file, nothing waits to be saved.
    pub has_state_file: bool,
    /// The last revision that was emitted.
    latest: Revision,
    /// The last revision whose write has finished, with or without success.
    finished: Revision,
    /// Why the last write has failed, if it has.
    error: Option<String>,
    is_requested: bool,
}

/// A change that is to be on the disk before an output moves.
#[derive(Clone, Copy, Debug)]
pub struct WriteAhead {
    revision: Revision,
    pub started: Instant,
}

/// How far the write of a [`WriteAhead`] has got.
pub enum SaveProgress {
    Waiting(Delay),
    Saved,
    Failed(String),
}

impl SaveTracker {
    /// Asks for the state to be saved now, even in the middle of a job.
    pub fn request(&mut self, now: Instant) -> WriteAhead {
        self.is_requested = true;
        WriteAhead { revision: self.latest + 1, started: now }
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested
    }

    /// Numbers the version that is about to be emitted.
    pub fn next_revision(&mut self) -> Revision {
        self.is_requested = false;
        self.latest += 1;
        self.latest
    }

    pub fn handle_write_result(&mut self, revision: Revision, result: &Result<(), String>) {
        self.finished = revision;
        self.error = result.clone().err();
    }

    pub fn latest(&self) -> Revision {
        self.latest
    }

    pub fn is_write_finished(&self, revision: Revision) -> bool {
        !self.has_state_file || revision <= self.finished
    }

    pub fn progress(&self, write: WriteAhead, timeout: Duration, now: Instant) -> SaveProgress {
        let until = write.started + timeout;
        if self.is_write_finished(write.revision) {
            self.error.clone().map_or(SaveProgress::Saved, SaveProgress::Failed)
        } else if now < until {
            SaveProgress::Waiting(Delay { until, is_for_disk: true })
        } else {
            SaveProgress::Failed(format!(
                "the state file was not written within {}; check its disk",
                HumanDuration(timeout)
            ))
        }
    }
}
