//! The list of device families, and of the descriptions that two of them follow.
//!
//! Each family has its own folder, and nothing in it does I/O or reads a clock.

pub mod described;
mod gsnet;
mod laurent;
pub mod modbus;
mod om621;
#[cfg(test)]
mod reference;
mod swse;

use std::sync::Arc;

use serde::{Deserialize, Deserializer};

use crate::driver::description::Header;
use crate::driver::{Family, Profile};
use crate::model::{OptionsByPoint, Row, quoted, suggest};

// Takes each family's module, and the function that wraps its `Settings` in a `FamilySettings`.
// The modules are declared above, because rustfmt would not find them in a macro.
macro_rules! families {
    ($($family:ident => $wrap:expr,)*) => {
        pub static FAMILIES: &[&Family] = &[$(&$family::FAMILY),*];

        /// Reads the keys that belong to `family` from one device's block.
        pub fn read_settings<'de, D: Deserializer<'de>>(family: &Family, keys: D) -> Result<FamilySettings, D::Error> {
            $(if family.name == $family::FAMILY.name {
                return $family::Settings::deserialize(keys).map($wrap);
            })*
            Err(serde::de::Error::custom("this family is not registered"))
        }
    };
}

// `scan` tries the families in this order. SWSE comes first, because a board without an address would take a meter's
// `#01…` for a command.
families! {
    swse => FamilySettings::complete,
    laurent => FamilySettings::complete,
    om621 => FamilySettings::complete,
    gsnet => FamilySettings::complete,
    described => FamilySettings::Frames,
    modbus => FamilySettings::Modbus,
}

/// Finds a family by its name or an alias. Case and punctuation are ignored.
pub fn find_family(name: &str) -> Result<&'static Family, String> {
    let alphanumerics = name.chars().filter(|character| character.is_alphanumeric());
    let wanted: String = alphanumerics.flat_map(char::to_lowercase).collect();
    let found = FAMILIES.iter().find(|family| family.name == wanted || family.aliases.contains(&wanted.as_str()));
    found.copied().ok_or_else(|| {
        let advice = suggest(&wanted, FAMILIES.iter().map(|family| family.name));
        format!("{} is not a device type; {advice}", quoted(name))
    })
}

/// Other names of built-in descriptions, and the names that they stand for. Both are in normalised form.
const MODEL_ALIASES: [(&str, &str); 2] = [("voltronic", "voltronicpi30"), ("pi30", "voltronicpi30")];

/// A checked description of either family.
#[derive(Clone, Debug, PartialEq)]
pub enum AnyDescription {
    Frames(Arc<described::Description>),
    Modbus(Arc<modbus::Description>),
}

impl AnyDescription {
    /// The `type` of the devices that use this description.
    pub fn family(&self) -> &'static str {
        match self {
            Self::Frames(_) => described::FAMILY.name,
            Self::Modbus(_) => modbus::FAMILY.name,
        }
    }

    pub fn header(&self) -> &Header {
        match self {
            Self::Frames(description) => &description.header,
            Self::Modbus(description) => &description.header,
        }
    }

    pub fn catalog(&self) -> Arc<[Row]> {
        match self {
            Self::Frames(description) => description.catalog(),
            Self::Modbus(description) => description.catalog(),
        }
    }

    pub fn default_options(&self) -> OptionsByPoint {
        match self {
            Self::Frames(description) => description.default_options(),
            Self::Modbus(description) => description.default_options(),
        }
    }

    /// The description's `model` and `tried`. Each is empty if it is left out.
    pub fn model_and_tried(&self) -> [&str; 2] {
        let header = self.header();
        [header.model(), header.tried.as_deref()].map(Option::unwrap_or_default)
    }
}

/// A device's family-specific settings, as they are read from the configuration.
pub enum FamilySettings {
    /// The family needs no description.
    Complete(Arc<dyn Profile>),
    /// The settings still need the description that their `model` names.
    Frames(described::Settings),
    /// The settings still need the description that their `model` names.
    Modbus(modbus::Settings),
}

impl FamilySettings {
    fn complete(profile: impl Profile) -> Self {
        Self::Complete(Arc::new(profile))
    }
}

/// The name, the text and the family of each description that comes with the program.
pub fn built_in_models() -> impl Iterator<Item = (&'static str, &'static str, &'static Family)> {
    let custom = described::BUILT_IN.into_iter().map(|(name, text)| (name, text, &described::FAMILY));
    let modbus = modbus::BUILT_IN.into_iter().map(|(name, text)| (name, text, &modbus::FAMILY));
    custom.chain(modbus)
}

/// The text of the built-in description with this name. Case, spaces, dashes and underscores are ignored.
pub fn built_in_description(name: &str) -> Option<&'static str> {
    let normalise = |name: &str| name.to_lowercase().replace(['_', '-', ' '], "");
    let name = normalise(name);
    let alias = MODEL_ALIASES.iter().find(|(alias, _)| *alias == name);
    let wanted = alias.map_or(name.as_str(), |(_, model)| model);
    built_in_models().find(|(model, ..)| normalise(model) == wanted).map(|(_, text, _)| text)
}

/// Whether the devices of a family name a description in their `model`.
pub fn uses_descriptions(family: &Family) -> bool {
    [described::FAMILY.name, modbus::FAMILY.name].contains(&family.name)
}
