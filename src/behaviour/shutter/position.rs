//! Estimates a shutter's position from how long its motor has run. 0 is closed and 100 is open.

use std::time::{Duration, Instant};

use super::motor::{CLOSED, Direction, Motion, OPEN};
use crate::behaviour::ShutterSettings;
use crate::model::{SavedShutter, ShutterRun, round_to};

/// A motor that is first seen off later than this after its planned stop may have stopped at any time in between, so
/// the position becomes unknown.
const MAX_STOP_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default)]
pub struct PositionEstimate {
    /// The position while the motor is idle, or at the start of the present run.
    position: Option<f64>,
    run: Option<ShutterRun>,
    last_direction: Option<Direction>,
}

fn direction_of(run: ShutterRun) -> Direction {
    Direction::from_is_down(run.is_down)
}

impl PositionEstimate {
    pub fn restored(saved: &SavedShutter) -> Self {
        let position = saved.position.filter(|position| (CLOSED..=OPEN).contains(position));
        Self { position, run: saved.run, last_direction: saved.went_down.map(Direction::from_is_down) }
    }

    pub fn save(&self) -> SavedShutter {
        let position = self.position.map(|position| round_to(position, 2));
        let went_down = self.last_direction.map(Direction::is_down);
        SavedShutter { wiring: None, position, went_down, run: self.run, second_run: None }
    }

    pub fn motion(&self) -> Motion {
        self.run.map_or(Motion::Idle, |run| Motion::Running(direction_of(run)))
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    /// The direction of the present run, or else of the last one.
    pub fn last_direction(&self) -> Option<Direction> {
        self.last_direction
    }

    /// The position, if it is known and the motor is idle.
    pub fn resting_position(&self) -> Option<f64> {
        self.position.filter(|_| self.run.is_none())
    }

    /// The position that the run has reached at least. An unknown start is taken to be the far end.
    fn reached(&self, run: ShutterRun, settings: &ShutterSettings, now: Instant) -> f64 {
        let direction = direction_of(run);
        let fraction = now.saturating_duration_since(run.since).div_duration_f64(settings.travel_time(direction));
        let change = match direction {
            Direction::Opening => OPEN * fraction,
            Direction::Closing => -OPEN * fraction,
        };
        let start = self.position.unwrap_or(direction.opposite().end());
        (start + change).clamp(CLOSED, OPEN)
    }

    /// The position at `now`. After an unknown start it is known only once the run must have reached its end.
    pub fn position(&self, settings: &ShutterSettings, now: Instant) -> Option<f64> {
        let Some(run) = self.run else { return self.position };
        let reached = self.reached(run, settings, now);
        let is_known = self.position.is_some() || reached == direction_of(run).end();
        is_known.then_some(reached)
    }

    /// How much longer the motor must run in `direction` to reach `goal`.
    pub fn time_to(&self, goal: f64, direction: Direction, settings: &ShutterSettings, now: Instant) -> Duration {
        let from = match self.run {
            Some(run) if direction_of(run) == direction => self.reached(run, settings, now),
            _ => self.position(settings, now).unwrap_or(direction.opposite().end()),
        };
        settings.travel_time(direction).mul_f64((goal - from).abs() / OPEN)
    }

    /// Handles the motion that the outputs show.
    pub fn handle_motion(&mut self, motion: Motion, settings: &ShutterSettings, now: Instant) {
        if motion == self.motion() {
            return;
        }
        let is_late = self.run.and_then(|run| run.planned_stop).is_some_and(|stop| stop + MAX_STOP_DELAY < now);
        self.position = if is_late { None } else { self.position(settings, now) };
        match motion {
            Motion::Idle => self.run = None,
            Motion::Running(direction) => {
                self.run = Some(ShutterRun { is_down: direction.is_down(), since: now, planned_stop: None });
                self.last_direction = Some(direction);
            }
        }
    }

    /// Sets when the present run is to stop, or `None` for a run to an end.
    pub fn plan_stop(&mut self, stop: Option<Instant>) {
        if let Some(run) = &mut self.run {
            run.planned_stop = stop;
        }
    }

    /// Forgets the position and the run, because the motor may have run unobserved.
    pub fn invalidate(&mut self) {
        self.position = None;
        self.run = None;
    }
}
