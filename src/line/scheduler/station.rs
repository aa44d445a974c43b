//! One device as its line sees it: a driver, and whether it answers.

use std::any::Any;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::behaviour::{
    BEST_EFFORT_SAVE_TIMEOUT, CommandStatus, Delay, Host, News, NextStep, Revision, ShutdownReason, Wakeup,
};
use crate::driver::Leaving;
use crate::driver::{Context, Driver, Due, Heard, LineEvent, Step, Via};
use crate::line::StationSettings;
use crate::line::{Port, StationMeters};
use crate::model::{Command, Outcome, SavedState, Ticket, Trouble, Trust, Update};
use crate::util::Backoff;

/// So many time-outs in a row make a device offline.
pub const MAX_TIMEOUTS: u32 = 3;

const PROBING: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

/// The reasons of one outage that are kept in mind, so that each is told once.
const MOST_REASONS: usize = 8;

/// Names a station. A device that is reconfigured gets a new one.
pub type Key = u64;

/// Where a line's news goes.
pub trait Observer: Send + Sync {
    fn observe(&self, key: Key, update: Update);

    /// What one frame has brought.
    fn observe_together(&self, key: Key, updates: Vec<Update>) {
        updates.into_iter().for_each(|update| self.observe(key, update));
    }
}

/// Until when a station that is not answering must leave the line alone.
#[derive(Clone, Copy)]
pub(super) struct ProbeGates {
    pub any: Option<Instant>,
    /// For one that has already failed a probe.
    pub suspect: Option<Instant>,
}

/// The station on the same line whose state this one takes over when that has left.
struct Predecessor {
    key: Key,
    /// The points whose OFF has failed meanwhile.
    failed_offs: BTreeSet<String>,
}

/// A result that waits until what its command has changed is on the disk, so that a crash cannot undo it.
struct HeldResult {
    ticket: Ticket,
    outcome: Outcome,
    revision: Revision,
    until: Instant,
}

pub struct Station {
    pub key: Key,
    pub settings: StationSettings,
    pub(super) meters: Arc<StationMeters>,
    pub(super) driver: Box<dyn Driver>,
    behaviours: Host,
    predecessor: Option<Predecessor>,
    held_results: VecDeque<HeldResult>,
    /// The driver has been asked or has heard something since it was last reset.
    has_session: bool,
    /// The last poll was a behaviour's, so the driver's own go next.
    has_just_acted: bool,
    /// What the job that has just ended is waiting for, to begin again.
    pub(super) postponed: Option<Delay>,
    observer: Arc<dyn Observer>,
    pub(super) online: bool,
    /// It has replied since it was last lost.
    pub(super) answering: bool,
    /// It has failed on this connection, so its probes are rationed.
    pub(super) suspect: bool,
    pub(super) shutdown: Option<PendingShutdown>,
    /// Not to be asked before this: while it is silent, and while it is known to be unusable.
    probe_at: Instant,
    /// Its farewell could not wait for a reply that was owed, which may then be taken for another's.
    may_misread: bool,
    held_until: Instant,
    backoff: Backoff,
    pub(super) last_served: Instant,
    last_asked: Instant,
    misses: Option<(u32, Instant)>,
    offline_reasons: Vec<String>,
    /// How long what it is hearing may have waited to be read.
    pub(super) input_age: Duration,
}

impl Station {
    pub fn new(
        key: Key,
        settings: StationSettings,
        meters: Arc<StationMeters>,
        observer: Arc<dyn Observer>,
        now: Instant,
    ) -> Self {
        let behaviours = match settings.only_looks_on() {
            true => Host::new(&settings.behaviours.for_passive_station(), settings.setup.roles()),
            false => Host::new(&settings.behaviours, settings.setup.roles()),
        };
        Self {
            key,
            driver: settings.profile.driver(settings.setup.clone()),
            behaviours,
            predecessor: None,
            held_results: VecDeque::new(),
            postponed: None,
            has_session: false,
            has_just_acted: false,
            settings,
            meters,
            observer,
            online: false,
            answering: false,
            suspect: false,
            shutdown: None,
            probe_at: now,
            may_misread: false,
            held_until: now,
            backoff: PROBING,
            last_served: now,
            last_asked: now,
            misses: None,
            offline_reasons: Vec::new(),
            input_age: Duration::ZERO,
        }
    }

    /// Lets the driver and the behaviours say what they know from the start.
    pub(super) fn start(&mut self, now: Instant) {
        self.reset_driver(now);
        self.settle(now);
    }

    pub(super) fn retune(&mut self, mut settings: StationSettings, now: Instant) {
        settings.setup.hidden.clone_from(&self.settings.setup.hidden);
        if settings.setup != self.settings.setup {
            self.notify_driver(LineEvent::NewPolls(settings.setup.clone()), now);
        }
        self.settings = settings;
        self.handle_event(News::RolesChanged(self.settings.setup.roles()), now);
    }

