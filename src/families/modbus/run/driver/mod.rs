//! The driver of one Modbus unit: its state, and what it does for each call from the line.
//!
//! Points are known by their index in the description's `registers`.

mod polls;
mod reads;
mod walks;
mod writes;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::plan::BlockPlan;
use super::reply_matcher::{Match, ReplyMatcher};
use super::sunspec_state::SunSpecState;
use super::task::{PointWrite, Purpose, Read, Task};
use crate::driver::{
    Context, Driver, DueTimes, FrameKind, LineEvent, LineNeeds, Mismatch, PointStates, Setup, Step, Wait,
};
use crate::families::modbus::format::description::Description;
use crate::families::modbus::wire::framing::Mode;
use crate::families::modbus::wire::pdu::{Answer, Exception};
use crate::model::{Action, Command, ErrorCode, Outcome, RequestFailure, Update, Value, format_hex};

/// A unit goes offline once its gateway has reported this many times in a row that it cannot be reached.
const MAX_GATEWAY_EXCEPTIONS: u8 = 3;
/// How long to wait before asking for such a unit again. The gateway spends its own timeout on each try.
const GATEWAY_RETRY: Duration = Duration::from_secs(10);
/// How many different warnings are logged for one unit.
const MAX_WARNINGS: usize = 256;
/// Late replies can put off the repetition of a read with an ambiguous reply by at most this many timeouts.
const MAX_QUIET_WAITS: u8 = 8;
/// How long a busy unit is given before a read is repeated.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The driver of one Modbus unit.
pub struct Unit {
    /// For a SunSpec device, each walk of its chain may replace this.
    description: Arc<Description>,
    /// `None` for any other device, and if only raw frames are sent.
    sunspec: Option<Box<SunSpecState>>,
    /// This is from the device's `model`, since a walk's description has none.
    connect_delay: Duration,
    setup: Setup,
    matcher: ReplyMatcher,
    plan: BlockPlan,
    /// The step that the current job has reached.
    task: Task,
    is_ready: bool,
    /// After an ambiguous reply the driver waits for the line to fall quiet, and then repeats the read.
    /// This counts the waits that have begun, and is 0 at other times.
    quiet_waits: u8,
    /// How many replies in a row were exceptions from a gateway.
    gateway_exceptions: u8,
    /// The states of the points that cannot be read.
    assumed: PointStates,
    logged_warnings: HashSet<String>,
}

/// The outcome of a command that got this exception.
fn exception_outcome(exception: Exception) -> Outcome {
    match exception {
        Exception::GATEWAY_PATH_UNAVAILABLE => ErrorCode::Offline.with_message(exception.to_string()),
        Exception::ACKNOWLEDGE | Exception::GATEWAY_TARGET_FAILED_TO_RESPOND => ErrorCode::Timeout
            .with_message(format!("{exception}; a write may or may not have taken effect, and is not sent again")),
        _ => ErrorCode::Refused.with_message(format!("the device answered {exception}")),
    }
}

impl Unit {
    pub fn new(description: Arc<Description>, mode: Mode, unit_id: u8, setup: Setup) -> Self {
        let is_walked = description.is_sunspec && !setup.raw_only;
        Self {
            sunspec: is_walked.then(|| Box::new(SunSpecState::new(description.clone()))),
            connect_delay: description.connect_delay,
            description,
            setup,
            matcher: ReplyMatcher::new(mode, unit_id),
            plan: BlockPlan::default(),
            task: Task::Idle,
            is_ready: false,
            quiet_waits: 0,
            gateway_exceptions: 0,
            assumed: PointStates::default(),
            logged_warnings: HashSet::new(),
        }
    }

    /// Starts a task by sending its request PDU.
    fn send(&mut self, task: Task, request: Vec<u8>) -> Step {
        // The end of a pause is no timeout, so the job can go on if a trial is ignored.
        let wait = if matches!(&task, Task::Read(read) if read.choice.is_trial) { Wait::Pause } else { Wait::Reply };
        self.send_and_wait(task, request, wait)
    }

