//! Whether an alarm is raised, and how a change of that reaches its point, the log and its rules.

use std::time::Duration;

use crate::behaviour::{AlarmSettings, Context};
use crate::model::Update;

/// An unknown reading neither ends an alarm nor raises it again, so the unknown states remember the last known one.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Status {
    /// There has been no reading since the station was set up. `was_raised` comes from the saved state.
    Unread {
        was_raised: bool,
    },
    /// The reading has become unknown, as when the device is offline.
    Unknown {
        was_raised: bool,
    },
    Clear,
    Raised,
}

impl Status {
    /// The value of the alarm's point.
    fn level(self) -> Option<bool> {
        match self {
            Self::Unread { .. } | Self::Unknown { .. } => None,
            Self::Clear => Some(false),
            Self::Raised => Some(true),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct AlarmState {
    status: Status,
    is_published: bool,
}

impl Default for AlarmState {
    fn default() -> Self {
        Self::restored(false)
    }
}

impl AlarmState {
    /// The state of an alarm that was saved, and has not had a reading since.
    pub fn restored(was_raised: bool) -> Self {
        Self { status: Status::Unread { was_raised }, is_published: false }
    }

    /// Whether the alarm was raised at the last known reading.
    pub fn was_raised(self) -> bool {
        match self.status {
            Status::Unread { was_raised } | Status::Unknown { was_raised } => was_raised,
            Status::Clear => false,
            Status::Raised => true,
        }
    }

    /// Makes the next [`Self::set`] emit the point's value even if that has not changed.
    pub fn republish(&mut self) {
        self.is_published = false;
    }

    /// Sets whether the alarm is raised, or `None` if that is unknown. `reason` is logged when the alarm is raised.
    pub fn set(
        &mut self,
        level: Option<bool>,
        reason: impl Fn() -> String,
        settings: &AlarmSettings,
        cx: &mut Context,
    ) {
        if !self.is_published || level != self.status.level() {
            cx.emit_value(&settings.point, level);
            self.is_published = true;
        }
        let was_raised = self.was_raised();
        let was_unread = matches!(self.status, Status::Unread { .. });
        self.status = match level {
            Some(true) => Status::Raised,
            Some(false) => Status::Clear,
            None if was_unread => Status::Unread { was_raised },
            None => Status::Unknown { was_raised },
        };
        let Some(is_raised) = level else { return };
        // Unlike an input's first reading, an alarm's first reading triggers its rules if it is a change.
        if is_raised != was_raised {
            let (warning, trigger) = match is_raised {
                true => (format!("alarm: `{}` {}", settings.subject, reason()), "ON"),
                false => (format!("the alarm of `{}` has ended", settings.subject), "OFF"),
            };
            cx.emit(Update::Warning(warning));
            cx.emit(Update::Triggered(settings.point.clone(), trigger, Duration::ZERO));
        } else if was_unread {
            cx.emit(Update::AlarmUnchanged(settings.point.clone(), is_raised));
        }
    }
}
