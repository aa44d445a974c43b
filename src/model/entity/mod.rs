//! An entity: a thermostat, a water heater or a fan that is made of a device's points, which are called its members.
//!
//! An entity has a state that follows from those of its members, and each of its commands is one or two of theirs.
//! All values here are published ones.

mod keys;

use std::sync::Arc;

pub use keys::{EntitiesBlock, EntityKeys, EntityType};

use super::{Range, Value, parse_user_number, quoted, unquoted};

/// The mode in which a thermostat does nothing.
pub const MODE_OFF: &str = "off";

/// An entity whose members have been checked.
#[derive(Debug, PartialEq)]
pub struct Entity {
    /// The states that the entity can have: a thermostat's modes, or a fan's ON and OFF.
    pub states: Arc<[String]>,
    /// The switch that turns it on and off.
    pub power: Option<String>,
    pub preset: Option<NamedStates>,
    pub control: Control,
}

/// What only one sort of entity has.
#[derive(Debug, PartialEq)]
pub enum Control {
    Thermostat(Box<Thermostat>),
    Fan(Speed),
}

/// The members of a `climate` or a `water_heater`.
#[derive(Debug, PartialEq)]
pub struct Thermostat {
    pub is_water_heater: bool,
    pub target: String,
    pub target_range: Range,
    /// `C` or `F`, unless the members have no unit.
    pub unit: Option<char>,
    pub temperature: Option<String>,
    pub mode: Mode,
    pub fan: Option<NamedStates>,
    pub action: Option<NamedStates>,
}

/// Where a thermostat's mode comes from while it has power.
#[derive(Debug, PartialEq)]
pub enum Mode {
    Fixed(String),
    Select(NamedStates),
}

/// A member with a list of states.
#[derive(Debug, PartialEq)]
pub struct NamedStates {
    pub point: String,
    /// Each of the point's states that the entity can show, and its name there. Of several states with one name, the
    /// first is the one that is written.
    pub names: Vec<(String, String)>,
}

impl NamedStates {
    fn name_of(&self, state: &Value) -> Option<&str> {
        let Value::Text(state) = state else { return None };
        self.names.iter().find(|(listed, _)| listed == state).map(|(_, name)| name.as_str())
    }

    fn state_named(&self, name: &str) -> Option<&str> {
        self.names.iter().find(|(_, listed)| listed == name).map(|(state, _)| state.as_str())
    }
}

/// The member that sets a fan's speed.
#[derive(Debug, PartialEq)]
pub struct Speed {
    pub point: String,
    pub levels: Levels,
    /// The value that stops the fan, if the point has one.
    pub stop: Option<String>,
}

/// The speeds at which a fan runs. Home Assistant numbers them from 1.
#[derive(Debug, PartialEq)]
pub enum Levels {
    /// The options of a select, from slowest to fastest.
    Options(Vec<String>),
    /// Level n is `origin + n * step`, but at least `slowest` and at most `fastest`.
    Numbers { origin: f64, step: f64, slowest: f64, fastest: f64 },
}

impl Levels {
    pub fn count(&self) -> usize {
        match self {
            Self::Options(options) => options.len(),
            Self::Numbers { origin, step, fastest, .. } => ((fastest - origin) / step).round() as usize,
        }
    }

    fn middle(&self) -> String {
        match self {
            Self::Options(options) => options[(options.len() - 1) / 2].clone(),
            Self::Numbers { slowest, fastest, .. } => slowest.midpoint(*fastest).to_string(),
        }
    }

    /// The value for the speed's point, if a command's text names a speed at which the fan runs.
    fn parse(&self, text: &str) -> Option<String> {
        match self {
            Self::Options(options) => {
                options.iter().find(|option| unquoted(option).eq_ignore_ascii_case(text)).cloned()
            }
            Self::Numbers { .. } => parse_user_number(text).filter(|number| *number > 0.0).map(|_| text.to_owned()),
        }
    }
}

impl Speed {
    /// Whether the fan runs at this value of its speed, if the value is known.
    pub fn is_running(&self, speed: &Value) -> Option<bool> {
        match speed {
            Value::Text(option) => Some(self.stop.as_ref() != Some(option)),
            other => other.as_number().map(|number| number > 0.0),
        }
    }
}

/// One of the commands to its members that an entity's command is made of.
#[derive(Clone, Debug, PartialEq)]
pub enum MemberCommand {
    Read(String),
    /// Sends this payload to the point.
    Set(String, String),
    /// The same, unless the point shows that the entity is on already. A needless ON would end a running timer.
    TurnOn(String, String),
}

impl MemberCommand {
    pub fn point(&self) -> &str {
        match self {
            Self::Read(point) | Self::Set(point, _) | Self::TurnOn(point, _) => point,
        }
    }

    fn set(point: &str, payload: &str) -> Self {
        Self::Set(point.to_owned(), payload.to_owned())
    }

    /// The point is read first, because its last poll may be old.
    fn turn_on(point: &str, payload: &str) -> [Self; 2] {
        [Self::Read(point.to_owned()), Self::TurnOn(point.to_owned(), payload.to_owned())]
    }
}

impl Entity {
    pub fn kind(&self) -> EntityType {
        match &self.control {
            Control::Thermostat(thermostat) if thermostat.is_water_heater => EntityType::WaterHeater,
            Control::Thermostat(_) => EntityType::Climate,
            Control::Fan(_) => EntityType::Fan,
        }
    }

