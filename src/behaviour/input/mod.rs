//! Debounces an input, recognises its gestures, and emits the triggers of its rules.

mod gestures;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use super::{Behaviour, Context, Event, HostEvent, InputSettings, Wakeup};
use crate::model::{self, Kind, Update, Value};
use gestures::Gestures;

/// If the bridge runs later than this, it cannot know how long a level has been stable.
const MAX_LAG: Duration = Duration::from_millis(500);

/// A change of level that has not been stable for the debounce time yet.
#[derive(Clone, Copy, Debug)]
struct PendingChange {
    stable_at: Instant,
    /// The earliest time at which the change can have happened.
    since: Instant,
    /// The change was seen in time, so it can be part of a gesture.
    is_timely: bool,
}

#[derive(Clone, Debug)]
pub struct Input {
    settings: InputSettings,
    /// Whether the device has the point as an input.
    has_point: bool,
    /// The last debounced level.
    level: Option<bool>,
    change: Option<PendingChange>,
    gestures: Option<Gestures>,
}

impl Input {
    pub fn new(settings: InputSettings) -> Self {
        Self { gestures: settings.gestures.map(Gestures::new), settings, has_point: false, level: None, change: None }
    }

    /// Starts from this level without treating it as a change, so that it triggers nothing.
    fn reset_to(&mut self, level: Option<bool>) {
        self.level = level;
        self.change = None;
        if let Some(gestures) = &mut self.gestures {
            gestures.reset();
        }
    }

    fn emit_trigger(&self, trigger: &'static str, age: Duration, cx: &mut Context) {
        if self.settings.has_rules {
            cx.emit(Update::Triggered(self.settings.point.clone(), trigger, age));
        }
    }

    fn emit_gesture(&self, gesture: Option<&'static str>, cx: &mut Context) {
        let Some(kind) = gesture else { return };
        if let Some(point) = self.settings.action_point.clone() {
            cx.emit(Update::Event(model::Event {
                point: point.into(),
                kind: kind.into(),
                details: Vec::new(),
                age: Duration::ZERO,
            }));
        }
        self.emit_trigger(kind, Duration::ZERO, cx);
    }

    fn handle_gesture_timeout(&mut self, cx: &mut Context) {
        let Some(gestures) = &mut self.gestures else { return };
        if gestures.due().is_some_and(|due| due + MAX_LAG < cx.now) {
            gestures.reset();
        }
        let gesture = gestures.handle_timeout(cx.now);
        self.emit_gesture(gesture, cx);
    }

    fn accept_stable_change(&mut self, cx: &mut Context) {
        let Some(change) = self.change.as_mut().filter(|change| change.stable_at <= cx.now) else { return };
        // The bridge is late, so a change back may be waiting to be read. The debounce time starts again.
        if change.stable_at + MAX_LAG < cx.now {
            change.stable_at = cx.now + self.settings.debounce;
            change.is_timely = false;
            return;
        }
        let PendingChange { since, is_timely, .. } = *change;
        let level = self.level != Some(true);
        self.level = Some(level);
        self.change = None;
        cx.emit_value(&self.settings.point, level);
        let is_on = level != self.settings.is_inverted;
        let age = (cx.now - since).saturating_sub(self.settings.debounce);
        self.emit_trigger(if is_on { "ON" } else { "OFF" }, age, cx);
        let Some(gestures) = &mut self.gestures else { return };
        if !is_timely {
            return gestures.reset();
        }
        let gesture = gestures.handle_edge(is_on, cx.now);
        self.emit_gesture(gesture, cx);
    }

    fn handle_tick(&mut self, cx: &mut Context) {
        self.handle_gesture_timeout(cx);
        self.accept_stable_change(cx);
    }
}

impl Behaviour for Input {
    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Points(points) => {
                self.has_point =
                    points.iter().any(|point| point.name == self.settings.point && point.kind == Kind::BinarySensor);
                if !self.has_point {
                    self.reset_to(None);
                }
            }
            Event::Host(HostEvent::Offline | HostEvent::Shutdown(_)) => self.reset_to(None),
            Event::Tick => self.handle_tick(cx),
            Event::Host(_) | Event::Command(_) | Event::Restore(..) => {}
        }
    }

    fn handle_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        if !self.has_point || point != self.settings.point {
            return false;
        }
        self.handle_tick(cx);
        let Some((old, new)) = self.level.zip(value.as_bool()) else {
            self.reset_to(value.as_bool());
            return false;
        };
        if old == new {
            self.change = None;
            return false;
        }
        let stable_at = cx.now + self.settings.debounce;
        self.change.get_or_insert(PendingChange { stable_at, since: cx.now - cx.age, is_timely: cx.age <= MAX_LAG });
        self.accept_stable_change(cx);
        true
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        if kind != Wakeup::Tick {
            return None;
        }
        let debounce_end = self.change.map(|change| change.stable_at);
        let gesture_timeout = self.gestures.as_ref().and_then(Gestures::due);
        [debounce_end, gesture_timeout].into_iter().flatten().min()
    }
}
