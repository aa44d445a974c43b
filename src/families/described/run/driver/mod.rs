//! The jobs of one described device.

mod input;
mod readings;
mod steps;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::echo::Echo;
use super::login::Login;
use super::point_list::Roster;
use super::schedule;
use super::task::{Doubtful, Purpose, Task, WriteOrder};
use crate::driver::agenda::{Agenda, ONCE, SUSPENSION};
use crate::driver::{
    Context, Driver, Due, EchoMask, Heard, LineEvent, Needs, PointStates, Profile, Setup, Step, Via, Wait,
};
use crate::families::described::Settings;
use crate::families::described::codec::pattern::{Case, Token};
use crate::families::described::format::description::Description;
use crate::families::described::format::hex::parse_bytes;
use crate::families::described::format::reply::Readings;
use crate::model::{Action, Code, Command, Identity, Outcome, Span, Update, Value};

/// The time for a refusal or a stray line after a request that has no answer.
const USUAL_SETTLE: Duration = Duration::from_millis(100);
/// A frame that comes this soon after the port was opened may have begun before.
const JOINING: Duration = Duration::from_millis(200);
/// What comes this soon after connecting may have waited in a serial server.
const BACKLOG: Duration = Duration::from_secs(1);
/// A device may be too busy with a write to say how it went.
const RETRY_READ_BACK: Duration = Duration::from_secs(1);
const RETRY_LOGIN: Duration = Duration::from_secs(3);
const RETRY_PASSWORD: Duration = Duration::from_secs(30);

pub struct Device {
    settings: Arc<Settings>,
    description: Arc<Description>,
    setup: Setup,
    login: Login,
    /// The reads and their intervals, in the order in which a session begins.
    intervals: Vec<(usize, Duration)>,
    plan: Agenda<usize>,
    states: PointStates,
    roster: Roster,
    echo: Echo,
    /// The last frame that matched nothing, and why.
    unmatched: Option<String>,
    /// Over a network, until the device has replied: when the connection was made.
    connected: Option<Instant>,
    /// For the frames that are quoted in messages.
    echo_mask: EchoMask,
    /// The points and codes that the log has named.
    unlisted_codes: Vec<(usize, Vec<u8>)>,
    /// Of each point that its device repeats: the last event, and when it came.
    last_events: HashMap<usize, (String, Instant)>,
    task: Task,
    is_ready: bool,
    /// Until a frame has come, when the port was opened.
    opened: Option<Instant>,
    has_reported: bool,
    /// The last report, or else the start of waiting for one.
    quiet_since: Option<Instant>,
}

fn empty_states(description: &Description) -> PointStates {
    let points = description.specs.iter().map(|spec| &spec.point);
    PointStates::new(points.filter(|point| point.kind.has_state()).map(|point| point.name.clone()))
}

impl Device {
    pub fn new(settings: Arc<Settings>, setup: Setup) -> Self {
        let description = settings.description.clone();
        Self {
            login: Login::new(description.clone()),
            intervals: schedule::intervals(&description, &setup),
            plan: Agenda::default(),
            states: empty_states(&description),
            roster: Roster::new(description.clone(), &setup),
            echo: Echo::default(),
            unmatched: None,
            connected: None,
            echo_mask: EchoMask::default(),
            settings,
            description,
            setup,
            unlisted_codes: Vec::new(),
            last_events: HashMap::new(),
            task: Task::Idle,
            is_ready: false,
            opened: None,
            has_reported: false,
            quiet_since: None,
        }
    }

    /// A login that follows a greeting lasts as long as its connection. Another is lost if the device restarts.
    fn logs_in_once(&self) -> bool {
        self.description.greetings() > 0 && self.setup.via != Via::Serial
    }

    fn state(&self, point: usize) -> &Value {
        self.states.value(&self.description.specs[point].point.name)
    }

    fn has_recurring_reads(&self) -> bool {
        self.intervals.iter().any(|(_, every)| *every != ONCE)
    }

    fn next_read(&mut self, now: Instant) -> Option<usize> {
        if let Some(read) = self.plan.next_liveness_check() {
            return Some(read);
        }
        let is_due = self.plan.due().urgent.is_some_and(|due| due <= now);
        if is_due || !self.plan.first_round_done() { self.plan.take(false, now) } else { None }
    }

