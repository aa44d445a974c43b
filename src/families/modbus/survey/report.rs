//! Prints what a survey has found, with each way in which a register could be meant.

use std::fmt::{self, Formatter};

use super::{GivenUp, Survey, TABLES};
use crate::families::modbus::wire::pdu::Table;

const HEADINGS: [&str; 11] =
    ["address", "hex", "uint16", "int16", "uint32", "int32", "float32", "uint32*", "int32*", "float32*", "text"];
const LEGEND: &str = "A number of 32 bits begins at its row's address. * is with `swap: words`. \
                      Registers that hold 0 are not listed.";
/// A float outside this range, in either sign, is most likely some other number.
const PLAUSIBLE_FLOATS: std::ops::RangeInclusive<f32> = 1e-6..=1e12;
const MIN_TEXT_LENGTH: usize = 4;

type Row = [String; HEADINGS.len()];

/// Joins ascending addresses, such as `1, 4-7`.
fn format_ranges(addresses: &[u16]) -> String {
    let format_run = |run: &[u16]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    addresses.chunk_by(|address, next| address + 1 == *next).map(format_run).collect::<Vec<_>>().join(", ")
}

/// The cell for a signed number, which is empty where it would repeat the unsigned one.
fn if_negative(number: i32) -> String {
    if number < 0 { number.to_string() } else { String::new() }
}

/// The cells for two registers as an unsigned number, a signed one and a float.
fn long_cells(high: u16, low: u16) -> [String; 3] {
    let bits = u32::from(high) << 16 | u32::from(low);
    let float = Some(f32::from_bits(bits)).filter(|float| PLAUSIBLE_FLOATS.contains(&float.abs()));
    [bits.to_string(), if_negative(bits.cast_signed()), float.map(|float| float.to_string()).unwrap_or_default()]
}

/// The register's characters, if it holds only printable ones and padding.
fn text_of(word: u16) -> Option<String> {
    let characters: Vec<u8> = word.to_be_bytes().into_iter().filter(|byte| *byte != 0).collect();
    let is_text = !characters.is_empty() && characters.iter().all(|byte| matches!(byte, b' '..=b'~'));
    is_text.then(|| characters.into_iter().map(char::from).collect())
}

/// A register of 0 gets a row only as the first half of a longer number.
fn row(address: u16, word: u16, next: Option<u16>) -> Option<Row> {
    let mut row = Row::default();
    row[0] = address.to_string();
    if word != 0 {
        row[1..4].clone_from_slice(&[format!("{word:04X}"), word.to_string(), if_negative(word.cast_signed().into())]);
        row[10] = text_of(word).unwrap_or_default();
    }
    if let Some(next) = next {
        row[4..7].clone_from_slice(&long_cells(word, next));
        row[7..10].clone_from_slice(&long_cells(next, word));
    }
    (word != 0 || next.is_some_and(|next| next != 0)).then_some(row)
}

fn write_rows(f: &mut Formatter, rows: &[Row]) -> fmt::Result {
    let headings = HEADINGS.map(str::to_owned);
    let all_rows = || std::iter::once(&headings).chain(rows);
    let width_of = |column: usize| all_rows().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..HEADINGS.len()).map(width_of).collect();
    for row in all_rows() {
        let line: String = row.iter().zip(&widths).map(|(cell, width)| format!("  {cell:>width$}")).collect();
        writeln!(f, "{}", line.trim_end())?;
    }
    Ok(())
}

/// Lists each run of registers that spells a text, in both byte orders.
fn write_texts(f: &mut Formatter, registers: &[(u16, u16)]) -> fmt::Result {
    let is_text = |word: u16| text_of(word).is_some();
    let continues = |one: &(u16, u16), next: &(u16, u16)| one.0 + 1 == next.0 && is_text(one.1) && is_text(next.1);
    for run in registers.chunk_by(continues) {
        let text: String = run.iter().filter_map(|(_, word)| text_of(*word)).collect();
        let swapped: String = run.iter().filter_map(|(_, word)| text_of(word.swap_bytes())).collect();
        // Small numbers in a row look like one character each.
        if text.len() >= MIN_TEXT_LENGTH && text.len() > run.len() {
            let (first, count) = (run[0].0, run.len());
            writeln!(f, "  text in {count} registers from {first}: {text:?}, or {swapped:?} with `swap: bytes`")?;
        }
    }
    Ok(())
}

impl Survey {
    fn write_table(&self, f: &mut Formatter, table: Table) -> fmt::Result {
        let found = self.values.range((table, 0)..=(table, u16::MAX));
        let values: Vec<_> = found.map(|((_, address), word)| (*address, *word)).collect();
        let addresses: Vec<_> = values.iter().map(|(address, _)| *address).collect();
        let ranges = if addresses.is_empty() { "none".to_owned() } else { format_ranges(&addresses) };
        let remark = match self.given_up.get(&table) {
            None if self.sweeps.iter().any(|sweep| sweep.table == table) => {
                "; the scan was interrupted before it had read all of this table".into()
            }
            None => String::new(),
            Some(GivenUp::NoSuchFunction) => "; the unit does not have this table".into(),
            Some(GivenUp::SilentFrom(address)) => format!("; the unit did not answer from {address} on"),
            Some(GivenUp::BusyFrom(address)) => format!("; the unit was busy from {address} on, so try again"),
        };
        writeln!(f, "{}: {ranges}{remark}", table.name())?;
        if table.has_bits() {
            let set: Vec<_> = values.iter().filter(|(_, bit)| *bit != 0).map(|(address, _)| *address).collect();
            return if set.is_empty() { Ok(()) } else { writeln!(f, "  on: {}", format_ranges(&set)) };
        }
        let next_word = |address: u16| self.values.get(&(table, address.checked_add(1)?)).copied();
        let rows: Vec<_> =
            values.iter().filter_map(|(address, word)| row(*address, *word, next_word(*address))).collect();
        if !rows.is_empty() {
            write_rows(f, &rows)?;
        }
        write_texts(f, &values)
    }
}

impl fmt::Display for Survey {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        for table in TABLES {
            self.write_table(f, table)?;
            writeln!(f)?;
        }
        write!(f, "{LEGEND}")
    }
}