    fn send_and_wait(&mut self, task: Task, request: Vec<u8>, wait: Wait) -> Step {
        self.task = task;
        self.quiet_waits = 0;
        self.matcher.send(request, wait)
    }

    fn take_task(&mut self) -> Task {
        std::mem::replace(&mut self.task, Task::Idle)
    }

    fn log_once(&mut self, warning: String, cx: &mut Context) {
        if self.logged_warnings.len() < MAX_WARNINGS && !self.logged_warnings.contains(&warning) {
            self.logged_warnings.insert(warning.clone());
            cx.emit(Update::Warning(warning));
        }
    }

    /// Makes these points unknown.
    fn forget(&mut self, points: &[usize], cx: &mut Context) {
        self.assumed.forget(points.iter().map(|point| &self.description.registers[*point].point), cx);
    }

    fn forget_assumed(&mut self, cx: &mut Context) {
        self.assumed.forget_assumed(self.description.registers.iter().map(|register| &register.point), cx);
    }

    /// Handles a task that the unit has not answered. `failure` says how it has failed, for the log.
    fn handle_unanswered(&mut self, task: Task, failure: &str, cx: &mut Context) {
        match task {
            Task::Read(Read { purpose: Purpose::Poll(block), choice, .. }) => {
                return self.handle_unanswered_poll(block, choice.range, failure, cx);
            }
            Task::CheckSignature(reply) => return self.handle_unanswered(Task::Read(reply.read), failure, cx),
            Task::Walk(walk) => return self.handle_unanswered_walk(*walk),
            Task::Write(write)
            | Task::ArmBackstop(write)
            | Task::Settle(write)
            | Task::Read(Read { purpose: Purpose::ReadBack(write), .. })
            | Task::AwaitRetry(Read { purpose: Purpose::ReadBack(write), .. }) => {
                self.handle_uncertain_write(write.point, cx);
            }
            _ => {}
        }
        self.plan.record_timeout(None, cx.now);
    }

    /// Handles a gateway's report that it cannot reach the unit, which stands for a timeout on the gateway's line.
    fn handle_gateway_exception(&mut self, task: Task, exception: Exception, cx: &mut Context) -> Step {
        self.gateway_exceptions = self.gateway_exceptions.saturating_add(1);
        let is_poll = matches!(task, Task::Read(Read { purpose: Purpose::Poll(_), .. }) | Task::Walk(_));
        let was_reached = self.is_ready || self.plan.polls.has_any_reply();
        self.handle_unanswered(task, &format!("failed with {exception}"), cx);
        if is_poll && (!was_reached || self.gateway_exceptions >= MAX_GATEWAY_EXCEPTIONS) {
            let reason = format!("{exception}; check its power, wiring and `address`");
            return Step::Unusable { reason, retry: GATEWAY_RETRY };
        }
        Step::Done(exception_outcome(exception))
    }

