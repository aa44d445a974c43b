//! What the bridge asks of a broker.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::client::{Limits, Publication, Subscription};
use crate::bridge::Change;

pub enum Role {
    State,
    Discovery,
    Info,
    /// `online` on `bridge/state`.
    Online,
    /// Sent to our own set-topics, to see that commands would arrive.
    Probe,
    /// An event or a result, which is never sent twice.
    Transient(Box<Change>),
    /// Of a device's record, with its number.
    Row(Arc<str>, u64),
}

pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    pub role: Role,
    /// A state that is published again, and that nobody is waiting for.
    pub is_repeat: bool,
}

impl Message {
    pub fn new(role: Role, topic: String, payload: impl Into<Bytes>) -> Self {
        Self { topic, payload: payload.into(), role, is_repeat: false }
    }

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

    /// Whether it gives way to others where the broker takes only so many.
    pub fn can_wait(&self) -> bool {
        self.is_repeat || matches!(self.role, Role::Discovery | Role::Info | Role::Online)
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        matches!(&self.role, Role::Transient(change) if change.expires().is_some_and(|expires| expires < now))
    }

    pub fn is_erasure(&self) -> bool {
        self.is_retained() && self.payload.is_empty()
    }

    /// Logs the loss of an event or a result. The rest is published again by and by.
    pub fn log_dropped(&self, reason: &str) {
        if let Role::Transient(change) = &self.role {
            change.dropped(reason);
        }
    }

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

    /// The message's kind, for the log.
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Commands,
    /// For the life of the connection.
    Listening,
    /// The same, once it has been put off. A late will or Home Assistant's birth may have gone unheard meanwhile.
    ListeningLate,
    /// To see whose discovery the broker holds under our name.
    OtherBridges,
    /// To see that the broker still holds `online`.
    Presence,
    Cleanup,
    /// A passing client's look at what is stored.
    Reading,
}

pub enum Request {
    Publish(Message),
    Subscribe(Purpose, Subscription),
    Unsubscribe(Vec<String>),
}

impl Request {
    /// A subscription at QoS 0.
    pub fn subscribe_qos_0(purpose: Purpose, filters: Vec<String>) -> Self {
        Self::Subscribe(purpose, Subscription { filters, ..Subscription::default() })
    }

    /// The topic or the filters that it is about. Of two requests of a kind with one subject, only the later counts.
    pub fn subject(&self) -> Cow<'_, str> {
        match self {
            Self::Publish(message) => Cow::Borrowed(&message.topic),
            // No topic holds a NUL.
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
