//! Converts the entities that read values: sensors and binary sensors.

use serde_json::{Value as Json, json};

use super::draft::{Draft, MAX_POINTS, address_value, number_value, read_class, read_poll, set_present};
use super::keys::Keys;
use super::structure::{Content, Field, Structure};
use crate::bridge::respell_unit;
use crate::driver::numbers::{ByteOrder, Encoding};
use crate::model::{quoted, round_to};

/// Home Assistant's name for each table, and ours.
pub const REGISTER_TABLES: [(&str, &str); 2] = [("holding", "holding"), ("input", "input")];
const ALL_TABLES: [(&str, &str); 4] =
    [("coil", "coil"), ("discrete_input", "discrete"), ("holding", "holding"), ("input", "input")];
const SWAPS: [(&str, ByteOrder); 4] =
    [("byte", ByteOrder::Badc), ("word", ByteOrder::Cdab), ("word_byte", ByteOrder::Dcba), ("none", ByteOrder::Abcd)];
/// The `structure` that each numeric `data_type` stands for.
const DATA_TYPES: [(&str, &str); 12] = [
    ("int16", ">h"),
    ("uint16", ">H"),
    ("int32", ">i"),
    ("uint32", ">I"),
    ("int64", ">q"),
    ("uint64", ">Q"),
    ("float16", ">e"),
    ("float32", ">f"),
    ("float64", ">d"),
    ("int", ">h"),
    ("uint", ">H"),
    ("float", ">f"),
];
/// Up to here a `float32` holds every whole number.
const MAX_EXACT_FLOAT32: u128 = 1 << 24;

/// The values in an entity's registers.
pub struct Block {
    pub structure: Structure,
    /// The key that says what the values are.
    pub key: &'static str,
    /// Home Assistant's `precision` for an entity that gives none.
    pub default_precision: u8,
}

/// How a number in the registers becomes the one that is shown.
#[derive(Clone, Copy)]
pub struct Scaling {
    scale: Option<f64>,
    offset: Option<f64>,
    precision: Option<u8>,
}

pub fn convert_sensor(keys: &mut Keys) -> Result<Vec<Draft>, String> {
    let table = keys.choice("input_type", &REGISTER_TABLES)?.unwrap_or("holding");
    let address = usize::from(keys.address("address")?);
    let block = read_block(keys)?;
    let Structure { fields, registers } = &block.structure;
    let entities = read_entity_count(keys, fields.len())?;
    let scaling = Scaling::read(keys)?;
    let nan_value = keys.code("nan_value")?;
    let device_class = read_class(keys, "device_class");
    let state_class = read_class(keys, "state_class");
    let unit = keys.optional(|keys| keys.text("unit_of_measurement"));
    let unit = unit.map(|unit| device_class.as_ref().and_then(|class| respell_unit(class, unit)).unwrap_or(unit));
    let poll = read_poll(keys);
    note_limits(keys);

    let mut points = Vec::new();
    for field in fields {
        let mut point = field.to_point().map_err(|reason| keys.message(block.key, reason));
        if let Ok(point) = &mut point {
            scaling.apply(point, field, block.default_precision);
            set_present(point, "unit", unit);
            set_present(point, "state_class", state_class.clone());
            set_present(point, "device_class", device_class.clone());
        }
        points.push(point);
    }
    if let Some(nan_value) = nan_value {
        add_unknown_codes(keys, nan_value, fields, &mut points);
    }

    let mut drafts = Vec::new();
    for entity in 0..entities {
        for (field, point) in fields.iter().zip(&points) {
            let mut point = point.clone();
            if let Ok(point) = &mut point {
                point[table] = address_value(address + entity * registers + field.first_register());
                point["poll"] = poll.clone();
            }
            drafts.push(Draft::numbered(drafts.len(), point));
        }
    }
    Ok(drafts)
}

pub fn convert_binary_sensor(keys: &mut Keys) -> Result<Vec<Draft>, String> {
    let table = keys.choice("input_type", &ALL_TABLES)?.unwrap_or("coil");
    let address = usize::from(keys.address("address")?);
    let entities = read_entity_count(keys, 1)?;
    let mut point = json!({"type": "binary_sensor", "poll": read_poll(keys)});
    set_present(&mut point, "device_class", read_class(keys, "device_class"));
    // Home Assistant looks only at a register's lowest bit.
    set_present(&mut point, "bit", matches!(table, "holding" | "input").then_some(0));
    let at_index = |index| {
        let mut point = point.clone();
        point[table] = address_value(address + index);
        Draft::numbered(index, Ok(point))
    };
    Ok((0..entities).map(at_index).collect())
}

/// How many entities follow each other from the address on: the one that is listed, and its virtual ones.
fn read_entity_count(keys: &mut Keys, points_of_each: usize) -> Result<usize, String> {
    let mut entities = 1;
    for key in ["virtual_count", "slave_count"] {
        let Some(copies @ 1..) = keys.whole::<u16>(key)? else { continue };
        entities = usize::from(copies) + 1;
        if entities * points_of_each > MAX_POINTS {
            return Err(keys.message(key, &format!("it makes more than the limit of {MAX_POINTS} points")));
        }
    }
    Ok(entities)
}

