//! One module's state, and the routing of each line to the job or the report it belongs to.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use indexmap::IndexMap;

use super::commands::{Then, Write};
use super::facts::Facts;
use super::query::{self, Query};
use super::reports::distrust;
use super::session::{Active, Chore};
use super::{Interface, Settings, frame};
use crate::devices::agenda::Agenda;
use crate::devices::{Context, Driver, Due, Heard, Setup, Step, Via, text};
use crate::model::{Code, Command, Outcome, Update};

/// After this much silence the module is asked whether it is still there.
pub const HEARTBEAT: Duration = Duration::from_secs(3);

/// Old firmware's stream stops at a reboot, which nothing else need show.
const STREAM_SILENCE: Duration = Duration::from_secs(5);
const DENIED: &str = "Access denied";

pub enum Job {
    Ask { query: Query, request: String, replies: String, then: Then },
    Write(Write),
    Raw(String),
    Reboot,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    Heartbeat,
    Detect,
    Poll(Query),
}

/// How a question ended.
pub enum Answered {
    Yes,
    Refused,
    /// It takes another question.
    Ask(Query),
    Garbled(&'static str),
    Unusable(String, Duration),
}

pub struct Module {
    pub(super) settings: Settings,
    pub(super) setup: Setup,
    pub(super) interface: Interface,
    pub(super) facts: Facts,
    /// The points that the bridge has been told of.
    pub(super) active: IndexMap<String, Active>,
    pub(super) chores: VecDeque<Chore>,
    pub(super) agenda: Agenda<Task>,
    pub(super) job: Option<Job>,
    pub(super) started: Option<Instant>,
    pub(super) ready: bool,
    /// The module has said that it is locked.
    pub(super) was_denied: bool,
    /// The password was accepted, and no other request since.
    pub(super) just_logged_in: bool,
    pub(super) subscribed: Vec<&'static str>,
    /// Questions whose last answer contradicted what was known, and are believed if it comes again.
    pub(super) doubted: Vec<Query>,
    /// The question that last timed out.
    unanswered: Option<Query>,
    heartbeat_moved: Option<Instant>,
    /// A point being written, whose reports may predate the write.
    pub(super) held: Option<String>,
    /// The last published count of each counter, and whether a lower one has been seen since.
    pub(super) counts: HashMap<String, (f64, bool)>,
    /// When each DS18B20 last gave a reading.
    pub(super) heard_sensors: HashMap<String, Instant>,
    /// The last level above zero of each dimmer.
    pub(super) levels: HashMap<String, f64>,
    /// Until when, and for how many more characters, lines may be the rest of an SMS.
    pub(super) sms_tail: Option<(Instant, usize)>,
    pub(super) uptime_heard: Option<Instant>,
    /// The last timed report of each name, while nothing else has touched its points. Most say the same every second.
    pub(super) last_reports: Vec<String>,
}

impl Module {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        let interface = settings.interface.unwrap_or(match setup.via {
            Via::Tcp => Interface::TcpServer,
            Via::DialIn => Interface::TcpClient,
            Via::Serial => Interface::Rs232,
        });
        let sensors =
            setup.options.keys().filter_map(|name| name.strip_prefix("temperature_")).map(str::to_owned).collect();
        Self {
            settings,
            setup,
            interface,
            facts: Facts { sensors, ..Facts::default() },
            active: IndexMap::new(),
            chores: VecDeque::new(),
            agenda: Agenda::new(),
            job: None,
            started: None,
            ready: false,
            was_denied: false,
            just_logged_in: false,
            subscribed: Vec::new(),
            doubted: Vec::new(),
            unanswered: None,
            heartbeat_moved: None,
            held: None,
            counts: HashMap::new(),
            heard_sensors: HashMap::new(),
            levels: HashMap::new(),
            sms_tail: None,
            uptime_heard: None,
            last_reports: Vec::new(),
        }
    }

    /// Puts a question on the wire, unless it does not apply.
    pub(super) fn ask(&mut self, query: Query, then: Then) -> Option<Step> {
        let (request, replies) = self.word(&query)?;
        let step = Step::ask(frame::request(&request));
        self.job = Some(Job::Ask { query, request, replies, then });
        Some(step)
    }

