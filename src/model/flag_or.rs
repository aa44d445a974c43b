//! The type of an option that takes either `true`, `false` or a value of its own.

use std::fmt;

use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::{parse_flag, quoted};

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
    pub fn resolve(&self, default: T) -> Option<T> {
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
