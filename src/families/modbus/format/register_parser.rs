//! Checks the keys of one Modbus point, and turns them into a [`Register`].

use super::addresses_and_codes::{parse_address, parse_addresses, parse_fitting_states, register_number_warning};
use super::register::{Content, Enable, Register, StateCodes, Timer};
use super::source::{DataType, Keys, PointKeys, PointSource, PointType, Swap, TimerSource};
use super::write_parser::parse_write_target;
use crate::driver::description::{Text, default_binary_codes};
use crate::driver::numbers::{Encoding, Layout, parse_integer};
use crate::families::modbus::wire::pdu::{AddressRange, Table};
use crate::model::{BuiltInTimer, ConfigError, Kind, Range, TimerReplacement, Value, quoted};

/// One write cannot carry more registers than this.
const MAX_STRING_REGISTERS: u8 = 123;
/// The limit of a number that has an `exponent`.
const MAX_SCALED_NUMBER: f64 = 1e12;

/// `top_level` has the description's defaults for `unknown` and `write_function`.
pub fn parse_register(source: &PointSource, top_level: &Keys) -> Result<Register, ConfigError> {
    let PointSource { keys, common, .. } = source;
    let addresses: Vec<_> = keys.addresses().collect();
    let [(table, address)] = addresses[..] else {
        let message = "give it one of `coil`, `discrete`, `holding` and `input`, with its address";
        return Err(ConfigError::at("type", message));
    };
    let (content, count) = parse_content(source, table)?;
    check_keys(source, table, &content)?;
    common.check_step(keys.kind == PointType::Number)?;
    let settle = common.settle_time()?;

    let addresses = parse_addresses(table, address, count)?;
    let exponent = keys.exponent.as_ref().map(|text| parse_address(text, "exponent")).transpose()?;
    let codes = match content {
        Content::Number { layout, .. } => parse_codes(source, layout)?,
        Content::Text(_) => Vec::new(),
    };
    let unknown_codes = parse_unknown_codes(source, top_level, table)?;
    let write_target = parse_write_target(source, &content, &codes).map_err(|error| error.within("write"))?;
    let written = write_target.as_ref().map_or(addresses, |target| target.addresses);
    let shares_register = matches!(content, Content::Number { mask: Some(_), .. });
    if shares_register && write_target.is_some() && written == addresses {
        let message = "it would overwrite the other bits of the point's own register; remove it";
        return Err(ConfigError::at("write", message));
    }
    check_write_function(keys, written.table)?;
    let write_function = keys.write_function.or(top_level.write_function);
    if write_function == Some(6) && written.quantity() > 1 && keys.is_written() {
        let message = "function 6 writes one register, and this value has several; give it `write_function: 16`";
        return Err(ConfigError::at("data", message));
    }

    let mut point = source.new_point(point_kind(source, &content, count, &codes));
    point.assumed = keys.write_only && point.kind.has_state();
    point.timer = keys.timer.as_ref().map(|timer| BuiltInTimer {
        max_duration: timer.longest.0,
        is_only_for_on: true,
        replacement: if timer.replaceable { TimerReplacement::Always } else { TimerReplacement::Never },
    });
    Ok(Register {
        point,
        addresses,
        exponent: exponent.map(|address| AddressRange { table, first: address, last: address }),
        enable: parse_enable(keys, table)?.map(Box::new),
        signature: None,
        content,
        codes,
        unknown_codes,
        poll_rate: common.poll,
        write_target: write_target.map(Box::new),
        is_written_as_multiple: matches!(write_function, Some(15 | 16)),
        settle,
        timer: keys.timer.as_ref().map(parse_timer).transpose()?,
    })
}

impl PointKeys {
    /// Each table for which the point gives an address. A valid point gives exactly one.
    fn addresses(&self) -> impl Iterator<Item = (Table, &Text)> {
        let by_table = Table::ALL.into_iter().zip([&self.coil, &self.discrete, &self.holding, &self.input]);
        by_table.filter_map(|(table, address)| Some((table, address.as_ref()?)))
    }

    /// The key and the text of a warning, if an address looks like a manual's register number such as 40001.
    pub fn register_number_warning(&self) -> Option<(&'static str, String)> {
        let own = self.addresses().map(|(table, address)| (table.name(), table, address));
        let written = self.write.iter().filter_map(|write| Some(("write", Table::Holding, write.holding.as_ref()?)));
        own.chain(written).find_map(|(key, table, address)| Some((key, register_number_warning(table, address)?)))
    }

    pub(super) fn is_binary(&self) -> bool {
        matches!(self.kind, PointType::BinarySensor | PointType::Switch)
    }

