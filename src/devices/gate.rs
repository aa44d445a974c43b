//! A gate that is moved by one pulse and watched by one contact, which shows only whether it is closed.
//!
//! A pulse stops many a moving gate, so none is given while it may be moving.

use std::time::{Duration, Instant};

use crate::model::{Code, Outcome};

/// How often the contact is read while the gate may be moving.
pub const FOLLOW_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
struct Travel {
    since: Instant,
    /// The contact has shown it leaving the closed position.
    is_opening: bool,
}

#[derive(Clone)]
pub struct Gate {
    travel_time: Duration,
    is_open: Option<bool>,
    /// As `is_open`, but kept while the contact cannot be read.
    was_open: Option<bool>,
    travel: Option<Travel>,
    before_pulse: Option<Travel>,
}

impl Gate {
    pub fn new(travel_time: Duration) -> Self {
        Self { travel_time, is_open: None, was_open: None, travel: None, before_pulse: None }
    }

    /// A gate goes on moving through a reload.
    pub fn inherit(&mut self, earlier: &Self) {
        self.travel = earlier.travel;
    }

    pub fn is_open(&self) -> Option<bool> {
        self.is_open
    }

    pub fn note_contact(&mut self, is_open: Option<bool>, now: Instant) {
        self.is_open = is_open;
        let Some(is_open) = is_open else { return };
        if self.was_open.replace(is_open) != Some(!is_open) {
            return;
        }
        // Closed is at rest. Open has only begun, whether by our pulse or by a remote control.
        let since = self.travel.map_or(now, |travel| travel.since);
        self.travel = is_open.then_some(Travel { since, is_opening: true });
    }

    /// Even a pulse that is never acknowledged may have worked.
    pub fn note_pulse(&mut self, now: Instant) {
        self.before_pulse = self.travel.replace(Travel { since: now, is_opening: false });
    }

    pub fn note_pulse_refused(&mut self) {
        self.travel = self.before_pulse.take();
    }

    /// When it will surely have stopped, if it may be moving.
    pub fn moves_until(&self) -> Option<Instant> {
        self.travel.map(|travel| travel.since + self.travel_time)
    }

    pub fn take_time(&mut self, now: Instant) {
        if self.moves_until().is_some_and(|until| until <= now) {
            self.travel = None;
        }
    }

    /// How a command ends without a pulse, if it does. The contact must just have been read.
    pub fn settle(&self, open: bool) -> Option<Outcome> {
        let Some(is_open) = self.is_open else {
            return Some(Code::Refused.because("the gate's contact cannot be read, so no pulse was sent"));
        };
        match self.travel {
            Some(travel) if travel.is_opening && open => Some(Outcome::OK),
            Some(_) => Some(
                Code::Busy.because("the gate may still be moving, and a pulse could stop it; wait for `travel_time`"),
            ),
            None => (is_open == open).then_some(Outcome::OK),
        }
    }
}
