//! The steps that a job is made of.

use std::time::Duration;

use super::classify::Awaited;
use crate::families::described::format::description::{Description, Handshake};
use crate::families::described::format::reply::Readings;
use crate::model::Value;

#[derive(Clone)]
pub struct WriteOrder {
    pub point: usize,
    pub value: Value,
    pub hold: Option<Duration>,
}

/// What a read is for.
#[derive(Clone)]
pub enum Purpose {
    Poll,
    Toggle { point: usize, hold: Option<Duration> },
    ReadBack(WriteOrder),
}

/// What has come that is the reply only if nothing better follows.
#[derive(Clone)]
pub enum Doubtful {
    Blank,
    /// It may belong to the write before.
    Refusal,
    /// A report of the same points. A reply that cannot be told from others is waited for twice, as after a time-out.
    Report {
        waits: u8,
        /// The read's values if the report turns out to be its only reply.
        fallback: Readings,
    },
}

#[derive(Clone)]
pub enum Task {
    /// With what the job is for, and what was wrong with a frame that came instead of the answer.
    Login {
        goal: Box<Task>,
        complaint: Option<String>,
    },
    Idle,
    /// Lets a frame pass that was under way when the port was opened.
    Join,
    Read {
        read: usize,
        purpose: Purpose,
        so_far: Option<Doubtful>,
    },
    Write(WriteOrder),
    Settle(WriteOrder),
    Raw(Vec<u8>),
}

impl Task {
    pub fn read(read: usize, purpose: Purpose) -> Self {
        Self::Read { read, purpose, so_far: None }
    }

    pub fn awaited<'a>(&self, description: &'a Description, login: Option<&'a Handshake>) -> Awaited<'a> {
        let acks = |order: &WriteOrder| description.specs[order.point].acks();
        match self {
            Self::Login { .. } => Awaited::Answer(login.map_or(&[], |step| step.reply.as_slice())),
            Self::Read { read, .. } => Awaited::Values(&description.reads[*read].reply),
            Self::Write(order) => Awaited::Answer(acks(order)),
            Self::Settle(order) if acks(order).is_empty() => Awaited::Answer(&[]),
            Self::Raw(_) => Awaited::Answer(&[]),
            Self::Settle(_) | Self::Idle | Self::Join => Awaited::Nothing,
        }
    }
}
