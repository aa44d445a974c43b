//! One module: its parts, the job on the wire, and the routing of each line to the job or a report.

use std::time::{Duration, Instant};

use super::counters::Counters;
use super::dimmers::Dimmers;
use super::facts::Volts;
use super::inventory::Inventory;
use super::login::{self, Login};
use super::query::{self, Answered, Phrasing, Query};
use super::readings::Readings;
use super::sensors::Sensors;
use super::sms::{self, SmsGuard};
use super::subscriptions::Subscriptions;
use super::work::{Chore, Task, Work};
use super::write::Write;
use super::{Interface, Settings, detection, frame, reports};
use crate::devices::{Context, Driver, Due, Heard, Setup, Step, Via, text};
use crate::model::{Action, Code, Command, Kind, Outcome, Update, Value, quoted};

const DENIED: &str = "Access denied";

enum Job {
    Ask { query: Query, request: String, replies: String, then: Then },
    Write(Write),
    Raw(String),
    Reboot,
}

/// What a read is for.
#[derive(Clone)]
enum Then {
    Finish,
    /// The command depends on the present state.
    Write(Command),
    Confirm(Write),
}

pub struct Module {
    setup: Setup,
    settings_poll: Duration,
    interface: Interface,
    login: Login,
    subscriptions: Subscriptions,
    sms: SmsGuard,
    inventory: Inventory,
    counters: Counters,
    dimmers: Dimmers,
    sensors: Sensors,
    work: Work,
    job: Option<Job>,
}