    /// Handles the reply to the current task. `response` is the data of the PDU `reply`, or its exception.
    fn handle_reply(&mut self, reply: &[u8], response: Result<Vec<u8>, Exception>, cx: &mut Context) -> Step {
        let task = self.take_task();
        if !response.as_ref().is_err_and(|exception| exception.is_from_gateway()) {
            self.gateway_exceptions = 0;
        }
        cx.failure = match &response {
            // A walk finds the start and the end of a chain by being refused.
            Err(_) if matches!(task, Task::Walk(_)) => None,
            Err(exception) if exception.is_from_gateway() => Some(RequestFailure::Silence),
            Err(_) => Some(RequestFailure::Refusal),
            Ok(_) => None,
        };
        match (task, response) {
            // Without its signature a reply is of no use, so the read has failed as a whole.
            (Task::CheckSignature(unchecked), Err(exception)) => {
                self.task = Task::Read(unchecked.read);
                self.handle_reply(reply, Err(exception), cx)
            }
            (Task::Read(read), Err(exception)) if read.choice.is_trial && exception.is_from_gateway() => {
                self.handle_ignored_trial(read, cx)
            }
            (Task::Read(read), Err(exception)) if self.should_retry(&read, exception) => self.await_retry(read),
            (Task::Walk(walk), Err(exception))
                if exception.is_from_gateway() && !(self.is_ready || walk.has_answer()) =>
            {
                self.handle_gateway_exception(Task::Walk(walk), exception, cx)
            }
            (Task::Walk(walk), response) => self.handle_walk_answer(*walk, Answer::new(response), cx),
            (task, Err(exception)) if exception.is_from_gateway() => self.handle_gateway_exception(task, exception, cx),
            (Task::Read(read), Ok(data)) => self.handle_read_data(read, data, cx),
            (Task::CheckSignature(reply), Ok(data)) => self.handle_signature(*reply, &data, cx),
            (Task::Read(read), Err(exception)) => self.handle_read_exception(read, exception, cx),
            (Task::Raw, response) => {
                let outcome = response.err().map_or(Outcome::OK, exception_outcome);
                Step::Done(Outcome { reply: Some(format_hex(reply)), ..outcome })
            }
            (Task::Write(write @ PointWrite { backstop: Some(hold), .. }), Ok(_)) => self.arm_backstop(write, hold, cx),
            (Task::Write(write @ PointWrite { enable: Some(level), .. }), Ok(_)) => self.write_enable(write, level, cx),
            (Task::Write(write) | Task::ArmBackstop(write), Ok(_)) => self.settle(write, cx),
            (Task::Write(write), Err(Exception::ACKNOWLEDGE)) => {
                self.handle_uncertain_write(write.point, cx);
                Step::Done(exception_outcome(Exception::ACKNOWLEDGE))
            }
            // The output is on, and the bridge times it even without the backup.
            (Task::ArmBackstop(write), Err(exception)) => {
                self.log_once(format!("a write of a `timer` failed with {exception}; check its address"), cx);
                self.confirm_write(PointWrite { hold: None, ..write }, cx)
            }
            (_, Err(exception)) => Step::Done(exception_outcome(exception)),
            (Task::Idle | Task::Settle(_) | Task::AwaitRetry(_), Ok(_)) => Step::OK,
        }
    }

    /// Waits one more timeout for the line to fall quiet.
    fn wait_for_quiet(&mut self) -> FrameKind {
        self.quiet_waits += 1;
        FrameKind::Reply(Step::pause(None))
    }
}

impl Driver for Unit {
    fn reset(&mut self, cx: &mut Context) {
        // The port may have closed during a request, whose reply a serial server will keep and deliver later.
        let interrupted = self.take_task();
        if !matches!(interrupted, Task::Idle) {
            self.matcher.record_timeout();
        }
        self.is_ready = false;
        self.gateway_exceptions = 0;
        self.assumed = PointStates::default();
        self.plan.restart(&self.description, &self.setup, cx.now);
        // A SunSpec device keeps the identity and the points that it had, until it says otherwise.
        if let Some(sunspec) = &mut self.sunspec {
            return sunspec.reset();
        }
        let points = self.description.registers.iter().map(|register| &register.point);
        let enabled = points.filter(|point| self.setup.wants(point)).cloned().collect();
        cx.emit(Update::Identity(self.description.header.identity()));
        cx.emit(Update::Points(enabled));
    }

    fn is_ready(&self) -> bool {
        self.is_ready
    }

    fn due_times(&self) -> DueTimes {
        let background = self.sunspec.as_ref().and_then(|sunspec| sunspec.next_walk_at());
        DueTimes { poll: self.plan.polls.due_times().poll, background, timer: self.assumed.next_expiry() }
    }

    fn line_needs(&self) -> LineNeeds {
        LineNeeds {
            is_out_of_step: self.matcher.is_out_of_step(),
            connect_delay: self.connect_delay,
            may_hang_up: true,
            ..LineNeeds::default()
        }
    }

