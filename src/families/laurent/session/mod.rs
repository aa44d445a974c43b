//! One session with a module: the order of logging in, detecting and subscribing, and what to do with each answer.

mod answers;
mod unsolicited;

use std::time::{Duration, Instant};

use super::setup::detection::Scope;
use super::setup::facts::VoltsCommand;
use super::setup::login::Login;
use super::setup::schedule::{Periodic, Schedule, Task};
use super::setup::subscriptions::Subscriptions;
use super::setup::{detection, report_budget};
use super::values::counters::Counters;
use super::values::inventory::Inventory;
use super::values::readings::Readings;
use super::values::sensors::Sensors;
use super::wire::frame;
use super::wire::query::{Query, RequestBuilder, WireRequest};
use super::{Interface, Settings};
use crate::driver::agenda::Recheck;
use crate::driver::{Context, Due, Setup, Step, Via};
use crate::model::{Code, Update, Value};

pub struct Session {
    setup: Setup,
    settings_poll: Duration,
    interface: Interface,
    login: Login,
    subscriptions: Subscriptions,
    /// The reports that are left off because the line is too slow for them.
    excess_reports: Vec<&'static str>,
    sensors: Sensors,
    /// A question went unanswered, so the module may have more than is known.
    has_skipped_query: bool,
    recheck: Recheck,
    is_identified: bool,
    /// The module has answered twice on this connection. What came before, the first answer included, may have waited
    /// in a serial server.
    is_live: bool,
    /// It outlasts a connection, which a restart of the module ends.
    last_uptime: Option<f64>,
    pub inventory: Inventory,
    pub counters: Counters,
    pub schedule: Schedule,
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
            excess_reports: Vec::new(),
            has_skipped_query: false,
            recheck: Recheck::default(),
            is_identified: false,
            is_live: false,
            last_uptime: None,
            counters: Counters::default(),
            schedule: Schedule::new(),
        }
    }

    pub fn interface_letter(&self) -> char {
        self.interface.letter()
    }

    fn readings<'a>(&'a mut self, cx: &'a mut Context) -> Readings<'a> {
        let Self { inventory, counters, sensors, schedule, .. } = self;
        Readings { inventory, counters, sensors, schedule, cx }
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
        self.sensors.clear_receive_times();
        self.schedule.restart((!self.setup.raw_only).then_some(self.settings_poll), now);
        self.schedule.enqueue([Query::Identify, Query::Login].map(Task::Ask));
        if self.setup.raw_only {
            return self.schedule.enqueue([Task::Ask(Query::Heartbeat), Task::MarkReady]);
        }
        self.schedule.enqueue([Task::Ask(Query::ProbeMsg)]);
        self.recheck.start(now);
        self.detect(now);
    }

    fn detect(&mut self, now: Instant) {
        let is_ready = self.schedule.is_ready();
        let scope = match std::mem::take(&mut self.has_skipped_query) || !is_ready {
            true => Scope::Everything,
            false if self.recheck.take(now) => Scope::Missing,
            false => Scope::Settings,
        };
        let facts = &mut self.inventory.facts;
        if facts.adc_channels == 0 {
            facts.volts_command = VoltsCommand::Vlt;
        }
        self.schedule.enqueue(detection::tasks(facts, &self.subscriptions, scope, is_ready));
        self.schedule.enqueue(self.inventory.unsafe_setting_queries().map(Task::Ask));
    }

    pub fn due(&self) -> Due {
        Due { timer: self.sensors.next_timeout(), ..self.schedule.due() }
    }

    pub fn set_polls(&mut self, setup: Setup, now: Instant) {
        self.setup = setup;
        if !self.schedule.is_before_first_announcement() {
            self.schedule.set_polls(Vec::new(), now);
            self.schedule.enqueue_once(Task::PlanPolls);
        }
    }

    pub fn handle_timer(&mut self, cx: &mut Context) {
        let silent = self.sensors.remove_timed_out(cx.now);
        // Without reports a sensor is only as talkative as its polls, and those find it missing themselves.
        for rom in silent.iter().filter(|_| self.subscriptions.cover(&["1WT"])) {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
    }

    /// Does the chores that are due, up to the first that needs the line.
    pub fn next(&mut self, background: bool, cx: &mut Context) -> Next {
        if self.inventory.facts.is_old && self.subscriptions.has_stream_timed_out(cx.now) {
            self.restart(cx.now);
        }
        match self.schedule.next_periodic(background, cx.now) {
            Some(Periodic::Heartbeat) => self.schedule.enqueue_first(Task::Ask(Query::Heartbeat)),
            Some(Periodic::Poll(query)) => self.schedule.enqueue_first(Task::Ask(query)),
            Some(Periodic::Detect) => self.detect(cx.now),
            None => {}
        }
        while let Some(task) = self.schedule.pop_task() {
            match task {
                // Every module has some lines, so this one refuses everything.
                Task::AnnouncePoints if self.inventory.facts.line_counts == [0; 3] => {
                    return Next::End(self.denied(cx.now));
                }
                Task::AnnouncePoints => self.announce_points(cx),
                Task::DetectFrom { row, slot } => {
                    if slot < *detection::slots_of(row).end() {
                        self.schedule.enqueue_first(Task::DetectFrom { row, slot: slot + 1 });
                    }
                    self.schedule.enqueue_first(Task::Ask(Query::Detect(row, slot)));
                }
                Task::PlanPolls => self.plan(cx),
                Task::MarkReady => self.schedule.set_ready(),
                Task::Invalidate(query) => {
                    self.has_skipped_query = true;
                    self.inventory.invalidate_readings(&query, cx);
                    self.clear_report_cache();
                }
                Task::Ask(query) if self.can_ask(&query, cx) => return Next::Ask(query),
                Task::Ask(_) => {}
            }
        }
        Next::End(Step::OK)
    }

    pub fn word(&self, query: &Query) -> Option<WireRequest> {
        let facts = &self.inventory.facts;
        let sensors = &self.sensors;
        let password = self.login.password();
        RequestBuilder { facts, sensors, password, interface: self.interface.letter(), raw_only: self.setup.raw_only }
            .word(query)
    }

    pub fn can_ask(&mut self, query: &Query, cx: &mut Context) -> bool {
        // A sensor without an index cannot be asked, and is missing unless its reports say otherwise.
        if let Query::Temperature(rom) = query
            && self.sensors.index_of(rom).is_none()
            && !self.sensors.has_reported(rom)
        {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
        self.word(query).is_some()
    }

    pub fn clear_report_cache(&mut self) {
        self.subscriptions.clear_report_cache();
    }

    fn announce_points(&mut self, cx: &mut Context) {
        self.clear_report_cache();
        let is_first = self.schedule.is_before_first_announcement();
        let new_points = self.inventory.announce_points(&self.setup, self.sensors.all(), is_first, cx);
        let mut tasks: Vec<_> = self.subscription_queries(is_first, cx).into_iter().map(Task::Ask).collect();
        tasks.push(Task::PlanPolls);
        tasks.extend(
            new_points.iter().filter_map(|name| detection::first_read(name, &self.inventory, &self.sensors, cx)),
        );
        if is_first {
            tasks.push(Task::MarkReady);
        }
        tasks.into_iter().for_each(|task| self.schedule.enqueue_once(task));
    }

    /// The questions that switch on the reports which the points need, as far as the line carries them.
    fn subscription_queries(&mut self, is_first: bool, cx: &mut Context) -> Vec<Query> {
        let mut needed = detection::needed_reports(&self.inventory);
        let mut queries = Vec::new();
        if self.interface == Interface::Rs232 && !self.inventory.facts.is_old {
            let meters = self.inventory.points().filter(|(name, _)| name.ends_with("_rate")).count();
            let excess_reports =
                report_budget::excess_reports(&needed, self.setup.baud, self.sensors.all().len(), meters.max(1));
            needed.retain(|name| !excess_reports.contains(name));
            if !excess_reports.is_empty() && (is_first || excess_reports != self.excess_reports) {
                queries.extend(
                    report_budget::recurring_reports()
                        .filter(|name| !needed.contains(name))
                        .map(Query::CheckUnsubscribed),
                );
            }
            if !excess_reports.is_empty() && excess_reports != self.excess_reports {
                let fact = format!("the reports {} do not fit {} baud", excess_reports.join(", "), self.setup.baud);
                cx.tell(Update::Notice(format!(
                    "{fact}, so their points are polled, or unknown; raise `baud` or disable points"
                )));
            }
            self.excess_reports = excess_reports;
        }
        queries.extend(needed.into_iter().filter(|name| !self.subscriptions.has(name)).map(Query::CheckSubscribed));
        queries
    }

    fn plan(&mut self, cx: &mut Context) {
        let polls = detection::polls(&self.inventory, &self.subscriptions, &self.setup, self.settings_poll);
        self.schedule.set_polls(polls, cx.now);
        if !self.inventory.facts.is_old {
            let subscriptions = &self.subscriptions;
            self.inventory
                .invalidate_unreadable(|_, spec| !spec.reports.is_empty() && !subscriptions.cover(spec.reports), cx);
        }
    }

    /// Whether a line is the module's answer to `INF`, as far as that is known.
    pub fn is_identity(&self, body: &str) -> bool {
        let known = &self.inventory.facts.identity;
        match body.strip_prefix("INF,") {
            Some(fields) => !self.is_identified || known.model.is_none() || frame::parse_identity(fields) == *known,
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
}
