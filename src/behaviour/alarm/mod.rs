//! Alarms: of a number that is past a bound, and of a gate that does not follow.

mod gate;
mod state;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use gate::GateAlarm;

use super::{AlarmSettings, Behaviour, Context, News};
use crate::model::{Kind, Point, SavedAlarm, SavedState, Trust, Value, convert};
use state::Flag;

#[derive(Clone, Debug)]
pub struct NumberAlarm {
    settings: AlarmSettings,
    /// As published. `None` until it has been read.
    reading: Option<Value>,
    past_since: Option<Instant>,
    flag: Flag,
}

impl NumberAlarm {
    pub fn new(settings: AlarmSettings) -> Self {
        Self { settings, reading: None, past_since: None, flag: Flag::default() }
    }

    /// The bound that the reading is past.
    fn breach(&self) -> Option<(&'static str, f64)> {
        let (number, alarm) = (self.reading.as_ref()?.number()?, self.settings.alarm);
        let slack = alarm.hysteresis.filter(|_| self.flag.was_raised()).unwrap_or(0.0);
        let above = alarm.above.filter(|bound| number > bound - slack).map(|bound| ("above", bound));
        above.or(alarm.below.filter(|bound| number < bound + slack).map(|bound| ("below", bound)))
    }

    fn raised_at(&self) -> Option<Instant> {
        Some(self.past_since? + self.settings.alarm.delay.map(|delay| delay.0).unwrap_or_default())
    }
}

impl Behaviour for NumberAlarm {
    fn shape_points(&mut self, _: &mut [Point], _: &mut Context) {
        self.flag.tell_again();
    }

    fn take_value(&mut self, point: &str, value: &Value, _: &mut Context) -> bool {
        if point == self.settings.subject {
            self.reading = Some(convert::state(value, &Kind::Sensor, &self.settings.conversion));
        }
        false
    }

    fn take_news(&mut self, news: &News, cx: &mut Context) {
        match news {
            News::Online => self.flag.tell_again(),
            News::Lost => {
                (self.reading, self.past_since) = (None, None);
                self.flag.set(None, String::new, &self.settings, cx);
            }
            _ => {}
        }
    }

    fn settle(&mut self, cx: &mut Context) {
        let Some(reading) = &self.reading else { return };
        let breach = self.breach();
        self.past_since = breach.and(self.past_since.or(Some(cx.now)));
        let is_raised = self.raised_at().is_some_and(|at| at <= cx.now || self.flag.was_raised());
        let why = || breach.map(|(side, bound)| format!("is {reading}, {side} {bound}")).unwrap_or_default();
        self.flag.set(reading.number().map(|_| is_raised), why, &self.settings, cx);
    }

    fn wake_at(&self) -> Option<Instant> {
        self.raised_at().filter(|_| self.reading.is_some() && !self.flag.was_raised())
    }

    fn save(&self, state: &mut SavedState) {
        let saved = SavedAlarm { is_raised: self.flag.was_raised(), since: self.past_since, expected: None };
        if !saved.is_idle() {
            state.alarms.insert(self.settings.subject.clone(), saved);
        }
    }

    fn restore(&mut self, saved: &SavedState, _: Trust, _: &mut Context) {
        if let Some(saved) = saved.alarms.get(&self.settings.subject) {
            self.past_since = saved.since;
            self.flag = Flag::restored(saved.is_raised);
        }
    }
}
