//! Tracks whether a gate may be moving. Its contact shows only whether it is closed, so the rest follows from the time.

use std::time::{Duration, Instant};

use crate::model::GateRun;

#[derive(Clone, Debug)]
pub struct Travel {
    time: Duration,
    /// What the contact last showed, however long ago that was.
    was_open: Option<bool>,
    last_run: Option<GateRun>,
    /// The run that the last pulse has replaced, for [`Self::undo_pulse`].
    run_before_pulse: Option<GateRun>,
}

impl Travel {
    pub fn new(time: Duration) -> Self {
        Self { time, was_open: None, last_run: None, run_before_pulse: None }
    }

    pub fn restore(&mut self, run: Option<GateRun>, was_open: Option<bool>) {
        self.last_run = run;
        self.was_open = was_open;
    }

    pub fn last_run(&self) -> Option<GateRun> {
        self.last_run
    }

    pub fn was_open(&self) -> Option<bool> {
        self.was_open
    }

    /// When the last run is over.
    pub fn ends_at(&self) -> Option<Instant> {
        self.last_run.map(|run| run.since + self.time)
    }

    /// Forgets a run that is over.
    pub fn expire(&mut self, now: Instant) {
        self.last_run = self.run(now);
    }

    fn run(&self, now: Instant) -> Option<GateRun> {
        self.last_run.filter(|run| now < run.since + self.time)
    }

    pub fn is_moving(&self, now: Instant) -> bool {
        self.run(now).is_some()
    }

    pub fn is_opening(&self, now: Instant) -> bool {
        self.run(now).is_some_and(|run| run.is_opening)
    }

    /// When the last run started.
    pub fn since(&self) -> Option<Instant> {
        self.last_run.map(|run| run.since)
    }

    pub fn handle_contact(&mut self, is_open: bool, now: Instant) {
        let has_changed = self.was_open == Some(!is_open);
        self.was_open = Some(is_open);
        if !has_changed {
            return;
        }
        // A gate that has closed is idle. One that has just left the closed position is opening, whether by the
        // bridge's pulse or by a remote control.
        let since = self.run(now).map_or(now, |run| run.since);
        self.last_run = is_open.then_some(GateRun { since, is_opening: true });
    }

    /// Starts a run. This is done before the pulse is sent, because even a pulse that is never acknowledged may have
    /// worked.
    pub fn record_pulse(&mut self, now: Instant) {
        self.run_before_pulse = self.last_run.replace(GateRun { since: now, is_opening: false });
    }

    /// Counts the run from now, because the pulse may have reached the gate as late as this.
    pub fn record_pulse_end(&mut self, now: Instant) {
        let is_opening = self.last_run.is_some_and(|run| run.is_opening);
        self.last_run = Some(GateRun { since: now, is_opening });
    }

    /// Takes back a pulse that was not given after all. A run that the contact has shown meanwhile is kept.
    pub fn undo_pulse(&mut self) {
        if self.last_run.is_some_and(|run| !run.is_opening) {
            self.last_run = self.run_before_pulse.take();
        }
    }
}
