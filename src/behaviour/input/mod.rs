//! An input's debounce and gestures, and the triggers of its rules.

mod gestures;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use super::{Behaviour, Context, InputSettings, News};
use crate::model::{Event, Kind, Point, Update, Value};
use gestures::Gestures;

/// Once the bridge is later than this, it cannot say how long a level has stood.
const LONGEST_LAG: Duration = Duration::from_millis(500);

/// A change that has not stood for long enough yet.
#[derive(Clone, Copy, Debug)]
struct Change {
    counts_at: Instant,
    /// The earliest that it can have happened.
    since: Instant,
    is_timely: bool,
}

#[derive(Clone, Debug)]
pub struct Input {
    settings: InputSettings,
    /// The device has it, and as an input.
    is_there: bool,
    /// The last that has counted.
    level: Option<bool>,
    change: Option<Change>,
    gestures: Option<Gestures>,
}

impl Input {
    pub fn new(settings: InputSettings) -> Self {
        Self { gestures: settings.gestures.map(Gestures::new), settings, is_there: false, level: None, change: None }
    }

    fn start_from(&mut self, level: Option<bool>) {
        self.level = level;
        self.change = None;
        self.gestures.iter_mut().for_each(Gestures::forget);
    }

    fn trigger(&self, trigger: &'static str, age: Duration, cx: &mut Context) {
        if self.settings.has_rules {
            cx.tell(Update::Triggered(self.settings.point.clone(), trigger, age));
        }
    }

    fn tell_gesture(&self, gesture: Option<&'static str>, cx: &mut Context) {
        let Some(kind) = gesture else { return };
        if let Some(point) = self.settings.action_point.clone() {
            cx.tell(Update::Event(Event {
                point: point.into(),
                kind: kind.into(),
                details: Vec::new(),
                age: Duration::ZERO,
            }));
        }
        self.trigger(kind, Duration::ZERO, cx);
    }

    fn follow_gesture(&mut self, cx: &mut Context) {
        let Some(gestures) = &mut self.gestures else { return };
        if gestures.due().is_some_and(|due| due + LONGEST_LAG < cx.now) {
            gestures.forget();
        }
        let gesture = gestures.take_time(cx.now);
        self.tell_gesture(gesture, cx);
    }

    fn count_change(&mut self, cx: &mut Context) {
        let Some(change) = self.change.as_mut().filter(|change| change.counts_at <= cx.now) else { return };
        // Its end may be waiting to be read.
        if change.counts_at + LONGEST_LAG < cx.now {
            change.counts_at = cx.now + self.settings.debounce;
            change.is_timely = false;
            return;
        }
        let Change { since, is_timely, .. } = *change;
        let level = self.level != Some(true);
        (self.level, self.change) = (Some(level), None);
        cx.value(&self.settings.point, level);
        let is_on = level != self.settings.is_inverted;
        self.trigger(if is_on { "ON" } else { "OFF" }, (cx.now - since).saturating_sub(self.settings.debounce), cx);
        let Some(gestures) = &mut self.gestures else { return };
        if !is_timely {
            return gestures.forget();
        }
        let gesture = gestures.take_edge(is_on, cx.now);
        self.tell_gesture(gesture, cx);
    }
}

impl Behaviour for Input {
    fn shape_points(&mut self, points: &mut [Point], _: &mut Context) {
        self.is_there = points.iter().any(|it| it.name == self.settings.point && it.kind == Kind::BinarySensor);
        if !self.is_there {
            self.start_from(None);
        }
    }

    fn take_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        if !self.is_there || point != self.settings.point {
            return false;
        }
        self.settle(cx);
        let Some((old, new)) = self.level.zip(value.level()) else {
            self.start_from(value.level());
            return false;
        };
        if old == new {
            self.change = None;
            return false;
        }
        let counts_at = cx.now + self.settings.debounce;
        self.change.get_or_insert(Change { counts_at, since: cx.now - cx.age, is_timely: cx.age <= LONGEST_LAG });
        self.count_change(cx);
        true
    }

    fn take_news(&mut self, news: &News, _: &mut Context) {
        if matches!(news, News::Lost | News::Leaving(_)) {
            self.start_from(None);
        }
    }

    fn settle(&mut self, cx: &mut Context) {
        self.follow_gesture(cx);
        self.count_change(cx);
    }

    fn wake_at(&self) -> Option<Instant> {
        let gesture = self.gestures.as_ref().and_then(Gestures::due);
        self.change.map(|change| change.counts_at).into_iter().chain(gesture).min()
    }
}
