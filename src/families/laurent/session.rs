//! One session with a module: the order of logging in, detecting and subscribing, and what to do with each answer.

use std::time::{Duration, Instant};

use super::setup::detection::Scope;
use super::setup::facts::{Facts, Volts};
use super::setup::login::Login;
use super::setup::subscriptions::Subscriptions;
use super::setup::work::{Chore, Task, Work};
use super::setup::{detection, login, report_budget};
use super::values::counters::Counters;
use super::values::inventory::Inventory;
use super::values::readings::Readings;
use super::values::sensors::Sensors;
use super::wire::query::{Answered, Phrasing, Query, Wording};
use super::wire::{frame, reports};
use super::{Interface, Settings};
use crate::driver::agenda::Recheck;
use crate::driver::{Context, Due, Heard, Setup, Step, Via};
use crate::model::{Code, Update, Value};

pub struct Session {
    setup: Setup,
    settings_poll: Duration,
    interface: Interface,
    login: Login,
    subscriptions: Subscriptions,
    /// The reports that are left off because the line is too slow for them.
    excess: Vec<&'static str>,
    sensors: Sensors,
    /// A question went unanswered, so the module may have more than is known.
    has_passed_over: bool,
    recheck: Recheck,
    is_identified: bool,
    /// The module has answered twice on this connection. What came before, the first answer included, may have waited
    /// in a serial server.
    is_live: bool,
    /// It outlasts a connection, which a restart of the module ends.
    last_uptime: Option<f64>,
    pub inventory: Inventory,
    pub counters: Counters,
    pub work: Work,
}

/// What comes next among the chores.
pub enum Next {
    Ask(Query),
    End(Step),
}

