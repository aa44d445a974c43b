//! Tracks which versions of a device's saved state have reached the disk.

use std::time::{Duration, Instant};

use super::Wait;
use crate::model::Span;

/// How long the disk may hold up something that goes ahead even if it cannot be saved.
pub const BRIEF_WAIT: Duration = Duration::from_secs(1);
/// How long a command waits for a timer that it must not start unsaved.
pub const LONGEST_STORING: Duration = Duration::from_secs(5);

/// Counts the versions of one station's saved state.
pub type Revision = u64;

#[derive(Clone, Debug, Default)]
pub struct Saving {
    /// Without a state file, nothing waits to be saved.
    pub has_state_file: bool,
    announced: Revision,
    answered: Revision,
    /// Why the last write has failed.
    failure: Option<String>,
    is_requested: bool,
}

/// A change that is to be on the disk before an output moves.
#[derive(Clone, Copy, Debug)]
pub struct WriteAhead {
    revision: Revision,
    pub started: Instant,
}

pub enum Progress {
    Waiting(Wait),
    Saved,
    Failed(String),
}

impl Saving {
    /// Has the state saved now, even in the middle of a job.
    pub fn request(&mut self, now: Instant) -> WriteAhead {
        self.is_requested = true;
        WriteAhead { revision: self.announced + 1, started: now }
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested
    }

    /// Numbers the version that is about to be announced.
    pub fn next_revision(&mut self) -> Revision {
        self.is_requested = false;
        self.announced += 1;
        self.announced
    }

    pub fn handle_answer(&mut self, revision: Revision, answer: &Result<(), String>) {
        self.answered = revision;
        self.failure = answer.clone().err();
    }

    pub fn latest(&self) -> Revision {
        self.announced
    }

    pub fn is_answered(&self, revision: Revision) -> bool {
        !self.has_state_file || revision <= self.answered
    }

    pub fn progress(&self, write: WriteAhead, longest_wait: Duration, now: Instant) -> Progress {
        let until = write.started + longest_wait;
        if self.is_answered(write.revision) {
            self.failure.clone().map_or(Progress::Saved, Progress::Failed)
        } else if now < until {
            Progress::Waiting(Wait { until, is_for_storing: true })
        } else {
            Progress::Failed(format!("the state file was not written within {}; check its disk", Span(longest_wait)))
        }
    }
}
