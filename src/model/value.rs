//! The value of a point, and the functions that parse and print values, numbers and bytes as text.

use std::fmt::{self, Write};

use rust_decimal::{Decimal, RoundingStrategy};

/// An `f64` gives back every decimal number whose digits, without the point, are less than this.
const MAX_FLOAT_DIGITS: u64 = 10u64.pow(15);
/// From this size on, numbers are parsed and converted as decimals, since floats would lose some of their digits.
pub(super) const MIN_LARGE_NUMBER: f64 = 1e12;
/// A decimal holds at most 29 digits. Its parser recurses for each leading zero, so it must not get a long text.
const MAX_DECIMAL_LENGTH: usize = 64;

/// What a point holds.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// There is no valid reading. This is published as `None`.
    Unknown,
    Bool(bool),
    Number(f64),
    /// A number with more digits than an `f64` keeps, as 64 bits can hold. Make it with `from`, so that each number
    /// has only one form.
    LongNumber(Decimal),
    Text(String),
}

impl Value {
    /// Whether the value is ON, if it is either ON or OFF.
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(level) = self { Some(*level) } else { None }
    }

    /// The number, rounded if it is a long one.
    pub fn as_number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::LongNumber(number) => Some(nearest_float(*number)),
            _ => None,
        }
    }

    /// The number with all its digits, for exact arithmetic. This is `None` above about 10^28.
    pub fn as_decimal(&self) -> Option<Decimal> {
        match self {
            Self::Number(number) => to_decimal(*number),
            Self::LongNumber(number) => Some(*number),
            _ => None,
        }
    }

    /// The nearest whole number, with a half rounded away from zero.
    pub fn as_integer(&self) -> Option<i128> {
        Some(self.as_decimal()?.round_dp_with_strategy(0, RoundingStrategy::MidpointAwayFromZero).mantissa())
    }

    /// Parses a finite number as `str::parse` does, but keeps all digits of a large one.
    pub fn parse_number(text: &str) -> Option<Self> {
        let number = text.parse().ok().filter(|number: &f64| number.is_finite())?;
        if number.abs() >= MIN_LARGE_NUMBER
            && text.len() <= MAX_DECIMAL_LENGTH
            && let Ok(exact) = Decimal::from_str_exact(text)
        {
            return Some(exact.into());
        }
        Some(number.into())
    }
}

/// The decimal number that a float prints as.
pub fn to_decimal(number: f64) -> Option<Decimal> {
    number.to_string().parse().ok()
}

/// The crate's own conversion can miss the nearest float, which parsing never does.
fn nearest_float(number: Decimal) -> f64 {
    number.to_string().parse().unwrap_or(f64::NAN)
}

impl From<Decimal> for Value {
    fn from(number: Decimal) -> Self {
        let number = number.normalize();
        if number.mantissa().unsigned_abs() < MAX_FLOAT_DIGITS.into() {
            Self::Number(nearest_float(number))
        } else {
            Self::LongNumber(number)
        }
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        if number < MAX_FLOAT_DIGITS { Self::Number(number as f64) } else { Self::LongNumber(number.into()) }
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        let is_short = number.unsigned_abs() < MAX_FLOAT_DIGITS;
        if is_short { Self::Number(number as f64) } else { Self::LongNumber(number.into()) }
    }
}

impl From<bool> for Value {
    fn from(on: bool) -> Self {
        Self::Bool(on)
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(reading: Option<T>) -> Self {
        reading.map_or(Self::Unknown, Into::into)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => f.write_str("None"),
            Self::Bool(on) => f.write_str(if *on { "ON" } else { "OFF" }),
            // Adding zero turns -0 into 0.
            Self::Number(number) => write!(f, "{}", number + 0.0),
            Self::LongNumber(number) => write!(f, "{number}"),
            Self::Text(text) => f.write_str(text),
        }
    }
}

/// Parses a sign, digits and at most one decimal point. Unlike `str::parse`, this takes no `inf`, `nan` or exponent.
pub fn parse_decimal(text: &str) -> Option<f64> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let is_plain = digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    text.parse().ok().filter(|number: &f64| is_plain && number.is_finite())
}

/// Parses a number as a person or a program writes it, which may be with a decimal comma or an exponent.
pub fn parse_user_number(text: &str) -> Option<f64> {
    parse_user_value(text)?.as_number()
}