    fn is_written(&self) -> bool {
        match self.kind {
            PointType::Switch | PointType::Number | PointType::Select | PointType::Button => true,
            // Most texts are names and serial numbers, so the file's `write_function` does not make one writable.
            PointType::Text => self.write_only || self.write_function.is_some(),
            PointType::Sensor | PointType::BinarySensor => self.write_only,
        }
    }
}

/// What the point's registers hold, and how many addresses it has.
fn parse_content(source: &PointSource, table: Table) -> Result<(Content, usize), ConfigError> {
    let keys = &source.keys;
    let order = keys.swap.unwrap_or(Swap::None).byte_order();
    let is_text = keys.kind == PointType::Text;
    let default_type = if is_text && keys.count.is_some() { DataType::String } else { DataType::Uint16 };
    let Some((encoding, bytes)) = keys.data.unwrap_or(default_type).number_encoding() else {
        return match keys.count {
            Some(count @ 1..=MAX_STRING_REGISTERS) if is_text => Ok((Content::Text(order), count.into())),
            _ => Err(ConfigError::at(
                "data",
                format!("a string needs `type: text`, and a `count` of 1 to {MAX_STRING_REGISTERS} registers"),
            )),
        };
    };
    let layout = Layout { encoding, bytes, order };
    let content = Content::Number { layout, mask: parse_mask(source, layout)? };
    Ok((content, if table.has_bits() { 1 } else { bytes / 2 }))
}

/// The mask that the point's `bit` or `mask` gives, if it has either.
fn parse_mask(source: &PointSource, layout: Layout) -> Result<Option<u64>, ConfigError> {
    let (key, mask) = match (source.keys.bit, &source.common.mask) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err(ConfigError::at("mask", "give either a `bit` or a `mask`")),
        (Some(bit), None) => ("bit", 1i128.checked_shl(bit.into())),
        (None, Some(mask)) => ("mask", parse_integer(&mask.0)),
    };
    let bit_count = 8 * layout.bytes;
    match mask {
        Some(mask) if (1..1 << bit_count).contains(&mask) && layout.encoding != Encoding::Float => {
            Ok(Some(mask as u64))
        }
        _ => Err(ConfigError::at(key, format!("it must be within the bits 0 to {} of a whole number", bit_count - 1))),
    }
}

/// Checks that the point's keys suit its type, its table and each other.
fn check_keys(source: &PointSource, table: Table, content: &Content) -> Result<(), ConfigError> {
    let PointSource { keys, common, .. } = source;
    let error = |key: &str, message: &str| Err(ConfigError::at(key, message));
    let is_string = matches!(content, Content::Text(_));
    let has_values = common.values.is_some();
    // Writing such a value needs a read of its registers first.
    let is_partial = keys.bit.is_some() || common.mask.is_some() || keys.exponent.is_some();

    if keys.is_written() && keys.write.is_none() && !table.is_writable() {
        return error(
            table.name(),
            "this table cannot be written; use `coil` or `holding`, add a `write`, or make the point a `sensor` or a `binary_sensor`",
        );
    }
    if table.has_bits() && (keys.data.is_some() || keys.swap.is_some() || is_partial) {
        return error(table.name(), "it is one bit, so it takes no `data`, `swap`, `bit`, `mask` or `exponent`");
    }
    if keys.kind == PointType::Text && !is_string {
        return error("type", "a text needs `data: string` and its `count`");
    }
    if keys.count.is_some() && !is_string {
        return error("count", "it is for `data: string`; a number's registers follow from its `data`");
    }
    if has_values && matches!(keys.kind, PointType::Number | PointType::Button | PointType::Text) {
        return error("values", "it is only for a point with named states; use `type: select` or `sensor`");
    }
    if keys.kind == PointType::Select && !has_values {
        return error("type", "a select needs its `values`, like {Low: 1, High: 2}");
    }
    let is_plain_number = matches!(keys.kind, PointType::Sensor | PointType::Number) && !has_values;
    if keys.exponent.is_some() && !is_plain_number {
        return error("exponent", "it is for a number");
    }
    if keys.write_only && (is_partial || matches!(keys.kind, PointType::Sensor | PointType::BinarySensor)) {
        return error(
            "write_only",
            "it is only for a point that can be written, and that has no `bit`, `mask` or `exponent`",
        );
    }
    if keys.press.is_some() && keys.kind != PointType::Button {
        return error("press", "it is for a button");
    }
    if keys.timer.is_some() && keys.kind != PointType::Switch {
        return error("timer", "it is for a switch");
    }
    Ok(())
}

