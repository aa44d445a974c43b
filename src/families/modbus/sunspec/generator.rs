//! Makes an ordinary Modbus description of a SunSpec device's chain.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::chain::{Chain, HEADER_LENGTH, Model, holding};
use super::field::{Data, Field, Quantity, address_text};
use super::models::{self, COMMON, Content, FIRST_MODULE, MAX_MODULES, MODULE_LENGTH, MODULE_NAME};
use crate::driver::description::{Header, default_label};
use crate::driver::numbers::ByteOrder;
use crate::families::modbus::format::description::Description;
use crate::families::modbus::format::register::decode_text;
use crate::families::modbus::format::register_parser::parse_register;
use crate::families::modbus::format::section::Section;
use crate::families::modbus::format::source::{Keys, PointSource, Source};
use crate::model::{ConfigError, Identity, Value};

const MAX_METERS: usize = 4;
/// Fronius lists a battery as two modules whose names begin like this, and their points get these prefixes.
const BATTERY_MODULES: [(&str, &str); 2] = [("StCha", "battery_charge_"), ("StDisCha", "battery_discharge_")];

/// A point as a description's file would have it.
struct PointKeys {
    keys: Json,
    options: Json,
    /// The point had a value when the chain was walked.
    is_implemented: bool,
}

/// The description of one device.
pub struct Generated {
    pub identity: Identity,
    /// What was wrong with the chain or has been left out, in words for the log.
    pub notes: Vec<String>,
    /// The keys of the file that only a Modbus description has.
    keys: Json,
    /// Every point that the device's models have.
    points: IndexMap<String, PointKeys>,
    /// A section for each meter that has a serial number of its own, with that number as its signature.
    meters: Vec<Section>,
}

fn parse<'a, T: Deserialize<'a>>(json: &'a Json) -> Result<T, ConfigError> {
    T::deserialize(json).map_err(|error| error.to_string().into())
}

impl PointKeys {
    fn new(name: &str, field: Field, model_address: u16) -> Self {
        let mut options = field.options();
        let label = label_of(name);
        if label != default_label(name) {
            options["name"] = label.into();
        }
        Self { keys: field.keys(model_address), options, is_implemented: false }
    }

    fn to_source(&self, name: &str) -> Result<PointSource, ConfigError> {
        let options = Arc::new(parse(&self.options)?);
        Ok(PointSource { name: name.to_owned(), keys: parse(&self.keys)?, common: parse(&self.keys)?, options })
    }
}

/// Turns `dc_voltage_l1` into `DC voltage L1`.
fn label_of(name: &str) -> String {
    let is_abbreviation = |word: &str| matches!(word, "Dc" | "l1" | "l2" | "l3");
    let label = default_label(name);
    let words = label.split(' ').map(|word| if is_abbreviation(word) { word.to_uppercase() } else { word.to_owned() });
    words.collect::<Vec<_>>().join(" ")
}

/// `number` counts from 1.
fn meter_prefix(number: usize) -> String {
    if number == 1 { "meter_".into() } else { format!("meter_{number}_") }
}

fn string_prefix(index: u16) -> String {
    format!("string_{}_", index + 1)
}

/// Every point that any SunSpec device may have. Their addresses mean nothing, since only a chain gives those.
pub fn all_points() -> Result<Vec<PointSource>, ConfigError> {
    let own = [models::INVERTER, models::DER_MEASUREMENTS, models::CONTROLS, models::STORAGE, models::BATTERY];
    let mut groups: Vec<_> = own.map(|fields| (String::new(), fields)).into();
    groups.extend(BATTERY_MODULES.map(|(_, prefix)| (prefix.to_owned(), models::MODULE)));
    groups.extend((0..MAX_MODULES).map(|index| (string_prefix(index), models::MODULE)));
    groups.extend((1..=MAX_METERS).map(|number| (meter_prefix(number), models::METER)));
    let mut fields = IndexMap::new();
    for (prefix, group) in groups {
        for field in group {
            fields.entry(format!("{prefix}{}", field.name)).or_insert(*field);
        }
    }
    let source = |(name, field): (String, Field)| PointKeys::new(&name, field, 40_002).to_source(&name);
    fields.into_iter().map(source).collect()
}

fn bytes_in(model: &Model, (offset, count): (u16, u16)) -> Option<&[u8]> {
    model.data.get(2 * usize::from(offset)..2 * usize::from(offset + count))
}

/// The text at this offset and with this many registers, if the model has one.
fn text_in(model: &Model, place: (u16, u16)) -> Option<String> {
    if let Value::Text(text) = decode_text(bytes_in(model, place)?, ByteOrder::Abcd) { Some(text) } else { None }
}

/// A maker whose devices are known to depart from the specification.
#[derive(Clone, Copy, PartialEq)]
enum Maker {
    /// It takes only function 6, and its meter counts the export downwards.
    Kostal,
    /// It keeps the register that enables a limit in flash memory, and has further ways to give no value.
    Sma,
    Other,
}

