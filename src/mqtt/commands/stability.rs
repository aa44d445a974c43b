//! Decides whether a connection has worked well enough to end an outage of the broker.

use std::time::{Duration, Instant};

use crate::mqtt::client::ConnectionError;

/// A connection that brings no command must last this long after its subscriptions are granted. A longer time would
/// count two short interruptions of a healthy broker as one long outage.
const STABLE_AFTER: Duration = Duration::from_secs(5);

/// How far a connection has proved itself. If it is lost before it is stable, the outage before it goes on.
#[derive(Clone, Copy, Default)]
pub enum Stability {
    /// The subscriptions to the set-topics are not all granted.
    #[default]
    Subscribing,
    Subscribed {
        stable_at: Instant,
    },
    Stable,
}

impl Stability {
    pub fn mark_subscribed(&mut self, now: Instant) {
        if matches!(self, Self::Subscribing) {
            *self = Self::Subscribed { stable_at: now + STABLE_AFTER };
        }
    }

    /// Makes the connection stable at once. The command may have switched an output on, whose fail-safe must then
    /// see the next outage as a new one.
    pub fn record_command(&mut self) {
        *self = Self::Stable;
    }

    pub fn record_input(&mut self, now: Instant) {
        if matches!(*self, Self::Subscribed { stable_at } if stable_at <= now) {
            *self = Self::Stable;
        }
    }

    /// Whether a connection that is lost now was stable.
    /// A silent one is only known to have lasted until its last input.
    pub fn was_stable(self, error: &ConnectionError, now: Instant) -> bool {
        match self {
            Self::Subscribing => false,
            Self::Subscribed { stable_at } => stable_at <= now && !matches!(error, ConnectionError::Silent(_)),
            Self::Stable => true,
        }
    }
}
