//! One session with a module: it logs in, detects what is in use, subscribes to reports, and polls the rest.
//!
//! This file decides what to ask next. `answers` handles the replies, and `unsolicited` handles the reports.

mod answers;
mod unsolicited;

use std::time::{Duration, Instant};

use super::setup::detection::Scope;
use super::setup::facts::VoltsCommand;
use super::setup::login::Login;
use super::setup::schedule::{Periodic, Schedule, Task};
use super::setup::subscriptions::Subscriptions;
use super::setup::{detection, report_budget};
use super::values::inventory::Inventory;
use super::values::order::Order;
use super::values::readings::{Origin, Readings};
use super::values::saving::IdleSavers;
use super::values::sensors::Sensors;
use super::wire::query::{Query, RequestBuilder, WireRequest};
use super::{Interface, Settings};
use crate::driver::poll_plan::Recheck;
use crate::driver::{Context, DueTimes, LinkKind, Setup, Step};
use crate::model::{Update, Value};

/// How long the session listens for the uptime before it looks again whether that has come.
const UPTIME_WAIT: Duration = Duration::from_millis(50);

/// How far the current connection has shown that its frames come from the module, and are recent.
#[derive(Clone, Copy, PartialEq)]
enum Connection {
    Unidentified,
    /// The module has answered `INF`. That answer, like anything before it, may have waited in a serial server.
    Identified,
    /// The module has also answered a later query, so what arrives now is recent.
    Live,
}

/// All that the driver knows about a module, apart from the job in progress.
pub struct Session {
    setup: Setup,
    settings_poll: Duration,
    interface: Interface,
    connection: Connection,
    login: Login,
    subscriptions: Subscriptions,
    /// The reports that are left off because the line is too slow for them.
    excess_reports: Vec<&'static str>,
    sensors: Sensors,
    idle_savers: IdleSavers,
    /// A query was skipped after timing out twice, so the module may have more than is known.
    has_skipped_query: bool,
    /// When to ask again for what the module seems to lack.
    recheck: Recheck,
    /// The last uptime in seconds, and when it came. It is kept across connections, because a reboot also closes the
    /// connection.
    pub last_uptime: Option<(f64, Instant)>,
    pub inventory: Inventory,
    pub order: Order,
    pub schedule: Schedule,
}

/// What the driver should do in a poll.
pub enum Next {
    Ask(Query),
    EndJob(Step),
}

