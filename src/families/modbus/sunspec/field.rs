//! One value in a SunSpec model, and the keys that make it a point of a description.

use serde_json::{Value as Json, json};

/// Each state and its code.
pub type States = &'static [(&'static str, u16)];

/// One value in a model. Offsets count from the register with the model's id.
#[derive(Clone, Copy)]
pub struct Field {
    pub name: &'static str,
    pub offset: u16,
    pub data: Data,
    /// The offset of its scale factor.
    pub exponent: Option<u16>,
    pub quantity: Quantity,
}

pub const fn plain(name: &'static str, offset: u16, data: Data, quantity: Quantity) -> Field {
    Field { name, offset, data, exponent: None, quantity }
}

pub const fn scaled(name: &'static str, offset: u16, data: Data, exponent: u16, quantity: Quantity) -> Field {
    Field { name, offset, data, exponent: Some(exponent), quantity }
}

/// The type of a field's registers.
#[derive(Clone, Copy, PartialEq)]
pub enum Data {
    Int16,
    Uint16,
    Uint32,
    /// An accumulator, which is 0 where it is not implemented.
    Acc32,
    Uint64,
    Float32,
}

/// What a field measures or sets.
#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    Power,
    ApparentPower,
    ReactivePower,
    /// Some makers give a fraction and some a percentage, so this has no unit.
    PowerFactor,
    Energy,
    Voltage,
    Current,
    Frequency,
    Temperature,
    Charge,
    Health,
    Capacity,
    Count,
    State(States),
    /// `enable` is the offset of the register that puts the limit in force.
    PowerLimit {
        enable: u16,
    },
    RevertTime,
    Percentage {
        min: i8,
    },
    Switch,
    Choice(States),
}

/// An address in hex, since `check` would take one such as 40070 for a manual's register number.
pub fn address_text(address: u16) -> String {
    format!("{address:#06X}")
}

impl Data {
    fn register_count(self) -> u16 {
        match self {
            Self::Int16 | Self::Uint16 => 1,
            Self::Uint32 | Self::Acc32 | Self::Float32 => 2,
            Self::Uint64 => 4,
        }
    }

    /// The type's name in a description, and the bits that mean "not implemented". A float has NaN for that.
    fn name_and_unknown(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Int16 => ("int16", Some("0x8000")),
            Self::Uint16 => ("uint16", Some("0xFFFF")),
            Self::Uint32 | Self::Acc32 => ("uint32", Some("0xFFFFFFFF")),
            Self::Uint64 => ("uint64", Some("0xFFFFFFFFFFFFFFFF")),
            Self::Float32 => ("float32", None),
        }
    }
}

impl Field {
    /// The offsets of the first register that the field depends on, and of the one after the last.
    pub fn span(self) -> (u16, u16) {
        let enable = if let Quantity::PowerLimit { enable } = self.quantity { Some(enable) } else { None };
        let own = (self.offset, self.offset + self.data.register_count());
        self.exponent.into_iter().chain(enable).fold(own, |(first, end), other| (first.min(other), end.max(other + 1)))
    }

    pub fn is_writable(self) -> bool {
        self.point_type() != "sensor"
    }

    fn point_type(self) -> &'static str {
        match self.quantity {
            Quantity::PowerLimit { .. } | Quantity::RevertTime | Quantity::Percentage { .. } => "number",
            Quantity::Switch => "switch",
            Quantity::Choice(_) => "select",
            _ => "sensor",
        }
    }

    /// The keys that say where the point is, in a model whose id is at `model_address`.
    pub fn keys(self, model_address: u16) -> Json {
        let address = |offset: u16| address_text(model_address + offset);
        let (data, not_implemented) = self.data.name_and_unknown();
        let mut keys = json!({"type": self.point_type(), "holding": address(self.offset), "data": data});
        if let Some(exponent) = self.exponent {
            keys["exponent"] = address(exponent).into();
        }
        let mut unknown = Vec::from_iter(not_implemented);
        match self.quantity {
            // Home Assistant would take a total of 0 for a new meter, so that is no reading in any type.
            Quantity::Energy => unknown.push("0"),
            Quantity::State(states) | Quantity::Choice(states) => {
                keys["values"] = states.iter().map(|(name, code)| (*name, code.to_string())).collect();
                if states.iter().all(|(_, code)| *code != 0) {
                    unknown.push("0");
                }
            }
            Quantity::PowerLimit { enable } => {
                keys["enable"] = json!({"holding": address(enable), "otherwise": 100});
                keys["step"] = 0.01.into();
            }
            Quantity::Percentage { .. } => keys["step"] = 0.01.into(),
            _ => {}
        }
        if !unknown.is_empty() {
            keys["unknown"] = unknown.into();
        }
        keys
    }

    /// The point's default options. Whatever can be written is off until the user enables it.
    pub fn options(self) -> Json {
        let measured = |unit: &str, class: &str| json!({"unit": unit, "device_class": class});
        match self.quantity {
            Quantity::Power => measured("W", "power"),
            Quantity::ApparentPower => measured("VA", "apparent_power"),
            Quantity::ReactivePower => measured("var", "reactive_power"),
            Quantity::PowerFactor => json!({"device_class": "power_factor"}),
            Quantity::Energy => json!({"unit": "Wh", "device_class": "energy", "state_class": "total_increasing"}),
            Quantity::Voltage => measured("V", "voltage"),
            Quantity::Current => measured("A", "current"),
            Quantity::Frequency => measured("Hz", "frequency"),
            Quantity::Temperature => measured("°C", "temperature"),
            Quantity::Charge => measured("%", "battery"),
            Quantity::Health => json!({"unit": "%"}),
            Quantity::Capacity => measured("Wh", "energy_storage"),
            Quantity::Count | Quantity::State(_) => json!({}),
            Quantity::PowerLimit { .. } => json!({"enabled": false, "unit": "%", "min": 0, "max": 100}),
            Quantity::RevertTime => json!({"enabled": false, "unit": "s", "min": 0, "max": 65534}),
            Quantity::Percentage { min } => json!({"enabled": false, "unit": "%", "min": min, "max": 100}),
            Quantity::Switch | Quantity::Choice(_) => json!({"enabled": false}),
        }
    }
}