impl Module {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        let interface = settings.interface.unwrap_or(match setup.via {
            Via::Tcp => Interface::TcpServer,
            Via::DialIn => Interface::TcpClient,
            Via::Serial => Interface::Rs232,
        });
        let sensors = setup.options.keys().filter_map(|name| name.strip_prefix("temperature_")).map(str::to_owned);
        Self {
            sensors: Sensors::new(sensors.collect()),
            setup,
            settings_poll: settings.settings_poll.0,
            interface,
            login: Login::new(settings.password, settings.serial),
            subscriptions: Subscriptions::default(),
            sms: SmsGuard::new(interface == Interface::Rs232),
            inventory: Inventory::default(),
            counters: Counters::default(),
            dimmers: Dimmers::default(),
            work: Work::new(),
            job: None,
        }
    }

    fn readings<'a>(&'a mut self, cx: &'a mut Context) -> Readings<'a> {
        let Self { inventory, counters, sensors, work, .. } = self;
        Readings { inventory, counters, sensors, work, cx }
    }

    fn end_job(&mut self) -> Option<Job> {
        self.inventory.hold(None);
        self.job.take()
    }

    /// Starts the session over: after a new connection, a reboot or a re-lock.
    fn restart(&mut self, now: Instant) {
        self.login.set_fresh(false);
        self.inventory.facts.values.remove("uptime");
        self.subscriptions = Subscriptions::default();
        self.sensors.forget_heard();
        self.work.restart((!self.setup.raw_only).then_some(self.settings_poll), now);
        self.work.queue([Query::Identify, Query::Login].map(Chore::Ask));
        if self.setup.raw_only {
            return self.work.queue([Chore::Ask(Query::Heartbeat), Chore::Ready]);
        }
        self.work.queue([Chore::Ask(Query::Generation)]);
        self.detect();
    }

    fn detect(&mut self) {
        self.work.queue(detection::questions(&self.inventory.facts, &self.subscriptions, !self.work.is_ready()));
    }

    fn describe(&mut self, cx: &mut Context) {
        self.subscriptions.forget_repeats();
        let is_first = self.work.is_before_first_description();
        let new_points = self.inventory.describe(&self.setup, self.sensors.all(), is_first, cx);
        let mut chores = detection::subscribing(&self.inventory, &self.subscriptions);
        chores.push(Chore::Plan);
        chores.extend(
            new_points.iter().filter_map(|name| detection::first_read(name, &self.inventory, &self.sensors, cx)),
        );
        chores.extend(is_first.then_some(Chore::Ready));
        chores.into_iter().for_each(|chore| self.work.remember(chore));
    }

    fn next_chore(&mut self, cx: &mut Context) -> Step {
        while let Some(chore) = self.work.next_chore() {
            match chore {
                Chore::Describe => self.describe(cx),
                Chore::Plan => {
                    let polls = detection::polls(&self.inventory, &self.subscriptions, &self.setup, self.settings_poll);
                    self.work.set_polls(polls, cx.now);
                }
                Chore::Ready => self.work.set_ready(),
                Chore::Forget(query) => {
                    self.inventory.forget_readings(&query, cx);
                    self.subscriptions.forget_repeats();
                }
                Chore::Ask(query) => {
                    if let Some(step) = self.ask_or_give_up(query, cx) {
                        return step;
                    }
                }
            }
        }
        Step::OK
    }

    /// Puts a question on the wire, unless it does not apply.
    fn ask(&mut self, query: Query, then: Then) -> Option<Step> {
        let phrasing = Phrasing {
            facts: &self.inventory.facts,
            sensors: &self.sensors,
            password: self.login.password(),
            interface: self.interface.letter(),
            raw_only: self.setup.raw_only,
        };
        let (request, replies) = phrasing.word(&query)?;
        let step = Step::ask(frame::request(&request));
        self.job = Some(Job::Ask { query, request, replies, then });
        Some(step)
    }

    fn ask_or_give_up(&mut self, query: Query, cx: &mut Context) -> Option<Step> {
        // A sensor without an index cannot be asked, and is missing unless its reports say otherwise.
        if let Query::Temperature(rom) = &query
            && self.sensors.index_of(rom).is_none()
            && !self.sensors.was_heard(rom)
        {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
        self.ask(query, Then::Finish)
    }

    fn reboot(&mut self, body: &str) -> Step {
        self.job = Some(Job::Reboot);
        Step::tell(frame::request(body))
    }

    fn raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let body = frame.strip_prefix("$KE").map_or(frame, |rest| rest.strip_prefix(',').unwrap_or(rest));
        if let Err(lacking) = text::encode(body) {
            return Step::fail(Code::Invalid, format!("Windows-1251 has no {}", quoted(&lacking.to_string())));
        }
        if body.to_ascii_uppercase().starts_with(&format!("MSG,{},TSMS,SET,ON", self.interface.letter())) {
            return Step::fail(
                Code::Invalid,
                "with TSMS on, a stranger's SMS could pose as the module; use the `sms` event",
            );
        }
        if matches!(body, "RST" | "DEFAULT") {
            return self.reboot(body);
        }
        if !frame::has_field(body, "GET") {
            self.work.hasten(&Task::Detect, cx.now);
        }
        self.job = Some(Job::Raw(body.to_owned()));
        Step::ask(frame::request(body))
    }

    fn write(&mut self, command: &Command) -> Step {
        let write = match Write::compose(command, &self.inventory, &mut self.dimmers) {
            Ok(write) => write,
            Err(why) => return Step::fail(Code::Invalid, why),
        };
        let step = Step::ask(frame::request(&write.request));
        self.inventory.hold(Some(write.point.clone()));
        self.job = Some(Job::Write(write));
        step
    }

    /// The module has taken the write; read it back where that can be done.
    fn acknowledged(&mut self, write: Write, cx: &mut Context) -> Step {
        self.counters.note_written(&write.point);
        let read = self.inventory.read_of(&write.point);
        if let Some(step) = read.and_then(|query| self.ask(query, Then::Confirm(write.clone()))) {
            return step;
        }
        self.end_job();
        match write.point.as_str() {
            "one_wire_scan" => self.work.hasten(&Task::Detect, cx.now),
            "lcd_clear" => (1..=4).for_each(|line| self.inventory.set(format!("lcd_line_{line}"), Value::Unknown, cx)),
            point if self.inventory.has_state(point) => self.inventory.set(write.point, write.wanted, cx),
            _ => {}
        }
        Step::OK
    }

    /// The write may or may not have happened.
    fn unconfirmed(&mut self, write: Write, cx: &mut Context) {
        match self.inventory.read_of(&write.point) {
            Some(query) => self.work.remember(Chore::Ask(query)),
            None if self.inventory.has_state(&write.point) => self.inventory.set(write.point, Value::Unknown, cx),
            None => {}
        }
    }

    /// Goes on after a read that was `answered` rather than refused.
    fn carry_on(&mut self, then: Then, answered: bool) -> Step {
        match then {
            Then::Confirm(write) => {
                let read_back = self.inventory.value_of(&write.point);
                Step::Done(Outcome::of_read_back(write.is_confirmed_by(&read_back, self.counters.has(&write.point))))
            }
            _ if !answered => Step::fail(Code::Refused, "the module refused to read this point"),
            Then::Write(command) => self.write(&command),
            Then::Finish => Step::OK,
        }
    }

    /// The end of the job, or its next request, if `body` is its reply.
    fn take_reply(&mut self, body: &str, cx: &mut Context) -> Option<Heard> {
        let refuses = |request: &str| {
            body == "ERR"
                || body.starts_with(DENIED)
                || frame::same_command(request, body) && frame::has_field(body, "ERR")
        };
        let step = match self.job.as_ref()? {
            Job::Raw(request) if frame::same_command(request, body) || matches!(body, "OK" | "ERR") => {
                let outcome = Outcome::of_raw(!refuses(request), frame::masked(&format!("#{body}")));
                self.end_job();
                Step::Done(outcome)
            }
            Job::Write(write) if refuses(&write.request) => {
                self.end_job();
                Step::fail(Code::Refused, format!("the module answered #{}", text::label(body)))
            }
            Job::Write(write) if frame::same_command(&write.request, body) && frame::has_field(body, "OK") => {
                self.acknowledged(write.clone(), cx)
            }
            Job::Reboot | Job::Raw(_) | Job::Write(_) => return None,
            Job::Ask { query, request, replies, then } => {
                let answer = if refuses(request) { None } else { Some(query::answer_in(body, replies)?) };
                return Some(self.answered(query.clone(), answer, then.clone(), cx));
            }
        };
        Some(Heard::Reply(step))
    }

    fn answered(&mut self, query: Query, answer: Option<&str>, then: Then, cx: &mut Context) -> Heard {
        let held = self.inventory.hold(None);
        let answered = self.take_answer(&query, answer, cx);
        if let Answered::Garbled(why) = answered {
            self.inventory.hold(held);
            return Heard::Garbled(why.into());
        }
        self.job = None;
        self.login.set_fresh(query == Query::Login && matches!(answered, Answered::Yes));
        self.work.note_answered(query);
        Heard::Reply(match answered {
            Answered::Ask(next) => self.ask(next, then).unwrap_or(Step::OK),
            Answered::Ends(step) => step,
            answered => self.carry_on(then, matches!(answered, Answered::Yes)),
        })
    }

    /// Acts on the answer to a question; `None` is a refusal.
    fn take_answer(&mut self, query: &Query, answer: Option<&str>, cx: &mut Context) -> Answered {
        let is_on = answer.map(|state| matches!(state.trim(), "ON" | "1"));
        let facts = &mut self.inventory.facts;
        match (query, answer) {
            // These are asked once a session, and noise on the line can spoil a request into `#ERR`.
            (Query::Identify | Query::Generation | Query::Bits(_) | Query::Volts | Query::Gsm, None)
                if !self.work.believe(query) =>
            {
                return Answered::Ask(query.clone());
            }
            (Query::Identify, _) => return self.identified(answer, cx),
            (Query::Login, None) => return Answered::Ends(self.login.rejected()),
            (Query::Generation, _) => facts.old = answer.is_none(),
            (Query::Subscription("TSMS"), _) if is_on == Some(true) => {
                return Answered::Ask(Query::Subscribe("TSMS", false));
            }
            (Query::Subscription("TSMS"), _) => {}
            (Query::Subscribe("TSMS", _), None) => {
                let why =
                    "the TSMS report is on and will not go off; with it a stranger's SMS could pose as the module";
                return Answered::Ends(login::unusable(format!("{why}. Switch it off in the module's settings")));
            }
            (Query::Subscription(name), Some(_)) if is_on == Some(false) => {
                return Answered::Ask(Query::Subscribe(name, true));
            }
            (Query::Subscription(name) | Query::Subscribe(name, true), _) => {
                self.subscriptions.set(name, answer.is_some())
            }
            (Query::Heartbeat, Some(_)) if self.subscriptions.has("TIME") && is_on == Some(false) => {
                cx.tell(Update::Notice("the module has dropped its subscriptions; setting it up again".into()));
                self.restart(cx.now);
            }
            (Query::OldStream, _) => facts.streaming = answer.is_some(),
            (Query::Volts, None) => {
                facts.volts = if facts.volts == Volts::Vlt { Volts::Flt } else { Volts::OneByOne };
                if facts.volts == Volts::Flt {
                    return Answered::Ask(Query::Volts);
                }
                facts.adc_channels = 0;
            }
            (Query::Login | Query::Heartbeat | Query::OldEvents | Query::Subscribe(..), _) => {}
            _ => return self.readings(cx).take_reading(query, answer),
        }
        if answer.is_some() { Answered::Yes } else { Answered::Refused }
    }

    fn identified(&mut self, answer: Option<&str>, cx: &mut Context) -> Answered {
        let identity = frame::identity(answer.unwrap_or_default());
        if let Err(step) = self.login.check_identity(&identity) {
            return Answered::Ends(step);
        }
        self.inventory.facts.model = identity.model.clone().unwrap_or_default();
        self.inventory.facts.volts = Volts::Vlt;
        cx.tell(Update::Identity(identity));
        Answered::Yes
    }

    fn denied(&mut self, cx: &mut Context) -> Step {
        let verdict = self.login.denied();
        self.end_job();
        self.restart(cx.now);
        let why = "the module had locked itself and did nothing; logging in again, so send it once more";
        verdict.err().unwrap_or_else(|| Step::fail(Code::Refused, why))
    }

    fn watch_uptime(&mut self, body: &str, cx: &mut Context) {
        let Some(uptime) = reports::uptime_in(body, self.inventory.facts.old) else { return };
        if self.inventory.facts.number("uptime").is_some_and(|last| uptime < last) {
            cx.tell(Update::Notice("the module has restarted; logging in and reading everything again".into()));
            self.restart(cx.now);
        }
        self.subscriptions.note_uptime(cx.now);
    }

    fn take_report(&mut self, body: &str, report: &str, cx: &mut Context) -> Heard {
        // Reports left on by an earlier session come before it is known how to read them.
        if self.inventory.is_empty() || self.subscriptions.is_repeat(report) {
            return Heard::Report;
        }
        self.watch_uptime(body, cx);
        let taken = self.readings(cx).take_report(report);
        self.subscriptions.note_report(report, taken.is_ok());
        reports::heard(taken)
    }

    fn take_stray(&mut self, body: &str, cx: &mut Context) -> Heard {
        if !self.inventory.is_empty() {
            self.watch_uptime(body, cx);
        }
        self.readings(cx).take_stray(body)
    }
}

