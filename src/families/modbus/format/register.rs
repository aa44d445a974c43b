//! One Modbus point: where it is, and how its value is read from registers and written to them.

use std::time::Duration;

use rust_decimal::Decimal;

use crate::driver::description::PollRate;
use crate::driver::numbers::{ByteOrder, Encoding, Layout};
use crate::families::modbus::wire::pdu::{AddressRange, simple_request};
use crate::model::{Point, Value, quoted, round_to};

const EXPONENT_LAYOUT: Layout = Layout { encoding: Encoding::Signed, bytes: 2, order: ByteOrder::Abcd };
/// A larger exponent, positive or negative, is taken to mean that the device has none.
const MAX_EXPONENT: f64 = 10.0;

/// A state, and the numbers that stand for it, as the description writes them.
pub type StateCodes = (Value, Vec<String>);

/// The addresses that a read has covered, and the data of its reply.
pub type ReadData<'a> = (AddressRange, &'a [u8]);

/// What a point's registers hold.
#[derive(Debug, PartialEq)]
pub enum Content {
    /// With a `mask`, the point is only those bits of the number.
    Number {
        layout: Layout,
        mask: Option<u64>,
    },
    Text(ByteOrder),
}

/// A timer in the device that switches an output on for the duration that is written to it.
#[derive(Debug, PartialEq)]
pub struct Timer {
    /// The function code of the write.
    pub function: u8,
    pub address: u16,
    /// The time that one count of the written number stands for.
    pub unit: Duration,
}

impl Timer {
    /// The PDU that switches the output on for `hold`.
    pub fn request(&self, hold: Duration) -> Vec<u8> {
        simple_request(self.function, self.address, hold.div_duration_f64(self.unit).round() as u16)
    }
}

/// Where and how a point is written, if that is not where it is read.
#[derive(Debug, PartialEq)]
pub struct WriteTarget {
    pub addresses: AddressRange,
    pub layout: Layout,
    /// The states that can be set. The device may show others too.
    pub codes: Vec<StateCodes>,
}

/// A register that says whether a number is in force.
#[derive(Debug, PartialEq)]
pub struct Enable {
    pub address: AddressRange,
    /// What the number reads as while it is not in force.
    pub otherwise: Value,
    /// The register is never cleared, nor set while it is set.
    pub is_kept: bool,
}

impl Enable {
    /// Returns `None` if the register is neither 0 nor 1, as in a device that does not implement it.
    pub fn is_set(&self, (range, data): ReadData) -> Option<bool> {
        match range.extract(self.address, data)? {
            [0, 0] => Some(false),
            [0, 1] => Some(true),
            _ => None,
        }
    }

    /// The level to write after this value, if any. Some devices apply a new value only when they get the 1 again.
    pub fn level_for(&self, value: &Value, current: ReadData) -> Option<bool> {
        let is_set = self.is_set(current)?;
        let is_wanted = *value != self.otherwise;
        let needs_write = if self.is_kept { is_wanted && !is_set } else { is_wanted || is_set };
        needs_write.then_some(is_wanted)
    }
}

/// A value that is ready to be written.
pub struct EncodedWrite {
    pub addresses: AddressRange,
    pub bytes: Vec<u8>,
    /// What the point will read as if the write works. Encoding may have rounded the value.
    pub expected: Value,
}

/// All that a description says about one point. The point may be a coil, a discrete input, or one or more registers.
#[derive(Debug, PartialEq)]
pub struct Register {
    pub point: Point,
    /// The addresses that hold the value itself.
    pub addresses: AddressRange,
    /// The register that holds the value's power of ten.
    pub exponent: Option<AddressRange>,
    pub enable: Option<Box<Enable>>,
    /// The signature of the point's section, if one read can cover both.
    pub signature: Option<AddressRange>,
    pub content: Content,
    /// The named states. A button has one entry, whose only code is what the button writes.
    pub codes: Vec<StateCodes>,
    /// The numbers which mean that the device has no reading.
    pub(super) unknown_codes: Vec<String>,
    pub poll_rate: Option<PollRate>,
    pub write_target: Option<Box<WriteTarget>>,
    /// Whether a write uses function 15 or 16 even for a single coil or register.
    pub is_written_as_multiple: bool,
    /// How long to wait between a write and its read-back.
    pub settle: Option<Duration>,
    pub timer: Option<Timer>,
}

impl Register {
    /// The addresses that one read must cover, so that the value and all that it depends on are from the same moment.
    pub fn read_range(&self) -> AddressRange {
        let enable = self.enable.as_ref().map(|enable| enable.address);
        [self.exponent, enable, self.signature].into_iter().flatten().fold(self.addresses, AddressRange::union)
    }

