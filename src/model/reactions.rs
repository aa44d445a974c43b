//! The point options `gestures` and `when`, and [`FlagOr`] for options that take either a flag or settings.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value as Json;

use super::{Secret, Span, parse_flag, quoted};

/// `true` for the defaults, `false` for off, or a value of your own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
pub enum FlagOr<T> {
    Flag(bool),
    Given(T),
}

impl<T: Clone> FlagOr<T> {
    /// The given value, `default` for `true`, or `None` for `false`.
    pub fn chosen(&self, default: T) -> Option<T> {
        match self {
            Self::Flag(is_on) => is_on.then_some(default),
            Self::Given(given) => Some(given.clone()),
        }
    }
}

/// This is written by hand, since an untagged enum would lose the place and the cause of an error.
impl<'de, T: Deserialize<'de>> Deserialize<'de> for FlagOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct FlagOrVisitor<T>(std::marker::PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for FlagOrVisitor<T> {
            type Value = FlagOr<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("true, false or settings")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
                if let Some(flag) = parse_flag(text) {
                    return Ok(FlagOr::Flag(flag));
                }
                match T::deserialize(serde::de::value::StrDeserializer::<E>::new(text)) {
                    Ok(given) => Ok(FlagOr::Given(given)),
                    Err(error) if error.to_string().starts_with("invalid type") => {
                        Err(E::custom(format!("{} is neither true, false nor a block of settings", quoted(text))))
                    }
                    Err(error) => Err(error),
                }
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map)).map(FlagOr::Given)
            }
        }

        deserializer.deserialize_any(FlagOrVisitor(std::marker::PhantomData))
    }
}

const DEFAULT_DOUBLE_TIME: Span = Span(Duration::from_millis(400));
const DEFAULT_HOLD_TIME: Span = Span(Duration::from_millis(800));

/// The times by which the gestures of a button are detected. `false` turns a gesture off.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GestureTimes {
    /// The longest pause between the two presses of a `double`.
    double: FlagOr<Span>,
    /// How long a press must last to be a `hold`.
    hold: FlagOr<Span>,
}

impl Default for GestureTimes {
    fn default() -> Self {
        Self { double: FlagOr::Flag(true), hold: FlagOr::Flag(true) }
    }
}

impl GestureTimes {
    pub fn double(self) -> Option<Duration> {
        Some(self.double.chosen(DEFAULT_DOUBLE_TIME)?.0)
    }

    pub fn hold(self) -> Option<Duration> {
        Some(self.hold.chosen(DEFAULT_HOLD_TIME)?.0)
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

/// The names of all gestures, which are the event types of an input's `_action` point.
pub const GESTURES: [&str; 4] = ["single", "double", "hold", "release"];

/// The option `when`: a map from each trigger to its target points and their payloads, in the order written.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct Rules(pub IndexMap<String, IndexMap<String, Json>>);

impl Rules {
    /// The standard spelling of a trigger that is a level or a gesture. Any other key may be a tag, and so a secret.
    pub fn public_trigger(key: &str) -> Option<&'static str> {
        let level = parse_flag(key).map(|is_on| if is_on { "ON" } else { "OFF" });
        level.or(GESTURES.into_iter().find(|gesture| gesture.eq_ignore_ascii_case(key)))
    }
}

/// Masks the triggers that may be tags, since a tag opens doors.
impl Serialize for Rules {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let entries = self.0.iter().enumerate().map(|(index, (key, commands))| {
            let shown_key = match Self::public_trigger(key) {
                Some(trigger) => trigger.to_owned(),
                None => format!("{} {}", Secret::MASK, index + 1),
            };
            (shown_key, commands)
        });
        serializer.collect_map(entries)
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", serde_json::json!(self))
    }
}

impl JsonSchema for Rules {
    fn schema_name() -> Cow<'static, str> {
        "Rules".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let commands = json_schema!({"type": "object", "additionalProperties": {"type": ["string", "number", "boolean", "object"]}});
        json_schema!({"type": "object", "additionalProperties": commands})
    }
}
