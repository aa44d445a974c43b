//! A command as its sender gave it.

use std::time::Duration;

use serde_json::Value as Json;
use tokio::sync::oneshot;

use super::payload::Payload;
use crate::bridge::ReturnAddress;
use crate::model::{Outcome, Ticket};

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Set,
    Get,
}

impl Verb {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "set" => Some(Self::Set),
            "get" => Some(Self::Get),
            _ => None,
        }
    }
}

/// The way by which a command has come.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Mqtt,
    Page,
    Rule,
    Restore,
}

impl Source {
    pub fn of(reply: Option<&ReplyTo>) -> Self {
        match reply {
            None | Some(ReplyTo::Address(_)) => Self::Mqtt,
            Some(ReplyTo::Caller(_)) => Self::Page,
            Some(ReplyTo::Rule { .. }) => Self::Rule,
            Some(ReplyTo::Backup(_)) => Self::Restore,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Mqtt => "mqtt",
            Self::Page => "page",
            Self::Rule => "rule",
            Self::Restore => "restore",
        }
    }
}

/// Who gets a result beside those who listen to the point.
pub enum ReplyTo {
    Caller(oneshot::Sender<Json>),
    Address(Box<ReturnAddress>),
    /// The bridge has sent this payload itself, so nobody who listens is waiting for its result.
    Rule {
        payload: String,
        /// Names this attempt at a command that an alarm owes.
        attempt: Option<Ticket>,
    },
    /// Whoever saves or restores settings, which are in the device's units and need not be enabled.
    Backup(oneshot::Sender<Outcome>),
}

/// A command as it arrived.
pub struct Order<'a> {
    pub device: &'a str,
    pub point: &'a str,
    pub verb: Verb,
    pub payload: Payload<'a>,
    /// The broker has stored it, so it cannot be known that anybody is asking for it now.
    pub retained: bool,
    /// How long its sender lets it wait, apart from any `until`.
    pub lifetime: Option<Duration>,
    /// How long it may have waited to be read.
    pub age: Duration,
    pub reply: Option<ReplyTo>,
}

impl<'a> Order<'a> {
    /// One that is live and fresh, and wants only the usual result.
    pub fn new(device: &'a str, point: &'a str, verb: Verb, payload: Payload<'a>) -> Self {
        Self { device, point, verb, payload, retained: false, lifetime: None, age: Duration::ZERO, reply: None }
    }
}
