//! A point's options in typed form: what a switch drives, how an output is guarded, and how an input is watched.
//!
//! This is the one place that decides which flat options belong together, and that fills in their defaults.

use std::time::Duration;

use super::{Alarm, Appearance, FailSafe, GestureTimes, PointOptions};

const DEFAULT_PULSE: Duration = Duration::from_secs(1);
const DEFAULT_INTERLOCK_WAIT: Duration = Duration::from_millis(500);

/// The options that give a point a behaviour.
pub struct TypedOptions {
    pub role: Role,
    pub guards: Guards,
    /// `None` if no option asks the bridge to watch the point as an input.
    pub input: Option<InputOptions>,
    pub alarm: Option<Alarm>,
    /// How often the last commanded value is written again.
    pub rewrite: Option<Duration>,
}

impl TypedOptions {
    pub fn new(options: &PointOptions) -> Self {
        Self {
            role: Role::new(options),
            guards: Guards::new(options),
            input: InputOptions::new(options),
            alarm: options.enabled_alarm(),
            rewrite: options.rewrite.map(|interval| interval.0),
        }
    }

    /// Whether the bridge may have to switch the output by itself. A shutter's motor is guarded without being asked.
    pub fn is_guarded(&self) -> bool {
        self.guards.is_any_set() || self.role.is_shutter()
    }
}

/// What a switch drives, as far as that changes which commands it takes and what they do.
pub enum Role {
    /// A switch, light, fan or siren, which differ only in how they are shown. Other kinds of point have this role too.
    Plain,
    Valve,
    /// With a `pulse` the lock is a door strike, which locks again by itself.
    Lock {
        pulse: Option<Duration>,
    },
    Button {
        pulse: Duration,
    },
    Gate(Gate),
    Shutter(Shutter),
    /// The role needs an option that is missing, and `message` says which. `check` refuses such a point. A valid
    /// configuration still has this in an entry whose other options come from a pattern or a description.
    Incomplete {
        appearance: Appearance,
        message: &'static str,
    },
}

impl Role {
    pub fn new(options: &PointOptions) -> Self {
        let appearance = options.appearance.unwrap_or(Appearance::Switch);
        let pulse = options.pulse.map(|pulse| pulse.0);
        let role = match appearance {
            Appearance::Switch | Appearance::Light | Appearance::Fan | Appearance::Siren => Ok(Self::Plain),
            Appearance::Valve => Ok(Self::Valve),
            Appearance::Lock => Ok(Self::Lock { pulse }),
            Appearance::Button => Ok(Self::Button { pulse: pulse.unwrap_or(DEFAULT_PULSE) }),
            Appearance::Gate => Gate::parse(options).map(Self::Gate),
            Appearance::Shutter => Shutter::parse(options).map(Self::Shutter),
        };
        role.unwrap_or_else(|message| Self::Incomplete { appearance, message })
    }

    /// How long the output stays on after each command, unless it stays on until the next one.
    pub fn pulse(&self) -> Option<Duration> {
        match self {
            Self::Lock { pulse } => *pulse,
            Self::Button { pulse } | Self::Gate(Gate { pulse, .. }) => Some(*pulse),
            Self::Plain | Self::Valve | Self::Shutter(_) | Self::Incomplete { .. } => None,
        }
    }

    /// Whether a user can switch the output on and have it stay on.
    pub fn may_stay_on(&self) -> bool {
        matches!(self, Self::Plain | Self::Valve | Self::Lock { pulse: None })
    }

    pub fn is_shutter(&self) -> bool {
        matches!(self, Self::Shutter(_) | Self::Incomplete { appearance: Appearance::Shutter, .. })
    }
}

/// A gate whose motor is started by a pulse of the output.
pub struct Gate {
    /// The point that is ON while the gate is not closed.
    pub contact: String,
    pub pulse: Duration,
    /// How long the gate may be moving after a pulse.
    pub travel_time: Duration,
}

