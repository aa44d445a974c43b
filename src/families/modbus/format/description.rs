//! A Modbus description that has been checked, and is ready to be used.

use std::sync::Arc;
use std::time::Duration;

use super::register::{Content, Register, Timer};
use super::source::{Data, PointSource, PointType, Source, Swap, TimerSource};
use crate::driver::Traits;
use crate::driver::numbers::{ByteOrder, Encoding, Layout, parse_integer};
use crate::families::described::{
    Line, Text, check_count, check_name, check_timeout, label, named_state, usual_traits,
};
use crate::families::modbus::wire::pdu::{Span, Table};
use crate::model::{
    self, ConfigError, Kind, OptionsByPoint, OwnTimer, Point, PointOptions, Range, Replacement, Row, Slots, Value,
    quoted,
};

const MOST_POINTS: usize = 2000;
const MOST_REGISTERS: u16 = 125;
const MOST_BITS: u16 = 2000;
/// One write takes no more.
const LONGEST_STRING: u8 = 123;

/// A point as its file has it, and its default options.
pub type SourcePoint = (String, PointSource, PointOptions);

#[derive(Debug, Default)]
pub struct Description {
    pub model: Option<String>,
    manufacturer: Option<String>,
    pub tried: Option<String>,
    pub line: Line,
    poll: Option<model::Span>,
    timeout: Option<model::Span>,
    pub address: Option<u8>,
    max_registers: u16,
    max_bits: u16,
    pub max_gap: u16,
    pub registers: Vec<Register>,
    options: Vec<Arc<PointOptions>>,
    /// Many devices may share it.
    catalog: Arc<[Row]>,
}

impl PartialEq for Description {
    fn eq(&self, other: &Self) -> bool {
        let limits = |it: &Self| (it.address, it.max_registers, it.max_bits, it.max_gap);
        self.model == other.model && limits(self) == limits(other) && self.registers == other.registers
    }
}

fn address(text: &Text, key: &'static str) -> Result<u16, ConfigError> {
    let number = parse_integer(&text.0)
        .ok_or_else(|| ConfigError::at(key, format!("{} is no address; write it like 12 or 0x0C", quoted(&text.0))))?;
    number.try_into().map_err(|_| {
        ConfigError::at(
            key,
            format!("{number} is past the addresses 0 to 65535; where a manual writes 400001, the wire has 0"),
        )
    })
}

impl PointSource {
    fn places(&self) -> impl Iterator<Item = (Table, &Text)> {
        let given = Table::ALL.into_iter().zip([&self.coil, &self.discrete, &self.holding, &self.input]);
        given.filter_map(|(table, text)| Some((table, text.as_ref()?)))
    }

    /// The key and a question, if its address looks like a manual's number for another.
    pub fn doubt(&self) -> Option<(&'static str, String)> {
        let (table, text) = self.places().next()?;
        let first: u16 = [1, 10_001, 40_001, 30_001][table as usize - 1];
        let number: u16 =
            text.0.trim().parse().ok().filter(|number| first > 1 && (first..first + 9999).contains(number))?;
        let advice = format!("If it really is {number} on the wire, write {number:#06X}");
        Some((
            table.name(),
            format!("is {number} a manual's way to write the address {}? Then write that. {advice}", number - first),
        ))
    }

    fn is_binary(&self) -> bool {
        matches!(self.kind, PointType::BinarySensor | PointType::Switch)
    }

    fn is_written(&self) -> bool {
        matches!(self.kind, PointType::Switch | PointType::Number | PointType::Select | PointType::Button)
            || self.write_only
    }