    /// Whether the point's state is read from the device.
    pub fn is_readable(&self) -> bool {
        self.point.kind.has_state() && !self.point.assumed
    }

    /// Whether a write needs a read first, to get the other registers of its range or the bits outside the mask.
    pub fn needs_read_before_write(&self) -> bool {
        let shares_register = matches!(self.content, Content::Number { mask: Some(_), .. });
        self.read_range() != self.addresses
            || self.exponent.is_some()
            || (shares_register && self.write_target.is_none())
    }

    /// The power of ten is 0 for a point without an exponent, and `None` if `current` has no valid one.
    fn power_of_ten(&self, current: Option<ReadData>) -> Option<i32> {
        let Some(exponent) = self.exponent else { return Some(0) };
        let (range, data) = current?;
        let power = EXPONENT_LAYOUT.read(range.extract(exponent, data)?).as_number()?;
        (power.abs() <= MAX_EXPONENT).then_some(power as i32)
    }

    /// Reads the point from a reply that covers it. The error is a code that `values` does not list.
    pub fn read(&self, reply: ReadData) -> Result<Value, String> {
        if let Some(enable) = self.enable.as_ref().filter(|enable| enable.is_set(reply) == Some(false)) {
            return Ok(enable.otherwise.clone());
        }
        let (range, data) = reply;
        let bytes = range.extract(self.addresses, data).unwrap_or_default();
        self.decode(bytes, Some(reply))
    }

    /// Decodes the bytes of the point's own registers. `current` has the exponent, if the point needs one.
    ///
    /// The error is a code that `values` does not list.
    fn decode(&self, bytes: &[u8], current: Option<ReadData>) -> Result<Value, String> {
        let (layout, mask) = match self.content {
            Content::Text(order) => return Ok(decode_text(bytes, order)),
            Content::Number { layout, mask } => (layout, mask),
        };
        if self.unknown_codes.iter().any(|code| layout.has_code(bytes, code)) {
            return Ok(Value::Unknown);
        }
        let masked = mask.and_then(|mask| extract_bits(layout, bytes, mask));
        let bytes = masked.as_deref().unwrap_or(bytes);
        if !self.codes.is_empty() {
            return find_state(&self.codes, layout, bytes).ok_or_else(|| layout.read(bytes).to_string());
        }
        Ok(self.apply_exponent(layout.read(bytes), current))
    }

    fn apply_exponent(&self, mantissa: Value, current: Option<ReadData>) -> Value {
        match (mantissa, self.power_of_ten(current)) {
            (value, Some(0)) => value,
            // Parsing the decimal form avoids the rounding error that a multiplication would add.
            (Value::Number(number), Some(power)) => format!("{number}e{power}").parse::<f64>().ok().into(),
            (Value::LongNumber(number), Some(power)) => Decimal::from_scientific(&format!("1e{power}"))
                .ok()
                .and_then(|factor| number.checked_mul(factor))
                .into(),
            _ => Value::Unknown,
        }
    }

    /// Encodes a value for the addresses at which the point is written.
    ///
    /// `current` is what the device holds now. It is needed only if [`Self::needs_read_before_write`].
    pub fn encode_write(&self, value: Value, current: Option<ReadData>) -> Result<EncodedWrite, String> {
        if let Some(target) = &self.write_target {
            return self.encode_for_target(target, value, current);
        }
        let bytes = self.encode(&value, current)?;
        let expected = match self.decode(&bytes, current) {
            // An empty text reads as unknown.
            Ok(Value::Unknown) if matches!(self.content, Content::Text(_)) => Value::Unknown,
            Ok(Value::Unknown) | Err(_) => value,
            Ok(encoded) => encoded,
        };
        Ok(EncodedWrite { addresses: self.addresses, bytes, expected })
    }

    fn encode_for_target(
        &self,
        target: &WriteTarget,
        value: Value,
        current: Option<ReadData>,
    ) -> Result<EncodedWrite, String> {
        let is_state = !target.codes.is_empty();
        if is_state && target.codes.iter().all(|(state, _)| *state != value) {
            let state = quoted(&value.to_string());
            return Err(format!("{state} can be shown but not set, since the point's `write` has no code for it"));
        }
        let bytes = self.encode_number(&value, target.layout, &target.codes, current)?;
        let bytes = bytes.ok_or_else(|| does_not_fit(&value, target.addresses))?;
        let expected = if is_state { value } else { self.apply_exponent(target.layout.read(&bytes), current) };
        Ok(EncodedWrite { addresses: target.addresses, bytes, expected })
    }

