//! The [`Driver`] trait, and the types that pass between a driver and its line.
//!
//! A driver speaks the protocol of one device. It does no I/O and reads no clock: its line calls it with frames and
//! the time, and it returns the next [`Step`].
//!
//! A driver works in jobs. A job is one poll or one command, with all the exchanges that it takes, and its driver has
//! the line to itself until the job ends:
//!
//! 1. [`Driver::start_poll`] or [`Driver::start_command`] starts the job, and returns its first request.
//! 2. [`Driver::handle_frame`] gets each frame that comes. For the reply it returns the next request, or the job's
//!    outcome.
//! 3. If the request's wait runs out instead, the line calls [`Driver::abort_job`] or [`Driver::resume_job`], as the
//!    request's [`Wait`] says.

use std::any::Any;
use std::fmt::Display;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::Setup;
use crate::model::{Command, ErrorCode, Event, Outcome, RequestFailure, Update, Value};

/// The protocol of one device, as a state machine. Each family's [`Profile`](super::Profile) makes its drivers.
pub trait Driver: Any + Send {
    /// Forgets the session and any job, so that the next poll starts from the beginning.
    /// The line calls this at the start, and whenever the device goes offline.
    fn reset(&mut self, cx: &mut Context);

    /// Whether the session is set up and the first readings are in. Until then the line polls without regard to
    /// [`Self::due_times`], the device is not online, and it gets no command except one that wakes it.
    fn is_ready(&self) -> bool;

    /// When the driver next wants to poll, and when its timer is next due.
    fn due_times(&self) -> DueTimes;

    /// What the line must allow for with this device. The line asks each time, so the answer may change.
    fn line_needs(&self) -> LineNeeds {
        LineNeeds::default()
    }

    /// Starts the next poll. `background` says whether this turn is for [`DueTimes::background`] or for
    /// [`DueTimes::poll`].
    fn start_poll(&mut self, background: bool, cx: &mut Context) -> Step;

    /// Starts a job that carries out a command, whose value is in the device's own units.
    /// The job's outcome is the command's result. A driver that can read a write back does so within the same job.
    fn start_command(&mut self, command: Command, cx: &mut Context) -> Step;

    /// Handles a received frame, and says what it was.
    ///
    /// Only a frame that is `awaited` came while this driver's request was waiting, and so can be its reply.
    /// Any other frame may be a report, a late reply, or the reply of another device on the line.
    fn handle_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind;

    /// Says why a foreign frame, or bytes that made no frame, are not the reply to the last request. This is only for
    /// the log. `None` means that the driver sees nothing wrong, as with a reply that has come late.
    fn explain_mismatch(&self, _bytes: &[u8]) -> Option<Mismatch> {
        None
    }

    /// Whether a foreign frame has the form of the reply to the last request that timed out. This is only for the
    /// log, which can then name a reply that is so late that other exchanges have come between.
    fn is_late_reply(&self, _frame: &[u8]) -> bool {
        false
    }

    /// Continues the job when the wait of a request has ended, unless that wait was [`Wait::Reply`].
    fn resume_job(&mut self, cx: &mut Context) -> Step;

    /// Continues the job on a new connection, because the device hung up before `unsent` could go out.
    /// This is called only if [`LineNeeds::may_hang_up`] is set.
    fn resume_on_new_connection(&mut self, unsent: Request, _cx: &mut Context) -> Step {
        Step::Send(unsent)
    }

    /// Drops the job, because its reply timed out or the line has withdrawn it. The line gives the job its outcome.
    /// A write may or may not have taken effect, so the driver must not keep a state that the write could have changed.
    fn abort_job(&mut self, cx: &mut Context);

    /// Handles something that happens on the line outside the exchanges of a job. A driver may ignore any event.
    fn handle_line_event(&mut self, event: LineEvent, cx: &mut Context);
}

/// What the line must allow for, beyond a device that only answers when it is asked.
#[derive(Default)]
pub struct LineNeeds {
    /// Whether the device is there, if that does not follow from its replies, as for one that only sends reports.
    pub is_present: Option<bool>,
    /// The device's watchdog must be fed with a request this often, whatever else is waiting for the line.
    pub watchdog_interval: Option<Duration>,
    /// How long a healthy device may ignore requests. Timeouts do not take it offline before then.
    pub max_unresponsive: Duration,
    /// The device must not be asked for this long after its port has opened.
    pub connect_delay: Duration,
    /// The device may mistake another family's frames for a request, and answer them.
    pub answers_foreign_frames: bool,
    /// The device may close its connection after each reply, and a job can then go on over the next connection.
    pub may_hang_up: bool,
    /// A frame without content can mean something, so the line must not drop it.
    pub wants_empty_frames: bool,
    /// The other end answers each request with the reply to an earlier one. Only a reconnect ends that.
    pub is_out_of_step: bool,
    /// Something must be sent to the device before its driver shuts down.
    pub shutdown_action: Option<ShutdownAction>,
}

