//! The options that say how Home Assistant shows a point: `as`, `state_class` and `entity_category`.
//!
//! The variants have no doc comments, since those would turn each plain `enum` in the JSON Schema into a `oneOf`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Kind;

/// Makes the enum `Appearance`, the list of its variants and their names from one list.
macro_rules! appearances {
    ($($variant:ident = $name:literal,)*) => {
        /// What a switch drives.
        #[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
        pub enum Appearance {
            $(#[serde(rename = $name)] $variant,)*
        }

        impl Appearance {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            pub const NAMES: &[&str] = &[$($name),*];

            /// The value of `as` in a configuration.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

appearances! {
    Switch = "switch",
    Light = "light",
    Fan = "fan",
    Valve = "valve",
    Siren = "siren",
    Lock = "lock",
    Button = "button",
    Gate = "gate",
    Shutter = "shutter",
}

impl Appearance {
    /// A cover is made of several points, so a behaviour turns its switch into a point of this kind.
    pub fn cover_kind(self) -> Option<Kind> {
        match self {
            Self::Gate => Some(Kind::Gate),
            Self::Shutter => Some(Kind::Shutter),
            _ => None,
        }
    }

    pub fn is_cover(self) -> bool {
        self.cover_kind().is_some()
    }
}

/// Home Assistant's state class, which says how it keeps statistics of a number.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StateClass {
    Measurement,
    MeasurementAngle,
    Total,
    TotalIncreasing,
}

/// Home Assistant's entity category, which says in which section of a device's page an entity is listed.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Category {
    #[serde(rename = "none")]
    Primary,
    Config,
    Diagnostic,
}