    /// The value that a simulated device takes these bytes at the point's `write_target` for.
    pub fn decode_target(&self, bytes: &[u8], current: Option<ReadData>) -> Option<Value> {
        let target = self.write_target.as_ref()?;
        if target.codes.is_empty() {
            return Some(self.apply_exponent(target.layout.read(bytes), current));
        }
        find_state(&target.codes, target.layout, bytes)
    }

    /// Encodes a value as the bytes of the registers at which the point is read.
    pub fn encode(&self, value: &Value, current: Option<ReadData>) -> Result<Vec<u8>, String> {
        let bytes = match self.content {
            Content::Text(order) => self.encode_text(value, order),
            Content::Number { layout, mask: None } => self.encode_number(value, layout, &self.codes, current)?,
            Content::Number { layout, mask: Some(mask) } => {
                let bytes = self.encode_number(value, layout, &self.codes, current)?;
                let current_bytes = current.and_then(|(range, data)| range.extract(self.addresses, data));
                bytes.zip(current_bytes).and_then(|(bytes, current)| insert_bits(layout, &bytes, mask, current))
            }
        };
        bytes.ok_or_else(|| does_not_fit(value, self.addresses))
    }

    /// Pads the text with zero bytes. Returns `None` if the value does not fit.
    fn encode_text(&self, value: &Value, order: ByteOrder) -> Option<Vec<u8>> {
        let Value::Text(text) = value else { return None };
        if text.len() > self.addresses.byte_count() {
            return None;
        }
        let mut bytes = text.as_bytes().to_vec();
        bytes.resize(self.addresses.byte_count(), 0);
        order.arrange(&mut bytes);
        Some(bytes)
    }

    /// Encodes a number, or the first code of a state. Returns `Ok(None)` if the value does not fit.
    fn encode_number(
        &self,
        value: &Value,
        layout: Layout,
        states: &[StateCodes],
        current: Option<ReadData>,
    ) -> Result<Option<Vec<u8>>, String> {
        if let Some((_, codes)) = states.iter().find(|(state, _)| state == value) {
            return Ok(layout.write_code(&codes[0]));
        }
        let Some(number) = value.as_number() else { return Ok(None) };
        let power =
            self.power_of_ten(current).ok_or("the device does not give its `exponent`, so nothing was written")?;
        let mantissa = if power == 0 { value.clone() } else { round_to(number / 10f64.powi(power), 6).into() };
        Ok(layout.write(&mantissa))
    }
}

fn does_not_fit(value: &Value, addresses: AddressRange) -> String {
    format!("{} does not fit {addresses}", quoted(&value.to_string()))
}

/// The state that has these bytes as one of its codes.
fn find_state(states: &[StateCodes], layout: Layout, bytes: &[u8]) -> Option<Value> {
    let listed = states.iter().find(|(_, codes)| codes.iter().any(|code| layout.has_code(bytes, code)));
    listed.map(|(state, _)| state.clone())
}

/// Keeps only the bits of `mask`, and shifts them down to bit 0.
fn extract_bits(layout: Layout, bytes: &[u8], mask: u64) -> Option<Vec<u8>> {
    layout.write_bits((layout.read_bits(bytes)? & mask) >> mask.trailing_zeros())
}

/// Replaces the bits of `mask` in `current` with the number in `bytes`. Returns `None` if that number is too large.
fn insert_bits(layout: Layout, bytes: &[u8], mask: u64, current: &[u8]) -> Option<Vec<u8>> {
    let shift = mask.trailing_zeros();
    let other_bits = layout.read_bits(current)? & !mask;
    let new_bits = layout.read_bits(bytes).filter(|bits| *bits <= mask >> shift)?;
    layout.write_bits(other_bits | (new_bits << shift))
}

/// Takes the first run of bytes that are not zero, without what cannot be printed. An empty text is unknown.
pub fn decode_text(bytes: &[u8], order: ByteOrder) -> Value {
    let mut bytes = bytes.to_vec();
    order.arrange(&mut bytes);
    let unpadded = bytes.split(|byte| *byte == 0).find(|part| !part.is_empty()).unwrap_or_default();
    let is_printable = |character: &char| !character.is_control() && *character != char::REPLACEMENT_CHARACTER;
    let text: String = String::from_utf8_lossy(unpadded).chars().filter(is_printable).collect();
    Some(text.trim()).filter(|text| !text.is_empty()).into()
}
