//! Runs the behaviours of one device as a stack. A command that one behaviour issues is offered to those below it, and
//! last to the driver.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::alarm::NumberAlarm;
use super::fail_safe::FailSafe;
use super::gate::Gate;
use super::input::Input;
use super::outputs::Outputs;
use super::rewrite::Rewrites;
use super::saving::SaveTracker;
use super::shutter::Shutter;
use super::totals::Totals;
use super::writes::Writes;
use super::{
    Behaviour, Behaviours, CommandStatus, Context, Event, HostEvent, JobEvent, NextStep, Revision, Roles,
    ShutdownReason, Wakeup,
};
use crate::model::{Command, Identity, Origin, Outcome, Point, SavedState, Trust, Update, Value};

/// The behaviours of one device. Call [`Self::poll_updates`] after any input, to collect what is to be published and
/// saved.
#[derive(Clone, Debug)]
pub struct Host {
    /// The stack, from the top down.
    behaviours: Vec<Box<dyn Behaviour>>,
    /// The indices of the behaviours that wait for the outcome of a command, from the top down.
    job_stack: Vec<usize>,
    added_points: Vec<(Option<String>, Point)>,
    is_online: bool,
    /// The state in the last [`Update::Save`].
    saved: SavedState,
    saves: SaveTracker,
    writes: Writes,
    updates: Vec<Update>,
}

impl Host {
    pub fn new(settings: &Behaviours, roles: Roles) -> Self {
        let mut behaviours: Vec<Box<dyn Behaviour>> = Vec::new();
        for fail_safe in &settings.fail_safes {
            behaviours.push(Box::new(FailSafe::new(fail_safe.clone())));
        }
        for gate in &settings.gates {
            behaviours.push(Box::new(Gate::new(gate.clone())));
        }
        for shutter in &settings.shutters {
            behaviours.push(Box::new(Shutter::new(shutter.clone())));
        }
        // Whatever issues commands lies above this, so that no write can bypass the timers and interlocks.
        behaviours.push(Box::new(Outputs::new(&settings.outputs, roles)));
        for input in &settings.inputs {
            behaviours.push(Box::new(Input::new(input.clone())));
        }
        for alarm in &settings.alarms {
            behaviours.push(Box::new(NumberAlarm::new(alarm.clone())));
        }
        if !settings.totals.signs.is_empty() {
            behaviours.push(Box::new(Totals::new(settings.totals.clone())));
        }
        // This lies at the bottom, so that it sees every write that reaches the driver, whoever has issued it.
        if !settings.rewrites.is_empty() {
            behaviours.push(Box::new(Rewrites::new(&settings.rewrites)));
        }
        Self {
            behaviours,
            job_stack: Vec::new(),
            added_points: settings.added_points.clone(),
            is_online: false,
            saved: SavedState::default(),
            saves: SaveTracker::default(),
            writes: Writes::default(),
            updates: Vec::new(),
        }
    }

    fn call<T>(&mut self, index: usize, now: Instant, call: impl FnOnce(&mut dyn Behaviour, &mut Context) -> T) -> T {
        let Self { behaviours, is_online, updates, saves, .. } = self;
        let mut cx = Context { now, age: Duration::ZERO, origin: None, is_online: *is_online, updates, saves };
        call(&mut *behaviours[index], &mut cx)
    }

    /// Calls each behaviour from the bottom up, so that each sees the device's points before those above have changed
    /// them.
    fn call_all(&mut self, now: Instant, mut call: impl FnMut(&mut dyn Behaviour, &mut Context)) {
        for index in (0..self.behaviours.len()).rev() {
            self.call(index, now, &mut call);
        }
    }

    /// Handles what a driver has learnt. `age` is how long its input may have waited to be read.
    pub fn handle_updates(&mut self, updates: Vec<Update>, age: Duration, now: Instant) {
        self.updates.reserve(updates.len());
        if !age.is_zero() {
            self.updates.push(Update::ReadDelay(age));
        }
        for mut update in updates {
            if let Update::Value(point, value) = update {
                self.handle_value(point, value, age, now);
                continue;
            }
            // An update is published ahead of whatever the behaviours emit because of it.
            let position = self.updates.len();
            match &mut update {
                Update::Points(points) | Update::PartialPoints(points) => {
                    self.call_all(now, |behaviour, cx| behaviour.handle_event(Event::Points(points), cx));
                    self.add_points(points);
                }
                Update::Identity(Identity { serial: Some(serial), .. }) => {
                    self.handle_event(HostEvent::SerialNumber(serial.clone()), now)
                }
                Update::Restarted => {
                    self.writes.handle_restart();
                    self.handle_event(HostEvent::DeviceRestarted, now);
                }
                _ => {}
            }
            self.updates.insert(position, update);
        }
    }