/// Says that the device must not be left as it is, for example because its watchdog is armed.
/// After [`LineEvent::ShuttingDown`], the driver's next poll sends what is needed.
pub struct ShutdownAction {
    /// What can go wrong if that fails, in words for the log.
    pub risk: &'static str,
    /// The action is also needed when the bridge stops, and not only when the device leaves the configuration.
    pub is_needed_at_stop: bool,
}

/// Something that happens on a line, or to a station, outside the exchanges of a job.
pub enum LineEvent<'a> {
    /// The port has been opened. This also comes after a reconnect during which the device stayed online.
    Opened,
    /// The port has closed during a job. The driver may leave what it has received in [`Context::partial_reply`].
    Closed,
    /// Another device has had the line since this device's last job.
    OtherDeviceServed,
    /// A frame that was damaged on the wire, or the start of a frame that is too long. It cannot be a reply.
    DamagedFrame(&'a [u8]),
    /// The last foreign frame was the late reply of a device on the line.
    LateReply,
    /// A poll is about to start, and the bytes that came last, at this time, have made no frame.
    UnframedInput(Instant),
    /// The time in [`DueTimes::timer`] has come.
    TimerDue,
    /// A reload has changed the setup, but only in how often things are read.
    IntervalsChanged(Setup),
    /// This driver replaces the given one after a reload, and may take over what that one knew of the connection.
    Replaces(&'a dyn Any),
    /// The driver is about to shut down. Its next poll should see to [`LineNeeds::shutdown_action`].
    ShuttingDown,
}

/// Why a station is leaving its line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RetireReason {
    /// The bridge is stopping.
    Stop,
    /// The device has been removed from the configuration.
    Removal,
    /// Another station takes over the device's saved state, so its outputs are left as they are.
    Handover,
}

/// When a driver next has work of each kind. `None` means that it has none.
#[derive(Clone, Copy, Debug, Default)]
pub struct DueTimes {
    /// The next ordinary poll.
    pub poll: Option<Instant>,
    /// The next poll that should only use spare line time, such as a read of settings.
    pub background: Option<Instant>,
    /// The next work that does not need the line. The driver gets [`LineEvent::TimerDue`] for it.
    pub timer: Option<Instant>,
}

/// What a driver gets with each call: the time, and a place for the updates that it emits.
pub struct Context {
    pub now: Instant,
    /// How long the frame that is being handled may have waited before it was read.
    pub input_age: Duration,
    /// The updates that this call has emitted, in order.
    pub updates: Vec<Update>,
    /// The part of a reply that had come when the port closed. It is added to the command's result.
    pub partial_reply: Option<String>,
    /// Damage in the frame that is being handled, which the line is to log and count although the driver has a use
    /// for the frame. It may ask for a repeat, or have found a sound frame behind the damaged bytes.
    pub damage: Option<Damage>,
    /// The frame that is being handled is the reply, but says that the request has failed. A refusal that only shows
    /// what a device does not have, as during its detection, is no failure.
    pub failure: Option<RequestFailure>,
}

/// Received bytes that a driver has skipped.
pub struct Damage {
    /// Where they are in their frame.
    pub bytes: Range<usize>,
    pub reason: &'static str,
}

impl Context {
    pub fn new(now: Instant) -> Self {
        Self { now, input_age: Duration::ZERO, updates: Vec::new(), partial_reply: None, damage: None, failure: None }
    }

    pub fn emit(&mut self, update: Update) {
        self.updates.push(update);
    }

    /// Records that the device has answered the request with an error.
    pub fn record_refusal(&mut self) {
        self.failure = Some(RequestFailure::Refusal);
    }

    /// Emits a point's state, whether or not that has changed.
    pub fn emit_value(&mut self, point: impl Into<String>, value: impl Into<Value>) {
        self.emit(Update::Value(point.into(), value.into()));
    }