impl Session {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        let interface = settings.interface.unwrap_or(match setup.via {
            Via::Tcp => Interface::TcpServer,
            Via::DialIn => Interface::TcpClient,
            Via::Serial => Interface::Rs232,
        });
        let sensors =
            setup.named_sensors.iter().filter_map(|name| name.strip_prefix("temperature_")).map(str::to_owned);
        Self {
            inventory: Inventory::new(&setup),
            sensors: Sensors::new(sensors.collect()),
            setup,
            settings_poll: settings.settings_poll.0,
            interface,
            login: Login::new(settings.password, settings.serial),
            subscriptions: Subscriptions::default(),
            excess: Vec::new(),
            has_passed_over: false,
            recheck: Recheck::default(),
            is_identified: false,
            is_live: false,
            last_uptime: None,
            counters: Counters::default(),
            work: Work::new(),
        }
    }

    pub fn interface_letter(&self) -> char {
        self.interface.letter()
    }

    fn readings<'a>(&'a mut self, cx: &'a mut Context) -> Readings<'a> {
        let Self { inventory, counters, sensors, work, .. } = self;
        Readings { inventory, counters, sensors, work, cx }
    }

    /// For a new connection.
    pub fn reset(&mut self, now: Instant) {
        self.is_identified = false;
        self.is_live = false;
        self.restart(now);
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
        self.recheck.start(now);
        self.detect(now);
    }

    fn detect(&mut self, now: Instant) {
        let is_ready = self.work.is_ready();
        let scope = match std::mem::take(&mut self.has_passed_over) || !is_ready {
            true => Scope::Whole,
            false if self.recheck.take(now) => Scope::Lacking,
            false => Scope::Settings,
        };
        let facts = &mut self.inventory.facts;
        if facts.adc_channels == 0 {
            facts.volts = Volts::Vlt;
        }
        self.work.queue(detection::questions(facts, &self.subscriptions, scope, is_ready));
        self.work.queue(self.inventory.hazard_questions().map(Chore::Ask));
    }

    pub fn due(&self) -> Due {
        Due { timer: self.sensors.next_timeout(), ..self.work.due() }
    }

    pub fn set_polls(&mut self, setup: Setup, now: Instant) {
        self.setup = setup;
        if !self.work.is_before_first_description() {
            self.work.set_polls(Vec::new(), now);
            self.work.remember(Chore::Plan);
        }
    }

    pub fn take_time(&mut self, cx: &mut Context) {
        let silent = self.sensors.take_silent(cx.now);
        // Without reports a sensor is only as talkative as its polls, and those find it missing themselves.
        for rom in silent.iter().filter(|_| self.subscriptions.cover(&["1WT"])) {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
    }

    /// Does the chores that are due, up to the first that needs the line.
    pub fn next(&mut self, background: bool, cx: &mut Context) -> Next {
        if self.inventory.facts.old && self.subscriptions.has_stream_stopped(cx.now) {
            self.restart(cx.now);
        }
        match self.work.next_task(background, cx.now) {
            Some(Task::Heartbeat) => self.work.do_first(Chore::Ask(Query::Heartbeat)),
            Some(Task::Poll(query)) => self.work.do_first(Chore::Ask(query)),
            Some(Task::Detect) => self.detect(cx.now),
            None => {}
        }
        while let Some(chore) = self.work.next_chore() {
            match chore {
                // Every module has some lines, so this one refuses everything.
                Chore::Describe if self.inventory.facts.widths == [0; 3] => return Next::End(self.denied(cx.now)),
                Chore::Describe => self.describe(cx),
                Chore::DetectFrom { row, slot } => {
                    if slot < *detection::slots_of(row).end() {
                        self.work.do_first(Chore::DetectFrom { row, slot: slot + 1 });
                    }
                    self.work.do_first(Chore::Ask(Query::Detect(row, slot)));
                }
                Chore::Plan => self.plan(cx),
                Chore::Ready => self.work.set_ready(),
                Chore::Forget(query) => {
                    self.has_passed_over = true;
                    self.inventory.forget_readings(&query, cx);
                    self.forget_repeats();
                }
                Chore::Ask(query) if self.can_ask(&query, cx) => return Next::Ask(query),
                Chore::Ask(_) => {}
            }
        }
        Next::End(Step::OK)
    }

    pub fn word(&self, query: &Query) -> Option<Wording> {
        let facts = &self.inventory.facts;
        let sensors = &self.sensors;
        let password = self.login.password();
        Phrasing { facts, sensors, password, interface: self.interface.letter(), raw_only: self.setup.raw_only }
            .word(query)
    }

    pub fn can_ask(&mut self, query: &Query, cx: &mut Context) -> bool {
        // A sensor without an index cannot be asked, and is missing unless its reports say otherwise.
        if let Query::Temperature(rom) = query
            && self.sensors.index_of(rom).is_none()
            && !self.sensors.was_heard(rom)
        {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
        self.word(query).is_some()
    }

    pub fn forget_repeats(&mut self) {
        self.subscriptions.forget_repeats();
    }

    fn describe(&mut self, cx: &mut Context) {
        self.forget_repeats();
        let is_first = self.work.is_before_first_description();
        let new_points = self.inventory.describe(&self.setup, self.sensors.all(), is_first, cx);
        let mut chores: Vec<_> = self.subscribing(is_first, cx).into_iter().map(Chore::Ask).collect();
        chores.push(Chore::Plan);
        chores.extend(
            new_points.iter().filter_map(|name| detection::first_read(name, &self.inventory, &self.sensors, cx)),
        );
        if is_first {
            chores.push(Chore::Ready);
        }
        chores.into_iter().for_each(|chore| self.work.remember(chore));
    }

    /// The questions that switch on the reports which the points need, as far as the line carries them.
    fn subscribing(&mut self, is_first: bool, cx: &mut Context) -> Vec<Query> {
        let mut needed = detection::needed_reports(&self.inventory);
        let mut queries = Vec::new();
        if self.interface == Interface::Rs232 && !self.inventory.facts.old {
            let meters = self.inventory.points().filter(|(name, _)| name.ends_with("_rate")).count();
            let excess = report_budget::excess(&needed, self.setup.baud, self.sensors.all().len(), meters.max(1));
            needed.retain(|name| !excess.contains(name));
            if !excess.is_empty() && (is_first || excess != self.excess) {
                queries.extend(
                    report_budget::recurring_reports().filter(|name| !needed.contains(name)).map(Query::Unwanted),
                );
            }
            if !excess.is_empty() && excess != self.excess {
                let fact = format!("the reports {} do not fit {} baud", excess.join(", "), self.setup.baud);
                cx.tell(Update::Notice(format!(
                    "{fact}, so their points are polled, or unknown; raise `baud` or disable points"
                )));
            }
            self.excess = excess;
        }
        queries.extend(needed.into_iter().filter(|name| !self.subscriptions.has(name)).map(Query::Subscription));
        queries
    }

    fn plan(&mut self, cx: &mut Context) {
        let polls = detection::polls(&self.inventory, &self.subscriptions, &self.setup, self.settings_poll);
        self.work.set_polls(polls, cx.now);
        if !self.inventory.facts.old {
            let subscriptions = &self.subscriptions;
            self.inventory
                .forget_unreadable(|_, spec| !spec.reports.is_empty() && !subscriptions.cover(spec.reports), cx);
        }
    }

    /// A line has come, so this is a good moment to see which have not.
    pub fn note_alive(&mut self, cx: &mut Context) {
        if !self.work.note_alive(cx.now) || !self.subscriptions.review(cx.now) {
            return;
        }
        self.work.remember(Chore::Plan);
        let stopped = self.subscriptions.stopped();
        if stopped.is_empty() {
            return;
        }
        let advice = match self.interface {
            _ if !stopped.contains(&"TIME") => "",
            Interface::Rs232 => "; events are lost too, so check `interface`",
            _ => "; events are lost too. Behind a serial server, set `interface: rs232`",
        };
        cx.tell(Update::Notice(format!(
            "the reports {} do not come, so their points are polled{advice}",
            stopped.join(", ")
        )));
    }

    /// Acts on the answer to a question; `None` is a refusal.
    pub fn take_answer(&mut self, query: &Query, answer: Option<&str>, cx: &mut Context) -> Answered {
        self.is_live |= self.is_identified && *query != Query::Identify;
        let answered = match answer {
            Some(answer) => self.take_grant(query, answer, cx),
            None => self.take_refusal(query, cx),
        };
        if matches!(answered, Answered::Yes) {
            self.work.drop_doubt(query);
            self.login.set_fresh(*query == Query::Login);
        }
        answered
    }

    fn take_grant(&mut self, query: &Query, answer: &str, cx: &mut Context) -> Answered {
        let is_on = matches!(answer.trim(), "ON" | "1");
        let facts = &mut self.inventory.facts;
        match *query {
            Query::Identify if !self.work.is_ready() => return self.identified(Some(answer), cx),
            Query::Identify if frame::identity(answer) == facts.identity => {}
            // Of two answers that differ, either may be the damaged one.
            Query::Identify if !self.work.believe(query) => return Answered::Ask(Query::Identify),
            Query::Identify => self.restart(cx.now),
            Query::Generation if facts.old && self.work.is_ready() => {
                cx.tell(Update::Notice("the module answers `MSG` after all; setting it up again".into()));
                *facts = Facts { identity: facts.identity.clone(), has_answered_msg: true, ..Facts::default() };
                self.restart(cx.now);
            }
            Query::Generation => (facts.old, facts.has_answered_msg) = (false, true),
            Query::Unwanted(name) if is_on => return Answered::Ask(Query::Subscribe(name, false)),
            Query::Subscription(name) if !is_on => return Answered::Ask(Query::Subscribe(name, true)),
            Query::Subscription(name) | Query::Unwanted(name) => self.subscriptions.set(name, is_on, cx.now),
            Query::Subscribe(name, on) => self.subscriptions.set(name, on, cx.now),
            Query::Heartbeat if self.subscriptions.has("TIME") && !is_on => {
                cx.tell(Update::Notice("the module has dropped its subscriptions; setting it up again".into()));
                self.restart(cx.now);
            }
            Query::OldStream => facts.streaming = true,
            Query::OldEvents => facts.sends_old_events = true,
            Query::Login | Query::Heartbeat => {}
            _ => return self.readings(cx).take_reading(query, Some(answer)),
        }
        Answered::Yes
    }

    fn take_refusal(&mut self, query: &Query, cx: &mut Context) -> Answered {
        let facts = &mut self.inventory.facts;
        match *query {
            Query::Login => return Answered::Ends(self.login.rejected()),
            Query::Volts if facts.adc_channels > 0 => return self.readings(cx).take_reading(query, None),
            _ if query.is_reading() && *query != Query::Volts => return self.readings(cx).take_reading(query, None),
            // Noise on the line can spoil a request into `#ERR`.
            _ if !self.work.believe(query) => return Answered::Ask(query.clone()),
            Query::Identify if !self.work.is_ready() => return self.identified(None, cx),
            Query::Heartbeat => return Answered::Ends(self.denied(cx.now)),
            Query::Generation if facts.has_answered_msg => return Answered::Ends(self.denied(cx.now)),
            Query::Generation => facts.old = true,
            Query::Subscribe("TSMS", _) => {
                let why =
                    "the TSMS report is on and will not go off; with it a stranger's SMS could pose as the module";
                return Answered::Ends(login::unusable(format!("{why}. Switch it off in the module's settings")));
            }
            Query::Subscription(name) | Query::Subscribe(name, true) if self.subscriptions.has(name) => {
                self.subscriptions.set(name, false, cx.now);
                self.work.suspect_lock();
            }
            Query::Volts if facts.volts == Volts::Vlt => {
                facts.volts = Volts::Flt;
                return Answered::Ask(Query::Volts);
            }
            Query::Volts => facts.volts = Volts::OneByOne,
            _ => {}
        }
        Answered::Refused
    }

    fn identified(&mut self, answer: Option<&str>, cx: &mut Context) -> Answered {
        let identity = frame::identity(answer.unwrap_or_default());
        if let Err(step) = self.login.check_identity(&identity) {
            return Answered::Ends(step);
        }
        self.is_identified = true;
        let facts = &mut self.inventory.facts;
        if answer.is_some() && identity != facts.identity {
            *facts = Facts { identity, ..Facts::default() };
        }
        cx.tell(Update::Identity(facts.identity.clone()));
        Answered::Yes
    }

    /// Whether a line is the module's answer to `INF`, as far as that is known.
    pub fn is_identity(&self, body: &str) -> bool {
        let known = &self.inventory.facts.identity;
        match body.strip_prefix("INF,") {
            Some(fields) => !self.is_identified || known.model.is_none() || frame::identity(fields) == *known,
            None => known.model.is_none() && body == "ERR",
        }
    }

    /// The module has locked itself, or refuses everything.
    pub fn denied(&mut self, now: Instant) -> Step {
        let verdict = self.login.denied();
        self.restart(now);
        let why = "the module had locked itself and did nothing; logging in again, so send it once more";
        verdict.err().unwrap_or_else(|| Step::fail(Code::Refused, why))
    }

    /// Why reports cannot be taken yet.
    pub fn reason_to_drop(&self) -> Option<&'static str> {
        if !self.is_live {
            Some("came before the module's first replies, so it may have waited in a serial server")
        } else if self.inventory.is_empty() {
            Some("came before it was known what the module has")
        } else {
            None
        }
    }

    /// Takes a line that is not the awaited reply.
    pub fn take_unasked(&mut self, body: &str, cx: &mut Context) -> Heard {
        let report = body.strip_prefix("M,");
        if let Some(reason) = self.reason_to_drop() {
            if let Some(name) = reports::event_name(body).filter(|name| !reports::is_edge(name)) {
                cx.tell(Update::EventDropped(format!("the {name} report {reason}")));
            }
            return Heard::Report;
        }
        self.watch_uptime(body, cx);
        let Some(report) = report else { return self.readings(cx).take_stray(body) };
        self.subscriptions.note_heard(frame::head(report), cx.now);
        if self.subscriptions.is_repeat(report) {
            return Heard::Report;
        }
        let taken = self.readings(cx).take_report(report);
        self.subscriptions.note_report(report, taken.is_ok());
        reports::heard(taken)
    }

    fn watch_uptime(&mut self, body: &str, cx: &mut Context) {
        let Some(uptime) = reports::uptime_in(body, self.inventory.facts.old) else { return };
        if self.last_uptime.replace(uptime).is_some_and(|last| uptime < last) {
            cx.tell(Update::Restarted);
        }
        if self.inventory.facts.number("uptime").is_some_and(|last| uptime < last) {
            cx.tell(Update::Notice("the module has restarted; logging in and reading everything again".into()));
            self.restart(cx.now);
        }
        self.subscriptions.note_uptime(cx.now);
    }
}