    fn handle_value(&mut self, point: String, value: Value, age: Duration, now: Instant) {
        if !self.accepts_value(&point, &value, now) {
            return;
        }
        let origin = self.explain_value(&point, &value, now);
        let written = self.writes.number_for(&point);
        let position = self.updates.len();
        let Self { behaviours, is_online, updates, saves, .. } = self;
        let mut cx = Context { now, age, origin: origin.as_ref(), is_online: *is_online, updates, saves };
        let mut is_consumed = false;
        for behaviour in behaviours.iter_mut().rev() {
            is_consumed |= behaviour.handle_value(&point, &value, &mut cx);
        }
        if !is_consumed {
            let explanation = origin.map(|origin| Update::Explanation(point.clone(), origin, written));
            self.updates.splice(position..position, explanation.into_iter().chain([Update::Value(point, value)]));
        }
    }

    fn explain_value(&mut self, point: &str, value: &Value, now: Instant) -> Option<Arc<Origin>> {
        if *value == Value::Unknown {
            return None;
        }
        let by_write = self.writes.explain(point, value, now);
        by_write.or_else(|| self.behaviours.iter_mut().find_map(|behaviour| behaviour.explain_value(point, value, now)))
    }

    fn accepts_value(&mut self, point: &str, value: &Value, now: Instant) -> bool {
        self.behaviours.iter_mut().all(|behaviour| behaviour.accept_value(point, value, now))
    }

    fn add_points(&self, points: &mut Vec<Point>) {
        for (subject, added) in &self.added_points {
            if subject.as_ref().is_none_or(|subject| points.iter().any(|point| point.name == *subject)) {
                points.push(added.clone());
            }
        }
    }

    pub fn handle_event(&mut self, event: HostEvent, now: Instant) {
        match &event {
            HostEvent::Online => self.is_online = true,
            HostEvent::Offline => self.is_online = false,
            HostEvent::Inherited(saved) => return self.restore(saved, Trust::MaybeOtherDevice, now),
            HostEvent::Stored(revision, result) => self.saves.handle_write_result(*revision, result),
            _ => {}
        }
        self.call_all(now, |behaviour, cx| behaviour.handle_event(Event::Host(&event), cx));
    }

    /// Ticks each behaviour, and returns the updates that have gathered, with the saved state if that has changed.
    pub fn poll_updates(&mut self, now: Instant) -> Vec<Update> {
        self.call_all(now, |behaviour, cx| behaviour.handle_event(Event::Tick, cx));
        // The state is not saved in the middle of a job unless a behaviour asks, since that would only wear the disk.
        if self.job_stack.is_empty() || self.saves.is_requested() {
            let state = self.save();
            if state != self.saved || self.saves.is_requested() {
                self.saved = state.clone();
                self.updates.push(Update::Save(Box::new(state), self.saves.next_revision()));
            }
        }
        std::mem::take(&mut self.updates)
    }

    /// Starts the job for a command from outside.
    pub fn handle_command(&mut self, command: Command, now: Instant) -> NextStep {
        // The points that the bridge adds are always up to date, and the driver does not know them.
        if self.added_points.iter().any(|(_, added)| added.name == command.point) {
            return NextStep::Done(Outcome::OK);
        }
        self.offer_command(command, 0, now)
    }

    /// Offers a command to the behaviours from index `first` down. If none takes it, it is for the driver.
    fn offer_command(&mut self, command: Command, first: usize, now: Instant) -> NextStep {
        for index in first..self.behaviours.len() {
            if let Some(next) = self.call(index, now, |behaviour, cx| behaviour.handle_command(&command, cx)) {
                return self.dispatch(index, next, now);
            }
        }
        self.writes.handle_command(&command, now);
        NextStep::Run(command)
    }

