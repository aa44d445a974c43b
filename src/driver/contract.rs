//! The contract between a line and the protocol of one device.
//!
//! A driver works in jobs: a poll or a command, of one or more exchanges, during which it has the line to itself.

use std::any::Any;
use std::time::{Duration, Instant};

use super::Setup;
use crate::model::{Code, Command, Event, Outcome, Update, Value};

pub trait Driver: Any + Send {
    /// Forgets the session. Called at start and whenever the device is lost.
    fn reset(&mut self, cx: &mut Context);

    /// Whether the session is set up and the first readings are in. Until then it is polled without pause.
    fn ready(&self) -> bool;

    fn due(&self) -> Due;

    fn needs(&self) -> Needs {
        Needs::default()
    }

    /// Starts the next poll, from the background work or from the rest.
    fn poll(&mut self, background: bool, cx: &mut Context) -> Step;

    fn command(&mut self, command: Command, cx: &mut Context) -> Step;

    /// Takes a frame. Only one that is `awaited` came after this driver's request and can be its reply.
    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard;

    /// Carries on after a request that did not wait for a reply.
    fn proceed(&mut self, cx: &mut Context) -> Step;

    /// Drops the job, whose reply never came.
    fn abandon(&mut self, cx: &mut Context);

    /// Takes what happens on the line beside its jobs.
    fn note(&mut self, event: LineEvent, cx: &mut Context);
}

/// What sets a device apart from one that only answers when asked. It may change as the driver learns.
#[derive(Default)]
pub struct Needs {
    /// Whether the device is there, where that does not follow from its replies.
    pub is_present: Option<bool>,
    /// It must be sent a request this often, whatever else goes on.
    pub feed_every: Option<Duration>,
    /// How long it may be deaf while healthy.
    pub patience: Duration,
    /// It may take another family's frames for a request, and answer them.
    pub overhears: bool,
    /// A frame without content can mean something.
    pub hears_empty_frames: bool,
    /// The other end gives each request the reply to an earlier one, which only a new connection ends.
    pub is_out_of_step: bool,
    pub farewell: Option<Farewell>,
}

/// The device must not be left as it is. After [`LineEvent::Farewell`] the next poll sees to that.
pub struct Farewell {
    /// What is to be feared without it.
    pub danger: &'static str,
    /// Otherwise only when the device leaves the configuration.
    pub is_due_at_stop: bool,
}

pub enum LineEvent<'a> {
    /// The port has been opened, also without the device having been lost.
    Opened,
    /// The port has closed under the job. The driver may leave what it has received in [`Context::partial_reply`].
    Closed,
    /// Another device has had the line since this one's last job.
    NeighbourServed,
    /// A frame that was damaged on the wire, or the start of one that is too long. It is no reply.
    SpoiltFrame(&'a [u8]),
    /// For [`Due::timer`].
    TimerDue,
    /// A setup that differs only in how often things are read.
    NewPolls(Setup),
    /// The driver that the same device had before a reload.
    Succeeds(&'a dyn Any),
    Farewell,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Leaving {
    Stop,
    /// It has left the configuration.
    Removal,
    /// Another station takes its saved state over, so its outputs are left as they are.
    Handover,
}

/// When a driver next has work.
#[derive(Clone, Copy, Debug, Default)]
pub struct Due {
    pub urgent: Option<Instant>,
    /// Polls that should only use spare line time.
    pub background: Option<Instant>,
    /// Work that does not need the line.
    pub timer: Option<Instant>,
}

/// The time, and where a driver leaves what it has learnt.
pub struct Context {
    pub now: Instant,
    /// How long the input in hand may have waited to be read.
    pub input_age: Duration,
    pub updates: Vec<Update>,
    pub partial_reply: Option<String>,
}

impl Context {
    pub fn new(now: Instant) -> Self {
        Self { now, input_age: Duration::ZERO, updates: Vec::new(), partial_reply: None }
    }

    pub fn tell(&mut self, update: Update) {
        self.updates.push(update);
    }

    pub fn value(&mut self, point: impl Into<String>, value: impl Into<Value>) {
        self.tell(Update::Value(point.into(), value.into()));
    }

    pub fn event(&mut self, point: &'static str, kind: &'static str, details: Vec<(&'static str, serde_json::Value)>) {
        self.tell(Update::Event(Event { point: point.into(), kind: kind.into(), details, age: self.input_age }));
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// May be empty, to go on listening.
    pub bytes: Vec<u8>,
    pub wait: Wait,
    /// It goes out only once the line has fallen silent.
    pub after_silence: bool,
    /// Instead of the device's `timeout`.
    pub timeout: Option<Duration>,
    /// The length of a reply that may be long, whose time on the wire is added to the time-out.
    pub reply_bytes: usize,
    /// The reply may be the same bytes, which must then not be taken for an adapter's echo.
    pub may_be_mirrored: bool,
    /// It changes something in the device, so a command's deadline holds for it even in the middle of a job.
    pub moves: bool,
}

impl Request {
    pub fn new(bytes: impl Into<Vec<u8>>, wait: Wait) -> Self {
        Self {
            bytes: bytes.into(),
            wait,
            after_silence: false,
            timeout: None,
            reply_bytes: 0,
            may_be_mirrored: false,
            moves: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    /// Silence is a time-out.
    Reply,
    /// Frames may follow; silence ends them.
    Quiet,
    /// Frames may come meanwhile, but one that is unfinished at its end is none.
    Pause,
    Nothing,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Send(Request),
    /// The job is over. A poll's outcome goes nowhere.
    Done(Outcome),
    /// The device answers but cannot be used, and asking again sooner than `retry` will not help.
    Unusable {
        reason: String,
        retry: Duration,
    },
}

impl Step {
    pub const OK: Self = Self::Done(Outcome::OK);

    pub fn ask(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Send(Request::new(bytes, Wait::Reply))
    }

    pub fn tell(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Send(Request::new(bytes, Wait::Nothing))
    }

    /// Takes further frames until the line is quiet.
    pub fn listen_on() -> Self {
        Self::Send(Request::new([], Wait::Quiet))
    }

    /// Sends nothing, and keeps the line for `time`, or else for the device's `timeout`. Frames may come meanwhile.
    pub fn pause(time: Option<Duration>) -> Self {
        Self::Send(Request { timeout: time, ..Request::new([], Wait::Pause) })
    }

    pub fn after_silence(self) -> Self {
        match self {
            Self::Send(request) => Self::Send(Request { after_silence: true, ..request }),
            other => other,
        }
    }

    pub fn moving(self, moves: bool) -> Self {
        match self {
            Self::Send(request) => Self::Send(Request { moves, ..request }),
            other => other,
        }
    }

    pub fn fail(code: Code, message: impl Into<String>) -> Self {
        Self::Done(code.because(message))
    }

    /// For a command that the point has no use for; the bridge checks for this first.
    pub fn unsupported(command: &Command) -> Self {
        Self::fail(Code::UnknownPoint, format!("the device has no `{}` that takes this command", command.point))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Heard {
    /// The reply, and what comes next.
    Reply(Step),
    /// Something the device says unasked.
    Report,
    /// A sound frame that is not for this job.
    Foreign,
    /// A frame that makes no sense, and why.
    Garbled(String),
}