/// `table` is the one in which the point is written.
fn check_write_function(keys: &PointKeys, table: Table) -> Result<(), ConfigError> {
    let write_functions = if table == Table::Coil { [5, 15] } else { [6, 16] };
    if keys.write_function.is_some_and(|function| !write_functions.contains(&function) || !keys.is_written()) {
        let message = "it is 5 or 15 for a coil that is written, and 6 or 16 for a holding register";
        return Err(ConfigError::at("write_function", message));
    }
    Ok(())
}

/// The point's states and their codes, each of which must fit the registers.
fn parse_codes(source: &PointSource, layout: Layout) -> Result<Vec<StateCodes>, ConfigError> {
    let keys = &source.keys;
    if keys.kind == PointType::Button {
        let code = keys.press.as_ref().map_or("1", Text::as_str);
        if layout.write_code(code).is_none() {
            return Err(ConfigError::at("press", format!("{} does not fit the point's `data`", quoted(code))));
        }
        return Ok(vec![(Value::Unknown, vec![code.into()])]);
    }
    let states = match &source.common.values {
        Some(values) => values.named_codes()?,
        None if keys.is_binary() => default_binary_codes(),
        None => Vec::new(),
    };
    parse_fitting_states(states, layout, keys.is_binary())
}

/// The codes of `unknown` that apply to the point. The description's own do not apply to coils and discrete inputs.
fn parse_unknown_codes(source: &PointSource, top_level: &Keys, table: Table) -> Result<Vec<String>, ConfigError> {
    let own = &source.common.unknown;
    let is_number = |code: &str| parse_integer(code).is_some() || code.parse::<f64>().is_ok();
    if let Some(code) = own.iter().chain(top_level.unknown.iter()).find(|code| !is_number(code)) {
        return Err(ConfigError::at(
            "unknown",
            format!("{} is not a number; write it like [0x8000, -1]", quoted(code)),
        ));
    }
    let mut codes: Vec<_> = own.iter().map(str::to_owned).collect();
    if !table.has_bits() {
        codes.extend(top_level.unknown.iter().map(str::to_owned));
    }
    Ok(codes)
}

fn point_kind(source: &PointSource, content: &Content, register_count: usize, codes: &[StateCodes]) -> Kind {
    let keys = &source.keys;
    let states = || codes.iter().map(|(state, _)| state.to_string()).collect();
    match (keys.kind, content) {
        (_, Content::Text(_)) if keys.is_written() => Kind::Text(2 * register_count),
        (PointType::Text, _) | (_, Content::Text(_)) => Kind::TextSensor,
        (PointType::Sensor, _) if codes.is_empty() => Kind::Sensor,
        (PointType::Sensor, _) => Kind::EnumSensor(states()),
        (PointType::BinarySensor, _) => Kind::BinarySensor,
        (PointType::Switch, _) => Kind::Switch,
        (PointType::Select, _) => Kind::Select(states()),
        (PointType::Button, _) => Kind::Button,
        (PointType::Number, Content::Number { layout, mask }) => {
            let range = match mask {
                _ if keys.exponent.is_some() => Range::decimal(-MAX_SCALED_NUMBER, MAX_SCALED_NUMBER),
                Some(mask) => Range::whole(0, (mask >> mask.trailing_zeros()) as f64),
                None if keys.coil.is_some() => Range::whole(0, 1),
                None => layout.range(),
            };
            Kind::Number(source.with_step(range).unwrap_or(range))
        }
    }
}

fn parse_enable(keys: &PointKeys, table: Table) -> Result<Option<Enable>, ConfigError> {
    let Some(source) = &keys.enable else { return Ok(None) };
    if keys.kind != PointType::Number || table != Table::Holding || keys.write_only || !source.otherwise.is_finite() {
        return Err(ConfigError::at("enable", "it is for a number that is read from holding registers"));
    }
    let address = parse_addresses(table, &source.holding, 1).map_err(|error| error.within("enable"))?;
    Ok(Some(Enable { address, otherwise: source.otherwise.into(), is_kept: source.keep }))
}

fn parse_timer(source: &TimerSource) -> Result<Timer, ConfigError> {
    let (function, address) = match (&source.coil, &source.holding) {
        (Some(address), None) => (5, address),
        (None, Some(address)) => (6, address),
        _ => return Err(ConfigError::at("timer", "give it either a `coil` or a `holding`")),
    };
    let unit = source.unit.0;
    let divides_a_second = 1000u128.is_multiple_of(unit.as_millis());
    if !divides_a_second || source.longest.0 > unit * u16::MAX.into() {
        let message = "its `unit` must divide a second, and `longest` must be at most 65535 of those units";
        return Err(ConfigError::at("timer", message));
    }
    Ok(Timer { function, address: parse_address(address, "timer")?, unit })
}