    /// Each member's key and its point.
    pub fn members(&self) -> Vec<(&'static str, &str)> {
        let mut members = match &self.control {
            Control::Fan(speed) => vec![("speed", Some(&speed.point))],
            Control::Thermostat(thermostat) => vec![
                ("temperature", thermostat.temperature.as_ref()),
                ("target", Some(&thermostat.target)),
                ("mode", if let Mode::Select(mode) = &thermostat.mode { Some(&mode.point) } else { None }),
                ("action", thermostat.action.as_ref().map(|action| &action.point)),
                ("fan", thermostat.fan.as_ref().map(|fan| &fan.point)),
            ],
        };
        members.push(("preset", self.preset.as_ref().map(|preset| &preset.point)));
        members.push(("power", self.power.as_ref()));
        members.into_iter().filter_map(|(key, point)| Some((key, point?.as_str()))).collect()
    }

    /// The entity's state, given that of each member. It is unknown if a member that it depends on is.
    pub fn state<'a>(&self, state_of: impl Fn(&str) -> &'a Value) -> Value {
        let has_power = self.power.as_ref().map_or(Some(true), |power| state_of(power).as_bool());
        match (&self.control, has_power) {
            (_, None) => Value::Unknown,
            (Control::Fan(speed), _) if self.power.is_none() => speed.is_running(state_of(&speed.point)).into(),
            (Control::Fan(_), Some(is_on)) => is_on.into(),
            (Control::Thermostat(_), Some(false)) => MODE_OFF.into(),
            (Control::Thermostat(thermostat), Some(true)) => match &thermostat.mode {
                Mode::Fixed(mode) => mode.as_str().into(),
                Mode::Select(mode) => mode.name_of(state_of(&mode.point)).into(),
            },
        }
    }

    /// Whether this state of the member `point` makes its [`MemberCommand::TurnOn`] needless.
    pub fn is_on(&self, point: &str, state: &Value) -> bool {
        match &self.control {
            Control::Fan(speed) if speed.point == point => speed.is_running(state) == Some(true),
            _ => state.as_bool() == Some(true),
        }
    }

    /// The commands to the members that carry out this payload, in their order. `last_speed` is the speed at which a
    /// fan has last been seen to run.
    pub fn commands(&self, payload: &str, last_speed: Option<&str>) -> Result<Vec<MemberCommand>, String> {
        let text = unquoted(payload);
        match &self.control {
            Control::Thermostat(thermostat) => self.mode_commands(&thermostat.mode, text),
            Control::Fan(speed) => self.fan_commands(speed, text, last_speed),
        }
    }

    /// The mode is set before the power, so that the unit never starts in a mode that nobody has asked for.
    fn mode_commands(&self, mode: &Mode, text: &str) -> Result<Vec<MemberCommand>, String> {
        let name = self.states.iter().find(|name| unquoted(name).eq_ignore_ascii_case(text)).map(String::as_str);
        let not_a_mode = || format!("{} is not one of: {}", quoted(text), self.states.join(", "));
        match (name, mode, &self.power) {
            (Some(MODE_OFF), _, Some(power)) => Ok(vec![MemberCommand::set(power, "OFF")]),
            (Some(_), Mode::Fixed(_), Some(power)) => Ok(MemberCommand::turn_on(power, "ON").into()),
            (Some(_), Mode::Fixed(_), None) => Ok(Vec::new()),
            (Some(name), Mode::Select(select), _) => {
                let option = select.state_named(name).ok_or_else(not_a_mode)?;
                Ok(self.then_power_on(MemberCommand::set(&select.point, option)))
            }
            (None, _, Some(power)) if text.eq_ignore_ascii_case("on") => Ok(vec![MemberCommand::set(power, "ON")]),
            (None, ..) => Err(not_a_mode()),
        }
    }

    fn fan_commands(&self, speed: &Speed, text: &str, last_speed: Option<&str>) -> Result<Vec<MemberCommand>, String> {
        if let Some(level) = speed.levels.parse(text) {
            return Ok(self.then_power_on(MemberCommand::set(&speed.point, &level)));
        }
        match (text.to_lowercase().as_str(), &self.power, &speed.stop) {
            ("off" | "false" | "0", Some(power), _) => Ok(vec![MemberCommand::set(power, "OFF")]),
            ("off" | "false" | "0", None, Some(stop)) => Ok(vec![MemberCommand::set(&speed.point, stop)]),
            ("off" | "false" | "0", None, None) => Err(format!(
                "this fan cannot be switched off: it has no `power`, and `{}` has no 0 or `off`",
                speed.point
            )),
            ("on" | "true", Some(power), _) => Ok(vec![MemberCommand::set(power, "ON")]),
            ("on" | "true", None, Some(_)) => {
                let level = last_speed.map_or_else(|| speed.levels.middle(), str::to_owned);
                Ok(MemberCommand::turn_on(&speed.point, &level).into())
            }
            ("on" | "true", None, None) => Ok(Vec::new()),
            _ => Err(format!("{} is not ON, OFF or a speed of `{}`", quoted(text), speed.point)),
        }
    }

    fn then_power_on(&self, first: MemberCommand) -> Vec<MemberCommand> {
        let power_on = self.power.iter().flat_map(|power| MemberCommand::turn_on(power, "ON"));
        std::iter::once(first).chain(power_on).collect()
    }
}
