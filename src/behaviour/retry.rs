//! An act is tried until it works.

use std::time::{Duration, Instant};

use crate::model::Outcome;
use crate::util::Backoff;

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));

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
    pub fn delay(&self, due: Instant) -> Instant {
        self.not_before.map_or(due, |earliest| earliest.max(due))
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn put_off(&mut self, until: Instant) {
        self.not_before = Some(until);
    }

    /// Whether the outcome is worth telling: the success, and the first failure before it.
    pub fn note(&mut self, outcome: &Outcome, now: Instant) -> bool {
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
