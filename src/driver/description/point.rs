//! The keys that the points of every description have, and the rules for their names and states.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::text::{Text, Texts};
use crate::model::{
    ConfigError, HumanDuration, Kind, Place, Point, PointOptions, Range, Value, convert, is_valid_name, quoted,
};

/// Home Assistant's limit on the length of a state.
pub const MAX_TEXT_LENGTH: usize = 255;
pub const MAX_STATES: usize = 256;
pub const MAX_SETTLE_TIME: Duration = Duration::from_secs(60);
/// A point cannot have the name of one of the device's other topics, or that of a built-in placeholder.
pub const RESERVED_NAMES: [&str; 9] =
    ["availability", "json", "raw", "set", "result", "command_failed", "address", "password", "_"];

// As in `Source`, the three groups of keys share one block and are read one after the other.
/// One point of the device. Any point option can be given here too, and becomes the point's default.
#[derive(JsonSchema)]
pub struct PointSource<Keys> {
    #[schemars(skip)]
    pub name: String,
    /// The keys that only this family's points have.
    #[schemars(flatten)]
    pub keys: Keys,
    #[schemars(flatten)]
    pub common: CommonPointKeys,
    #[schemars(skip)]
    pub options: Arc<PointOptions>,
}

impl<Keys> PointSource<Keys> {
    /// The keys that lead to the point's block, for errors.
    pub fn path(&self) -> String {
        format!("points.{}", self.name)
    }

    /// The device's `range` with the point's `step`, if the point has one.
    pub fn with_step(&self, range: Range) -> Option<Range> {
        Some(convert::with_published_step(range, self.common.step?, &self.options))
    }

    /// Creates the point. Its name must have passed [`check_point_name`].
    pub fn new_point(&self, kind: Kind) -> Point {
        let mut point = Point::new(&*self.name, default_label(&self.name), kind);
        if point.kind == Kind::Sensor {
            point = point.measurement();
        }
        // The description decides whether a point is a setting. The configuration's `entity_category` only changes
        // where Home Assistant shows the entity.
        point.category = self.options.entity_category.unwrap_or(point.category);
        point
    }
}

/// The keys of a point that mean the same in every family.
#[derive(Deserialize, JsonSchema)]
pub struct CommonPointKeys {
    /// The bits that hold the value, such as 0x0F. They are shifted down to bit 0.
    pub mask: Option<Text>,
    /// Each state and its codes. A write uses the first code of the state.
    pub values: Option<Values>,
    /// What the device gives when it has no reading: replies or fields, or on Modbus numbers or bits such as 0x8000.
    #[serde(default)]
    pub unknown: Texts,
    /// How often the point is read. With `once` it is read each time the device comes online.
    pub poll: Option<PollRate>,
    /// The step between a number's values, in published units.
    pub step: Option<f64>,
    /// How long to wait after a write before the device gets its next request, such as the read-back.
    pub settle: Option<HumanDuration>,
}

impl CommonPointKeys {
    /// `is_number` says whether the point has `type: number`.
    pub fn check_step(&self, is_number: bool) -> Result<(), ConfigError> {
        if self.step.is_some_and(|step| !is_number || !(1e-9..=1e9).contains(&step)) {
            return Err(ConfigError::at("step", "it is for a number, and must be above 0"));
        }
        Ok(())
    }

    pub fn settle_time(&self) -> Result<Option<Duration>, ConfigError> {
        let settle = self.settle.map(|settle| settle.0);
        if settle.is_some_and(|settle| settle > MAX_SETTLE_TIME) {
            return Err(ConfigError::at("settle", "it must be at most 60s"));
        }
        Ok(settle)
    }
}

/// How often to read: a duration such as `5s`, or `once` for each time the device comes online.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub enum PollRate {
    Once,
    Every(HumanDuration),
}

impl TryFrom<String> for PollRate {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("once") {
            return Ok(Self::Once);
        }
        text.parse().map(Self::Every).map_err(|message| format!("{message}, or `once`"))
    }
}

