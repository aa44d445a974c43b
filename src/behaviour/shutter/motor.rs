//! A shutter's motor: the directions in which it runs, how long a run takes, and how its outputs are guarded.

use std::time::Duration;

use crate::behaviour::{Behaviours, InterlockGroup, OutputKind, OutputSettings, ShutterSettings, Wiring};

/// The positions of the two ends.
pub const OPEN: f64 = 100.0;
pub const CLOSED: f64 = 0.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Opening,
    Closing,
}

impl Direction {
    /// Converts the flag that both the state file and a direction relay use.
    pub fn from_is_down(is_down: bool) -> Self {
        if is_down { Self::Closing } else { Self::Opening }
    }

    pub fn is_down(self) -> bool {
        self == Self::Closing
    }

    pub fn opposite(self) -> Self {
        match self {
            Self::Opening => Self::Closing,
            Self::Closing => Self::Opening,
        }
    }

    /// The position at which a full run in this direction ends.
    pub fn end(self) -> f64 {
        match self {
            Self::Opening => OPEN,
            Self::Closing => CLOSED,
        }
    }
}

/// What the motor is doing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Motion {
    Idle,
    Running(Direction),
}

impl ShutterSettings {
    pub(super) fn travel_time(&self, direction: Direction) -> Duration {
        match direction {
            Direction::Opening => self.open_time,
            Direction::Closing => self.close_time,
        }
    }

    /// How much longer a run to an end lasts, so that the motor's limit switch ends it and the position is exact again.
    pub(super) fn overrun(&self, direction: Direction) -> Duration {
        (self.travel_time(direction) / 10).clamp(Duration::from_millis(500), Duration::from_secs(5))
    }

    /// Describes the outputs and their wiring for the state file. A saved position is void once this text differs.
    pub(super) fn describe_wiring(&self) -> String {
        let [first, second] =
            self.outputs.clone().map(|(name, is_inverted)| if is_inverted { format!("inverted {name}") } else { name });
        match self.wiring {
            Wiring::UpAndDown => format!("up: {first}, down: {second}"),
            Wiring::Direction => format!("power: {first}, direction: {second}"),
        }
    }

    /// A time that is longer than any run which the bridge starts.
    fn max_run(&self) -> Duration {
        let slower = if self.close_time > self.open_time { Direction::Closing } else { Direction::Opening };
        self.travel_time(slower) + self.overrun(slower) * 2
    }

    /// Turns the settings that the user's options give one of the shutter's outputs into those of a motor.
    fn motor_output(&self, configured: OutputSettings) -> OutputSettings {
        let (shutter, _) = &self.outputs[0];
        let max_run = self.max_run();
        OutputSettings {
            kind: OutputKind::Motor { shutter: shutter.clone() },
            // The motor is switched off after its longest run, whoever has started it.
            max_on: Some(configured.max_on.map_or(max_run, |max_on| max_on.min(max_run))),
            interlock: match self.wiring {
                Wiring::UpAndDown => Some(InterlockGroup::Shutter(shutter.clone())),
                Wiring::Direction => None,
            },
            interlock_wait: self.reverse_wait,
            ..configured
        }
    }
}

impl Behaviours {
    /// Adds a shutter, and makes motors of the outputs that power it. Call this after all `outputs` have been added.
    pub fn add_shutter(&mut self, shutter: ShutterSettings) {
        let [first, second] = shutter.outputs.each_ref().map(|(point, _)| self.remove_output(point));
        self.outputs.push(shutter.motor_output(first));
        // A direction relay gets no guards: it must never move under power, as it would at the end of a `max_on`.
        if shutter.wiring == Wiring::UpAndDown {
            self.outputs.push(shutter.motor_output(second));
        }
        self.shutters.push(shutter);
    }

    /// Removes and returns an output's settings, or returns the defaults if the output has none.
    fn remove_output(&mut self, point: &str) -> OutputSettings {
        match self.outputs.iter().position(|output| output.point == point) {
            Some(index) => self.outputs.remove(index),
            None => OutputSettings { point: point.to_owned(), ..OutputSettings::default() },
        }
    }
}
