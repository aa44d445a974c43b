//! Holds each command's result back until what the command has changed is on the disk, so that a crash cannot undo
//! something that was reported as done.

use std::collections::VecDeque;
use std::time::Instant;

use crate::behaviour::{BEST_EFFORT_SAVE_TIMEOUT, Host, Revision};
use crate::model::{Outcome, Ticket, Update};

struct HeldResult {
    result: Update,
    /// The revision of the saved state that includes the command's effect.
    revision: Revision,
    /// The result is released at this time even if the disk has not answered.
    deadline: Instant,
}

/// The results that wait for the disk, in the order of their commands.
#[derive(Default)]
pub struct HeldResults(VecDeque<HeldResult>);

impl HeldResults {
    pub fn push(&mut self, ticket: Ticket, outcome: Outcome, revision: Revision, now: Instant) {
        let deadline = now + BEST_EFFORT_SAVE_TIMEOUT;
        self.0.push_back(HeldResult { result: Update::Done(ticket, outcome), revision, deadline });
    }

    /// When the oldest result is released at the latest.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.front().map(|held| held.deadline)
    }

    /// Removes the oldest result, if its write has finished or its deadline has passed.
    pub fn pop_ready(&mut self, behaviours: &Host, now: Instant) -> Option<Update> {
        let held = self.0.pop_front_if(|held| behaviours.is_write_finished(held.revision) || held.deadline <= now)?;
        if self.0.is_empty() {
            self.0 = VecDeque::new();
        }
        Some(held.result)
    }

    /// Removes the oldest result without waiting for the disk.
    pub fn pop(&mut self) -> Option<Update> {
        self.0.pop_front().map(|held| held.result)
    }
}
