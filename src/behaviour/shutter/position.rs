//! Where a shutter is, going by how long its motor has run. 0 is closed and 100 is open.

use std::time::{Duration, Instant};

use crate::behaviour::ShutterSettings;
use crate::model::{SavedShutter, ShutterRun as Run, round_to};

pub const OPEN: f64 = 100.0;
pub const CLOSED: f64 = 0.0;
/// A motor that is seen to be off this long after it was due may have stopped at any time in between.
const MAX_STOP_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default)]
pub struct PositionEstimate {
    /// At rest, or at the start of the run.
    position: Option<f64>,
    run: Option<Run>,
    went_down: Option<bool>,
}

pub fn end_of(is_down: bool) -> f64 {
    if is_down { CLOSED } else { OPEN }
}

impl PositionEstimate {
    pub fn restored(saved: &SavedShutter) -> Self {
        let position = saved.position.filter(|position| (CLOSED..=OPEN).contains(position));
        Self { position, run: saved.run, went_down: saved.went_down }
    }

    pub fn save(&self) -> SavedShutter {
        let position = self.position.map(|position| round_to(position, 2));
        SavedShutter { wiring: None, position, went_down: self.went_down, run: self.run, second_run: None }
    }

    /// Whether it runs down, if it runs.
    pub fn way(&self) -> Option<bool> {
        self.run.map(|run| run.is_down)
    }

    pub fn went_down(&self) -> Option<bool> {
        self.went_down
    }

    pub fn resting_position(&self) -> Option<f64> {
        self.position.filter(|_| self.run.is_none())
    }

    /// How far it has come at least. An unknown start is taken to be the far end.
    fn reached(&self, run: Run, settings: &ShutterSettings, now: Instant) -> f64 {
        let part = now.saturating_duration_since(run.since).div_duration_f64(settings.travel_time(run.is_down));
        let step = if run.is_down { -OPEN * part } else { OPEN * part };
        (self.position.unwrap_or(end_of(!run.is_down)) + step).clamp(CLOSED, OPEN)
    }

    pub fn position(&self, settings: &ShutterSettings, now: Instant) -> Option<f64> {
        let Some(run) = self.run else { return self.position };
        Some(self.reached(run, settings, now)).filter(|it| self.position.is_some() || *it == end_of(run.is_down))
    }

    /// How much longer the motor must run that way to get there.
    pub fn time_to(&self, goal: f64, is_down: bool, settings: &ShutterSettings, now: Instant) -> Duration {
        let from = match self.run {
            Some(run) if run.is_down == is_down => self.reached(run, settings, now),
            _ => self.position(settings, now).unwrap_or(end_of(!is_down)),
        };
        settings.travel_time(is_down).mul_f64((goal - from).abs() / OPEN)
    }

    /// The motor is seen to run this way, or to rest.
    pub fn note_way(&mut self, way: Option<bool>, settings: &ShutterSettings, now: Instant) {
        if way == self.way() {
            return;
        }
        let is_late = self.run.and_then(|run| run.planned_stop).is_some_and(|stop| stop + MAX_STOP_DELAY < now);
        self.position = self.position(settings, now).filter(|_| !is_late);
        self.run = way.map(|is_down| Run { is_down, since: now, planned_stop: None });
        self.went_down = way.or(self.went_down);
    }

    pub fn plan_stop(&mut self, stop: Option<Instant>) {
        self.run.iter_mut().for_each(|run| run.planned_stop = stop);
    }

    /// The motor may have run unseen.
    pub fn invalidate(&mut self) {
        self.position = None;
        self.run = None;
    }
}
