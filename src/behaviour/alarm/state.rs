//! An alarm as its point, the log and its rules get to know of it.

use std::time::Duration;

use crate::behaviour::{AlarmSettings, Context};
use crate::model::Update;

#[derive(Clone, Copy, Debug, Default)]
pub struct AlarmState {
    /// `None` while the reading is unknown.
    level: Option<bool>,
    /// What it last was while that was known.
    was_raised: bool,
    is_told: bool,
    has_been_read: bool,
}

impl AlarmState {
    /// For an alarm whose reading is yet to come.
    pub fn restored(was_raised: bool) -> Self {
        Self { was_raised, ..Self::default() }
    }

    pub fn was_raised(self) -> bool {
        self.was_raised
    }

    pub fn republish(&mut self) {
        self.is_told = false;
    }

    /// `why` is for an alarm that begins.
    pub fn set(
        &mut self,
        level: Option<bool>,
        reason: impl Fn() -> String,
        settings: &AlarmSettings,
        cx: &mut Context,
    ) {
        let earlier = std::mem::replace(&mut self.level, level);
        if !std::mem::replace(&mut self.is_told, true) || earlier != level {
            cx.emit_value(&settings.point, level);
        }
        // An unknown reading neither ends an alarm nor begins it again. A first reading counts if it is a problem.
        let Some(is_raised) = level else { return };
        let is_first_reading = !std::mem::replace(&mut self.has_been_read, true);
        if is_raised == self.was_raised {
            if is_first_reading {
                cx.emit(Update::AlarmAsSaved(settings.point.clone(), is_raised));
            }
            return;
        }
        self.was_raised = is_raised;
        let (notice, trigger) = match is_raised {
            true => (format!("alarm: `{}` {}", settings.subject, reason()), "ON"),
            false => (format!("the alarm of `{}` has ended", settings.subject), "OFF"),
        };
        cx.emit(Update::Notice(notice));
        cx.emit(Update::Triggered(settings.point.clone(), trigger, Duration::ZERO));
    }
}
