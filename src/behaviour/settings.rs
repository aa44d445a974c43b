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
    pub rest: Duration,
    pub position_point: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wiring {
    /// The first output opens, and the second closes.
    UpAndDown,
    /// The first gives power, and the second is on for down.
    Direction,
}

impl ShutterSettings {
    pub fn travel_time(&self, is_down: bool) -> Duration {
        if is_down { self.close_time } else { self.open_time }
    }

    /// How much longer a run to an end lasts, so that the motor's own switch ends it and the position is right again.
    pub fn overrun(&self, is_down: bool) -> Duration {
        (self.travel_time(is_down) / 10).clamp(Duration::from_millis(500), Duration::from_secs(5))
    }

    /// Its outputs and how they are wired. A position means nothing once this has changed.
    pub fn wiring_in_words(&self) -> String {
        let [first, second] =
            self.outputs.clone().map(|(name, is_inverted)| if is_inverted { format!("inverted {name}") } else { name });
        match self.wiring {
            Wiring::UpAndDown => format!("up: {first}, down: {second}"),
            Wiring::Direction => format!("power: {first}, direction: {second}"),
        }
    }

    /// No run is as long as this.
    pub fn longest_on(&self) -> Duration {
        let is_down = self.close_time > self.open_time;
        self.travel_time(is_down) + self.overrun(is_down) * 2
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct OutputSettings {
    pub point: String,
    /// It must not be left on through a stop.
    pub is_pulsed: bool,
    /// The shutter whose motor it drives. That must not run on where the bridge cannot follow it.
    pub shutter: Option<String>,
    pub max_on: Option<Duration>,
    pub min_off: Option<Duration>,
    pub interlock: Option<String>,
    pub interlock_wait: Duration,
    /// The point that shows when it will be switched back.
    pub until_point: Option<String>,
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