    /// With the number of its registers.
    fn content(&self, table: Table) -> Result<(Content, usize), ConfigError> {
        let order = match self.swap {
            None | Some(Swap::None) => ByteOrder::Abcd,
            Some(Swap::Words) => ByteOrder::Cdab,
            Some(Swap::Bytes) => ByteOrder::Badc,
            Some(Swap::Both) => ByteOrder::Dcba,
        };
        let usual = if self.kind == PointType::Text && self.count.is_some() { Data::String } else { Data::Uint16 };
        let (encoding, bytes) = match self.data.unwrap_or(usual) {
            Data::String => {
                let count =
                    self.count.filter(|count| (1..=LONGEST_STRING).contains(count) && self.kind == PointType::Text);
                let why = format!("a string needs `type: text`, and a `count` of 1 to {LONGEST_STRING} registers");
                return count.map(|count| (Content::Text(order), count.into())).ok_or(ConfigError::at("data", why));
            }
            Data::Uint16 => (Encoding::Unsigned, 2),
            Data::Int16 => (Encoding::Signed, 2),
            Data::Uint32 => (Encoding::Unsigned, 4),
            Data::Int32 => (Encoding::Signed, 4),
            Data::Uint64 => (Encoding::Unsigned, 8),
            Data::Int64 => (Encoding::Signed, 8),
            Data::Float32 => (Encoding::Float, 4),
            Data::Float64 => (Encoding::Float, 8),
            Data::Bcd16 => (Encoding::Bcd, 2),
            Data::Bcd32 => (Encoding::Bcd, 4),
        };
        let (key, mask) = match (self.bit, &self.mask) {
            (Some(_), Some(_)) => return Err(ConfigError::at("mask", "give either a `bit` or a `mask`")),
            (Some(bit), None) => ("bit", Some(1 << bit.min(100))),
            (None, mask) => ("mask", mask.as_ref().map(|mask| parse_integer(&mask.0).unwrap_or(0))),
        };
        if mask.is_some_and(|mask: i128| !(1..1 << (8 * bytes)).contains(&mask) || encoding == Encoding::Float) {
            return Err(ConfigError::at(
                key,
                format!("it must be within the bits 0 to {} of a whole number", 8 * bytes - 1),
            ));
        }
        let content = Content::Number { layout: Layout { encoding, bytes, order }, mask: mask.map(|mask| mask as u64) };
        Ok((content, if table.has_bits() { 1 } else { bytes / 2 }))
    }

    fn check_keys(&self, table: Table, content: &Content) -> Result<(), ConfigError> {
        let has_shape = self.data.is_some()
            || self.swap.is_some()
            || self.bit.is_some()
            || self.mask.is_some()
            || self.exponent.is_some();
        let is_string = matches!(content, Content::Text(_));
        let is_plain_number = matches!(self.kind, PointType::Sensor | PointType::Number) && self.values.is_none();
        let is_part = self.bit.is_some() || self.mask.is_some() || self.exponent.is_some();
        let functions = if table == Table::Coil { [5, 15] } else { [6, 16] };
        let faults = [
            (
                table.name(),
                self.is_written() && !table.is_writable(),
                "this table cannot be written; use `coil` or `holding`, or make the point a `sensor` or a `binary_sensor`",
            ),
            (
                table.name(),
                table.has_bits() && has_shape,
                "it is one bit, so it takes no `data`, `swap`, `bit`, `mask` or `exponent`",
            ),
            ("type", self.kind == PointType::Text && !is_string, "a text needs `data: string` and its `count`"),
            (
                "count",
                self.count.is_some() && !is_string,
                "it is for `data: string`; a number's registers follow from its `data`",
            ),
            (
                "values",
                self.values.is_some() && matches!(self.kind, PointType::Number | PointType::Button | PointType::Text),
                "it is for states with names; use `type: select` or `sensor`",
            ),
            (
                "type",
                self.kind == PointType::Select && self.values.is_none(),
                "a select needs its `values`, like {Low: 1, High: 2}",
            ),
            ("exponent", self.exponent.is_some() && !is_plain_number, "it is for a number"),
            (
                "write_only",
                self.write_only && (is_part || matches!(self.kind, PointType::Sensor | PointType::BinarySensor)),
                "it is for a whole value that can be written",
            ),
            (
                "write_function",
                self.write_function.is_some_and(|it| !functions.contains(&it) || !self.is_written()),
                "it is 5 or 15 for a coil that is written, and 6 or 16 for a holding register",
            ),
            ("press", self.press.is_some() && self.kind != PointType::Button, "it is for a button"),
            ("timer", self.timer.is_some() && self.kind != PointType::Switch, "it is for a switch"),
            (
                "step",
                self.step.is_some_and(|step| self.kind != PointType::Number || !(1e-9..=1e9).contains(&step)),
                "it is for a number, and must be above 0",
            ),
            ("settle", self.settle.is_some_and(|time| time.0 > Duration::from_secs(60)), "it must be at most 60s"),
        ];
        faults
            .into_iter()
            .find(|(_, is_wrong, _)| *is_wrong)
            .map_or(Ok(()), |(key, _, why)| Err(ConfigError::at(key, why)))
    }