    fn start_poll(&mut self, background: bool, cx: &mut Context) -> Step {
        if let Some(step) = self.start_walk_read(background) {
            return step;
        }
        match self.plan.next_block(&self.description, &self.setup, cx.now) {
            Some(block) => self.send_read(Purpose::Poll(block), self.plan.ranges.for_poll(block.range)),
            None => Step::OK,
        }
    }

    fn start_command(&mut self, command: Command, cx: &mut Context) -> Step {
        if let Action::Raw(frame) = &command.action {
            return self.send_raw(frame, cx);
        }
        let registers = &self.description.registers;
        let Some(point) = registers.iter().position(|register| register.point.name == command.point) else {
            return Step::unsupported(&command);
        };
        let value = match command.action {
            Action::Read if registers[point].is_readable() => return self.read_point(Purpose::Get(point), point),
            Action::Read | Action::Raw(_) => return Step::OK,
            Action::Set(value) => Some(value),
            Action::Press => Some(Value::Unknown),
            Action::Toggle => None,
        };
        let (hold, backstop) = if command.is_backstop { (None, command.hold) } else { (command.hold, None) };
        self.start_write(PointWrite { point, value, hold, backstop, enable: None, was_unreadable: false })
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind {
        let expects_reply = awaited
            && self.quiet_waits == 0
            && !matches!(self.task, Task::Idle | Task::Settle(_) | Task::AwaitRetry(_));
        let may_wait_longer = awaited && (1..MAX_QUIET_WAITS).contains(&self.quiet_waits);
        match self.matcher.match_frame(frame, expects_reply) {
            Match::Reply { pdu, response } => FrameKind::Reply(self.handle_reply(&pdu, response, cx)),
            Match::Ambiguous => self.wait_for_quiet(),
            Match::Foreign if may_wait_longer => self.wait_for_quiet(),
            Match::Foreign => FrameKind::Foreign,
            Match::Garbled(reason) => FrameKind::Garbled(reason.into()),
        }
    }

    fn explain_mismatch(&self, bytes: &[u8]) -> Option<Mismatch> {
        self.matcher.explain_mismatch(bytes)
    }

    fn is_late_reply(&self, frame: &[u8]) -> bool {
        self.matcher.is_late_reply(frame)
    }

    fn resume_job(&mut self, cx: &mut Context) -> Step {
        if self.quiet_waits > 0 {
            self.quiet_waits = 0;
            return self.matcher.resend();
        }
        match self.take_task() {
            Task::Settle(write) => self.confirm_write(write, cx),
            Task::Read(trial) => {
                self.matcher.record_timeout();
                self.handle_ignored_trial(trial, cx)
            }
            Task::Walk(walk) => {
                self.matcher.record_timeout();
                self.handle_walk_answer(*walk, Answer::Silence, cx)
            }
            Task::AwaitRetry(read) => {
                let request = read.choice.range.read_request();
                self.send(Task::Read(read), request)
            }
            _ => Step::OK,
        }
    }

    fn abort_job(&mut self, cx: &mut Context) {
        self.matcher.record_timeout();
        self.quiet_waits = 0;
        let task = self.take_task();
        // The line has logged whether the reply was missing, late or damaged.
        self.handle_unanswered(task, "keeps failing while other reads work", cx);
    }

    fn handle_line_event(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::Opened => self.matcher.record_new_connection(),
            LineEvent::IntervalsChanged(setup) => {
                self.setup = setup;
                self.plan.rebuild(&self.description, &self.setup, cx.now);
            }
            LineEvent::TimerDue => self.assumed.handle_timer(cx),
            LineEvent::Replaces(previous) => {
                if let Some(previous) = previous.downcast_ref::<Self>() {
                    self.matcher.inherit(&previous.matcher);
                }
            }
            _ => {}
        }
    }
}