impl Maker {
    fn of(common: &Model) -> Self {
        let name = text_in(common, models::MANUFACTURER).unwrap_or_default().to_uppercase();
        match name.split_whitespace().next() {
            Some("KOSTAL") => Self::Kostal,
            Some("SMA") => Self::Sma,
            _ => Self::Other,
        }
    }
}

fn add_unknown_code(keys: &mut Json, code: &str) {
    if let Some(codes) = keys["unknown"].as_array_mut() {
        codes.push(code.into());
    }
}

/// Goes through a chain's models, and collects their points.
struct Generator {
    generated: Generated,
    top_level: Keys,
    max_read: u16,
    /// The maker of the device that the last common model has begun.
    maker: Maker,
    /// The last common model.
    common: Option<Model>,
    meter_count: usize,
}

impl Generator {
    fn note(&mut self, note: String) {
        if !self.generated.notes.contains(&note) {
            self.generated.notes.push(note);
        }
    }

    /// Adds a point, unless an earlier model has it and this one does no better.
    fn add_point(&mut self, prefix: &str, field: Field, model: &Model) -> Result<(), ConfigError> {
        let name = format!("{prefix}{}", field.name);
        let (first, end) = field.span();
        if end > model.register_count() {
            return Ok(());
        }
        if end - first > self.max_read {
            let id = model.id;
            self.note(format!("some values of SunSpec model {id} are left out: no read reaches their scale factors"));
            return Ok(());
        }
        let mut point = PointKeys::new(&name, field, model.address);
        self.allow_for_maker(field, &mut point.keys);
        let register = parse_register(&point.to_source(&name)?, &self.top_level)?;
        point.is_implemented = register.read((model.range(), &model.data)) != Ok(Value::Unknown);
        // An SMA may have 0 in both of these while it feeds in. They can be written all the same.
        if self.maker == Maker::Sma && matches!(field.name, "power_limit" | "grid_connection") {
            add_unknown_code(&mut point.keys, "0");
        }
        let is_better = |earlier: &PointKeys| point.is_implemented && !earlier.is_implemented;
        if self.generated.points.get(&name).is_none_or(is_better) {
            self.generated.points.insert(name, point);
        }
        Ok(())
    }

    fn allow_for_maker(&self, field: Field, keys: &mut Json) {
        let takes_only_single_writes = self.maker == Maker::Kostal && field.data != Data::Uint32;
        if field.is_writable() && !takes_only_single_writes {
            keys["write_function"] = 16.into();
        }
        if self.maker == Maker::Sma && matches!(field.quantity, Quantity::PowerLimit { .. }) {
            keys["enable"]["keep"] = true.into();
        }
        // Early firmware marks an unsigned register as "not implemented" in the way of a signed one.
        if self.maker == Maker::Sma && field.data == Data::Uint16 {
            add_unknown_code(keys, "0x8000");
        }
    }

    fn add_points(&mut self, prefix: &str, fields: &[Field], model: &Model) -> Result<(), ConfigError> {
        fields.iter().try_for_each(|field| self.add_point(prefix, *field, model))
    }

    /// A meter is numbered by its place in the chain, so only its serial number shows that it has become another.
    fn bind_to_serial_number(&mut self, prefix: &str, meter: &Model) {
        let Some(common) = &self.common else { return };
        let identity = &mut self.generated.identity;
        let serial = text_in(common, models::SERIAL_NUMBER).filter(|serial| identity.serial.as_ref() != Some(serial));
        let Some((serial, bytes)) = serial.zip(bytes_in(common, models::SERIAL_NUMBER)) else { return };
        identity.parts.insert(prefix.to_owned(), serial);
        let (offset, count) = models::SERIAL_NUMBER;
        self.generated.meters.push(Section::new(meter.range(), holding(common.address + offset, count), bytes));
    }

    fn add_meter(&mut self, fields: &[Field], model: &Model) -> Result<(), ConfigError> {
        self.meter_count += 1;
        if self.meter_count > MAX_METERS {
            self.note(format!("only the first {MAX_METERS} meters of the SunSpec chain are read"));
            return Ok(());
        }
        let prefix = meter_prefix(self.meter_count);
        self.bind_to_serial_number(&prefix, model);
        for field in fields {
            let is_negative = model.data.get(2 * usize::from(field.offset)).is_some_and(|byte| *byte >= 0x80);
            if self.maker == Maker::Kostal && field.data == Data::Acc32 && is_negative {
                self.note(format!("`{prefix}{}` is left out, because this meter counts it downwards", field.name));
            } else {
                self.add_point(&prefix, *field, model)?;
            }
        }
        Ok(())
    }

    fn add_modules(&mut self, model: &Model) -> Result<(), ConfigError> {
        let count = model.length.saturating_sub(FIRST_MODULE - HEADER_LENGTH) / MODULE_LENGTH;
        if count > MAX_MODULES {
            self.note(format!(
                "only {MAX_MODULES} of {count} strings are read: no read reaches the scale factors of the rest"
            ));
        }
        for index in 0..count.min(MAX_MODULES) {
            let (name_offset, name_length) = MODULE_NAME;
            let name = text_in(model, (FIRST_MODULE + index * MODULE_LENGTH + name_offset, name_length));
            let is_named = |start: &str| name.as_ref().is_some_and(|name| name.starts_with(start));
            let battery = BATTERY_MODULES.into_iter().find(|(start, _)| is_named(start));
            let prefix = battery.map_or_else(|| string_prefix(index), |(_, prefix)| prefix.to_owned());
            self.add_points(&prefix, &Vec::from_iter(models::module_fields(index)), model)?;
        }
        Ok(())
    }

