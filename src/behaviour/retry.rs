//! Retries a command of the bridge's own, with a growing back-off, until it succeeds.

use std::time::{Duration, Instant};

use crate::model::Outcome;
use crate::util::Backoff;

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));

/// The back-off of one command that is retried.
#[derive(Clone, Debug)]
pub struct Retry {
    not_before: Option<Instant>,
    backoff: Backoff,
    has_failed: bool,
}

impl Default for Retry {
    fn default() -> Self {
        Self { not_before: None, backoff: BACKOFF, has_failed: false }
    }
}

impl Retry {
    /// When to make the next attempt at a command that is due at `due`.
    pub fn next_attempt(&self, due: Instant) -> Instant {
        self.not_before.map_or(due, |earliest| earliest.max(due))
    }

    /// Whether an attempt has failed since the last success.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Sets the earliest time of the next attempt. Passing the present time ends the back-off's wait.
    pub fn set_earliest(&mut self, until: Instant) {
        self.not_before = Some(until);
    }

    /// Records how an attempt has ended. Returns whether to report that: a success always, but only the first of a run
    /// of failures.
    pub fn record_outcome(&mut self, outcome: &Outcome, now: Instant) -> bool {
        if outcome.error.is_none() {
            *self = Self::default();
            return true;
        }
        self.not_before = Some(now + self.backoff.next());
        let is_first_failure = !self.has_failed;
        self.has_failed = true;
        is_first_failure
    }
}
