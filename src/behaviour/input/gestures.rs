//! Recognises a push button's gestures: `single`, `double`, `hold` and `release`.

use std::time::Instant;

use crate::model::GestureTimes;

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// No gesture is under way.
    Idle,
    Pressed(Instant),
    /// A short press has ended, and a second press may still make it a `double`.
    Released(Instant),
    /// `hold` has been emitted, and the button is still pressed.
    Held,
}

#[derive(Clone, Debug)]
pub struct Gestures {
    times: GestureTimes,
    stage: Stage,
}

impl Gestures {
    pub fn new(times: GestureTimes) -> Self {
        Self { times, stage: Stage::Idle }
    }

    /// Drops the gesture that has begun.
    pub fn reset(&mut self) {
        self.stage = Stage::Idle;
    }

    /// Handles a press or a release, and returns the gesture that it completes, if any.
    pub fn handle_edge(&mut self, is_pressed: bool, now: Instant) -> Option<&'static str> {
        let (stage, gesture) = match (self.stage, is_pressed) {
            (Stage::Released(_), true) => (Stage::Idle, Some("double")),
            (_, true) => (Stage::Pressed(now), None),
            (Stage::Pressed(_), false) if self.times.double().is_some() => (Stage::Released(now), None),
            (Stage::Pressed(_), false) => (Stage::Idle, Some("single")),
            (Stage::Held, false) => (Stage::Idle, Some("release")),
            (_, false) => (Stage::Idle, None),
        };
        self.stage = stage;
        gesture
    }

    /// When [`Self::handle_timeout`] will complete a gesture, unless an edge comes first.
    pub fn due(&self) -> Option<Instant> {
        match self.stage {
            Stage::Pressed(since) => Some(since + self.times.hold()?),
            Stage::Released(since) => Some(since + self.times.double()?),
            Stage::Idle | Stage::Held => None,
        }
    }

    /// Returns the gesture that the passing of time has completed, if any.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<&'static str> {
        if self.due().is_none_or(|due| now < due) {
            return None;
        }
        if matches!(self.stage, Stage::Pressed(_)) {
            self.stage = Stage::Held;
            Some("hold")
        } else {
            self.stage = Stage::Idle;
            Some("single")
        }
    }
}