    /// The end of the job, or its next request, if `body` is its reply.
    fn take_reply(&mut self, body: &str, cx: &mut Context) -> Option<Heard> {
        let refuses = |request: &str| {
            body == "ERR"
                || body.starts_with(DENIED)
                || frame::same_command(request, body) && frame::has_field(body, "ERR")
        };
        let step = match self.job.as_ref()? {
            Job::Reboot => return None,
            Job::Raw(request) if frame::same_command(request, body) || matches!(body, "OK" | "ERR") => {
                let outcome = Outcome::of_raw(!refuses(request), frame::masked(&format!("#{body}")));
                self.job = None;
                Step::Done(outcome)
            }
            Job::Write(write) if refuses(&write.request) => {
                (self.job, self.held) = (None, None);
                Step::fail(Code::Refused, format!("the module answered #{}", text::label(body)))
            }
            Job::Write(write) if frame::same_command(&write.request, body) && frame::has_field(body, "OK") => {
                self.acknowledged(cx)
            }
            Job::Raw(_) | Job::Write(_) => return None,
            Job::Ask { query, request, replies, then } => {
                let answer = if refuses(request) { None } else { Some(query::answer_in(body, replies)?) };
                let (query, then) = (query.clone(), then.clone());
                let held = self.held.take();
                let answered = self.take_answer(&query, answer, cx);
                if let Answered::Garbled(why) = answered {
                    self.held = held;
                    return Some(Heard::Garbled(why.into()));
                }
                (self.job, self.unanswered) = (None, None);
                self.just_logged_in = query == Query::Login && matches!(answered, Answered::Yes);
                self.agenda.answered(&Task::Poll(query));
                match answered {
                    Answered::Ask(next) => self.ask(next, then).unwrap_or(Step::OK),
                    Answered::Unusable(reason, retry) => Step::Unusable { reason, retry },
                    answered => self.carry_on(then, matches!(answered, Answered::Yes)),
                }
            }
        };
        Some(Heard::Reply(step))
    }

    fn denied(&mut self, cx: &mut Context) -> Step {
        let hopeless = self.just_logged_in;
        (self.job, self.held, self.was_denied) = (None, None, true);
        self.restart(cx.now);
        if hopeless {
            let reason = "the module accepts the password but stays locked; check its security settings".into();
            return Step::Unusable { reason, retry: super::session::RETRY_LOGIN };
        }
        Step::fail(
            Code::Refused,
            "the module had locked itself and did nothing; logging in again, so send it once more",
        )
    }
}

impl Driver for Module {
    fn reset(&mut self, cx: &mut Context) {
        (self.job, self.held) = (None, None);
        self.restart(cx.now);
    }

    fn ready(&self) -> bool {
        self.ready
    }

    fn due(&self) -> Due {
        let due = self.agenda.due();
        let chores = self.chores.front().and(self.started);
        Due { urgent: chores.or(due.urgent), timer: self.next_sensor_timeout(), ..due }
    }

    fn poll(&mut self, background: bool, cx: &mut Context) -> Step {
        if self.facts.old && self.uptime_heard.is_some_and(|heard| cx.now - heard > STREAM_SILENCE) {
            self.restart(cx.now);
        }
        if self.chores.is_empty() {
            match self.agenda.take(background, cx.now) {
                Some(Task::Heartbeat) => self.chores.push_back(Chore::Ask(Query::Heartbeat)),
                Some(Task::Poll(query)) => self.chores.push_back(Chore::Ask(query)),
                Some(Task::Detect) => self.detect(),
                None => {}
            }
        }
        self.next_chore(cx)
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        self.start_command(command, cx)
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let line = text::decode(frame);
        if self.continues_sms(&line, cx.now) {
            return distrust(&line, cx);
        }
        let Some(body) = frame::body(&line) else {
            return if line.contains("JConfig") { Heard::Report } else { Heard::Garbled("it has no `#`".into()) };
        };
        if line.strip_suffix(body).is_some_and(|lost| lost.len() > 2 && lost.starts_with('#')) {
            cx.tell(Update::Fault("a line was cut short by the next, and is skipped".into()));
        }
        // Moving a deadline is a system call, which should not stand between each report and its publication.
        if self.heartbeat_moved.is_none_or(|moved| cx.now - moved >= HEARTBEAT / 6) {
            self.heartbeat_moved = Some(cx.now);
            self.agenda.postpone(&Task::Heartbeat, cx.now);
        }
        if let Some(report) = body.strip_prefix("M,") {
            return self.take_report(report, cx);
        }
        self.last_reports.clear();
        let logging_in = matches!(self.job, Some(Job::Ask { query: Query::Identify | Query::Login, .. }));
        if awaited && body.starts_with(DENIED) && !logging_in {
            return Heard::Reply(self.denied(cx));
        }
        awaited.then(|| self.take_reply(body, cx)).flatten().unwrap_or_else(|| self.take_stray(body, cx))
    }

    fn proceed(&mut self, cx: &mut Context) -> Step {
        // Only a reboot waits for nothing.
        self.reset(cx);
        Step::Done(Outcome::UNCONFIRMED)
    }

    fn abandon(&mut self, cx: &mut Context) {
        self.held = None;
        self.last_reports.clear();
        self.agenda.hasten(&Task::Heartbeat, cx.now);
        match self.job.take() {
            Some(Job::Write(write)) => self.unconfirmed(&write, cx),
            Some(Job::Ask { query, .. }) => {
                // A session cannot do without these, but any other question that is ignored twice is passed over.
                let essential = matches!(query, Query::Identify | Query::Login | Query::Generation);
                if self.unanswered.replace(query.clone()).as_ref() != Some(&query) || essential {
                    self.chores.push_front(Chore::Ask(query));
                } else if query != Query::Heartbeat {
                    self.chores.push_front(Chore::Forget(query));
                    self.chores.push_front(Chore::Ask(Query::Heartbeat));
                }
            }
            _ => {}
        }
    }

    fn tick(&mut self, cx: &mut Context) {
        self.expire_sensors(cx);
    }
}