    /// Adds the models of one device. Of a further inverter in the chain, only the meters are read.
    fn add_device(&mut self, models: &[Model], has_earlier_inverter: bool) -> Result<(), ConfigError> {
        if let Some(common) = models.first().filter(|model| model.id == COMMON) {
            self.maker = Maker::of(common);
            self.common = Some(common.clone());
        }
        let is_further_inverter = has_earlier_inverter && has_inverter(models);
        if is_further_inverter {
            self.note("only the first inverter of the SunSpec chain is read".into());
        }
        for model in models {
            match models::content_of(model.id) {
                Some(Content::Meter(fields)) => self.add_meter(fields, model)?,
                _ if is_further_inverter => {}
                Some(Content::Inverter(fields) | Content::Extra(fields)) => self.add_points("", fields, model)?,
                Some(Content::Modules) => self.add_modules(model)?,
                None => {}
            }
        }
        Ok(())
    }
}

fn has_inverter(models: &[Model]) -> bool {
    models.iter().any(|model| matches!(models::content_of(model.id), Some(Content::Inverter(_))))
}

fn identity_of(chain: &Chain) -> Identity {
    let common = chain.models.iter().find(|model| model.id == COMMON);
    let text = |place| text_in(common?, place);
    Identity {
        manufacturer: text(models::MANUFACTURER),
        model: text(models::MODEL_NAME),
        firmware: text(models::VERSION),
        serial: text(models::SERIAL_NUMBER),
        ..Identity::default()
    }
}

/// Each model that gives points is a section, so that a read shows when the chain has moved.
fn sections_of(chain: &Chain) -> Json {
    let read_models = chain.models.iter().filter(|model| model.id != COMMON && !model.data.is_empty());
    let section = |model: &Model| {
        let (holding, signature) = (address_text(model.address), [model.id, model.length]);
        json!({"holding": holding, "count": model.register_count(), "signature": signature})
    };
    read_models.map(section).collect()
}

impl Generated {
    /// The error says why the device cannot be used.
    pub fn new(chain: &Chain) -> Result<Self, String> {
        chain.check_is_usable()?;
        Self::generate(chain).map_err(|error| format!("its SunSpec chain makes no valid description: {error}"))
    }

    fn generate(chain: &Chain) -> Result<Self, ConfigError> {
        let keys = json!({"protocol": "modbus", "max_registers": chain.max_read, "sections": sections_of(chain)});
        let notes = chain.faults.iter().map(|fault| format!("{fault}; the other models are read")).collect();
        let top_level = parse(&keys)?;
        let generated = Self { identity: identity_of(chain), notes, keys, points: IndexMap::new(), meters: Vec::new() };
        let mut generator = Generator {
            generated,
            top_level,
            max_read: chain.max_read,
            maker: Maker::Other,
            common: None,
            meter_count: 0,
        };
        let mut has_earlier_inverter = false;
        for device in chain.models.chunk_by(|_, next| next.id != COMMON) {
            generator.add_device(device, has_earlier_inverter)?;
            has_earlier_inverter |= has_inverter(device);
        }
        Ok(generator.generated)
    }

    /// The names of the points that had a value when the chain was walked.
    pub fn implemented_points(&self) -> impl Iterator<Item = &str> {
        self.points.iter().filter(|(_, point)| point.is_implemented).map(|(name, _)| name.as_str())
    }

    /// The description with every point of the device's models, since one may have no value only for now.
    pub fn to_description(&self) -> Result<Description, ConfigError> {
        let points = self.points.iter().map(|(name, point)| point.to_source(name)).collect::<Result<_, _>>()?;
        let mut description =
            Description::new(&Source { header: Header::default(), keys: parse(&self.keys)?, points })?;
        description.sections.extend(self.meters.iter().cloned());
        Ok(description)
    }

    /// The description's file, with the points that are implemented.
    pub fn to_file(&self, unit_id: u8) -> Json {
        let Identity { manufacturer, model, .. } = &self.identity;
        let head = json!({"format": 1, "protocol": "modbus", "manufacturer": manufacturer, "model": model, "address": unit_id});
        let implemented = self.points.iter().filter(|(_, point)| point.is_implemented);
        let points: Json = implemented.map(|(name, point)| (name, joined([&point.keys, &point.options]))).collect();
        joined([&head, &self.keys, &json!({"points": points})])
    }
}

/// One block with the keys of all of these that have a value.
fn joined<const N: usize>(blocks: [&Json; N]) -> Json {
    let entries = blocks.into_iter().filter_map(Json::as_object).flatten();
    entries.filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.clone(), value.clone())).collect()
}
