//! Parses what several keys of a description have: addresses, and the codes of states.

use super::register::StateCodes;
use crate::driver::description::{NamedCodes, Text, parse_states};
use crate::driver::numbers::{Layout, parse_integer};
use crate::families::modbus::wire::pdu::{AddressRange, Table};
use crate::model::{ConfigError, quoted};

/// A warning, if the address looks like a manual's register number such as 40001.
pub fn register_number_warning(table: Table, address: &Text) -> Option<String> {
    let first_number: u16 = match table {
        // Manuals number coils from 1, which cannot be told from an address.
        Table::Coil => return None,
        Table::Discrete => 10_001,
        Table::Input => 30_001,
        Table::Holding => 40_001,
    };
    let number: u16 = address.0.trim().parse().ok()?;
    let meant = number.checked_sub(first_number).filter(|meant| *meant < 9999)?;
    Some(format!(
        "is {number} a manual's way to write the address {meant}? Then write that. \
         If it really is {number} on the wire, write {number:#06X}"
    ))
}

/// The `count` addresses from `first` on.
pub fn parse_addresses(table: Table, first: &Text, count: usize) -> Result<AddressRange, ConfigError> {
    let first = parse_address(first, table.name())?;
    let Some(last) = first.checked_add(count as u16 - 1) else {
        return Err(ConfigError::at(table.name(), format!("its {count} registers go past the address 65535")));
    };
    Ok(AddressRange { table, first, last })
}

pub fn parse_address(text: &Text, key: &str) -> Result<u16, ConfigError> {
    let Some(number) = parse_integer(&text.0) else {
        return Err(ConfigError::at(key, format!("{} is not an address; write it like 12 or 0x0C", quoted(&text.0))));
    };
    u16::try_from(number).map_err(|_| {
        let message =
            format!("{number} is past the addresses 0 to 65535; where a manual writes 400001, the wire has 0");
        ConfigError::at(key, message)
    })
}

/// Parses the names of states, and checks that their codes fit the registers.
pub fn parse_fitting_states(
    states: Vec<NamedCodes>,
    layout: Layout,
    is_binary: bool,
) -> Result<Vec<StateCodes>, ConfigError> {
    let fits = |code: &str| layout.write_code(code).is_some();
    if let Some(code) = states.iter().flat_map(|(_, codes)| codes).find(|code| !fits(code)) {
        let code = quoted(code);
        let message = format!("{code} is no number that fits the point's `data`; write like {{Low: 1, High: 0x02}}");
        return Err(ConfigError::at("values", message));
    }
    parse_states(states, is_binary, str::to_owned)
}
