//! A command as its sender gave it, before it is validated.

use std::time::Duration;

use serde_json::Value as Json;
use tokio::sync::oneshot;

use super::payload::Payload;
use crate::bridge::ReturnAddress;
use crate::model::{Cause, Origin, Outcome, Ticket};

/// Whether a command writes a point or reads it.
#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Set,
    Get,
}

impl Verb {
    /// Parses the last level of a command's topic or URL.
    pub fn parse(name: &str) -> Option<Self> {
        match name {
            "set" => Some(Self::Set),
            "get" => Some(Self::Get),
            _ => None,
        }
    }
}

/// Where a command's result goes, other than to the point's result topic.
pub enum ReplyTo {
    /// A request from the status page is waiting for the result.
    Page(oneshot::Sender<Json>),
    /// The sender has named a response topic.
    Address(Box<ReturnAddress>),
    /// The bridge sent the command itself, so the outcome is published as an `acted` event instead of a result.
    Rule {
        payload: String,
        /// Identifies this attempt, if the command belongs to an alarm and is retried on failure.
        attempt: Option<Ticket>,
    },
    /// A backup or restore of settings is waiting for the outcome, and no result is published. Its values are in the
    /// device's own units, and its points need not be enabled.
    Backup(oneshot::Sender<Outcome>),
    /// The command is a part of the command to an entity that has this ticket.
    Entity(Ticket),
}

/// A command as it arrived, not yet validated.
pub struct CommandRequest<'a> {
    pub device: &'a str,
    pub point: &'a str,
    pub verb: Verb,
    pub payload: Payload<'a>,
    /// The broker delivered the command as a retained message, so there is no proof that anybody wants it now.
    pub retained: bool,
    /// How long the sender allows the command to wait, independently of any `until` in the payload.
    pub lifetime: Option<Duration>,
    /// How long the command may have waited before the bridge read it.
    pub age: Duration,
    pub reply: Option<ReplyTo>,
    /// Where the command came from. The bridge adds the payload's `id`.
    pub origin: Origin,
}

impl<'a> CommandRequest<'a> {
    /// Creates a command from MQTT that is not retained, has not waited, and needs only the usual result.
    pub fn new(device: &'a str, point: &'a str, verb: Verb, payload: Payload<'a>) -> Self {
        let origin = Origin::new(Cause::Mqtt);
        Self { device, point, verb, payload, retained: false, lifetime: None, age: Duration::ZERO, reply: None, origin }
    }
}