    fn codes(&self, layout: Layout) -> Result<Vec<(Value, Vec<String>)>, ConfigError> {
        let named = match &self.values {
            _ if self.kind == PointType::Button => {
                let code = self.press.as_ref().map_or("1", |press| &press.0);
                layout
                    .write_code(code)
                    .ok_or(ConfigError::at("press", format!("{} does not fit the point's `data`", quoted(code))))?;
                return Ok(vec![(Value::Unknown, vec![code.into()])]);
            }
            Some(values) => values.named()?,
            None if self.is_binary() => vec![("ON", vec!["1"]), ("OFF", vec!["0"])],
            None => Vec::new(),
        };
        if let Some(code) = named.iter().flat_map(|(_, codes)| codes).find(|code| layout.write_code(code).is_none()) {
            return Err(ConfigError::at(
                "values",
                format!(
                    "{} is no number that fits the point's `data`; write like {{Low: 1, High: 0x02}}",
                    quoted(code)
                ),
            ));
        }
        let coded = |(name, codes): (&str, Vec<&str>)| {
            Ok((named_state(name, self.is_binary())?, codes.into_iter().map(String::from).collect()))
        };
        named.into_iter().map(coded).collect::<Result<_, String>>().map_err(|why| ConfigError::at("values", why))
    }

    fn kind(&self, content: &Content, registers: usize, codes: &[(Value, Vec<String>)]) -> Kind {
        let states = || codes.iter().map(|(state, _)| state.to_string()).collect();
        match (self.kind, content) {
            (_, Content::Text(_)) if self.is_written() || self.write_function.is_some() => Kind::Text(2 * registers),
            (PointType::Text, _) | (_, Content::Text(_)) => Kind::TextSensor,
            (PointType::Sensor, _) if codes.is_empty() => Kind::Sensor,
            (PointType::Sensor, _) => Kind::EnumSensor(states()),
            (PointType::BinarySensor, _) => Kind::BinarySensor,
            (PointType::Switch, _) => Kind::Switch,
            (PointType::Select, _) => Kind::Select(states()),
            (PointType::Button, _) => Kind::Button,
            (PointType::Number, Content::Number { layout, mask }) => {
                let range = match mask {
                    _ if self.exponent.is_some() => Range::decimal(-1e12, 1e12),
                    Some(mask) => Range::whole(0, (mask >> mask.trailing_zeros()) as f64),
                    None if self.coil.is_some() => Range::whole(0, 1),
                    None => layout.range(),
                };
                Kind::Number(Range { step: self.step.or(range.step), ..range })
            }
        }
    }
}

fn timer(source: &TimerSource) -> Result<Timer, ConfigError> {
    let (function, text) = match (&source.coil, &source.holding) {
        (Some(text), None) => (5, text),
        (None, Some(text)) => (6, text),
        _ => return Err(ConfigError::at("timer", "give it either a `coil` or a `holding`")),
    };
    let unit = source.unit.0;
    if unit.is_zero() || !1000u128.is_multiple_of(unit.as_millis()) || source.longest.0 > unit * u16::MAX.into() {
        return Err(ConfigError::at(
            "timer",
            "its `unit` must divide a second, and `longest` be at most 65535 of those",
        ));
    }
    Ok(Timer { function, address: address(text, "timer")?, unit })
}

