//! The fields of a reply or report.

use crate::model::{parse_decimal, parse_unsigned};

pub const WRONG_COUNT: &str = "it has the wrong number of fields";
pub const UNREADABLE: &str = "its value is unreadable";

pub type ParseResult = Result<(), &'static str>;

pub fn parse_in_range(field: &str, low: f64, high: f64) -> Option<f64> {
    parse_decimal(field.trim()).filter(|number| (low..=high).contains(number))
}

pub fn parse_celsius(field: &str) -> Option<f64> {
    parse_in_range(field, -55.0, 125.0)
}

pub fn parse_bit(field: &str) -> Option<bool> {
    ["0", "1"].iter().position(|bit| *bit == field.trim()).map(|position| position == 1)
}

/// Splits into exactly `N` fields.
pub fn fields<const N: usize>(text: &str) -> Result<[&str; N], &'static str> {
    let mut parts = text.split(',');
    let fields: [Option<&str>; N] = std::array::from_fn(|_| parts.next());
    let complete = parts.next().is_none() && fields.iter().all(Option::is_some);
    complete.then(|| fields.map(Option::unwrap_or_default)).ok_or(WRONG_COUNT)
}

pub fn parse_line_number(field: &str, last: usize) -> Result<usize, &'static str> {
    parse_unsigned(field.trim()).map(|n| n as usize).filter(|n| (1..=last).contains(n)).ok_or("it names no such line")
}
