//! The settings of the behaviours that the configuration gives one device. Levels and values are in the device's own
//! terms: `invert` and `scale` have not been applied to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use crate::model::Wiring;
use crate::model::{Alarm, Command, GestureTimes, Kind, Outage, Point, PointOptions};

/// The settings of all behaviours of one device.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Behaviours {
    pub fail_safes: Vec<FailSafeSettings>,
    pub gates: Vec<GateSettings>,
    /// Add to these with [`Self::add_shutter`], which also guards the shutter's outputs.
    pub shutters: Vec<ShutterSettings>,
    pub outputs: Vec<OutputSettings>,
    pub alarms: Vec<AlarmSettings>,
    pub inputs: Vec<InputSettings>,
    pub totals: TotalSettings,
    pub rewrites: Vec<RewriteSettings>,
    /// The points that the bridge adds, such as `relay_1_until`. Each comes with the name of the point that it is
    /// about, if any, and exists only while the device has that point.
    pub added_points: Vec<(Option<String>, Point)>,
}

impl Behaviours {
    /// The behaviours for a station that only listens or sends raw frames, and so must not move anything by itself.
    pub fn for_passive_station(&self) -> Self {
        Self {
            gates: self.gates.iter().map(|gate| GateSettings { alarm: None, ..gate.clone() }).collect(),
            ..Self::default()
        }
    }

    /// The alarms of both numbers and gates.
    pub fn all_alarms(&self) -> impl Iterator<Item = &AlarmSettings> {
        self.alarms.iter().chain(self.gates.iter().flat_map(|gate| &gate.alarm))
    }

    /// Whether a command to `other` must stay queued behind a waiting command to `point`.
    pub fn must_keep_order(&self, point: &str, other: &str) -> bool {
        let group_of = |name: &str| self.outputs.iter().find(|output| output.point == name)?.interlock.as_ref();
        point == other || group_of(point).is_some_and(|group| group_of(other) == Some(group))
    }
}

/// What the guard of a device's totals needs to know.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TotalSettings {
    /// The name of each `total_increasing` point, and the sign of its `scale`.
    pub signs: Arc<BTreeMap<String, f64>>,
    /// The buttons that restart the device, and so may make it read 0 for a moment.
    pub restart_buttons: Vec<String>,
}

/// A point whose last commanded value is written again at intervals.
#[derive(Clone, Debug, PartialEq)]
pub struct RewriteSettings {
    pub point: String,
    pub every: Duration,
    /// The point is a switch with `max_on`, `min_off` or an interlock.
    pub has_guard: bool,
    pub meaning: ValueMeaning,
}

/// What a value in the device's units stands for. A reload that changes this ends the rewriting of that value.
#[derive(Clone, Debug, PartialEq)]
pub struct ValueMeaning {
    /// Where the value is written, in a family in which users choose the names of points.
    pub address: Option<String>,
    /// The point's kind as users see it, with its range or its options.
    pub shown_kind: Kind,
    /// The point's `invert`, `scale` and `offset`.
    pub conversion: (bool, Option<f64>, Option<f64>),
}

/// The value that a point gets when the broker or Home Assistant has been unreachable for some time.
#[derive(Clone, Debug, PartialEq)]
pub struct FailSafeSettings {
    /// The command always sets a level, so it is safe to retry until it succeeds.
    pub command: Command,
    /// The value as the user has written it, for the `acted` event.
    pub value: String,
    /// How long an outage must have lasted. A clean stop does not wait for this.
    pub after: Duration,
    pub causes: Vec<Outage>,
}

/// A gate that is moved by a pulse and watched by one contact.
#[derive(Clone, Debug, PartialEq)]
pub struct GateSettings {
    /// The point that takes `OPEN` and `CLOSE`.
    pub point: String,
    /// The input that shows whether the gate is closed.
    pub contact: String,
    /// The device reads the contact as ON while the gate is closed.
    pub is_inverted: bool,
    pub trigger: Trigger,
    pub travel_time: Duration,
    pub alarm: Option<AlarmSettings>,
}

/// How a gate gets its pulse.
#[derive(Clone, Debug, PartialEq)]
pub enum Trigger {
    /// The gate's point is a relay in the device, which is switched on for this long.
    Relay(Duration),
    /// The device has the gate as a point of its own, which is also the contact, and has this button for a pulse. When
    /// the device reports a value for the button, something else has pressed it.
    Button(String),
}

/// A shutter's motor on two outputs.
#[derive(Clone, Debug, PartialEq)]
pub struct ShutterSettings {
    /// The name and the `invert` of each output. The first is also the shutter's point, which takes the commands.
    pub outputs: [(String, bool); 2],
    pub wiring: Wiring,
    pub open_time: Duration,
    pub close_time: Duration,
    /// How long the motor must stand still before it runs in the other direction.
    pub reverse_wait: Duration,
    pub position_point: Option<String>,
}

/// The guards of one output.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OutputSettings {
    pub point: String,
    pub kind: OutputKind,
    /// How long the output may stay on: the user's `max_on` or a motor's longest run, whichever is shorter.
    pub max_on: Option<Duration>,
    pub min_off: Option<Duration>,
    pub interlock: Option<InterlockGroup>,
    /// How long the other outputs of its interlock must have been off before this one goes on.
    pub interlock_wait: Duration,
    /// The point that shows when the output will be switched back.
    pub until_point: Option<String>,
}

/// How an output is used, which decides whether it may stay on while the bridge is not running.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum OutputKind {
    /// The output stays as it is switched.
    #[default]
    Latching,
    /// The output is on only for its `pulse`, and must not be left on when the bridge stops.
    Pulsed,
    /// The output powers a shutter's motor, which must not run on while the bridge cannot track it.
    Motor {
        /// The shutter's point.
        shutter: String,
    },
}

impl OutputKind {
    /// The shutter whose motor the output powers.
    pub fn shutter(&self) -> Option<&str> {
        match self {
            Self::Motor { shutter } => Some(shutter),
            Self::Latching | Self::Pulsed => None,
        }
    }
}

/// Names a set of outputs of one device that are never on together.
#[derive(Clone, Debug, PartialEq)]
pub enum InterlockGroup {
    /// The outputs that have this name in their `interlock` option.
    Named(String),
    /// The up and down outputs of the shutter with this point.
    Shutter(String),
}

/// The debounce, gestures and rules of one binary input.
#[derive(Clone, Debug, PartialEq)]
pub struct InputSettings {
    pub point: String,
    pub is_inverted: bool,
    pub debounce: Duration,
    pub gestures: Option<GestureTimes>,
    /// The event point on which the input's gestures are published.
    pub action_point: Option<String>,
    pub has_rules: bool,
}

/// The alarm of a number or a gate.
#[derive(Clone, Debug, PartialEq)]
pub struct AlarmSettings {
    /// The number or the gate that is watched.
    pub subject: String,
    /// The point that shows whether the alarm is raised.
    pub point: String,
    pub alarm: Alarm,
    /// The options that turn a reading into the published number, to which the bounds apply.
    pub conversion: PointOptions,
}
