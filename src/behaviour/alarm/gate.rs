//! Checks that a gate has followed its last command, and has not been left open.

use std::time::{Duration, Instant};

use super::state::AlarmState;
use crate::behaviour::{AlarmSettings, Context};
use crate::model::SavedAlarm;

#[derive(Clone, Copy, Debug, Default)]
pub struct GateAlarm {
    /// Whether the last command should leave the gate open, and by when.
    expected: Option<(bool, Instant)>,
    open_since: Option<Instant>,
    /// When the alarm was last evaluated. It is `None` while the contact is unknown.
    evaluated_at: Option<Instant>,
    state: AlarmState,
}

impl GateAlarm {
    /// Expects the gate to be open, or closed, within `travel_time`.
    pub fn expect(&mut self, open: bool, travel_time: Duration, now: Instant) {
        // Repeating the command does not end the alarm before the gate has followed.
        let is_already_overdue = self.expected.is_some_and(|(expected, by)| expected == open && by <= now);
        if !is_already_overdue {
            self.expected = Some((open, now + travel_time));
        }
    }

    pub fn republish(&mut self) {
        self.state.republish();
    }

    /// When the gate counts as stuck, and when it counts as left open.
    fn deadlines(&self, settings: &AlarmSettings) -> [Option<Instant>; 2] {
        let left_open = self.open_since.zip(settings.alarm.open_for).map(|(since, time)| since + time.0);
        [self.expected.map(|(_, by)| by), left_open]
    }

    pub fn evaluate(&mut self, is_open: Option<bool>, settings: &AlarmSettings, cx: &mut Context) {
        self.evaluated_at = is_open.map(|_| cx.now);
        if let Some(is_open) = is_open {
            self.expected.take_if(|(open, _)| *open == is_open);
            self.open_since = if is_open { self.open_since.or(Some(cx.now)) } else { None };
        }
        let [is_stuck, is_left_open] = self.deadlines(settings).map(|time| time.is_some_and(|time| time <= cx.now));
        let reason = || if is_stuck { "has not followed its command" } else { "has been left open" }.to_owned();
        self.state.set(is_open.map(|_| is_stuck || is_left_open), reason, settings, cx);
    }

    pub fn wake_at(&self, settings: &AlarmSettings) -> Option<Instant> {
        let evaluated_at = self.evaluated_at?;
        self.deadlines(settings).into_iter().flatten().filter(|time| *time > evaluated_at).min()
    }

    pub fn save(&self) -> SavedAlarm {
        SavedAlarm { is_raised: self.state.was_raised(), since: self.open_since, expected: self.expected }
    }

    /// A restored alarm is evaluated again once the contact has been read.
    pub fn restored(saved: SavedAlarm) -> Self {
        Self {
            expected: saved.expected,
            open_since: saved.since,
            evaluated_at: None,
            state: AlarmState::restored(saved.is_raised),
        }
    }
}
