//! One device as its line sees it: a driver, the behaviours above it, and whether the device answers.

mod availability;
mod handover;
mod jobs;
mod lateness;
mod results;
mod shutdown;

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(super) use availability::{MAX_TIMEOUTS, ProbeGates};
pub(super) use shutdown::PendingShutdown;

use crate::behaviour::{Delay, Host, HostEvent, Wakeup};
use crate::driver::{Context, Driver, LineEvent, LinkKind};
use crate::line::{Port, StationMeters, StationSettings};
use crate::model::{Outcome, SavedState, Ticket, Trust, Update};
use availability::Availability;
use handover::Predecessor;
use lateness::Lateness;
use results::HeldResults;

/// Identifies a station. A device that is set up again at a reload gets a new station, with a new key.
pub type Key = u64;

/// Receives the updates of a line's stations.
pub trait Observer: Send + Sync {
    fn observe(&self, key: Key, update: Update);

    /// Receives the updates that one frame has caused.
    fn observe_together(&self, key: Key, updates: Vec<Update>) {
        for update in updates {
            self.observe(key, update);
        }
    }
}

/// A driver together with all that its line knows of the device.
pub struct Station {
    pub key: Key,
    pub settings: StationSettings,
    pub(super) meters: Arc<StationMeters>,
    pub(super) driver: Box<dyn Driver>,
    pub(super) availability: Availability,
    pub(super) lateness: Lateness,
    behaviours: Host,
    observer: Arc<dyn Observer>,
    held_results: HeldResults,
    predecessor: Option<Predecessor>,
    pub(super) shutdown: Option<PendingShutdown>,
    /// The driver has been called since it was last reset.
    has_session: bool,
    /// The last poll was a behaviour's routine job, so a poll of the driver goes next if one is due.
    was_last_poll_for_behaviour: bool,
    /// The job that has just ended was postponed, and starts again after this delay.
    pub(super) postponed: Option<Delay>,
    /// The shutdown could not wait for an outstanding reply, which may then be mistaken for the reply to a later
    /// request. So values are no longer published.
    may_misread: bool,
    /// When the station's last job ended.
    pub(super) last_served: Instant,
    /// When the station's last turn began.
    last_asked: Instant,
    /// How long the input that is being handled may have waited to be read.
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
        let behaviours = match settings.is_passive() {
            true => Host::new(&settings.behaviours.for_passive_station(), settings.setup.roles()),
            false => Host::new(&settings.behaviours, settings.setup.roles()),
        };
        Self {
            key,
            driver: settings.profile.driver(settings.setup.clone()),
            settings,
            meters,
            availability: Availability::new(now),
            lateness: Lateness::default(),
            behaviours,
            observer,
            held_results: HeldResults::default(),
            predecessor: None,
            shutdown: None,
            has_session: false,
            was_last_poll_for_behaviour: false,
            postponed: None,
            may_misread: false,
            last_served: now,
            last_asked: now,
            input_age: Duration::ZERO,
        }
    }

    /// Passes an event to the behaviours before the station joins a line. Nothing is emitted yet.
    pub fn prepare(&mut self, event: HostEvent, now: Instant) {
        self.behaviours.handle_event(event, now);
    }

    /// Makes timers and results wait for the state file. Call this before the station joins a line.
    pub fn use_state_file(&mut self) {
        self.behaviours.use_state_file();
    }

    /// Restores the behaviours' state. Call this before the station joins a line.
    pub fn restore(&mut self, saved: &SavedState, trust: Trust, now: Instant) {
        self.behaviours.restore(saved, trust, now);
    }

    pub fn saved_state(&self) -> SavedState {
        self.behaviours.save()
    }

    /// Lets the driver and the behaviours emit what they know from the start.
    pub(super) fn start(&mut self, now: Instant) {
        self.reset_driver(now);
        self.flush_updates(now);
    }

    /// Applies settings that need no new driver.
    pub(super) fn retune(&mut self, mut settings: StationSettings, now: Instant) {
        settings.setup.hidden.clone_from(&self.settings.setup.hidden);
        if settings.setup != self.settings.setup {
            self.notify_driver(LineEvent::IntervalsChanged(settings.setup.clone()), now);
        }
        self.settings = settings;
        self.handle_event(HostEvent::RolesChanged(self.settings.setup.roles()), now);
    }

    /// Passes an event to the behaviours, and emits what follows from it.
    pub(super) fn handle_event(&mut self, event: HostEvent, now: Instant) {
        if let Some(predecessor) = &mut self.predecessor {
            predecessor.record_event(&event);
        }
        self.behaviours.handle_event(event, now);
        self.flush_updates(now);
    }

    pub(super) fn notify_driver(&mut self, event: LineEvent, now: Instant) {
        self.call_driver(now, |driver, cx| driver.handle_line_event(event, cx));
    }

    /// When the station next has work that does not need the line.
    pub(super) fn wake_at(&self) -> Option<Instant> {
        let wakeups =
            [self.driver.due_times().timer, self.behaviours.poll_wakeup(Wakeup::Tick), self.held_results.deadline()];
        wakeups.into_iter().flatten().min()
    }

    /// Does the work for which [`Self::wake_at`] has asked, if it is due.
    pub(super) fn handle_timers(&mut self, now: Instant) {
        if self.driver.due_times().timer.is_some_and(|timer| timer <= now) {
            self.notify_driver(LineEvent::TimerDue, now);
        }
        if self.behaviours.poll_wakeup(Wakeup::Tick).is_some_and(|tick| tick <= now) {
            self.flush_updates(now);
        }
        self.release_results(now);
    }

    /// Emits the result of a command that has had the line, as soon as what it has changed is saved.
    pub(super) fn finish_command(&mut self, ticket: Ticket, outcome: Outcome, now: Instant) {
        self.held_results.push(ticket, outcome, self.behaviours.revision(), now);
        self.release_results(now);
    }

    pub(super) fn emit(&self, update: Update) {
        self.observer.observe(self.key, update);
    }

    pub(super) fn is_of_family(&self, other: &Self) -> bool {
        (&*self.settings.profile as &dyn Any).type_id() == (&*other.settings.profile as &dyn Any).type_id()
    }

    /// Names the settings that could keep the device from being understood. The list begins with `first`.
    pub(super) fn troubleshooting_advice(&self, first: &str, port: &Port) -> String {
        let profile = &self.settings.profile;
        let is_network = self.settings.setup.link_kind != LinkKind::Serial;
        if is_network && profile.traits().is_networked {
            return format!("check its network, and that {port} is its port for commands");
        }
        let address = if profile.address().is_some() { "`address`, " } else { "" };
        let speed = match (is_network, profile.traits().format.data_bits) {
            (true, _) => "the serial server's speed and parity",
            (false, 7) => "`baud`, `data_bits` and `parity`",
            (false, _) => "`baud` and `parity`",
        };
        format!("check {first}, {address}{speed}")
    }

    /// Calls the driver, and passes its updates through the behaviours to the observer.
    fn call_driver<T>(&mut self, now: Instant, call: impl FnOnce(&mut dyn Driver, &mut Context) -> T) -> T {
        let mut cx = Context { input_age: self.input_age, ..Context::new(now) };
        self.has_session = true;
        let result = call(&mut *self.driver, &mut cx);
        if let Some(failure) = cx.failure {
            self.meters.failures(failure).add(1);
        }
        if !cx.updates.is_empty() {
            self.behaviours.handle_updates(cx.updates, self.input_age, now);
            self.flush_updates(now);
        }
        result
    }

    fn reset_driver(&mut self, now: Instant) {
        self.call_driver(now, |driver, cx| driver.reset(cx));
        self.has_session = false;
    }

    /// Passes the behaviours' updates to the observer, and then the results that need not wait any longer.
    fn flush_updates(&mut self, now: Instant) {
        let mut updates = self.behaviours.poll_updates(now);
        if self.may_misread {
            updates.retain(|update| !matches!(update, Update::Value(..) | Update::Explanation(..)));
        }
        for update in &mut updates {
            if let Update::Points(points) | Update::PartialPoints(points) = update {
                points.retain(|point| !self.settings.setup.hidden.contains(&point.name));
            }
        }
        if !updates.is_empty() {
            self.observer.observe_together(self.key, updates);
        }
        self.release_results(now);
    }

    fn release_results(&mut self, now: Instant) {
        while let Some(result) = self.held_results.pop_ready(&self.behaviours, now) {
            self.emit(result);
        }
    }
}
