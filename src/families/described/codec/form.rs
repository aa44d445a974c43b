//! How a value is written in a frame: what follows the colon of a placeholder.

use super::case::Case;
use crate::driver::numbers::{Encoding, Layout};
use crate::model::{Value, quoted, round_to};

const WIDEST: usize = 255;
const LONGEST_NUMBER: usize = 40;
/// SCPI instruments give this or more for an overload or for no reading.
const NO_READING: f64 = 9.9e37;

/// A character up to `\xff` is that byte, so that a description can name any. Others are UTF-8.
pub fn wire_bytes(text: &str) -> Vec<u8> {
    let bytes_of =
        |character: char| u8::try_from(character).map_or_else(|_| character.to_string().into(), |byte| vec![byte]);
    text.chars().flat_map(bytes_of).collect()
}

/// A byte as `64`, `0x40` or `@`.
pub fn code_as_byte(code: &[u8]) -> Option<u8> {
    let text = String::from_utf8_lossy(code).to_lowercase();
    let number = text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u8::from_str_radix(hex, 16));
    number.ok().or_else(|| <[u8; 1]>::try_from(code).ok().map(|[byte]| byte))
}

/// How many bytes at the start are spaces and a sign.
pub fn padding_length(bytes: &[u8]) -> usize {
    let spaces = |from: usize| from + bytes[from..].iter().take_while(|byte| **byte == b' ').count();
    let sign = spaces(0);
    let digits = if matches!(bytes.get(sign), Some(b'+' | b'-')) { spaces(sign + 1) } else { sign };
    if bytes.get(digits).is_some_and(|byte| byte.is_ascii_digit() || *byte == b'.') { digits } else { sign }
}

