//! Alarms: of a number that is past a bound, and of a gate that does not follow.

mod gate;
mod state;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use gate::GateAlarm;

use super::{AlarmSettings, Behaviour, Context, News};
use crate::model::{Kind, Point, SavedAlarm, SavedState, Trust, Value, convert};
use state::AlarmState;

#[derive(Clone, Debug)]
pub struct NumberAlarm {
    settings: AlarmSettings,
    /// As published. `None` until it has been read.
    reading: Option<Value>,
    breached_since: Option<Instant>,
    state: AlarmState,
}

impl NumberAlarm {
    pub fn new(settings: AlarmSettings) -> Self {
        Self { settings, reading: None, breached_since: None, state: AlarmState::default() }
    }

    /// The bound that the reading is past.
    fn breached_bound(&self) -> Option<(&'static str, f64)> {
        let (number, alarm) = (self.reading.as_ref()?.number()?, self.settings.alarm);
        let hysteresis = alarm.hysteresis.filter(|_| self.state.was_raised()).unwrap_or(0.0);
        let above = alarm.above.filter(|bound| number > bound - hysteresis).map(|bound| ("above", bound));
        above.or(alarm.below.filter(|bound| number < bound + hysteresis).map(|bound| ("below", bound)))
    }

    fn raised_at(&self) -> Option<Instant> {
        Some(self.breached_since? + self.settings.alarm.delay.map(|delay| delay.0).unwrap_or_default())
    }
}

impl Behaviour for NumberAlarm {
    fn shape_points(&mut self, _: &mut [Point], _: &mut Context) {
        self.state.republish();
    }

    fn handle_value(&mut self, point: &str, value: &Value, _: &mut Context) -> bool {
        if point == self.settings.subject {
            self.reading = Some(convert::state(value, &Kind::Sensor, &self.settings.conversion));
        }
        false
    }

    fn handle_host_event(&mut self, event: &News, cx: &mut Context) {
        match event {
            News::Online => self.state.republish(),
            News::Offline => {
                (self.reading, self.breached_since) = (None, None);
                self.state.set(None, String::new, &self.settings, cx);
            }
            _ => {}
        }
    }

    fn settle(&mut self, cx: &mut Context) {
        let Some(reading) = &self.reading else { return };
        let breached_bound = self.breached_bound();
        self.breached_since = breached_bound.and(self.breached_since.or(Some(cx.now)));
        let is_raised = self.raised_at().is_some_and(|at| at <= cx.now || self.state.was_raised());
        let reason = || breached_bound.map(|(side, bound)| format!("is {reading}, {side} {bound}")).unwrap_or_default();
        self.state.set(reading.number().map(|_| is_raised), reason, &self.settings, cx);
    }

    fn wake_at(&self) -> Option<Instant> {
        self.raised_at().filter(|_| self.reading.is_some() && !self.state.was_raised())
    }

    fn save(&self, state: &mut SavedState) {
        let saved = SavedAlarm { is_raised: self.state.was_raised(), since: self.breached_since, expected: None };
        if !saved.is_idle() {
            state.alarms.insert(self.settings.subject.clone(), saved);
        }
    }

    fn restore(&mut self, saved: &SavedState, _: Trust, _: &mut Context) {
        if let Some(saved) = saved.alarms.get(&self.settings.subject) {
            self.breached_since = saved.since;
            self.state = AlarmState::restored(saved.is_raised);
        }
    }
}
