//! The updates with which a line reports about a device to the rest of the program.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{ErrorCode, Identity, Origin, Outcome, Point, SavedState, Ticket, Value};

/// Something that has happened and leaves no state, such as a tag being read.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub point: Cow<'static, str>,
    /// The event's type, such as `scanned`.
    pub kind: Cow<'static, str>,
    /// Further keys of the event's JSON.
    pub details: Vec<(&'static str, serde_json::Value)>,
    /// How long the event may have waited before the bridge read it from the line.
    pub age: Duration,
}

/// A command that the bridge has given by itself, and how it ended. Users get it as an `acted` event.
#[derive(Clone, Debug, PartialEq)]
pub struct AutoCommand {
    pub origin: Arc<Origin>,
    pub point: String,
    /// The value as a user would write it.
    pub value: String,
    pub error: Option<(ErrorCode, String)>,
}

impl AutoCommand {
    pub fn new(origin: impl Into<Arc<Origin>>, point: &str, value: impl ToString, outcome: &Outcome) -> Self {
        Self { origin: origin.into(), point: point.to_owned(), value: value.to_string(), error: outcome.error.clone() }
    }
}

/// The kind of error that has disturbed a device or taken it offline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeviceErrorKind {
    /// A request was met with silence.
    NoReply,
    /// A request was answered, but not with its reply.
    BadReply,
    /// A reply came after its timeout.
    LateReply,
    /// A frame was skipped.
    BadFrame,
    Other,
}

/// The way in which a request has failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RequestFailure {
    /// Nothing came in time.
    Silence,
    /// Something came that was damaged, or was not the reply.
    Noise,
    /// The device answered with an error.
    Refusal,
}

impl RequestFailure {
    pub const ALL: [Self; 3] = [Self::Silence, Self::Noise, Self::Refusal];

    pub fn name(self) -> &'static str {
        match self {
            Self::Silence => "silence",
            Self::Noise => "noise",
            Self::Refusal => "refusal",
        }
    }
}

/// One message about a device, from its station. Values are in the device's own units.
#[derive(Clone, Debug, PartialEq)]
pub enum Update {
    /// Every enabled point that the device has now.
    Points(Vec<Point>),
    /// The enabled points that are known so far. The device may have more.
    PartialPoints(Vec<Point>),
    Identity(Identity),
    /// The values that come with this update may have waited this long before they were read from the line.
    ReadDelay(Duration),
    /// What explains the reading of this point that comes next. A reading that nothing explains has no such update.
    /// If that is the write of a number, it comes with that number.
    Explanation(String, Arc<Origin>, Option<f64>),
    /// A reading of the point with this name.
    Value(String, Value),
    /// The value of a point that holds a time, such as the end of a timer.
    Time(String, Option<Instant>),
    Event(Event),
    /// A trigger for rules: the name of an input or an alarm, `ON`, `OFF` or a gesture, and at most how long ago it
    /// was.
    Triggered(String, &'static str, Duration),
    /// An alarm's first reading agrees with its saved state, which is given. The alarm's rules may still have missed
    /// the change to that state, if it came just as the device's previous station was stopping.
    AlarmUnchanged(String, bool),
    /// The bridge has given a command by itself.
    Acted(AutoCommand),
    /// The state that must survive a reload or a restart, and the revision by which its storing is to be confirmed.
    Save(Box<SavedState>, u64),
    /// The device shows that it has restarted.
    Restarted,
    /// An event was dropped because it could not be trusted. The text is the reason.
    EventDropped(String),
    Online,
    /// The station has stopped, and sends no more updates.
    Stopped,
    /// The device has gone offline. The text is the reason.
    Offline(DeviceErrorKind, String),
    /// A timeout, a damaged frame or a similar error, after which the station carries on.
    Error(DeviceErrorKind, String),
    /// A frame that was neither a reply nor a report. On a shared line that is not an error.
    UnexpectedFrame(String),
    /// A warning for the user that is not an error of the line.
    Warning(String),
    /// A command waits on the device's line, which is paused until the broker has taken more changes.
    CommandHeldUp,
    /// The device may have been left in a dangerous state. The message names the device, since that may no longer be in
    /// the configuration. This has nothing to do with the point option `alarm`.
    SafetyAlert(String),
    /// The command with this ticket has ended.
    Done(Ticket, Outcome),
}
