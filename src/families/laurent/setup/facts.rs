//! What the driver has found out about a module: its model, its firmware, its hardware and its settings.

use super::known_values::KnownValues;
use crate::model::{Identity, Value};

/// A group of I/O lines that is read as one string of bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bits {
    Relays,
    Inputs,
    Outputs,
}

impl Bits {
    pub const ALL: [Self; 3] = [Self::Relays, Self::Inputs, Self::Outputs];

    /// The command that reads the group.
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

/// The commands that read the analog inputs in volts, in the order in which they are tried.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum VoltsCommand {
    /// `ADC,VLT,ALL`, as in the manual's syntax.
    #[default]
    Vlt,
    /// `ADC,FLT,ALL`, as in the manual's examples.
    Flt,
    /// `ADC,<channel>`, as on old firmware.
    OneByOne,
}

/// What is known about one module. It is kept across reconnects, and discarded when the identity changes.
#[derive(Default)]
pub struct Facts {
    /// The last value of each point, settings included.
    pub values: KnownValues,
    /// The number of relays, inputs and outputs, indexed by [`Bits`].
    pub line_counts: [usize; 3],
    pub adc_channels: usize,
    pub volts_command: VoltsCommand,
    /// The module has old firmware, which is recognised by its lack of `MSG`.
    pub is_old: bool,
    /// Old firmware has agreed to send `EVT`.
    pub sends_old_events: bool,
    /// Old firmware's once-a-second stream is on.
    pub is_streaming: bool,
    /// Old firmware's single temperature sensor has given a reading.
    pub has_old_temperature: bool,
    pub identity: Identity,
    /// The module has answered `MSG`, so a later refusal of `MSG` is not a sign of old firmware.
    pub has_answered_msg: bool,
    /// The module answers `GST,GET`.
    pub answers_gsm: bool,
    /// The module is a GSM model, or its modem has been seen in another state than off.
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
        self.values.get(point)?.as_number()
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

    /// Whether the module is a first Laurent or a Laurent-2, whatever its firmware.
    ///
    /// These models have twelve outputs, and a single PWM that cannot be read.
    pub fn has_single_pwm(&self) -> bool {
        let looks_like_laurent_2 = self.model() == "Laurent-2" || self.line_count(Bits::Outputs) == 12;
        self.is_old_with_io() || (looks_like_laurent_2 && !self.knows("pwm_1_mode"))
    }

    /// Whether the module is a first Laurent or a Laurent-2 with old firmware. No other old module has inputs and
    /// an ADC.
    pub fn is_old_with_io(&self) -> bool {
        self.is_old && self.adc_channels > 0 && self.has(Bits::Inputs, 1)
    }
}
