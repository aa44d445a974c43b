//! The job that is waiting for a reply, and how its reply is recognised.

use super::values::write::Write;
use super::wire::frame::{self, DENIED};
use super::wire::query::{self, Query};
use crate::model::Command;

pub enum Job {
    Ask {
        query: Query,
        request: String,
        replies: String,
        then: AfterRead,
    },
    Write(Write),
    Raw(String),
    Reboot,
    /// Asks for the identity to find the end of an SMS. With the job that it interrupted, and what looked like its reply.
    EndSms(Option<Box<(Job, String)>>),
}

impl Job {
    /// The job that an SMS has interrupted, or else this one.
    pub fn interrupted(self) -> Self {
        if let Self::EndSms(Some(interrupted)) = self { interrupted.0 } else { self }
    }

    /// The whole of a line whose inner `#` belongs to this job's reply, and does not start a line that cut it short.
    pub fn text_reply_in<'a>(&self, line: &'a str) -> Option<&'a str> {
        let takes_text = matches!(self, Self::Raw(_)) || matches!(self, Self::Ask { query, .. } if query.reads_text());
        let body = line.strip_prefix('#').filter(|body| takes_text && self.is_refused_by(body).is_some())?;
        let is_another_line = |(at, _): (usize, _)| {
            frame::is_unsolicited(&body.as_bytes()[at..]) || self.is_refused_by(&body[at + 1..]).is_some()
        };
        (!body.match_indices('#').any(is_another_line)).then_some(body)
    }

    /// Whether a line refuses this job or grants it; `None` if it is no reply to it.
    pub fn is_refused_by(&self, body: &str) -> Option<bool> {
        let (request, is_granted) = match self {
            Self::Ask { request, replies, .. } => (request, query::strip_reply_prefix(body, replies).is_some()),
            Self::Write(Write { request, .. }) => {
                (request, frame::same_command(request, body) && frame::has_field(body, "OK"))
            }
            Self::Raw(request) => (request, frame::same_command(request, body) || body == "OK"),
            Self::Reboot | Self::EndSms(_) => return None,
        };
        let is_refused = body == "ERR"
            || body.starts_with(DENIED)
            || frame::same_command(request, body) && frame::has_field(body, "ERR");
        (is_refused || is_granted).then_some(is_refused)
    }
}

/// What a read is for.
#[derive(Clone)]
pub enum AfterRead {
    Finish,
    /// The command depends on the present state.
    Write(Command),
    Confirm(Write),
}
