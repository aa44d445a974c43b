//! The behaviours that the configuration gives one device. Levels and values are the device's own.

use std::time::Duration;

use crate::model::{Alarm, Command, GestureTimes, Outage, Point, PointOptions};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Behaviours {
    pub fail_safes: Vec<FailSafeSettings>,
    pub gates: Vec<GateSettings>,
    pub shutters: Vec<ShutterSettings>,
    pub outputs: Vec<OutputSettings>,
    pub alarms: Vec<AlarmSettings>,
    pub inputs: Vec<InputSettings>,
    /// The points that the bridge adds, each with the one that it is about.
    pub added_points: Vec<(Option<String>, Point)>,
}

impl Behaviours {
    /// For one who only looks on, and so must move nothing.
    pub fn without_acts(&self) -> Self {
        Self {
            gates: self.gates.iter().map(|gate| GateSettings { alarm: None, ..gate.clone() }).collect(),
            ..Self::default()
        }
    }

    pub fn all_alarms(&self) -> impl Iterator<Item = &AlarmSettings> {
        self.alarms.iter().chain(self.gates.iter().flat_map(|gate| &gate.alarm))
    }

    /// Whether commands to the two points must keep their order while one waits.
    pub fn are_related(&self, point: &str, other: &str) -> bool {
        let group_of = |name: &str| self.outputs.iter().find(|output| output.point == name)?.interlock.as_ref();
        point == other || group_of(point).is_some_and(|group| group_of(other) == Some(group))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct FailSafeSettings {
    /// It gives a level, so it can be repeated until it works.
    pub command: Command,
    /// In the user's words.
    pub value: String,
    pub after: Duration,
    pub causes: Vec<Outage>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct GateSettings {
    /// The point that takes `OPEN` and `CLOSE`.
    pub point: String,
    pub contact: String,
    /// The device reads the contact as ON while the gate is closed.
    pub is_inverted: bool,
    pub trigger: Trigger,
    pub travel_time: Duration,
    pub alarm: Option<AlarmSettings>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Trigger {
    /// The gate's point is a relay in the device, and is switched on for so long.
    Relay(Duration),
    /// The device shows the gate itself, as its contact, and has this button for a pulse.
    /// A value of the button says that something else has pressed it.
    Button(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct ShutterSettings {
    /// Each with its `invert`. The first is the point that takes the commands.
    pub outputs: [(String, bool); 2],
    pub wiring: Wiring,
    pub open_time: Duration,
    pub close_time: Duration,
    /// Before it turns round.
    pub reverse_wait: Duration,
    pub position_point: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wiring {
    /// The first output opens, and the second closes.
    UpAndDown,
    /// The first gives power, and the second is on for down.
    Direction,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct OutputSettings {
    pub point: String,
    pub kind: OutputKind,
    /// The user's `max_on`. The limit that is enforced is [`Self::effective_max_on`].
    pub max_on: Option<Duration>,
    pub min_off: Option<Duration>,
    pub interlock: Option<InterlockGroup>,
    /// How long the other outputs of its interlock must have been off before this one goes on.
    pub interlock_wait: Duration,
    /// The point that shows when the output will be switched back.
    pub until_point: Option<String>,
}

impl OutputSettings {
    /// How long the output may stay on: the user's `max_on` or a motor's longest run, whichever is shorter.
    pub fn effective_max_on(&self) -> Option<Duration> {
        match self.kind {
            OutputKind::Motor { max_run, .. } => Some(self.max_on.map_or(max_run, |max_on| max_on.min(max_run))),
            OutputKind::Latching | OutputKind::Pulsed => self.max_on,
        }
    }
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
        /// The motor is switched off after this time, whoever has started it.
        max_run: Duration,
    },
}

impl OutputKind {
    /// The shutter whose motor the output powers.
    pub fn shutter(&self) -> Option<&str> {
        match self {
            Self::Motor { shutter, .. } => Some(shutter),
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

#[derive(Clone, Debug, PartialEq)]
pub struct InputSettings {
    pub point: String,
    pub is_inverted: bool,
    pub debounce: Duration,
    pub gestures: Option<GestureTimes>,
    /// The event that tells of its gestures.
    pub action_point: Option<String>,
    pub has_rules: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AlarmSettings {
    /// The number or the gate, and the point that shows its alarm.
    pub subject: String,
    pub point: String,
    pub alarm: Alarm,
    /// The options that make the published number of a reading.
    pub conversion: PointOptions,
}
