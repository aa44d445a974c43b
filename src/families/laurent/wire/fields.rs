//! Parses the comma-separated fields of a reply or report.

use crate::model::{parse_decimal, parse_unsigned};

pub const WRONG_COUNT: &str = "it has the wrong number of fields";
pub const UNREADABLE: &str = "its value is unreadable";

/// The result of handling a frame. An error says why the frame is garbled, and is logged after the frame itself.
pub type ParseResult = Result<(), &'static str>;

pub fn parse_in_range(field: &str, min: f64, max: f64) -> Option<f64> {
    parse_decimal(field.trim()).filter(|number| (min..=max).contains(number))
}

/// Parses a temperature. One outside a DS18B20's range is an error code, not a reading.
pub fn parse_celsius(field: &str) -> Option<f64> {
    parse_in_range(field, -55.0, 125.0)
}

pub fn parse_bit(field: &str) -> Option<bool> {
    match field.trim() {
        "0" => Some(false),
        "1" => Some(true),
        _ => None,
    }
}

/// Splits `text` into exactly `N` fields.
pub fn fields<const N: usize>(text: &str) -> Result<[&str; N], &'static str> {
    let mut parts = text.split(',');
    let mut fields = [""; N];
    for field in &mut fields {
        *field = parts.next().ok_or(WRONG_COUNT)?;
    }
    if parts.next().is_some() { Err(WRONG_COUNT) } else { Ok(fields) }
}

/// Parses the number of an I/O line, a channel, a sensor or a rule, from 1 to `max`.
pub fn parse_line_number(field: &str, max: usize) -> Result<usize, &'static str> {
    let number = parse_unsigned(field.trim()).map(|number| number as usize);
    number.filter(|number| (1..=max).contains(number)).ok_or("it names a line that the module does not have")
}
