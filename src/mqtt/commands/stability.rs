//! Whether a connection has worked well enough to end an outage of the broker.

use std::time::{Duration, Instant};

use crate::mqtt::client::ConnectionError;

/// A connection that brings no command must last this long after its subscriptions are granted. A longer time would
/// count two short breaks of a healthy broker as one long outage.
const PROBATION: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
pub enum Stability {
    /// The subscriptions to the set-topics are not all granted.
    #[default]
    Waiting,
    Running {
        ends: Instant,
    },
    Passed,
}

impl Stability {
    pub fn mark_subscribed(&mut self, now: Instant) {
        if matches!(self, Self::Waiting) {
            *self = Self::Running { ends: now + PROBATION };
        }
    }

    /// The command may have switched an output on, so the next outage must be a new one for its fail-safe.
    pub fn record_command(&mut self) {
        *self = Self::Passed;
    }

    pub fn record_input(&mut self, now: Instant) {
        if matches!(*self, Self::Running { ends } if ends <= now) {
            *self = Self::Passed;
        }
    }

    /// Whether a connection that is lost now has passed. A silent one died at some time after its last input.
    pub fn was_stable(self, cause: &ConnectionError, now: Instant) -> bool {
        match self {
            Self::Waiting => false,
            Self::Running { ends } => ends <= now && !matches!(cause, ConnectionError::Silent(_)),
            Self::Passed => true,
        }
    }
}
