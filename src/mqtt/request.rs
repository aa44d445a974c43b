//! The requests that the bridge sends to a broker: publishes, subscriptions and their ends.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::client::{Limits, Publication, Subscription};
use crate::bridge::Change;

/// What a message is for. The role decides whether it is retained, and what happens if the broker does not accept it.
pub enum Role {
    /// A retained state, availability or error count.
    State,
    /// A discovery message for Home Assistant.
    Discovery,
    /// The list of devices on `bridge/info`.
    Info,
    /// `online` on `bridge/state`.
    Online,
    /// A test message to one of our own set-topics, which shows whether commands would arrive.
    Probe,
    /// An event or a result. It is not retained, and is never sent again if it may have arrived.
    Transient(Box<Change>),
    /// A row of the record, with its device and its sequence number.
    Row(Arc<str>, u64),
}

/// A message that is to be published.
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    pub role: Role,
    /// The message is an unchanged state that is published again, so nobody is waiting for it.
    pub is_repeat: bool,
}

impl Message {
    pub fn new(role: Role, topic: String, payload: impl Into<Bytes>) -> Self {
        Self { topic, payload: payload.into(), role, is_repeat: false }
    }

    /// Makes the empty message that erases a retained one.
    pub fn erasure(role: Role, topic: String) -> Self {
        Self::new(role, topic, Bytes::new())
    }

    pub fn is_retained(&self) -> bool {
        !matches!(self.role, Role::Probe | Role::Transient(_) | Role::Row(..))
    }

    /// Whether this is an event or a result.
    pub fn is_transient(&self) -> bool {
        matches!(self.role, Role::Transient(_))
    }

    /// Whether the message gives way to others when the rate is limited.
    pub fn can_wait(&self) -> bool {
        self.is_repeat || matches!(self.role, Role::Discovery | Role::Info | Role::Online)
    }

    /// Whether this is an event or a result that has waited too long to be published.
    pub fn has_expired(&self, now: Instant) -> bool {
        matches!(&self.role, Role::Transient(change) if change.expires().is_some_and(|expires| expires < now))
    }

    pub fn is_erasure(&self) -> bool {
        self.is_retained() && self.payload.is_empty()
    }

    /// Logs the loss of an event or a result. Other messages need no log, because they will be published again.
    pub fn log_dropped(&self, reason: &str) {
        if let Role::Transient(change) = &self.role {
            change.report_dropped(reason);
        }
    }

    /// Returns the PUBLISH for this message, without retain or QoS 1 if the broker lacks them.
    pub fn publication(&self, limits: &Limits) -> Publication<'_> {
        let correlation = match &self.role {
            Role::Transient(change) => change.return_address().and_then(|address| address.correlation.as_deref()),
            _ => None,
        };
        let retain = self.is_retained() && limits.retain;
        Publication { topic: &self.topic, payload: &self.payload, retain, qos_1: limits.qos_1, correlation }
    }

    pub fn packet_bytes(&self) -> usize {
        self.publication(&Limits::NONE).packet_bytes()
    }

    /// Names the kind of message for the log.
    pub fn kind(&self) -> &'static str {
        match &self.role {
            Role::State => "a state",
            Role::Discovery => "Home Assistant's discovery",
            Role::Info => "the list of devices",
            Role::Row(..) => "a row of the record",
            Role::Online => "the bridge's state",
            Role::Probe => "the bridge's test message",
            Role::Transient(change) if change.return_address().is_some() => "a response",
            Role::Transient(change) if matches!(**change, Change::Result { .. }) => "a result",
            Role::Transient(_) => "an event",
        }
    }
}

/// What a subscription is for. The purpose decides who learns of its answer, and whether it is retried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Receives commands.
    Commands,
    /// Follows a topic for the life of the connection.
    Listening,
    /// Follows a topic after a failed attempt to subscribe.
    /// A late will or Home Assistant's birth message may have been missed meanwhile.
    ListeningLate,
    /// Shows whether another bridge has our node id, or has its base topic under ours.
    OtherBridges,
    /// Checks that the broker still retains `online`.
    Presence,
    /// Reads what the previous run has left.
    Cleanup,
    /// Reads retained messages for a temporary client.
    Reading,
}

/// A packet that the sender delivers to the broker, and follows until it is answered.
pub enum Request {
    Publish(Message),
    Subscribe(Purpose, Subscription),
    Unsubscribe(Vec<String>),
}

impl Request {
    pub fn subscribe_qos_0(purpose: Purpose, filters: Vec<String>) -> Self {
        Self::Subscribe(purpose, Subscription { filters, ..Subscription::default() })
    }

    /// Returns the topic or the filters that the request is about.
    /// A later request supersedes one with the same subject.
    pub fn subject(&self) -> Cow<'_, str> {
        match self {
            Self::Publish(message) => Cow::Borrowed(&message.topic),
            // No topic contains a NUL, so this subject cannot equal that of a publish.
            Self::Subscribe(_, Subscription { filters, .. }) | Self::Unsubscribe(filters) => {
                format!("\0{}", filters.join("\0")).into()
            }
        }
    }

    pub fn into_message(self) -> Option<Message> {
        if let Self::Publish(message) = self { Some(message) } else { None }
    }

    pub fn message(&self) -> Option<&Message> {
        if let Self::Publish(message) = self { Some(message) } else { None }
    }
}
