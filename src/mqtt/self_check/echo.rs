//! Reads back what the bridge publishes, because a broker's ACL may drop messages without a word.
//!
//! The test message on a set-topic also shows when a second bridge has the same base topic.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::mqtt::Topics;
use crate::mqtt::client::Delivery;
use crate::mqtt::request::{Message, Request, Role};
use crate::mqtt::topics::ONLINE;

/// How long an echo may come after the broker has taken `online`. It covers the look for the stored one.
const PATIENCE: Duration = Duration::from_secs(6);
const TOKEN_DIGITS: usize = 16;
const MOST_TWINS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Echo {
    Command,
    State,
    StoredState,
    Discovery,
}

pub struct EchoCheck {
    token: String,
    missing: HashSet<Echo>,
    has_said_online: bool,
    verdict_at: Option<Instant>,
    twins: HashSet<Bytes>,
}

impl EchoCheck {
    pub fn new(topics: &Topics, retains: bool) -> Self {
        let mut missing = HashSet::from([Echo::Command, Echo::State]);
        if retains {
            missing.insert(Echo::StoredState);
            if topics.home_assistant.enabled {
                missing.insert(Echo::Discovery);
            }
        }
        let token = format!("{:016x}", fastrand::u64(..));
        Self { token, missing, has_said_online: false, verdict_at: None, twins: HashSet::new() }
    }

    pub fn probe(&self, topics: &Topics) -> Request {
        Request::Publish(Message::new(Role::Probe, topics.probe(), self.token.clone()))
    }

    /// A user that may only read set-topics has all it needs, but cannot be tested.
    pub fn handle_probe_refused(&mut self) {
        self.missing.remove(&Echo::Command);
    }

    pub fn handle_online_accepted(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.has_said_online, true) {
            self.verdict_at = Some(now + PATIENCE);
        }
    }

    pub fn is_probe(message: &Delivery, topics: &Topics) -> bool {
        message.size == TOKEN_DIGITS && message.topic == topics.probe() && !message.retain
    }

    /// True if it is from another bridge that has not been heard before.
    pub fn handle_probe(&mut self, message: &Delivery) -> bool {
        self.missing.remove(&Echo::Command);
        let is_foreign = message.payload != self.token;
        is_foreign && self.twins.len() < MOST_TWINS && self.twins.insert(Bytes::copy_from_slice(&message.payload))
    }

    pub fn handle_state(&mut self, message: &Delivery) {
        if message.payload == ONLINE && (self.has_said_online || !message.retain) {
            self.missing.remove(&Echo::State);
            if message.retain {
                self.missing.remove(&Echo::StoredState);
            }
        }
    }

    /// Also for discovery that is not published at all.
    pub fn stop_expecting_discovery(&mut self) {
        self.missing.remove(&Echo::Discovery);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.verdict_at.filter(|_| !self.missing.is_empty())
    }

    /// What the broker has kept from us, once it has had its time.
    pub fn poll_warnings(&mut self, topics: &Topics, now: Instant) -> Vec<String> {
        if self.verdict_at.take_if(|at| *at <= now).is_none() {
            return Vec::new();
        }
        let base = &topics.base;
        let prefix = &topics.home_assistant.discovery_prefix;
        let lacks = |echo| self.missing.contains(&echo);
        let rights = |tree: &str| format!("check in its ACL that this user may publish and subscribe to `{tree}/#`");
        let mut warnings = Vec::new();
        if lacks(Echo::Command) {
            let lost = format!("the broker did not pass on a test message to `{}`", topics.probe());
            let advice = match base.contains('.') {
                true => "RabbitMQ takes a dot for a separator, so choose an `mqtt.base_topic` without one".into(),
                false => rights(base),
            };
            warnings.push(format!("{lost}, so commands may not arrive; {advice}"));
        }
        if lacks(Echo::State) {
            let lost = format!("the broker did not pass on `{}`", topics.bridge_state());
            warnings.push(format!("{lost}, so states may not reach anybody; {}", rights(base)));
        } else if lacks(Echo::StoredState) {
            warnings.push("the broker does not retain messages, so a new subscriber sees no state until it changes; switch retain on in the broker".into());
            return warnings;
        }
        if lacks(Echo::Discovery) {
            let harm = "Home Assistant may see nothing, and old entities are not erased";
            warnings
                .push(format!("the broker did not give back the bridge's discovery, so {harm}; {}", rights(prefix)));
        }
        warnings
    }
}