/// How many bytes at the start could be a decimal number.
pub fn decimal_length(bytes: &[u8]) -> usize {
    let digits = |from: usize| from + bytes[from..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let whole = digits(padding_length(bytes));
    let mantissa = if bytes.get(whole) == Some(&b'.') { digits(whole + 1) } else { whole };
    match bytes[mantissa..] {
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(mantissa + 2),
        [b'e' | b'E', b'0'..=b'9', ..] => digits(mantissa + 1),
        _ => mantissa,
    }
}

pub fn parse_decimal(field: &[u8]) -> Option<f64> {
    let field = field.trim_ascii();
    let digits: String = field.iter().filter(|byte| **byte != b' ').map(|byte| char::from(*byte)).collect();
    let is_sound = decimal_length(field) == field.len() && digits.len() <= LONGEST_NUMBER;
    digits.parse().ok().filter(|_| is_sound)
}

/// Dashes and the like, which a display shows when it has nothing.
pub fn is_blank(field: &[u8], form: Form) -> bool {
    !form.is_raw() && field.iter().all(|byte| b"-+.*? ".contains(byte))
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Style {
    #[default]
    Plain,
    Decimals(u8),
    Hex,
    LowerHex,
    /// Hex in two's complement.
    SignedHex,
    Bits,
    Byte,
    Binary(Layout),
    /// So many digits, and a 5 after them for a half.
    Half(u8),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Form {
    style: Style,
    pub width: Option<usize>,
    pads_with_zeros: bool,
    has_sign: bool,
}

impl Form {
    pub fn parse(spec: &str) -> Result<Self, String> {
        let form = Self::of_field(spec).or_else(|| Self::of_printf(spec));
        let widest = |form: &Self| match form.style {
            Style::Hex | Style::LowerHex | Style::SignedHex => 16,
            Style::Bits => 64,
            _ => WIDEST,
        };
        form.filter(|form| form.width.is_none_or(|width| (1..=widest(form)).contains(&width))).ok_or_else(|| {
            format!(
                "{} is not a format; write one like `5`, `03`, `.1f`, `05.2f`, `x4`, `s4`, `b8`, `byte`, `u16` or `i32le`",
                quoted(spec)
            )
        })
    }

    fn of_field(spec: &str) -> Option<Self> {
        let half =
            spec.strip_prefix("half").and_then(|digits| digits.parse().ok()).filter(|digits| (1..=9).contains(digits));
        if let Some(style) = Layout::named(spec).map(Style::Binary).or(half.map(Style::Half)) {
            return Some(Self { style, width: Layout::named(spec).map(|layout| layout.bytes), ..Self::default() });
        }
        let (style, width) = match spec.split_at_checked(1)? {
            _ if spec == "byte" => (Style::Byte, Some(1)),
            ("x" | "X", "") => (Style::Hex, None),
            ("b", "") => (Style::Bits, None),
            ("x" | "X", width) => (Style::Hex, Some(width.parse().ok()?)),
            ("s", width) => (Style::SignedHex, Some(width.parse().ok()?)),
            ("b", width) => (Style::Bits, Some(width.parse().ok()?)),
            _ => return None,
        };
        Some(Self { style, width, pads_with_zeros: true, has_sign: false })
    }

    fn of_printf(spec: &str) -> Option<Self> {
        let rest = spec.strip_prefix('+').unwrap_or(spec);
        let (width, rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        let style = match rest {
            "" => Style::Plain,
            "d" => Style::Decimals(0),
            "X" => Style::Hex,
            "x" => Style::LowerHex,
            "b" => Style::Bits,
            _ => Style::Decimals(rest.strip_prefix('.')?.strip_suffix('f')?.parse().ok().filter(|count| *count <= 10)?),
        };
        let pads_with_zeros = width.starts_with('0');
        let has_sign = spec.starts_with('+');
        let width = if width.is_empty() { None } else { Some(width.parse().ok()?) };
        Some(Self { style, width, pads_with_zeros, has_sign })
    }

    pub fn is_byte(&self) -> bool {
        self.style == Style::Byte
    }

    pub fn layout(&self) -> Option<Layout> {
        if let Style::Binary(layout) = self.style { Some(layout) } else { None }
    }

    /// Its bytes are no text.
    pub fn is_raw(&self) -> bool {
        self.is_byte() || self.layout().is_some()
    }

    pub fn matches_code(&self, field: &[u8], code: &[u8], case: Case) -> bool {
        match self.style {
            Style::Byte => code_as_byte(code) == field.first().copied(),
            Style::Binary(layout) => layout.holds(field, &String::from_utf8_lossy(code)),
            _ => {
                let is_same_number = || self.read_number(field).is_some_and(|it| Some(it) == self.read_number(code));
                case.fold(field.trim_ascii()) == case.fold(code.trim_ascii()) || is_same_number()
            }
        }
    }

    fn radix(&self) -> Option<u32> {
        match self.style {
            Style::Hex | Style::LowerHex | Style::SignedHex => Some(16),
            Style::Bits => Some(2),
            _ => None,
        }
    }

    /// How many bits a field can have, where its form says so.
    pub fn bit_count(&self) -> Option<usize> {
        if self.is_raw() { Some(8 * self.width?) } else { Some(self.radix()?.ilog2() as usize * self.width?) }
    }

    /// How many bytes at the start could be a number in this form.
    pub fn number_length(&self, bytes: &[u8]) -> usize {
        match self.radix() {
            Some(radix) => bytes.iter().take_while(|byte| char::from(**byte).is_digit(radix)).count(),
            None if self.is_raw() => 0,
            None => decimal_length(bytes),
        }
    }

    /// The distance between the numbers that it can write.
    pub fn step(&self) -> Option<f64> {
        match self.style {
            Style::Plain => self.width.map(|_| 1.0),
            Style::Decimals(count) => Some(round_to(0.1f64.powi(count.into()), count.into())),
            Style::Half(_) => Some(0.5),
            Style::Binary(layout) => layout.range().step,
            _ => Some(1.0),
        }
    }

    /// A number that was read, at the precision that this form writes.
    pub fn round(&self, number: f64) -> f64 {
        match self.style {
            Style::Decimals(count) => round_to(number, count.into()),
            Style::Half(_) => (number * 2.0).round() / 2.0,
            Style::Binary(Layout { encoding: Encoding::Float, bytes: 4, .. }) => f64::from(number as f32),
            _ => round_to(number, 10),
        }
    }

    pub fn read_bits(&self, field: &[u8]) -> Option<u64> {
        if let Some(layout) = self.layout() {
            return layout.read_bits(field);
        }
        if self.is_byte() {
            return field.first().map(|byte| u64::from(*byte));
        }
        let digits = str::from_utf8(field.trim_ascii()).ok()?;
        u64::from_str_radix(digits, self.radix().unwrap_or(10))
            .ok()
            .filter(|_| self.radix().is_none() || !digits.starts_with('+'))
    }

    /// `None` if it is no number.
    pub fn read_number(&self, field: &[u8]) -> Option<Value> {
        let number = match (self.style, self.bit_count()) {
            (Style::Plain | Style::Decimals(_), _) => parse_decimal(field)?,
            (Style::Binary(layout), _) => return Some(layout.read(field)),
            (Style::Half(digits), _) => match field.split_at_checked(digits.into())? {
                (whole, b"") => Self::default().read_bits(whole)? as f64,
                (whole, b"5") => Self::default().read_bits(whole)? as f64 + 0.5,
                _ => return None,
            },
            (Style::SignedHex, Some(bits)) => {
                ((self.read_bits(field)? << (64 - bits)).cast_signed() >> (64 - bits)) as f64
            }
            _ => self.read_bits(field)? as f64,
        };
        Some(Some(number).filter(|number| number.abs() < NO_READING).into())
    }

    pub fn write_bits(&self, bits: u64) -> Option<Vec<u8>> {
        let digits = match self.style {
            Style::Byte => return u8::try_from(bits).ok().map(|byte| vec![byte]),
            Style::Binary(layout) => return layout.write_bits(bits),
            Style::Half(_) => return self.write_number(bits as f64),
            Style::Hex | Style::SignedHex => format!("{bits:X}"),
            Style::LowerHex => format!("{bits:x}"),
            Style::Bits => format!("{bits:b}"),
            Style::Plain | Style::Decimals(_) => bits.to_string(),
        };
        self.pad("", &digits)
    }

    /// `None` if it does not fit.
    pub fn write_number(&self, number: f64) -> Option<Vec<u8>> {
        let rounded = self.round(number);
        let sign = if rounded < 0.0 {
            "-"
        } else if self.has_sign {
            "+"
        } else {
            ""
        };
        match (self.style, self.bit_count()) {
            (Style::Binary(layout), _) => layout.write(number),
            (Style::Half(digits), _) => {
                let whole = Self { width: Some(digits.into()), pads_with_zeros: true, ..Self::default() };
                let half = if rounded.fract() == 0.0 { &b""[..] } else { b"5" };
                Some([&whole.write_number(rounded.trunc()).filter(|_| rounded >= 0.0)?, half].concat())
            }
            (Style::Plain, _) => self.pad(sign, &rounded.abs().to_string()),
            (Style::Decimals(count), _) => self.pad(sign, &format!("{:.1$}", rounded.abs(), count.into())),
            (Style::SignedHex, Some(bits)) => {
                let written = self.write_bits((number.round() as i64).cast_unsigned() & (u64::MAX >> (64 - bits)))?;
                (self.read_number(&written) == Some(number.round().into())).then_some(written)
            }
            _ => self.write_bits(number.round() as u64).filter(|_| number.round() >= 0.0),
        }
    }

    fn pad(&self, sign: &str, digits: &str) -> Option<Vec<u8>> {
        let missing = self.width.map_or(Some(0), |width| width.checked_sub(sign.len() + digits.len()))?;
        let padded = match self.pads_with_zeros {
            true => format!("{sign}{}{digits}", "0".repeat(missing)),
            false => format!("{}{sign}{digits}", " ".repeat(missing)),
        };
        Some(padded.into_bytes())
    }

    /// A text, an address, or a state's code. `None` if it does not fit.
    pub fn write_text(&self, text: &[u8]) -> Option<Vec<u8>> {
        if let Some(layout) = self.layout() {
            return layout.write_code(str::from_utf8(text).ok()?);
        }
        if self.is_byte() {
            return code_as_byte(text).map(|byte| vec![byte]);
        }
        let missing = self.width.map_or(Some(0), |width| width.checked_sub(text.len()))?;
        Some(if self.pads_with_zeros {
            [&vec![b'0'; missing], text].concat()
        } else {
            [text, &vec![b' '; missing]].concat()
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::test_support::seeded;

    #[test]
    fn a_number_is_written_in_its_form_or_not_at_all() {
        for (spec, number, written) in [
            ("", 12.5, Some("12.5")),
            (".1f", 30.54, Some("30.5")),
            (".1f", -0.01, Some("0.0")),
            ("05.2f", 5.0, Some("05.00")),
            ("05.2f", 99.999, None),
            ("+07.2f", 1.5, Some("+001.50")),
            ("04", -7.0, Some("-007")),
            ("3", 7.0, Some("  7")),
            ("x4", 255.0, Some("00FF")),
            ("02x", 171.0, Some("ab")),
            ("x2", 256.0, None),
            ("x2", -1.0, None),
            ("s4", -2.0, Some("FFFE")),
            ("s2", 128.0, None),
            ("b4", 5.0, Some("0101")),
            ("byte", 64.0, Some("@")),
            ("byte", 256.0, None),
            ("u16le", 16_706.0, Some("BA")),
            ("half2", 5.5, Some("055")),
            ("half2", 39.0, Some("39")),
            ("half2", 100.0, None),
        ] {
            assert_eq!(Form::parse(spec).unwrap().write_number(number), written.map(Vec::from), "{spec} {number}");
        }
    }

    #[test]
    fn only_a_whole_field_is_a_number() {
        for (field, number) in [(" -  1.5 ", -1.5), ("+1.25E+01", 12.5), ("007", 7.0), (".5", 0.5)] {
            assert_eq!(parse_decimal(field.as_bytes()), Some(number));
        }
        for field in ["", "-", "1 2", "1,5", "1.2.3", "nan", "inf", "1e", "e5", "0x10", "12 g"] {
            assert_eq!(parse_decimal(field.as_bytes()), None, "{field}");
        }
        assert_eq!(Form::default().read_number(b"9.91E37"), Some(Value::Unknown));
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn what_is_written_has_its_width_and_reads_back(
            spec in r"\+?0?[1-9]?(\.[0-4]f|d|X|x|)|[xsb][1-8]|byte|half3|[ui](8|24)(le)?|bcd2",
            number in prop_oneof![-300.0..300.0, -1e7..1e7],
        ) {
            let Ok(form) = Form::parse(&spec) else { return Ok(()) };
            let Some(written) = form.write_number(number) else { return Ok(()) };
            prop_assert!(form.width.is_none_or(|width| written.len() == width));
            let read = form.read_number(&written).and_then(|value| value.number()).unwrap();
            prop_assert!((read - number).abs() <= form.step().unwrap_or(0.0) / 2.0 + 1e-8, "{} for {}", read, number);
        }
    }
}
