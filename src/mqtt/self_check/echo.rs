//! Reads back what the bridge publishes, because a broker's ACL may drop messages without reporting an error.
//!
//! The probe, a test message to one of our set-topics, also shows when a second bridge has the same base topic.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::mqtt::client::Delivery;
use crate::mqtt::request::{Message, Request, Role};
use crate::mqtt::topics::ONLINE;
use crate::mqtt::{NO_RETAIN_WARNING, Topics};

/// How long an echo may take after the broker has accepted `online`. This covers the check for the retained state.
const ECHO_TIMEOUT: Duration = Duration::from_secs(6);
const TOKEN_DIGITS: usize = 16;
const MAX_OTHER_TOKENS: usize = 16;

/// One of our own messages that the broker should send back to us.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Echo {
    Probe,
    State,
    RetainedState,
    Discovery,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The broker has not accepted `online` yet.
    NotStarted,
    Waiting {
        until: Instant,
    },
    /// The missing echoes have been reported.
    Finished,
}

/// Checks once in each connection that the broker passes our messages on.
pub struct EchoCheck {
    /// The random payload of our probe, which tells it from another bridge's.
    token: String,
    stage: Stage,
    missing: HashSet<Echo>,
    /// The tokens of the other bridges that have our base topic.
    other_tokens: HashSet<Bytes>,
}

impl EchoCheck {
    pub fn new(topics: &Topics, broker_retains: bool) -> Self {
        let mut missing = HashSet::from([Echo::Probe, Echo::State]);
        if broker_retains {
            missing.insert(Echo::RetainedState);
            if topics.home_assistant.enabled {
                missing.insert(Echo::Discovery);
            }
        }
        let token = format!("{:0TOKEN_DIGITS$x}", fastrand::u64(..));
        Self { token, stage: Stage::NotStarted, missing, other_tokens: HashSet::new() }
    }

    /// Returns the request that publishes our probe.
    pub fn probe(&self, topics: &Topics) -> Request {
        Request::Publish(Message::new(Role::Probe, topics.probe(), self.token.clone()))
    }

    /// Stops expecting the probe. A user that may only read set-topics has all that it needs, but cannot be tested.
    pub fn handle_probe_refused(&mut self) {
        self.missing.remove(&Echo::Probe);
    }

    /// Starts the wait for the echoes, if this is the connection's first `online`.
    pub fn handle_online_accepted(&mut self, now: Instant) {
        if self.stage == Stage::NotStarted {
            self.stage = Stage::Waiting { until: now + ECHO_TIMEOUT };
        }
    }

    /// Whether a message is a probe, from this bridge or from another.
    pub fn is_probe(message: &Delivery, topics: &Topics) -> bool {
        message.size == TOKEN_DIGITS && message.topic == topics.probe() && !message.retain
    }

    /// Returns whether the probe is from another bridge that has not been seen before.
    pub fn handle_probe(&mut self, message: &Delivery) -> bool {
        self.missing.remove(&Echo::Probe);
        if message.payload == self.token || self.other_tokens.len() >= MAX_OTHER_TOKENS {
            return false;
        }
        self.other_tokens.insert(Bytes::copy_from_slice(&message.payload))
    }

    /// Handles a message on `bridge/state`.
    pub fn handle_state(&mut self, message: &Delivery) {
        let is_from_earlier_connection = message.retain && self.stage == Stage::NotStarted;
        if message.payload != ONLINE || is_from_earlier_connection {
            return;
        }
        self.missing.remove(&Echo::State);
        if message.retain {
            self.missing.remove(&Echo::RetainedState);
        }
    }

    /// Call this when our discovery has come back, or when it is not published at all.
    pub fn stop_expecting_discovery(&mut self) {
        self.missing.remove(&Echo::Discovery);
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.stage {
            Stage::Waiting { until } if !self.missing.is_empty() => Some(until),
            _ => None,
        }
    }

    /// Once the wait is over, returns warnings about the echoes that have not arrived.
    pub fn poll_warnings(&mut self, topics: &Topics, now: Instant) -> Vec<String> {
        if !matches!(self.stage, Stage::Waiting { until } if until <= now) {
            return Vec::new();
        }
        self.stage = Stage::Finished;
        let base = &topics.base;
        let mut warnings = Vec::new();
        if self.missing.contains(&Echo::Probe) {
            let problem = format!("the broker did not pass on a test message to `{}`", topics.probe());
            let advice = if base.contains('.') {
                "RabbitMQ takes a dot for a separator, so choose an `mqtt.base_topic` without one".into()
            } else {
                acl_advice(base)
            };
            warnings.push(format!("{problem}, so commands may not arrive; {advice}"));
        }
        if self.missing.contains(&Echo::State) {
            let problem = format!("the broker did not pass on `{}`", topics.bridge_state());
            warnings.push(format!("{problem}, so states may not reach anybody; {}", acl_advice(base)));
        } else if self.missing.contains(&Echo::RetainedState) {
            warnings.push(NO_RETAIN_WARNING.into());
            return warnings;
        }
        if self.missing.contains(&Echo::Discovery) {
            let effect = "Home Assistant may see nothing, and old entities are not erased";
            let advice = acl_advice(&topics.home_assistant.discovery_prefix);
            warnings.push(format!("the broker did not give back the bridge's discovery, so {effect}; {advice}"));
        }
        warnings
    }
}

fn acl_advice(root_topic: &str) -> String {
    format!("check in its ACL that this user may publish and subscribe to `{root_topic}/#`")
}
