//! Parses the values that the instrument sends, and formats those that are written to it.

use crate::model::{Kind, Value, parse_decimal, round_to};

/// A minus takes one of the display's positions, and a decimal point takes none.
const DISPLAY_POSITIONS: usize = 6;
const MAX_DIGITS: usize = 10;

/// Parses a number that may be padded with spaces, also between its sign and its digits.
fn parse_padded(text: &str) -> Option<f64> {
    let text = text.trim_matches(' ');
    let (sign, digits) = match text.strip_prefix('-') {
        Some(digits) => (-1.0, digits),
        None => (1.0, text.strip_prefix('+').unwrap_or(text)),
    };
    let digits = digits.trim_start_matches(' ');
    if digits.len() > MAX_DIGITS || digits.starts_with(['+', '-']) {
        return None;
    }
    Some(sign * parse_decimal(digits)?)
}

/// Parses an ordinary value. Sibling models put a status character and a space before it, which are skipped.
pub fn parse(data: &str) -> Option<f64> {
    let is_status = |character| matches!(character, 'P'..='W' | 'p'..='w');
    let after_status = data.strip_prefix(is_status).filter(|rest| rest.starts_with(' '));
    parse_padded(after_status.unwrap_or(data))
}

/// Parses the data of `1X` into the limit relays, with limit 1 in bit 0, and the number on the display if it shows one.
pub fn parse_display(data: &str) -> Option<(u8, Option<f64>)> {
    match data.as_bytes() {
        [relays @ 0x30..=0x3f, b' ', ..] => Some((relays & 0x0f, parse_padded(data.get(2..)?))),
        _ => None,
    }
}

/// The value of a point of this kind. Anything that is not a valid value, such as an overflow text, is unknown.
pub fn decode(kind: &Kind, data: &str) -> Value {
    let number = parse(data);
    match kind {
        Kind::TextSensor => Value::Text(crate::driver::text::label(data)),
        Kind::Number(range) => number.filter(|number| range.contains(*number)).into(),
        Kind::Select(options) => {
            let index = number.filter(|index| index.fract() == 0.0 && *index >= 0.0);
            index.and_then(|index| options.get(index as usize).map(String::as_str)).into()
        }
        _ => number.into(),
    }
}

/// Formats a value as the data of a write, or returns why it cannot be written.
pub fn encode(kind: &Kind, value: &Value) -> Result<String, String> {
    match (kind, value) {
        (Kind::Select(options), Value::Text(option)) => {
            let index = options.iter().position(|known| known == option).ok_or("no such option")?;
            Ok(index.to_string())
        }
        (_, Value::Text(text)) if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'#') => {
            Ok(format!("{text:<2}"))
        }
        (_, Value::Text(_)) => Err("a label must be printable ASCII, without `#`".into()),
        _ if fits_display(&value.to_string()) => Ok(value.to_string()),
        _ => Err(format!("{value} does not fit the display's six positions, of which a minus takes one")),
    }
}

fn fits_display(number: &str) -> bool {
    number.replace('.', "").len() <= DISPLAY_POSITIONS
}

/// Rounds a number to as many decimals as the display has room for. Any other value is returned as it is.
pub fn round_to_display(value: &Value) -> Value {
    let Some(number) = value.as_number() else { return value.clone() };
    let mut roundings = (0..DISPLAY_POSITIONS).rev().map(|decimals| Value::Number(round_to(number, decimals)));
    roundings.find(|rounded| fits_display(&rounded.to_string())).unwrap_or(Value::Number(number))
}