impl Driver for Module {
    fn reset(&mut self, cx: &mut Context) {
        self.end_job();
        self.restart(cx.now);
    }

    fn ready(&self) -> bool {
        self.work.is_ready()
    }

    fn due(&self) -> Due {
        Due { timer: self.sensors.next_timeout(), ..self.work.due() }
    }

    fn poll(&mut self, background: bool, cx: &mut Context) -> Step {
        if self.inventory.facts.old && self.subscriptions.has_stream_stopped(cx.now) {
            self.restart(cx.now);
        }
        match self.work.next_task(background, cx.now) {
            Some(Task::Heartbeat) => self.work.queue([Chore::Ask(Query::Heartbeat)]),
            Some(Task::Poll(query)) => self.work.queue([Chore::Ask(query)]),
            Some(Task::Detect) => self.detect(),
            None => {}
        }
        self.next_chore(cx)
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        if let Action::Raw(frame) = &command.action {
            return self.raw(frame, cx);
        }
        let Some(active) = self.inventory.get(&command.point) else { return Step::unsupported(&command) };
        let is_dimmer = active.spec().row.point.kind == Kind::Dimmer;
        let read = self.inventory.read_of(&command.point);
        match command.action {
            // A point that only reports has nothing newer than its last report.
            Action::Read => read.and_then(|query| self.ask_or_give_up(query, cx)).unwrap_or(Step::OK),
            Action::Press if command.point == "reboot" => self.reboot("RST"),
            ref action if *action == Action::Toggle || is_dimmer && command.fade.is_some() => {
                let step = read.and_then(|query| self.ask(query, Then::Write(command.clone())));
                step.unwrap_or_else(|| self.write(&command))
            }
            _ => self.write(&command),
        }
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let line = text::decode(frame);
        if self.sms.continues_sms(&line, cx.now) {
            return sms::distrust(&line, cx);
        }
        let Some(body) = frame::body(&line) else {
            return if line.contains("JConfig") { Heard::Report } else { Heard::Garbled("it has no `#`".into()) };
        };
        if line.strip_suffix(body).is_some_and(|lost| lost.len() > 2 && lost.starts_with('#')) {
            cx.tell(Update::Fault("a line was cut short by the next, and is skipped".into()));
        }
        self.work.note_alive(cx.now);
        if let Some(report) = body.strip_prefix("M,") {
            return self.take_report(body, report, cx);
        }
        self.subscriptions.forget_repeats();
        let logging_in = matches!(self.job, Some(Job::Ask { query: Query::Identify | Query::Login, .. }));
        if awaited && body.starts_with(DENIED) && !logging_in {
            return Heard::Reply(self.denied(cx));
        }
        let reply = if awaited { self.take_reply(body, cx) } else { None };
        reply.unwrap_or_else(|| self.take_stray(body, cx))
    }

    fn proceed(&mut self, cx: &mut Context) -> Step {
        // Only a reboot waits for nothing.
        self.reset(cx);
        Step::Done(Outcome::UNCONFIRMED)
    }

    fn abandon(&mut self, cx: &mut Context) {
        self.subscriptions.forget_repeats();
        self.work.hasten(&Task::Heartbeat, cx.now);
        match self.end_job() {
            Some(Job::Write(write)) => self.unconfirmed(write, cx),
            Some(Job::Ask { query, .. }) => self.work.note_unanswered(query),
            _ => {}
        }
    }

    fn tick(&mut self, cx: &mut Context) {
        let silent = self.sensors.take_silent(cx.now);
        // Without reports a sensor is only as talkative as its polls, and those find it missing themselves.
        for rom in silent.iter().filter(|_| self.subscriptions.has("1WT")) {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
    }
}