/// Like [`parse_user_number`], but keeps all digits of a long number.
pub fn parse_user_value(text: &str) -> Option<Value> {
    // `1,500` is one and a half to some and fifteen hundred to others.
    let is_ambiguous = text.split_once(',').is_some_and(|(whole, fraction)| {
        let whole = whole.trim_start_matches(['+', '-']);
        fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0')
    });
    if is_ambiguous {
        return None;
    }
    let text = text.replace(',', ".").to_lowercase();
    // Programs print small numbers with an exponent.
    let mantissa = text.split_once('e').map_or(&*text, |(mantissa, _)| mantissa);
    parse_decimal(mantissa)?;
    Value::parse_number(&text)
}

/// Parses any of YAML's words for true and false.
pub fn parse_flag(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Some(true),
        "false" | "no" | "n" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// Parses digits and nothing else. Unlike `str::parse`, this takes no `+`.
pub fn parse_unsigned(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// Whether the text could name a device or a point, and so is safe as a level of a topic.
pub fn is_valid_name(text: &str) -> bool {
    (1..=100).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// Parses pairs of hex digits.
pub fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let nibble = |byte: &u8| char::from(*byte).to_digit(16);
    let parse_pair = |pair: &[u8]| {
        let [high, low] = pair else { return None };
        u8::try_from(nibble(high)? * 16 + nibble(low)?).ok()
    };
    text.as_bytes().chunks(2).map(parse_pair).collect()
}

/// Formats the bytes of a binary frame in hex, as in `01 0A FF`.
pub fn format_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}

/// Formats bytes in hex without spaces, as in `010AFF`.
pub fn format_hex_digits(bytes: &[u8]) -> String {
    let mut hex = String::new();
    for byte in bytes {
        _ = write!(hex, "{byte:02X}");
    }
    hex
}

/// Rounds to the same digits as printing would, and turns -0 into 0.
pub fn round_to(number: f64, decimals: usize) -> f64 {
    format!("{number:.decimals$}").parse().unwrap_or(number) + 0.0
}

/// Formats bytes as one line of text, with control characters and invalid UTF-8 written like `<CR>` and `<FF>`.
pub fn printable(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\x02' => shown.push_str("<STX>"),
                '\x03' => shown.push_str("<ETX>"),
                '\x05' => shown.push_str("<ENQ>"),
                '\n' => shown.push_str("<LF>"),
                '\r' => shown.push_str("<CR>"),
                '\x10' => shown.push_str("<DLE>"),
                '\x15' => shown.push_str("<NAK>"),
                '\x1b' => shown.push_str("<ESC>"),
                other if other.is_control() => _ = write!(shown, "<{:02X}>", u32::from(other)),
                other => shown.push(other),
            }
        }
        for byte in chunk.invalid() {
            _ = write!(shown, "<{byte:02X}>");
        }
    }
    shown
}

/// Puts untrusted text in backticks, cut short and without control characters, so that a message can repeat it.
pub fn quoted(text: &str) -> String {
    const MAX_CHARS: usize = 60;
    let start: String = text.chars().take(MAX_CHARS).collect();
    let ellipsis = if start.len() < text.len() { "…" } else { "" };
    format!("`{}{ellipsis}`", printable(start.as_bytes()))
}

/// A command's word without the spaces and the quotes that a sender may have put round it.
pub fn unquoted(text: &str) -> &str {
    text.trim().trim_matches(['"', '\'']).trim()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_decimals_are_numbers() {
        for (text, number) in [("022", 22.0), ("-1.5", -1.5), ("+3.", 3.0), (".5", 0.5)] {
            assert_eq!(parse_decimal(text), Some(number));
        }
        for text in ["", "-", ".", "nan", "inf", "1e3", "1.2.3", "1 2", "--1", "0x10", &"9".repeat(400)] {
            assert_eq!(parse_decimal(text), None, "{text}");
        }
    }

    #[test]
    fn a_large_number_behind_any_number_of_zeros_is_parsed() {
        let text = format!("{}1000000000000", "0".repeat(500_000));
        assert_eq!(Value::parse_number(&text), Some(1e12.into()));
    }

    #[test]
    fn numbers_print_without_exponent_or_negative_zero() {
        assert_eq!(Value::Number(-0.0).to_string(), "0");
        assert_eq!(Value::Number(0.000_000_1).to_string(), "0.0000001");
        assert_eq!(Value::Number(4_294_967_295.0).to_string(), "4294967295");
    }

    #[test]
    fn wire_bytes_print_on_one_line() {
        assert_eq!(printable(b"\x1b?=\r\n\xff\x00"), "<ESC>?=<CR><LF><FF><00>");
    }
}