impl Session {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        let interface = settings.interface.unwrap_or(match setup.link_kind {
            LinkKind::Tcp => Interface::TcpServer,
            LinkKind::DialIn => Interface::TcpClient,
            LinkKind::Serial => Interface::Rs232,
        });
        let configured_roms = setup.named_sensors.iter().filter_map(|name| name.strip_prefix("temperature_"));
        Self {
            inventory: Inventory::new(&setup),
            sensors: Sensors::new(configured_roms.map(str::to_owned).collect()),
            idle_savers: IdleSavers::default(),
            order: Order::default(),
            setup,
            settings_poll: settings.settings_poll.0,
            interface,
            connection: Connection::Unidentified,
            login: Login::new(settings.password, settings.serial),
            subscriptions: Subscriptions::default(),
            excess_reports: Vec::new(),
            has_skipped_query: false,
            recheck: Recheck::default(),
            last_uptime: None,
            schedule: Schedule::default(),
        }
    }

    pub fn interface_letter(&self) -> char {
        self.interface.letter()
    }

    fn readings<'a>(&'a mut self, origin: Origin, cx: &'a mut Context) -> Readings<'a> {
        let Self { inventory, order, idle_savers, sensors, schedule, .. } = self;
        Readings { origin, inventory, order, idle_savers, sensors, schedule, cx }
    }

    /// Prepares for a new connection.
    pub fn reset(&mut self, now: Instant) {
        self.connection = Connection::Unidentified;
        self.restart(now);
    }

    /// Starts the session over after a reconnect, a reboot, or the module locking itself.
    fn restart(&mut self, now: Instant) {
        self.suspect_reboot();
        self.login.clear_just_logged_in();
        self.inventory.facts.values.remove("uptime");
        self.subscriptions = Subscriptions::default();
        self.sensors.clear_receive_times();
        let detection_interval = (!self.setup.raw_only).then_some(self.settings_poll);
        self.schedule.restart(detection_interval, now);
        self.schedule.enqueue([Task::Ask(Query::Identify), Task::Ask(Query::Login)]);
        if self.setup.raw_only {
            self.schedule.enqueue([Task::Ask(Query::Heartbeat), Task::MarkReady]);
            return;
        }
        self.schedule.enqueue([Task::Ask(Query::ProbeMsg)]);
        self.recheck.start(now);
        self.start_detection(now);
    }

    /// Queues the queries that find out what the module has in use.
    fn start_detection(&mut self, now: Instant) {
        let is_ready = self.schedule.is_ready();
        let has_skipped_query = std::mem::take(&mut self.has_skipped_query);
        let scope = if has_skipped_query || !is_ready {
            Scope::Everything
        } else if self.recheck.poll_due(now) {
            Scope::Missing
        } else {
            Scope::Settings
        };
        let facts = &mut self.inventory.facts;
        if facts.adc_channels == 0 {
            // No command for volts has worked yet, so all of them are tried again.
            facts.volts_command = VoltsCommand::Vlt;
        }
        self.schedule.enqueue(detection::tasks(facts, &self.subscriptions, scope, is_ready));
        self.schedule.enqueue(self.inventory.unsafe_setting_queries().map(Task::Ask));
    }

    pub fn due_times(&self) -> DueTimes {
        let timer = self.sensors.next_timeout().into_iter().chain(self.inventory.restart_check.deadline()).min();
        DueTimes { timer, ..self.schedule.due_times() }
    }

    /// Applies a setup that differs from the current one only in its poll intervals.
    pub fn set_polls(&mut self, setup: Setup, now: Instant) {
        self.setup = setup;
        if !self.schedule.is_before_first_announcement() {
            self.schedule.set_polls(Vec::new(), now);
            self.schedule.enqueue_once(Task::PlanPolls);
        }
    }

    pub fn handle_timer(&mut self, cx: &mut Context) {
        if self.inventory.restart_check.deadline().is_some_and(|deadline| deadline <= cx.now) {
            self.inventory.settle_restart_check(cx);
        }
        self.expire_sensors(cx);
    }

    /// Makes the DS18B20 sensors unknown whose reports have timed out.
    fn expire_sensors(&mut self, cx: &mut Context) {
        let timed_out = self.sensors.remove_timed_out(cx.now);
        // Without reports a sensor gives a reading only when it is polled, and the poll shows whether it is missing.
        if !self.subscriptions.cover(&["1WT"]) {
            return;
        }
        for rom in timed_out {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
    }

    /// Runs the tasks that are due, up to the first one that needs the line.
    pub fn run_tasks(&mut self, background: bool, cx: &mut Context) -> Next {
        if self.inventory.facts.is_old && self.subscriptions.has_stream_timed_out(cx.now) {
            self.restart(cx.now);
        }
        match self.schedule.next_periodic(background, cx.now) {
            Some(Periodic::Heartbeat) => self.schedule.enqueue_first(Task::Ask(Query::Heartbeat)),
            Some(Periodic::Poll(query)) => self.schedule.enqueue_first(Task::Ask(query)),
            Some(Periodic::Detect) => self.start_detection(cx.now),
            None => {}
        }
        while let Some(task) = self.schedule.pop_task() {
            match task {
                // Every module has relays, inputs or outputs. One that seems to have none is refusing everything.
                Task::AnnouncePoints if self.inventory.facts.line_counts == [0; 3] => {
                    return Next::EndJob(self.handle_access_denied(cx.now));
                }
                Task::AnnouncePoints => self.announce_points(cx),
                Task::DetectFrom { row, slot } => {
                    if slot < *detection::slots_of(row).end() {
                        self.schedule.enqueue_first(Task::DetectFrom { row, slot: slot + 1 });
                    }
                    self.schedule.enqueue_first(Task::Ask(Query::Detect { row, slot }));
                }
                Task::PlanPolls => self.plan_polls(cx),
                // The module must not be online while its outputs still show what they were before.
                Task::MarkReady if self.inventory.restart_check.deadline().is_some() => {
                    self.schedule.enqueue_first(Task::MarkReady);
                    return Next::EndJob(Step::pause(Some(UPTIME_WAIT)));
                }
                Task::MarkReady => {
                    self.inventory.settle_restart_check(cx);
                    self.schedule.set_ready();
                }
                Task::Invalidate(query) => {
                    self.has_skipped_query = true;
                    self.inventory.invalidate_readings(&query, cx);
                    self.clear_report_cache();
                }
                Task::Ask(query) => {
                    self.invalidate_unlisted_sensor(&query, cx);
                    if self.request_for(&query).is_some() {
                        return Next::Ask(query);
                    }
                }
            }
        }
        Next::EndJob(Step::OK)
    }

    /// The request for a query, or `None` if the query does not apply to this module.
    pub fn request_for(&self, query: &Query) -> Option<WireRequest> {
        let builder = RequestBuilder {
            facts: &self.inventory.facts,
            sensors: &self.sensors,
            password: self.login.password(),
            interface: self.interface.letter(),
            raw_only: self.setup.raw_only,
        };
        builder.build(query)
    }

    /// Makes a sensor unknown if `query` is to read it, but the module does not list it and it has not reported.
    pub fn invalidate_unlisted_sensor(&mut self, query: &Query, cx: &mut Context) {
        if let Query::Temperature(rom) = query
            && self.sensors.index_of(rom).is_none()
            && !self.sensors.has_reported(rom)
        {
            self.inventory.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
    }

    pub fn clear_report_cache(&mut self) {
        self.subscriptions.clear_report_cache();
    }

    /// Gives the bridge the list of points, and queues the subscriptions and first reads that the points need.
    fn announce_points(&mut self, cx: &mut Context) {
        self.clear_report_cache();
        let is_first = self.schedule.is_before_first_announcement();
        let new_points = self.inventory.announce_points(&self.setup, self.sensors.all(), is_first, cx);
        for query in self.subscription_queries(is_first, cx) {
            self.schedule.enqueue_once(Task::Ask(query));
        }
        self.schedule.enqueue_once(Task::PlanPolls);
        for name in &new_points {
            self.initialize_point(name, cx);
        }
        if is_first {
            self.schedule.enqueue_once(Task::MarkReady);
        }
    }

    /// Gives a new point its first value, or queues the read that will.
    fn initialize_point(&mut self, name: &str, cx: &mut Context) {
        match self.inventory.query_for(name) {
            // The sensor was discovered through a report, which already had a reading.
            Some(Query::Temperature(rom)) if self.sensors.has_reported(&rom) => {
                cx.emit_value(name, self.inventory.facts.number(name));
            }
            Some(query) => self.schedule.enqueue_once(Task::Ask(query)),
            // The unknown state replaces whatever an earlier run left retained on the topic.
            None if self.inventory.has_state(name) => cx.emit_value(name, Value::Unknown),
            None => {}
        }
    }

    /// The queries that switch on the reports which the points need, as far as the line has room for them.
    fn subscription_queries(&mut self, is_first: bool, cx: &mut Context) -> Vec<Query> {
        let mut needed = detection::needed_reports(&self.inventory);
        let mut queries = Vec::new();
        if self.interface == Interface::Rs232 && !self.inventory.facts.is_old {
            let flow_meters = self.inventory.points().filter(|(name, _)| name.ends_with("_rate")).count();
            let sensors = self.sensors.all().len();
            let excess = report_budget::excess_reports(&needed, self.setup.baud, sensors, flow_meters.max(1));
            needed.retain(|name| !excess.contains(name));
            let has_changed = excess != self.excess_reports;
            if !excess.is_empty() && (is_first || has_changed) {
                // The line is full, so every report that is not needed must be off.
                let unneeded = report_budget::recurring_reports().filter(|name| !needed.contains(name));
                queries.extend(unneeded.map(Query::CheckUnsubscribed));
            }
            if !excess.is_empty() && has_changed {
                let problem = format!("the reports {} do not fit {} baud", excess.join(", "), self.setup.baud);
                cx.emit(Update::Warning(format!(
                    "{problem}, so their points are polled, or unknown; raise `baud` or disable points"
                )));
            }
            self.excess_reports = excess;
        }
        let not_subscribed = needed.into_iter().filter(|name| !self.subscriptions.has(name));
        queries.extend(not_subscribed.map(Query::CheckSubscribed));
        queries
    }

    /// Polls each point that no report covers. Such a point that cannot be polled either becomes unknown.
    fn plan_polls(&mut self, cx: &mut Context) {
        let polls = detection::polls(&self.inventory, &self.subscriptions, &self.setup, self.settings_poll);
        self.schedule.set_polls(polls, cx.now);
        if !self.inventory.facts.is_old {
            let lacks_reports = |reports: &[&str]| !reports.is_empty() && !self.subscriptions.cover(reports);
            self.inventory.invalidate_unreadable(|_, spec| lacks_reports(spec.reports), cx);
        }
    }
}
