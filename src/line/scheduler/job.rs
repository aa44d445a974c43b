//! A line's job, and where its exchange stands.

use std::time::{Duration, Instant};

use crate::driver::{Request, Wait};
use crate::model::{Code, Outcome, Ticket};

#[derive(Clone, Copy, PartialEq)]
pub enum JobKind {
    Poll,
    /// A watchdog's poll or a behaviour's act, which must not wait for a slow broker.
    Urgent,
    Command {
        ticket: Ticket,
        /// After this it is too late to move anything.
        deadline: Option<Instant>,
        /// It is an OFF or a STOP, which a pause of the process does not expire.
        stops: bool,
    },
    Shutdown,
}

pub struct Job {
    pub station: usize,
    pub kind: JobKind,
    pub started: Instant,
    /// Something of it has gone out, so it may have taken effect.
    pub sent: bool,
    pub replied: bool,
    /// Some of what came was damaged, or too long to keep.
    pub lost_input: bool,
    /// The last frame that made no sense, and why.
    pub garbled: Option<String>,
    /// It has been held up for longer than a command may wait.
    pub is_stale: bool,
}

impl Job {
    pub fn new(station: usize, kind: JobKind, now: Instant) -> Self {
        Self {
            station,
            kind,
            started: now,
            sent: false,
            replied: false,
            lost_input: false,
            garbled: None,
            is_stale: false,
        }
    }

    pub fn is_poll(&self) -> bool {
        matches!(self.kind, JobKind::Poll | JobKind::Urgent)
    }

    /// How a command ends whose time is up before this request.
    pub fn expiry_before(&self, request: &Request, now: Instant) -> Option<Outcome> {
        // A job that has begun may finish reading, as for its read-back.
        if self.sent && !request.moves {
            return None;
        }
        match self.kind {
            JobKind::Command { deadline: Some(deadline), .. } if deadline <= now => Some(Outcome::past_deadline()),
            JobKind::Command { stops: false, .. } if self.is_stale => Some(
                Code::Expired.because("the bridge was held up for longer than `command_expiry`; nothing was moved"),
            ),
            _ => None,
        }
    }
}

pub enum Phase {
    Closed,
    /// Closed while idle. That is an outage, for this reason, only if it is not open again by `until`.
    Reopening {
        reason: String,
        until: Instant,
    },
    /// Just opened: what a serial server had stored is dropped, until the line is silent or at the `latest`.
    Draining {
        latest: Instant,
    },
    Idle,
    /// The request goes out once the line has been silent for `gap`, unless it still is not by `until`.
    Sending {
        request: Request,
        gap: Duration,
        until: Instant,
    },
    Awaiting {
        wait: Wait,
        since: Instant,
        until: Instant,
    },
    /// After a time-out: input is dropped until the line has been quiet for `quiet`.
    Settling {
        quiet: Duration,
        since: Instant,
        until: Instant,
    },
}
