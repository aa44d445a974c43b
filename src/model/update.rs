//! What a line tells the rest of the program about a device.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Code, Outcome, Point, SavedState, Ticket, Value};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Identity {
    pub model: Option<String>,
    pub firmware: Option<String>,
    pub serial: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub point: Cow<'static, str>,
    pub kind: Cow<'static, str>,
    pub details: Vec<(&'static str, serde_json::Value)>,
    /// How long it may have waited to be read.
    pub age: Duration,
}

/// Why the bridge has done something by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Timer,
    MaxOn,
    FailSafe,
    Interlock,
    Rule,
}

impl Cause {
    pub const ALL: [Self; 5] = [Self::Timer, Self::MaxOn, Self::FailSafe, Self::Interlock, Self::Rule];

    pub fn name(self) -> &'static str {
        match self {
            Self::Timer => "timer",
            Self::MaxOn => "max_on",
            Self::FailSafe => "fail_safe",
            Self::Interlock => "interlock",
            Self::Rule => "rule",
        }
    }
}

/// A command that the bridge has given by itself, in the user's words, and how it ended.
#[derive(Clone, Debug, PartialEq)]
pub struct Act {
    pub cause: Cause,
    pub point: String,
    pub value: String,
    pub error: Option<(Code, String)>,
}

impl Act {
    pub fn new(cause: Cause, point: &str, value: impl ToString, outcome: &Outcome) -> Self {
        Self { cause, point: point.to_owned(), value: value.to_string(), error: outcome.error.clone() }
    }
}

/// The cause of a fault or an outage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    NoReply,
    BadFrame,
    Other,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Update {
    /// Every enabled point that the device has now.
    Points(Vec<Point>),
    /// The same, from a device that may have more than it would tell.
    PointsSoFar(Vec<Point>),
    Identity(Identity),
    /// The values that come with this may have waited so long to be read.
    Aged(Duration),
    Value(String, Value),
    /// The value of a point that holds a time.
    Time(String, Option<Instant>),
    Event(Event),
    /// An input has been seen to go ON or OFF, or has made this gesture, at most so long ago.
    Triggered(String, &'static str, Duration),
    /// An alarm's first reading agrees with its saved state. Its rules may have missed the change to that, if it came
    /// just as the device's last station was leaving.
    AlarmAsSaved(String, bool),
    Acted(Act),
    /// All that is to outlive a reload or a restart, and the number under which to say that it is stored.
    Save(Box<SavedState>, u64),
    /// The device shows that it has restarted.
    Restarted,
    /// An event that could not be trusted, and why.
    EventDropped(String),
    Online,
    /// It has left its line, and says no more.
    Left,
    Offline(Trouble, String),
    /// A time-out, a damaged frame or the like, after which work goes on.
    Fault(Trouble, String),
    /// A frame that was neither a reply nor a report, which on a shared line is no fault.
    Unclaimed(String),
    /// Something the owner should know that is no fault of the line.
    Notice(String),
    /// The device may be left in a dangerous state. It names the device, which may have left the configuration.
    Alarm(String),
    Done(Ticket, Outcome),
}