    /// Carries out the step that the behaviour at `index` has returned, as far as that goes without the driver.
    fn dispatch(&mut self, index: usize, next: NextStep, now: Instant) -> NextStep {
        match next {
            NextStep::Run(command) => {
                self.job_stack.push(index);
                self.offer_command(command, index + 1, now)
            }
            NextStep::Done(outcome) => self.handle_outcome(outcome, now),
            NextStep::Postpone(wait) => {
                self.handle_command_status(CommandStatus::Postponed(wait.until), now);
                NextStep::Postpone(wait)
            }
        }
    }

    /// Passes the outcome of a command up to the behaviour that has issued it.
    pub fn handle_outcome(&mut self, outcome: Outcome, now: Instant) -> NextStep {
        self.writes.handle_outcome(&outcome);
        let Some(index) = self.job_stack.pop() else { return NextStep::Done(outcome) };
        let next = self.call(index, now, |behaviour, cx| behaviour.handle_job(JobEvent::CommandDone(outcome), cx));
        self.dispatch(index, next, now)
    }

    /// Informs each behaviour that waits for the running command, from the bottom up.
    pub fn handle_command_status(&mut self, status: CommandStatus, now: Instant) {
        self.writes.handle_status(status);
        for level in (0..self.job_stack.len()).rev() {
            self.call(self.job_stack[level], now, |behaviour, cx| behaviour.handle_event(Event::Command(status), cx));
        }
        if status.ends_command() {
            self.job_stack.clear();
        }
    }

    /// The earliest wakeup of this kind, and the index of its behaviour.
    fn first_wakeup(&self, kind: Wakeup) -> Option<(Instant, usize)> {
        let behaviours = self.behaviours.iter().enumerate();
        behaviours.filter_map(|(index, behaviour)| Some((behaviour.poll_wakeup(kind)?, index))).min()
    }

    /// When any behaviour next needs this kind of wakeup.
    pub fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        self.first_wakeup(kind).map(|(at, _)| at)
    }

    /// Starts the earliest [`Wakeup::UrgentJob`] or [`Wakeup::RoutineJob`], if one is due.
    pub fn start_due_job(&mut self, kind: Wakeup, now: Instant) -> Option<NextStep> {
        let (_, index) = self.first_wakeup(kind).filter(|(due, _)| *due <= now)?;
        let next = self.call(index, now, |behaviour, cx| behaviour.handle_job(JobEvent::Due, cx));
        Some(self.dispatch(index, next, now))
    }

    /// Whether an output must still be switched before the station shuts down for this reason.
    pub fn has_pending_shutdown(&self, reason: ShutdownReason) -> bool {
        self.behaviours.iter().any(|behaviour| behaviour.has_pending_shutdown(reason))
    }

    /// Everything that must survive a reload and a restart.
    pub fn save(&self) -> SavedState {
        let mut state = SavedState::default();
        for behaviour in &self.behaviours {
            behaviour.save(&mut state);
        }
        state
    }

    pub fn restore(&mut self, saved: &SavedState, trust: Trust, now: Instant) {
        if trust != Trust::MaybeOtherDevice {
            self.saved = saved.clone();
        }
        self.call_all(now, |behaviour, cx| behaviour.handle_event(Event::Restore(saved, trust), cx));
    }

    /// Takes over the values that are being rewritten from the host before a reload. They are not in the saved state,
    /// because a restart must not bring them back.
    pub fn inherit_rewrites(&mut self, previous: &Self) {
        let own = self.behaviours.last_mut().and_then(|last| (&mut **last as &mut dyn Any).downcast_mut::<Rewrites>());
        let previous = previous.behaviours.last().and_then(|last| (&**last as &dyn Any).downcast_ref());
        if let (Some(own), Some(previous)) = (own, previous) {
            own.inherit(previous);
        }
    }

    /// Promises that each [`Update::Save`] will be answered by [`HostEvent::Stored`]. Some commands then wait for that
    /// answer.
    pub fn use_state_file(&mut self) {
        self.saves.has_state_file = true;
    }

    /// The revision of the last [`Update::Save`].
    pub fn revision(&self) -> Revision {
        self.saves.latest()
    }

    /// Whether the write of this revision has finished, with or without success.
    pub fn is_write_finished(&self, revision: Revision) -> bool {
        self.saves.is_write_finished(revision)
    }
}