impl Gate {
    fn parse(options: &PointOptions) -> Result<Self, &'static str> {
        let contact = options.contact.clone().ok_or(
            "a gate needs a `contact`, the point that is ON while it is not closed; without one, use `as: button`",
        )?;
        Ok(Self {
            contact,
            pulse: options.pulse.map_or(DEFAULT_PULSE, |pulse| pulse.0),
            travel_time: options.travel_time.unwrap_or(PointOptions::DEFAULT_TRAVEL_TIME).0,
        })
    }
}

/// A shutter whose motor is driven by this output and a second one.
pub struct Shutter {
    pub wiring: Wiring,
    pub second_output: String,
    pub open_time: Duration,
    pub close_time: Duration,
}

impl Shutter {
    /// The error message for a shutter that has neither of the two keys, or both.
    pub const NEEDS_ONE_SECOND_OUTPUT: &str = "a shutter needs its other output in either `down` or `direction`";

    /// The wiring and the name of the second output, if the options name one.
    pub fn parse_wiring(options: &PointOptions) -> Option<(Wiring, &str)> {
        match (&options.down, &options.direction) {
            (Some(down), _) => Some((Wiring::UpAndDown, down)),
            (None, Some(direction)) => Some((Wiring::Direction, direction)),
            (None, None) => None,
        }
    }

    fn parse(options: &PointOptions) -> Result<Self, &'static str> {
        let (wiring, second_output) = Self::parse_wiring(options).ok_or(Self::NEEDS_ONE_SECOND_OUTPUT)?;
        let open_time = options.travel_time.ok_or("a shutter needs a `travel_time`; time a full run with a watch")?;
        let close_time = options.close_time.unwrap_or(open_time);
        Ok(Self { wiring, second_output: second_output.to_owned(), open_time: open_time.0, close_time: close_time.0 })
    }
}

/// How a shutter's two outputs drive its motor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wiring {
    /// The first output opens the shutter, and the second closes it.
    UpAndDown,
    /// The first output powers the motor, and the second is on while the shutter moves down.
    Direction,
}

impl Wiring {
    /// The option that names the second output.
    pub fn key(self) -> &'static str {
        match self {
            Self::UpAndDown => "down",
            Self::Direction => "direction",
        }
    }
}

/// The options that keep an output from being on at the wrong time.
pub struct Guards {
    pub max_on: Option<Duration>,
    pub min_off: Option<Duration>,
    pub interlock: Option<String>,
    /// How long the interlock's other outputs must have been off. For a shutter, its pause before it reverses.
    pub interlock_wait: Duration,
    pub fail_safe: Option<FailSafe>,
}

impl Guards {
    fn new(options: &PointOptions) -> Self {
        Self {
            max_on: options.max_on.map(|time| time.0),
            min_off: options.min_off.map(|time| time.0),
            interlock: options.interlock.clone(),
            interlock_wait: options.interlock_wait.map_or(DEFAULT_INTERLOCK_WAIT, |time| time.0),
            fail_safe: options.fail_safe.clone(),
        }
    }

    pub fn is_any_set(&self) -> bool {
        self.max_on.is_some() || self.min_off.is_some() || self.interlock.is_some() || self.fail_safe.is_some()
    }
}

/// How the bridge watches an input.
#[derive(Clone, Copy)]
pub struct InputOptions {
    /// Zero if every change counts at once.
    pub debounce: Duration,
    pub gestures: Option<GestureTimes>,
    pub has_rules: bool,
}

impl InputOptions {
    fn new(options: &PointOptions) -> Option<Self> {
        let gestures = options.gestures.and_then(|gestures| gestures.resolve(GestureTimes::default()));
        let has_rules = options.when.is_some();
        if options.debounce.is_none() && gestures.is_none() && !has_rules {
            return None;
        }
        Some(Self { debounce: options.debounce.map_or(Duration::ZERO, |time| time.0), gestures, has_rules })
    }
}