    /// Plans the retry of a read that has timed out. If the device ignores that read, its points become unknown.
    fn handle_read_timeout(&mut self, read: usize, cx: &mut Context) {
        let is_ignored = self.plan.missed(Some(&read), cx.now);
        let Some(position) = self.intervals.iter().position(|(planned, _)| *planned == read) else { return };
        if is_ignored {
            let (_, every) = self.intervals[position];
            self.plan.suspend(read, every, cx.now);
            self.set_states(self.description.reads[read].reply.all_unknown(), cx);
        }
        // The timeout may have been bad luck, so even a rare read is made again soon.
        self.plan.hasten(&read, cx.now + SUSPENSION);
        if !self.plan.has_any_reply() {
            // The next session begins with another read, in case the device only lacks this one.
            self.intervals[position..].rotate_left(1);
        }
    }

    /// When a device that is never asked is given up on.
    fn stale_at(&self) -> Option<Instant> {
        let stale = self.description.stale.filter(|_| !self.has_recurring_reads() && !self.setup.raw_only)?;
        Some(self.quiet_since? + stale)
    }

    fn become_ready_if_done(&mut self, cx: &mut Context) {
        if !self.is_ready && self.login.pending().is_none() && self.plan.first_round_done() {
            self.is_ready = true;
            self.states.fill_gaps(cx);
        }
    }
}

impl Driver for Device {
    fn reset(&mut self, cx: &mut Context) {
        self.task = Task::Idle;
        self.is_ready = false;
        self.has_reported = false;
        self.quiet_since = Some(cx.now);
        if !self.logs_in_once() {
            self.login.ask_again();
        }
        self.plan = Agenda::new(self.intervals.iter().copied(), cx.now);
        self.states = empty_states(&self.description);
        cx.tell(Update::Identity(Identity { model: self.description.model.clone(), ..Identity::default() }));
        self.roster.announce(&self.setup, cx);
    }

    fn ready(&self) -> bool {
        self.is_ready
    }

    fn due(&self) -> Due {
        let urgent = self.plan.due().urgent.into_iter().chain(self.stale_at()).min();
        Due { urgent, background: None, timer: self.states.next_expiry() }
    }

    fn poll(&mut self, _background: bool, cx: &mut Context) -> Step {
        if let Some(stale) = self.description.stale.filter(|_| self.stale_at().is_some_and(|at| at <= cx.now)) {
            let advice = self
                .unmatched
                .take()
                .map_or("check its power, its wiring and that it is set to send".into(), |frame| {
                    format!("what came was {frame}; check `model` and the line's settings")
                });
            let reason = format!("no report has come for {}; {advice}", Span(stale));
            return Step::Unusable { reason, retry: Duration::ZERO };
        }
        let goal = match self.next_read(cx.now) {
            Some(read) => Task::read(read, Purpose::Poll),
            None if !self.is_ready && !self.description.reports.is_empty() => Task::Join,
            None => Task::Idle,
        };
        self.begin(goal, cx)
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        if let Action::Raw(frame) = &command.action {
            let is_hex = self.description.requests.case == Case::Binary;
            let text = match if is_hex { parse_bytes(frame) } else { Ok(frame.clone().into_bytes()) } {
                Ok(text) => text,
                Err(why) => return Step::fail(Code::Invalid, why),
            };
            self.states.forget_assumed(self.description.specs.iter().map(|spec| &spec.point), cx);
            self.plan.hasten_all(cx.now);
            return self.begin(Task::Raw(text), cx);
        }
        let Some(point) = self.description.specs.iter().position(|spec| spec.point.name == command.point) else {
            return Step::unsupported(&command);
        };
        let hold = command.hold;
        let value = match (command.action, self.description.read_of(point)) {
            (Action::Read, Some(read)) => return self.begin(Task::read(read, Purpose::Poll), cx),
            (Action::Toggle, Some(read)) => return self.begin(Task::read(read, Purpose::Toggle { point, hold }), cx),
            (Action::Toggle, None) => return self.toggle(point, hold, cx),
            (Action::Read | Action::Raw(_), _) => return Step::OK,
            (Action::Set(value), _) => value,
            (Action::Press, _) => Value::Unknown,
        };
        let order = WriteOrder { point, value, hold };
        match self.settings.compose(&order) {
            // A device that sleeps takes no login.
            Ok(_) if !self.is_ready => self.start(Task::Write(order), cx),
            Ok(_) => self.begin(Task::Write(order), cx),
            Err(why) => Step::fail(Code::Invalid, why),
        }
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        self.take_frame(frame, awaited, cx)
    }