pub fn read_block(keys: &mut Keys) -> Result<Block, String> {
    let count = keys.whole::<u16>("count")?.map(usize::from);
    // `reverse_order`, and a size that is left to `count`, are from files for earlier releases of Home Assistant.
    let old_swap = if keys.flag("reverse_order")? == Some(true) { ByteOrder::Cdab } else { ByteOrder::Abcd };
    let swap = keys.choice("swap", &SWAPS)?.unwrap_or(old_swap);
    let default_type = if keys.has("structure") { "custom" } else { "int" };
    let data_type = match (keys.text("data_type")?.unwrap_or(default_type), count) {
        (name @ ("int" | "uint" | "float"), Some(count @ (2 | 4))) => format!("{name}{}", 16 * count),
        (name, _) => name.to_owned(),
    };
    let (key, format) = match data_type.as_str() {
        "custom" => ("structure", keys.text("structure")?.ok_or("it has no `structure`")?.to_owned()),
        "string" => ("count", format!(">{}s", 2 * count.unwrap_or(1))),
        name => {
            let known = DATA_TYPES.iter().find(|(known, _)| *known == name);
            let unknown = || keys.message("data_type", &format!("Home Assistant has no {}", quoted(name)));
            ("data_type", known.ok_or_else(unknown)?.1.to_owned())
        }
    };
    let structure = Structure::parse(&format, swap).map_err(|reason| keys.message(key, &reason))?;
    if count.is_some_and(|count| count != structure.registers) {
        let reason = format!("Home Assistant refuses it; the `{key}` is followed, with {}", structure.registers);
        keys.note("count", &reason);
    }
    let default_precision = if data_type.contains("int") { 0 } else { 2 };
    Ok(Block { structure, key, default_precision })
}

impl Scaling {
    pub fn read(keys: &mut Keys) -> Result<Self, String> {
        let precision = keys.optional(|keys| keys.whole("precision"));
        Self { scale: None, offset: None, precision }.overridden(keys, "scale", "offset")
    }

    pub fn overridden(
        self,
        keys: &mut Keys,
        scale_key: &'static str,
        offset_key: &'static str,
    ) -> Result<Self, String> {
        Ok(Self {
            scale: keys.number(scale_key)?.or(self.scale),
            offset: keys.number(offset_key)?.or(self.offset),
            ..self
        })
    }

    pub fn apply_given(self, point: &mut Json) {
        set_present(point, "scale", self.scale.map(number_value));
        set_present(point, "offset", self.offset.map(number_value));
        set_present(point, "precision", self.precision);
    }

    /// The default precision is written only where it can change a value.
    pub fn apply(self, point: &mut Json, field: &Field, default_precision: u8) {
        let Content::Number(encoding) = field.content else { return };
        let has_more_decimals = |number: f64| round_to(number, default_precision.into()) != number;
        let is_rounded =
            encoding == Encoding::Float || [self.scale, self.offset].into_iter().flatten().any(has_more_decimals);
        Self { precision: self.precision.or(is_rounded.then_some(default_precision)), ..self }.apply_given(point);
    }
}

/// A point's `min` and `max` make a reading unknown, so they are no equivalent of the keys that replace it.
fn note_limits(keys: &mut Keys) {
    for key in ["min_value", "max_value"] {
        if keys.optional(|keys| keys.number(key)).is_some() {
            keys.note(key, "a reading beyond it is published as it is");
        }
    }
    if keys.optional(|keys| keys.number("zero_suppress")).is_some_and(|limit| limit != 0.0) {
        keys.note("zero_suppress", "a reading near 0 is published as it is");
    }
}

/// Home Assistant compares `nan_value` with the decoded number of either sign, and not with the registers' bits.
fn add_unknown_codes(keys: &mut Keys, nan_value: i128, fields: &[Field], points: &mut [Result<Json, String>]) {
    let size = nan_value.saturating_abs();
    let numbers = if size == 0 { vec![0] } else { vec![size, -size] };
    let mut is_lost = false;
    let mut can_match = false;
    for (field, point) in fields.iter().zip(points) {
        let codes: Vec<_> = numbers.iter().filter_map(|number| unknown_code(field, *number)).collect();
        can_match |= !codes.is_empty();
        match point {
            Ok(_) if codes.is_empty() => {}
            // A point's `unknown` is compared with its whole registers.
            Ok(point) if point.get("mask").is_some() => is_lost = true,
            Ok(point) => point["unknown"] = codes.into(),
            Err(_) => {}
        }
    }
    if is_lost {
        keys.note("nan_value", "it is not applied to a field that has only a part of its registers");
    } else if !can_match {
        let reason = format!("this type never has the value {size} or -{size}, so Home Assistant ignores it too");
        keys.note("nan_value", &reason);
    }
}

/// The code of `unknown` that matches this number, if the field can hold it.
fn unknown_code(field: &Field, number: i128) -> Option<Json> {
    let Content::Number(encoding) = field.content else { return None };
    let bits = field.bits();
    match encoding {
        Encoding::Signed => {
            i64::try_from(number).ok().filter(|_| matches!(number >> (bits - 1), 0 | -1)).map(Json::from)
        }
        Encoding::Float if number.unsigned_abs() <= MAX_EXACT_FLOAT32 => Some((number as i64).into()),
        // A larger float is matched by its bits, because it is read in its shortest decimal form.
        Encoding::Float if bits == 32 => {
            (number as f32 as i128 == number).then(|| format!("{:#X}", (number as f32).to_bits()).into())
        }
        Encoding::Float => {
            (number as f64 as i128 == number).then(|| format!("{:#X}", (number as f64).to_bits()).into())
        }
        _ => u64::try_from(number).ok().filter(|_| number >> bits == 0).map(Json::from),
    }
}