    pub(super) fn emit(&self, update: Update) {
        self.observer.observe(self.key, update);
    }

    /// Calls the driver and passes on what it learnt.
    pub(super) fn drive<T>(&mut self, now: Instant, call: impl FnOnce(&mut dyn Driver, &mut Context) -> T) -> T {
        let mut cx = Context { input_age: self.input_age, ..Context::new(now) };
        self.has_session = true;
        let result = call(&mut *self.driver, &mut cx);
        if !cx.updates.is_empty() {
            self.behaviours.handle_updates(cx.updates, self.input_age, now);
            self.settle(now);
        }
        result
    }

    /// Passes on what its behaviours have to tell.
    fn settle(&mut self, now: Instant) {
        let mut updates = self.behaviours.poll_updates(now);
        if self.may_misread {
            updates.retain(|update| !matches!(update, Update::Value(..)));
        }
        for update in &mut updates {
            if let Update::Points(points) | Update::PointsSoFar(points) = update {
                points.retain(|point| !self.settings.setup.hidden.contains(&point.name));
            }
        }
        if !updates.is_empty() {
            self.observer.observe_together(self.key, updates);
        }
        self.release_results(now);
    }

    /// Gives the result of a command that has had the line.
    pub(super) fn finish_command(&mut self, ticket: Ticket, outcome: Outcome, now: Instant) {
        let (revision, until) = (self.behaviours.revision(), now + BEST_EFFORT_SAVE_TIMEOUT);
        self.held_results.push_back(HeldResult { ticket, outcome, revision, until });
        self.release_results(now);
    }

    fn release_results(&mut self, now: Instant) {
        let is_due = |held: &mut HeldResult| self.behaviours.is_write_finished(held.revision) || held.until <= now;
        while let Some(HeldResult { ticket, outcome, .. }) = self.held_results.pop_front_if(is_due) {
            self.observer.observe(self.key, Update::Done(ticket, outcome));
        }
    }

    /// Says the last things that it has to say.
    pub(super) fn finish(&mut self) {
        for HeldResult { ticket, outcome, .. } in std::mem::take(&mut self.held_results) {
            self.emit(Update::Done(ticket, outcome));
        }
        self.emit(Update::Left);
    }

    pub fn handle_event(&mut self, event: News, now: Instant) {
        if let (News::OffQueued(point) | News::OffFailed(point), Some(predecessor)) = (&event, &mut self.predecessor) {
            predecessor.failed_offs.insert(point.clone());
        }
        self.behaviours.handle_event(event, now);
        self.settle(now);
    }

    /// Must be called before it joins a line, and tells nobody.
    pub fn prepare(&mut self, event: News, now: Instant) {
        self.behaviours.handle_event(event, now);
    }

    /// When it has work that does not need the line.
    pub(super) fn wake_at(&self) -> Option<Instant> {
        let result = self.held_results.front().map(|held| held.until);
        [self.driver.due().timer, self.behaviours.poll_wakeup(Wakeup::Tick), result].into_iter().flatten().min()
    }

    pub(super) fn handle_timers(&mut self, now: Instant) {
        if self.driver.due().timer.is_some_and(|timer| timer <= now) {
            self.notify_driver(LineEvent::TimerDue, now);
        }
        if self.behaviours.poll_wakeup(Wakeup::Tick).is_some_and(|wake| wake <= now) {
            self.settle(now);
        }
        self.release_results(now);
    }

    /// When an output must be seen to, which goes ahead of all else.
    pub(super) fn urgent_job_due(&self) -> Option<Instant> {
        self.behaviours.poll_wakeup(Wakeup::UrgentJob).filter(|_| self.online && self.driver.ready())
    }

    /// When it next has an OFF to write that must not be late.
    pub(super) fn off_deadline(&self) -> Option<Instant> {
        self.behaviours.poll_wakeup(Wakeup::OffDeadline).filter(|_| self.online && self.driver.ready())
    }

    pub(super) fn start_urgent_job(&mut self, now: Instant) -> Step {
        let next = self.behaviours.start_due_job(Wakeup::UrgentJob, now);
        self.follow(next.unwrap_or(NextStep::Done(Outcome::OK)), now)
    }

    /// What its behaviours take its leaving for, if an output must be seen to first.
    pub(super) fn unfinished_shutdown(&self) -> Option<ShutdownReason> {
        let departure = match self.shutdown.as_ref()?.reason {
            Leaving::Stop => ShutdownReason::Stop,
            Leaving::Removal => ShutdownReason::Removal,
            Leaving::Handover => return None,
        };
        self.behaviours.has_pending_shutdown(departure).then_some(departure)
    }

