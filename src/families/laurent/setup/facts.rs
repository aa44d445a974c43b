//! What has been found out about a module.

use std::collections::BTreeMap;

use smol_str::SmolStr;

use crate::model::{Identity, Value};

/// Lines that are read together as a string of bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bits {
    Relays,
    Inputs,
    Outputs,
}

impl Bits {
    pub const ALL: [Self; 3] = [Self::Relays, Self::Inputs, Self::Outputs];

    pub fn command(self) -> &'static str {
        match self {
            Self::Relays => "RDR",
            Self::Inputs => "RD",
            Self::Outputs => "RID",
        }
    }

    /// The start of the names of the group's points.
    pub fn point_prefix(self) -> &'static str {
        match self {
            Self::Relays => "relay",
            Self::Inputs => "input",
            Self::Outputs => "output",
        }
    }
}

/// The ways to ask for volts, in the order they are tried.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum VoltsCommand {
    #[default]
    Vlt,
    Flt,
    OneByOne,
}

#[derive(Default)]
pub struct Facts {
    /// The last value of each point, settings included.
    pub values: BTreeMap<SmolStr, Value>,
    pub line_counts: [usize; 3],
    pub adc_channels: usize,
    pub volts_command: VoltsCommand,
    /// The firmware has no `MSG`.
    pub is_old: bool,
    /// Old firmware has agreed to send `EVT`.
    pub sends_old_events: bool,
    /// Old firmware's once-a-second stream is on.
    pub is_streaming: bool,
    /// Old firmware's single temperature sensor has given a reading.
    pub has_old_temperature: bool,
    pub identity: Identity,
    /// It has answered `MSG`, so a later refusal of that is no sign of old firmware.
    pub has_answered_msg: bool,
    pub answers_gsm: bool,
    pub gsm_in_use: bool,
}

impl Facts {
    pub fn line_count(&self, bits: Bits) -> usize {
        self.line_counts[bits as usize]
    }

    /// Whether the module has this line of a group. Lines are numbered from 1.
    pub fn has(&self, bits: Bits, line: usize) -> bool {
        line <= self.line_count(bits)
    }

    /// Whether the point has a value other than unknown.
    pub fn knows(&self, point: &str) -> bool {
        self.values.get(point).is_some_and(|value| *value != Value::Unknown)
    }

    pub fn is_on(&self, point: &str) -> bool {
        self.values.get(point) == Some(&Value::Bool(true))
    }

    pub fn text(&self, point: &str) -> Option<&str> {
        if let Value::Text(text) = self.values.get(point)? { Some(text) } else { None }
    }

    pub fn number(&self, point: &str) -> Option<f64> {
        self.values.get(point)?.number()
    }

    pub fn is_input(&self, io_line: usize) -> bool {
        self.text(&format!("io_{io_line}_direction")) == Some("input")
    }

    pub fn uses_wiegand(&self) -> bool {
        self.text("wiegand_mode").is_some_and(|mode| mode != "off")
    }

    pub fn uses_ds18b20(&self) -> bool {
        ["one_wire_a_mode", "one_wire_b_mode"].iter().any(|bus| self.text(bus) == Some("DS18B20"))
    }

    pub fn model(&self) -> &str {
        self.identity.model.as_deref().unwrap_or_default()
    }

    /// The first Laurent or a Laurent-2, whatever its firmware: twelve outputs, and one PWM that cannot be read.
    pub fn has_single_pwm(&self) -> bool {
        let looks_like_laurent_2 = self.model() == "Laurent-2" || self.line_count(Bits::Outputs) == 12;
        self.is_old_with_io() || (looks_like_laurent_2 && !self.knows("pwm_1_mode"))
    }

    /// The first Laurent or a Laurent-2, which alone among old modules have inputs and an ADC.
    pub fn is_old_with_io(&self) -> bool {
        self.is_old && self.adc_channels > 0 && self.has(Bits::Inputs, 1)
    }
}