fn register(name: &str, source: &PointSource, file: &Source) -> Result<Register, ConfigError> {
    let [(table, text)] = source.places().collect::<Vec<_>>()[..] else {
        return Err(ConfigError::at(
            "type",
            "give it one of `coil`, `discrete`, `holding` and `input`, with its address",
        ));
    };
    let (content, count) = source.content(table)?;
    source.check_keys(table, &content)?;
    let first = address(text, table.name())?;
    let last = first
        .checked_add(count as u16 - 1)
        .ok_or(ConfigError::at(table.name(), format!("its {count} registers go past the address 65535")))?;
    let exponent = source.exponent.as_ref().map(|text| address(text, "exponent")).transpose()?;
    let codes = if let Content::Number { layout, .. } = content { source.codes(layout)? } else { Vec::new() };
    if let Some(code) = source
        .unknown
        .iter()
        .chain(file.unknown.iter())
        .find(|code| parse_integer(code).is_none() && code.parse::<f64>().is_err())
    {
        return Err(ConfigError::at("unknown", format!("{} is no number; write like [0x8000, -1]", quoted(code))));
    }
    let function = source.write_function.or(file.write_function);
    if function == Some(6) && count > 1 && source.is_written() {
        return Err(ConfigError::at(
            "data",
            "function 6 writes one register, and this value has several; give it `write_function: 16`",
        ));
    }
    let mut point = Point::new(name, label(name), source.kind(&content, count, &codes));
    point.assumed = source.write_only && point.kind.has_state();
    point.timer = source.timer.as_ref().map(|timer| OwnTimer {
        longest: timer.longest.0,
        is_only_for_on: true,
        replacement: if timer.replaceable { Replacement::Always } else { Replacement::Never },
    });
    let inherited = file.unknown.iter().filter(|_| !table.has_bits());
    Ok(Register {
        point: if point.kind == Kind::Sensor { point.measurement() } else { point },
        own: Span { table, first, last },
        exponent: exponent.map(|address| Span { table, first: address, last: address }),
        content,
        codes,
        stand_ins: source.unknown.iter().chain(inherited).map(String::from).collect(),
        pace: source.poll,
        is_written_as_multiple: matches!(function, Some(15 | 16)),
        settle: source.settle.map(|settle| settle.0),
        timer: source.timer.as_ref().map(timer).transpose()?,
    })
}

impl Description {
    pub fn new(source: &Source, points: &[SourcePoint]) -> Result<Self, ConfigError> {
        if points.is_empty() {
            return Err(ConfigError::at("points", "list at least one, like `level: {type: sensor, holding: 0}`"));
        }
        check_count(points.len(), MOST_POINTS, "points")?;
        check_count(source.unknown.iter().count(), 16, "unknown")?;
        check_timeout(source.timeout, "timeout")?;
        if source.write_function.is_some_and(|function| ![5, 6, 15, 16].contains(&function)) {
            return Err(ConfigError::at("write_function", "it is 16 or 15 for a device that takes no single write"));
        }
        let limit = |given: Option<u16>, most: u16, key| {
            Some(given.unwrap_or(most))
                .filter(|it| (1..=most).contains(it))
                .ok_or_else(|| ConfigError::at(key, format!("it must be from 1 to {most}")))
        };
        let mut description = Self {
            model: source.model.clone().map(|model| model.0),
            manufacturer: source.manufacturer.clone(),
            tried: source.tried.clone(),
            line: source.line.clone(),
            poll: source.poll,
            timeout: source.timeout,
            address: source.address,
            max_registers: limit(source.max_registers, MOST_REGISTERS, "max_registers")?,
            max_bits: limit(source.max_bits, MOST_BITS, "max_bits")?,
            max_gap: source.max_gap,
            options: points.iter().map(|(.., options)| Arc::new(options.clone())).collect(),
            ..Self::default()
        };
        for (name, point, options) in points {
            check_name(name)?;
            let block = format!("points.{name}");
            let mut register = register(name, point, source).map_err(|error| error.within(&block))?;
            let (span, most) = (register.span(), description.longest_read(register.own.table));
            if span.count() > most {
                return Err(ConfigError::at(
                    block,
                    format!("it must come from one read, and {span} is over the limit of {most} registers"),
                ));
            }
            register.point.category = options.entity_category.unwrap_or(register.point.category);
            description.registers.push(register);
        }
        description.catalog = description.registers.iter().map(|it| it.point.clone().row(Slots::One, "")).collect();
        Ok(description)
    }

    pub fn longest_read(&self, table: Table) -> usize {
        if table.has_bits() { self.max_bits } else { self.max_registers }.into()
    }

    pub fn traits(&self) -> Traits {
        usual_traits(&self.line, self.poll, self.timeout, self.manufacturer.clone())
    }

    pub fn options_of(&self, point: usize) -> &PointOptions {
        &self.options[point]
    }

    pub fn default_options(&self) -> OptionsByPoint {
        OptionsByPoint::with_defaults(
            self.registers.iter().map(|it| it.point.name.clone()).zip(self.options.iter().cloned()),
        )
    }

    pub fn catalog(&self) -> Arc<[Row]> {
        self.catalog.clone()
    }
}