    /// Emits an event of a point, which is as old as the frame that is being handled.
    pub fn emit_event(
        &mut self,
        point: &'static str,
        kind: &'static str,
        details: Vec<(&'static str, serde_json::Value)>,
    ) {
        self.emit(Update::Event(Event { point: point.into(), kind: kind.into(), details, age: self.input_age }));
    }
}

/// A frame to send, and how to wait for what follows it.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// The whole frame, with its end. If this is empty, nothing is sent and the line goes on listening.
    pub bytes: Vec<u8>,
    pub wait: Wait,
    /// The request goes out only once the line has fallen silent.
    pub after_silence: bool,
    /// How long to wait, in place of the device's `timeout`.
    pub timeout: Option<Duration>,
    /// The length of a reply that may be long. Its time on the wire is added to the timeout.
    pub reply_bytes: usize,
    /// The reply may be the same bytes as the request, and must then not be mistaken for an adapter's echo.
    pub may_equal_reply: bool,
    /// The request changes something in the device, so a command's deadline holds for it even in the middle of a job.
    pub is_write: bool,
    /// The request only prepares its connection, so a device that hangs up after each reply does not do so yet.
    pub is_login: bool,
}

impl Request {
    pub fn new(bytes: impl Into<Vec<u8>>, wait: Wait) -> Self {
        Self {
            bytes: bytes.into(),
            wait,
            after_silence: false,
            timeout: None,
            reply_bytes: 0,
            may_equal_reply: false,
            is_write: false,
            is_login: false,
        }
    }
}

/// What the line waits for after a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    /// A reply must come. Silence is a timeout, and leads to [`Driver::abort_job`].
    Reply,
    /// Frames may follow. Silence ends them, even an unfinished last one, and leads to [`Driver::resume_job`].
    Quiet,
    /// Frames may come during the pause, but its end does not complete one. Then [`Driver::resume_job`] is called.
    Pause,
    /// [`Driver::resume_job`] is called at once.
    Nothing,
}

/// What a driver wants the line to do next in a job.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Send(Request),
    /// The job is over. A command's outcome becomes its result, and a poll's outcome is dropped.
    Done(Outcome),
    /// The device answers but cannot be used, so it goes offline. Asking again sooner than `retry` will not help.
    Unusable {
        reason: String,
        retry: Duration,
    },
}

impl Step {
    pub const OK: Self = Self::Done(Outcome::OK);

    /// Sends a request that must get a reply.
    pub fn request(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Send(Request::new(bytes, Wait::Reply))
    }

    /// Sends a request that gets no reply.
    pub fn send_without_reply(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Send(Request::new(bytes, Wait::Nothing))
    }

    /// Sends nothing, and accepts further frames until the line is quiet.
    pub fn listen_until_quiet() -> Self {
        Self::Send(Request::new([], Wait::Quiet))
    }

    /// Sends nothing, and keeps the line for `time`, or else for the device's `timeout`. Frames may come meanwhile.
    pub fn pause(time: Option<Duration>) -> Self {
        Self::Send(Request { timeout: time, ..Request::new([], Wait::Pause) })
    }

    /// Sets [`Request::after_silence`], if this step sends a request.
    pub fn after_silence(self) -> Self {
        match self {
            Self::Send(request) => Self::Send(Request { after_silence: true, ..request }),
            other => other,
        }
    }

    /// Sets [`Request::is_write`], if this step sends a request.
    pub fn writes(self, is_write: bool) -> Self {
        match self {
            Self::Send(request) => Self::Send(Request { is_write, ..request }),
            other => other,
        }
    }

    /// Ends the job with an error.
    pub fn fail(code: ErrorCode, message: impl Into<String>) -> Self {
        Self::Done(code.with_message(message))
    }

    /// Ends a command that its point has no use for. The bridge checks commands first, so this is a fallback.
    pub fn unsupported(command: &Command) -> Self {
        Self::fail(ErrorCode::UnknownPoint, format!("the device has no `{}` that takes this command", command.point))
    }
}

/// What a driver found a received frame to be.
#[derive(Clone, Debug, PartialEq)]
pub enum FrameKind {
    /// The frame belongs to the job, which goes on with this step.
    Reply(Step),
    /// The device sent the frame by itself. Any job goes on waiting.
    Report,
    /// The frame is normal on this line, and is from no device, as a request that is being passed on.
    Ignored,
    /// The frame is intact, but is not for this job. The line offers it to its other drivers.
    Foreign,
    /// The frame makes no sense, for this reason. Any job goes on waiting.
    Garbled(String),
}

/// Why something that came is not the reply to a request.
pub struct Mismatch {
    pub reason: String,
    /// What to check, if the driver knows better than the line.
    pub advice: Option<&'static str>,
}

impl Mismatch {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), advice: None }
    }

    /// A reply from another address than the one that was asked. `noun` is the family's word for a device.
    pub fn other_address(noun: &str, sender: impl Display, asked: impl Display) -> Self {
        Self {
            reason: format!("it is from {noun} {sender}, and {noun} {asked} was asked"),
            advice: Some("check `address`, and for a second master or a neighbour that needs a longer `timeout`"),
        }
    }
}
