//! Alarms for a number that is past a bound, and for a gate that does not follow its command or is left open.

mod gate;
mod state;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use gate::GateAlarm;

use super::{AlarmSettings, Behaviour, Context, Event, HostEvent, Wakeup};
use crate::model::{Kind, SavedAlarm, SavedState, Value, convert};
use state::AlarmState;

/// The alarm of a number.
#[derive(Clone, Debug)]
pub struct NumberAlarm {
    settings: AlarmSettings,
    /// The last reading, converted as it is published. It is `None` until the number has been read.
    reading: Option<Value>,
    breached_since: Option<Instant>,
    state: AlarmState,
}

impl NumberAlarm {
    pub fn new(settings: AlarmSettings) -> Self {
        Self { settings, reading: None, breached_since: None, state: AlarmState::default() }
    }

    /// The bound that the reading is past, and on which side. A raised alarm has its bounds moved by the hysteresis.
    fn breached_bound(&self) -> Option<(&'static str, f64)> {
        let number = self.reading.as_ref()?.as_number()?;
        let alarm = self.settings.alarm;
        let hysteresis = alarm.hysteresis.filter(|_| self.state.was_raised()).unwrap_or(0.0);
        let above = alarm.above.filter(|bound| number > bound - hysteresis).map(|bound| ("above", bound));
        let below = alarm.below.filter(|bound| number < bound + hysteresis).map(|bound| ("below", bound));
        above.or(below)
    }

    /// When the reading will have been past its bound for long enough.
    fn raised_at(&self) -> Option<Instant> {
        Some(self.breached_since? + self.settings.alarm.delay.map(|delay| delay.0).unwrap_or_default())
    }

    fn evaluate(&mut self, cx: &mut Context) {
        let Some(reading) = &self.reading else { return };
        let breached = self.breached_bound();
        self.breached_since = breached.map(|_| self.breached_since.unwrap_or(cx.now));
        let is_raised = self.raised_at().is_some_and(|at| at <= cx.now || self.state.was_raised());
        let reason = || breached.map(|(side, bound)| format!("is {reading}, {side} {bound}")).unwrap_or_default();
        self.state.set(reading.as_number().map(|_| is_raised), reason, &self.settings, cx);
    }
}

impl Behaviour for NumberAlarm {
    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Points(_) | Event::Host(HostEvent::Online) => self.state.republish(),
            Event::Host(HostEvent::Offline) => {
                self.reading = None;
                self.breached_since = None;
                self.state.set(None, String::new, &self.settings, cx);
            }
            Event::Tick => self.evaluate(cx),
            Event::Restore(saved, trust) => {
                if let Some(saved) = saved.alarms.get(&self.settings.subject) {
                    self.breached_since = saved.trusted(trust).since;
                    self.state = AlarmState::restored(saved.is_raised);
                }
            }
            Event::Host(_) | Event::Command(_) => {}
        }
    }

    fn handle_value(&mut self, point: &str, value: &Value, _: &mut Context) -> bool {
        if point == self.settings.subject {
            self.reading = Some(convert::published_state(value, &Kind::Sensor, &self.settings.conversion));
        }
        false
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        match kind {
            Wakeup::Tick if self.reading.is_some() && !self.state.was_raised() => self.raised_at(),
            _ => None,
        }
    }

    fn save(&self, state: &mut SavedState) {
        let saved = SavedAlarm { is_raised: self.state.was_raised(), since: self.breached_since, expected: None };
        if !saved.is_idle() {
            state.alarms.insert(self.settings.subject.clone(), saved);
        }
    }
}