/// The states of a point.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write each state and its code, like {Low: 1, High: [2, 3]}")]
pub enum Values {
    /// Each state, with its code or a list of codes.
    Coded(IndexMap<String, Texts>),
    /// A list of states, each of which is its own code.
    Listed(Vec<Text>),
}

/// The name of a state and its codes, as the file has them.
pub type NamedCodes<'a> = (&'a str, Vec<&'a str>);

impl Values {
    /// Lists the states, and checks that each has a code.
    pub fn named_codes(&self) -> Result<Vec<NamedCodes<'_>>, ConfigError> {
        let states: Vec<NamedCodes> = match self {
            Self::Coded(states) => states.iter().map(|(name, codes)| (name.as_str(), codes.iter().collect())).collect(),
            Self::Listed(states) => states.iter().map(|name| (name.as_str(), vec![name.as_str()])).collect(),
        };
        if states.is_empty() || states.len() > MAX_STATES || states.iter().any(|(_, codes)| codes.is_empty()) {
            return Err(state_count_error());
        }
        Ok(states)
    }
}

/// The error for a point that has no states, too many, or one without a code.
pub fn state_count_error() -> ConfigError {
    ConfigError::at("values", format!("list 1 to {MAX_STATES} states, each with its code, like {{Low: 1, High: 2}}"))
}

/// The warning for a reading whose code is none of its point's `values`.
pub fn unlisted_code_warning(name: &str, code: &str) -> String {
    format!("`{name}` is unknown, because its `values` do not list the code {code}; add that to the description")
}

/// The codes of a switch or a binary sensor that has no `values`.
pub fn default_binary_codes() -> Vec<NamedCodes<'static>> {
    vec![("ON", vec!["1"]), ("OFF", vec!["0"])]
}

/// Parses the name of each state, and converts each of its codes with `convert`.
pub fn parse_states<Code>(
    states: Vec<NamedCodes>,
    is_binary: bool,
    convert: impl Fn(&str) -> Code,
) -> Result<Vec<(Value, Vec<Code>)>, ConfigError> {
    let mut parsed = Vec::new();
    for (name, codes) in states {
        let state = parse_state(name, is_binary).map_err(|message| ConfigError::at("values", message))?;
        parsed.push((state, codes.into_iter().map(&convert).collect()));
    }
    Ok(parsed)
}

/// Parses the name of a state. A binary point has only the states ON and OFF.
pub fn parse_state(name: &str, is_binary: bool) -> Result<Value, String> {
    if is_binary {
        return match name.to_lowercase().as_str() {
            "on" | "true" => Ok(true.into()),
            "off" | "false" => Ok(false.into()),
            _ => Err(format!(r#"{} is not a state of this point; write {{"ON": …, "OFF": …}}"#, quoted(name))),
        };
    }
    if name == "None" {
        return Err("`None` means unknown; call the state something else".into());
    }
    if name.trim().is_empty() || name.len() > MAX_TEXT_LENGTH || name.contains(char::is_control) {
        return Err(format!("a state is 1 to {MAX_TEXT_LENGTH} characters on one line"));
    }
    Ok(name.into())
}

pub fn check_point_name(name: &str) -> Result<(), ConfigError> {
    if !is_valid_name(name) || RESERVED_NAMES.contains(&name) {
        let message = format!("a point's name is made of A-Z a-z 0-9 _ - and is none of {}", RESERVED_NAMES.join(", "));
        // `ConfigError::at` would split the name at any dot in it.
        return Err(ConfigError { place: Place::Keys(vec!["points".into(), name.into()]), message });
    }
    Ok(())
}

/// Turns `battery_voltage` into `Battery voltage`.
pub fn default_label(name: &str) -> String {
    let (first, rest) = name.split_at(1);
    first.to_uppercase() + &rest.replace('_', " ")
}
