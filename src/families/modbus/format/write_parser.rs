//! Checks the key `write` of a Modbus point, and turns it into a [`WriteTarget`].

use super::addresses_and_codes::{parse_addresses, parse_fitting_states};
use super::register::{Content, StateCodes, WriteTarget};
use super::source::{PointSource, PointType, WriteSource};
use crate::driver::description::default_binary_codes;
use crate::driver::numbers::{ByteOrder, Encoding, Layout, parse_integer};
use crate::families::modbus::wire::pdu::Table;
use crate::model::{ConfigError, Value, quoted, suggest};

/// A coil is encoded as a register that holds 0 or 1.
const COIL_LAYOUT: Layout = Layout { encoding: Encoding::Unsigned, bytes: 2, order: ByteOrder::Abcd };

/// `content` and `read_codes` say how the point is read. An error is placed within `write`.
pub fn parse_write_target(
    source: &PointSource,
    content: &Content,
    read_codes: &[StateCodes],
) -> Result<Option<WriteTarget>, ConfigError> {
    let Some(write) = &source.keys.write else { return Ok(None) };
    let is_settable = matches!(source.keys.kind, PointType::Switch | PointType::Number | PointType::Select);
    let (Content::Number { layout: read_layout, .. }, true) = (content, is_settable) else {
        return Err("it is for a switch, a number or a select".to_owned().into());
    };
    if source.keys.write_only {
        return Err("a `write_only` point is not read; give this address as the point's own".to_owned().into());
    }
    let (table, address) = match (&write.coil, &write.holding) {
        (Some(address), None) => (Table::Coil, address),
        (None, Some(address)) => (Table::Holding, address),
        _ => return Err("give it either a `coil` or a `holding`, with its address".to_owned().into()),
    };
    let layout = parse_layout(write, table, *read_layout)?;
    let codes = parse_codes(source, write, layout, read_codes)?;
    if table == Table::Coil {
        check_coil_codes(&codes)?;
    }
    Ok(Some(WriteTarget { addresses: parse_addresses(table, address, layout.bytes / 2)?, layout, codes }))
}

fn parse_layout(write: &WriteSource, table: Table, read_layout: Layout) -> Result<Layout, ConfigError> {
    match (table, write.data) {
        (Table::Coil, None) => Ok(COIL_LAYOUT),
        (Table::Coil, Some(_)) => Err(ConfigError::at("data", "a coil is one bit; remove it")),
        (_, None) => Ok(read_layout),
        (_, Some(data)) => {
            let (encoding, bytes) =
                data.number_encoding().ok_or(ConfigError::at("data", "it must be a number type"))?;
            Ok(Layout { encoding, bytes, ..read_layout })
        }
    }
}

/// The code of each state that can be set. A number has none.
fn parse_codes(
    source: &PointSource,
    write: &WriteSource,
    layout: Layout,
    read_codes: &[StateCodes],
) -> Result<Vec<StateCodes>, ConfigError> {
    let is_binary = source.keys.is_binary();
    let named_codes = match (&write.values, &source.common.values) {
        (Some(_), _) if read_codes.is_empty() => return Err(ConfigError::at("values", "a number has no states")),
        (Some(own), _) => own.named_codes()?,
        (None, _) if read_codes.is_empty() => return Ok(Vec::new()),
        // The codes in a register say nothing about a coil.
        (None, Some(shown)) if !is_binary || write.coil.is_none() => shown.named_codes()?,
        (None, _) => default_binary_codes(),
    };
    let codes = parse_fitting_states(named_codes, layout, is_binary)?;
    let is_listed = |list: &[StateCodes], state: &Value| list.iter().any(|(listed, _)| listed == state);
    if let Some((state, _)) = codes.iter().find(|(state, _)| !is_listed(read_codes, state)) {
        let state = state.to_string();
        let advice = suggest(&state, read_codes.iter().map(|(state, _)| state.to_string()));
        return Err(ConfigError::at("values", format!("the point has no state {}; {advice}", quoted(&state))));
    }
    if is_binary && !(is_listed(&codes, &true.into()) && is_listed(&codes, &false.into())) {
        return Err(ConfigError::at("values", "a switch needs a code for both ON and OFF"));
    }
    Ok(codes)
}

/// Any number but 0 would set the coil, so two states could be written as the same.
fn check_coil_codes(codes: &[StateCodes]) -> Result<(), ConfigError> {
    if codes.is_empty() {
        return Err(ConfigError::at("coil", "a number cannot be written to a coil; use `holding`"));
    }
    if codes.iter().any(|(_, codes)| !matches!(parse_integer(&codes[0]), Some(0 | 1))) {
        return Err(ConfigError::at("values", "a coil takes only the codes 0 and 1; give those here"));
    }
    Ok(())
}
