//! The point option `gestures`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{FlagOr, HumanDuration};

/// The names of all gestures, which are the event types of an input's `_action` point.
pub const GESTURES: [&str; 4] = ["single", "double", "hold", "release"];

const DEFAULT_DOUBLE_TIME: HumanDuration = HumanDuration(Duration::from_millis(400));
const DEFAULT_HOLD_TIME: HumanDuration = HumanDuration(Duration::from_millis(800));

/// The times by which the gestures of a button are detected. `false` turns a gesture off.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GestureTimes {
    /// The longest pause between the two presses of a `double`.
    double: FlagOr<HumanDuration>,
    /// How long a press must last to be a `hold`.
    hold: FlagOr<HumanDuration>,
}

impl Default for GestureTimes {
    fn default() -> Self {
        Self { double: FlagOr::Flag(true), hold: FlagOr::Flag(true) }
    }
}

impl GestureTimes {
    pub fn double(self) -> Option<Duration> {
        Some(self.double.resolve(DEFAULT_DOUBLE_TIME)?.0)
    }

    pub fn hold(self) -> Option<Duration> {
        Some(self.hold.resolve(DEFAULT_HOLD_TIME)?.0)
    }

    /// The gestures that are detected with these settings. A `release` only ever follows a `hold`.
    pub fn gestures(self) -> Vec<&'static str> {
        let is_detected = |gesture: &&str| match *gesture {
            "double" => self.double().is_some(),
            "hold" | "release" => self.hold().is_some(),
            _ => true,
        };
        GESTURES.into_iter().filter(is_detected).collect()
    }
}