    pub(super) fn notify_driver(&mut self, event: LineEvent, now: Instant) {
        self.drive(now, |driver, cx| driver.note(event, cx));
    }

    /// What the job had received when the port closed under it.
    pub(super) fn handle_port_closed(&mut self, now: Instant) -> Option<String> {
        self.drive(now, |driver, cx| {
            driver.note(LineEvent::Closed, cx);
            cx.partial_reply.take()
        })
    }

    pub(super) fn start_shutdown_job(&mut self, is_reply_outstanding: bool, now: Instant) -> Step {
        self.may_misread |= is_reply_outstanding;
        if let Some(departure) = self.unfinished_shutdown().filter(|_| self.driver.ready()) {
            self.handle_event(News::Shutdown(departure), now);
            if self.behaviours.poll_wakeup(Wakeup::UrgentJob).is_some_and(|due| due <= now) {
                return self.start_urgent_job(now);
            }
        }
        if self.driver.needs().farewell.is_none() && self.driver.ready() {
            return Step::OK;
        }
        self.notify_driver(LineEvent::Farewell, now);
        self.drive(now, |driver, cx| driver.poll(false, cx))
    }

    pub(super) fn handle_frame(&mut self, frame: &[u8], awaited: bool, now: Instant) -> Heard {
        let heard = self.drive(now, |driver, cx| driver.hear(frame, awaited, cx));
        if !self.online && self.driver.needs().is_present == Some(true) {
            self.come_online_if_ready(now);
        }
        match heard {
            Heard::Reply(step) => Heard::Reply(self.carry_on(step, now)),
            other => other,
        }
    }

    pub(super) fn start_poll(&mut self, background: bool, now: Instant) -> Step {
        let has_just_acted = std::mem::take(&mut self.has_just_acted);
        let is_driver_due = self.driver.due().urgent.is_some_and(|due| due <= now);
        let is_drivers_turn = background || !self.driver.ready() || has_just_acted && is_driver_due;
        let Some(next) = (!is_drivers_turn).then(|| self.behaviours.start_due_job(Wakeup::RoutineJob, now)).flatten()
        else {
            return self.drive(now, |driver, cx| driver.poll(background, cx));
        };
        self.has_just_acted = true;
        self.follow(next, now)
    }

    pub(super) fn start_command(&mut self, command: Command, now: Instant) -> Step {
        let next = self.behaviours.handle_command(command, now);
        self.follow(next, now)
    }

    pub(super) fn continue_job(&mut self, now: Instant) -> Step {
        let step = self.drive(now, |driver, cx| driver.proceed(cx));
        self.carry_on(step, now)
    }

    pub(super) fn abandon_job(&mut self, reason: CommandStatus, now: Instant) {
        // The driver first withdraws what it had assumed.
        self.drive(now, |driver, cx| driver.abandon(cx));
        self.handle_command_status(reason, now);
    }

    pub(super) fn handle_command_status(&mut self, status: CommandStatus, now: Instant) {
        self.behaviours.handle_command_status(status, now);
        self.settle(now);
    }

    /// Where the driver is done, a behaviour may have a further command for the same job.
    fn carry_on(&mut self, step: Step, now: Instant) -> Step {
        let Step::Done(outcome) = step else { return step };
        let next = self.behaviours.handle_outcome(outcome, now);
        self.follow(next, now)
    }

    fn follow(&mut self, next: NextStep, now: Instant) -> Step {
        self.settle(now);
        match next {
            NextStep::Done(outcome) => Step::Done(outcome),
            NextStep::Postpone(wait) => {
                self.postponed = Some(wait);
                Step::OK
            }
            NextStep::Run(command) => {
                let step = self.drive(now, |driver, cx| driver.command(command, cx));
                self.carry_on(step, now)
            }
        }
    }

    /// When it next wants the line. While it is silent it must also wait for `probe_gate`.
    pub(super) fn due(&self, gates: ProbeGates) -> Due {
        let due = self.driver.due();
        if self.driver.ready() {
            return Due {
                urgent: due.urgent.into_iter().chain(self.behaviours.poll_wakeup(Wakeup::RoutineJob)).min(),
                ..due
            };
        }
        let gate = gates.suspect.filter(|_| self.suspect).max(gates.any).filter(|_| !self.answering);
        let earliest = self.probe_at.max(self.held_until).max(self.last_served);
        Due { urgent: Some(gate.map_or(earliest, |gate| gate.max(earliest))), background: None, timer: due.timer }
    }

    /// When it must get a request at the latest.
    pub(super) fn watchdog_due(&self) -> Option<Instant> {
        Some(self.last_asked + self.driver.needs().feed_every?)
    }

    pub(super) fn mark_asked(&mut self, now: Instant) {
        self.last_asked = now;
    }