    fn proceed(&mut self, cx: &mut Context) -> Step {
        match self.task.clone() {
            Task::Login { complaint: Some(complaint), .. } => self.fail_login(&complaint),
            Task::Login { .. } => self.answered(cx),
            Task::Read { read, purpose, so_far: Some(Doubtful::Report { waits: waits @ 1.., fallback }) } => {
                self.task = Task::Read { read, purpose, so_far: Some(Doubtful::Report { waits: waits - 1, fallback }) };
                Step::pause(self.description.reads[read].timeout)
            }
            Task::Read { read, purpose, so_far: Some(Doubtful::Report { fallback, .. }) } => {
                self.take_read(read, purpose, Some(fallback), cx)
            }
            Task::Read { read, purpose, so_far } => {
                let blank =
                    matches!(so_far, Some(Doubtful::Blank)).then(|| self.description.reads[read].reply.all_unknown());
                self.take_read(read, purpose, blank, cx)
            }
            Task::Settle(order) => self.confirm(order, cx),
            Task::Raw(_) => self.finish(Outcome::UNCONFIRMED, cx),
            Task::Write(_) | Task::Idle | Task::Join => self.finish(Outcome::OK, cx),
        }
    }

    fn abandon(&mut self, cx: &mut Context) {
        let task = std::mem::replace(&mut self.task, Task::Idle);
        if let Task::Login { goal, .. } = &task
            && let Task::Read { read, .. } = **goal
        {
            self.plan.hasten(&read, cx.now);
        }
        let read = match task {
            Task::Read { read, .. } => Some(read),
            Task::Write(WriteOrder { point, .. }) | Task::Settle(WriteOrder { point, .. }) => {
                match self.description.read_of(point) {
                    Some(read) => self.plan.hasten(&read, cx.now),
                    None => self.states.forget([&self.description.specs[point].point], cx),
                }
                None
            }
            // On a serial line a device greets when it is switched on, which may be long ago.
            Task::Login { .. } if self.setup.via == Via::Serial => {
                self.login.skip_greeting();
                None
            }
            _ => None,
        };
        // The answer may be missing because another device was selected meanwhile.
        self.note(LineEvent::NeighbourServed, cx);
        match read {
            Some(read) => self.handle_read_timeout(read, cx),
            None => _ = self.plan.missed(None, cx.now),
        }
    }

    fn needs(&self) -> Needs {
        let is_present = (!self.has_recurring_reads()).then(|| self.has_reported || self.stale_at().is_none());
        Needs { is_present, hears_empty_frames: true, ..Needs::default() }
    }

    fn note(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::NewPolls(setup) => {
                self.intervals = schedule::intervals(&self.description, &setup);
                self.plan.set_reads(self.intervals.iter().copied(), cx.now);
                self.setup = setup;
            }
            LineEvent::Opened => {
                self.login.await_greeting();
                self.connected = Some(cx.now).filter(|_| self.setup.via != Via::Serial);
                self.opened = Some(cx.now).filter(|_| !self.logs_in_once());
                self.quiet_since = Some(cx.now);
            }
            LineEvent::NeighbourServed if self.description.is_selected_by_connect() => self.login.ask_again(),
            LineEvent::TimerDue => self.states.handle_timer(cx),
            LineEvent::Succeeds(earlier) => {
                let Some(earlier) = earlier.downcast_ref::<Self>() else { return };
                self.roster.inherit(&earlier.roster);
                self.connected = earlier.connected;
                if self.logs_in_once() {
                    self.login.inherit(&earlier.login);
                }
            }
            _ => {}
        }
    }
}