    pub(super) fn is_shutting_down(&self) -> bool {
        self.shutdown.is_some()
    }

    /// Must be called before it joins a line.
    pub fn use_state_file(&mut self) {
        self.behaviours.use_state_file();
    }

    /// Must be called before it joins a line.
    pub fn restore(&mut self, saved: &SavedState, trust: Trust, now: Instant) {
        self.behaviours.restore(saved, trust, now);
    }

    pub fn saved_state(&self) -> SavedState {
        self.behaviours.save()
    }

    /// Has it take the place and the state of a station on the line that it is about to join.
    pub fn succeed(&mut self, key: Key) {
        self.predecessor = Some(Predecessor { key, failed_offs: BTreeSet::new() });
    }

    pub(super) fn predecessor(&self) -> Option<Key> {
        self.predecessor.as_ref().map(|predecessor| predecessor.key)
    }

    /// Takes what the driver of an earlier station knew of the same device.
    pub fn inherit_connection(&mut self, earlier: &Self, now: Instant) {
        let mut cx = Context::new(now);
        self.driver.note(LineEvent::Succeeds(&*earlier.driver as &dyn Any), &mut cx);
    }

    /// Takes over from its predecessor, which has left.
    pub(super) fn take_over_from(&mut self, earlier: &Self, now: Instant) {
        self.inherit_connection(earlier, now);
        self.restore(&earlier.saved_state(), Trust::Full, now);
        for point in self.predecessor.take().into_iter().flat_map(|predecessor| predecessor.failed_offs) {
            self.behaviours.handle_event(News::OffFailed(point), now);
        }
        self.settle(now);
    }

    pub(super) fn is_of_family(&self, other: &Self) -> bool {
        (&*self.settings.profile as &dyn Any).type_id() == (&*other.settings.profile as &dyn Any).type_id()
    }

    /// The settings that could keep it from being understood, after `start`.
    pub(super) fn troubleshooting_advice(&self, start: &str, port: &Port) -> String {
        let profile = &self.settings.profile;
        let is_network = self.settings.setup.via != Via::Serial;
        if is_network && profile.traits().is_networked {
            return format!("check its network, and that {port} is its port for commands");
        }
        let address = if profile.address().is_some() { "`address`, " } else { "" };
        let speed = if is_network { "the serial server's speed and parity" } else { "`baud` and `parity`" };
        format!("check {start}, {address}{speed}")
    }

    /// The first reason that was told for the present outage.
    pub(super) fn offline_reason(&self) -> Option<&str> {
        self.offline_reasons.first().map(String::as_str)
    }

    pub(super) fn handle_port_opened(&mut self, now: Instant) {
        self.suspect = false;
        self.probe_at = self.probe_at.min(now);
        self.notify_driver(LineEvent::Opened, now);
    }

    pub(super) fn forgive_misses(&mut self) {
        self.misses = None;
    }

    pub(super) fn come_online_if_ready(&mut self, now: Instant) {
        if !self.online
            && !self.is_shutting_down()
            && self.driver.needs().is_present.unwrap_or(self.answering)
            && self.driver.ready()
        {
            self.online = true;
            self.backoff.reset();
            self.offline_reasons.clear();
            self.handle_event(News::Online, now);
            self.emit(Update::Online);
        }
    }

    /// Notes a time-out; true if the device is to be given up on.
    pub(super) fn missed(&mut self, now: Instant) -> bool {
        let (count, since) = self.misses.get_or_insert((0, now));
        *count += 1;
        !self.answering || *count >= MAX_TIMEOUTS && now - *since >= self.driver.needs().patience
    }

    pub(super) fn go_offline(&mut self, cause: Trouble, reason: &str, now: Instant) {
        self.online = false;
        self.answering = false;
        self.suspect = true;
        self.misses = None;
        self.probe_at = now + self.backoff.next();
        if self.offline_reasons.len() < MOST_REASONS && self.offline_reasons.iter().all(|told| told != reason) {
            self.offline_reasons.push(reason.to_owned());
            self.emit(Update::Offline(cause, reason.to_owned()));
        }
        self.behaviours.handle_command_status(CommandStatus::Unanswered, now);
        // One that leaves hands its running timers over.
        if !self.is_shutting_down() {
            self.handle_event(News::Offline, now);
        }
        // A reset lists all points again, which for a large device on a port that stays away is slow and needless.
        if self.has_session {
            self.reset_driver(now);
        }
    }

    fn reset_driver(&mut self, now: Instant) {
        self.drive(now, |driver, cx| driver.reset(cx));
        self.has_session = false;
    }

    pub(super) fn hold(&mut self, until: Instant) {
        self.held_until = until;
    }
}

/// A station that is on its way out.
pub struct PendingShutdown {
    pub reason: Leaving,
    pub deadline: Instant,
    pub attempts: u32,
}
