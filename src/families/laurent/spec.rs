//! The shape of a row in the point table, and how its values look on the wire.

use super::setup::facts::{Bits, Facts};
use super::wire::frame;
use crate::driver::text;
use crate::model::{Kind, Point, Row, Slots, Value, parse_decimal, parse_hex, quoted};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Presence {
    Absent,
    /// The module has it but does not use it; `enabled: true` shows it anyway.
    Unused,
    InUse,
}

impl Presence {
    pub fn of(present: bool, in_use: bool) -> Self {
        match (present, in_use) {
            (false, _) => Self::Absent,
            (true, false) => Self::Unused,
            (true, true) => Self::InUse,
        }
    }
}

/// A question about the module and a slot's number.
type SlotFn<T> = Box<dyn Fn(&Facts, usize) -> T + Send + Sync>;

pub enum Source {
    None,
    Bits(Bits),
    Volts,
    RawCodes,
    Temperature,
    OldTemperature,
    Dht,
    Gsm,
    /// A request for this value alone, and how its reply may start, separated by `|`.
    Register {
        request: String,
        replies: String,
    },
}

/// In a request, `{}` stands for the slot and `{v}` for the value.
pub struct Spec {
    pub row: Row,
    pub source: Source,
    pub write: Option<String>,
    /// What the wire calls each option, or OFF and ON. Without these it is the index.
    pub words: &'static [&'static str],
    /// The reports that carry this point. With the first of them on, it is not polled.
    pub reports: &'static [&'static str],
    pub presence: SlotFn<Presence>,
    /// For a setting that shows what is in use: when it is worth asking for, enabled or not.
    pub detect: Option<SlotFn<bool>>,
}

/// The words of text that goes over the wire in hex.
pub const HEX_TEXT: &[&str] = &["hex"];

impl Spec {
    /// A row that current firmware has.
    pub fn new(point: Point, slots: Slots, about: &'static str) -> Self {
        Self {
            row: point.row(slots, about),
            source: Source::None,
            write: None,
            words: &[],
            reports: &[],
            presence: Box::new(|facts, _| Presence::of(!facts.is_old, true)),
            detect: None,
        }
    }

    pub fn source(self, source: Source) -> Self {
        Self { source, ..self }
    }

    pub fn read(self, request: impl Into<String>, replies: impl Into<String>) -> Self {
        self.source(Source::Register { request: request.into(), replies: replies.into() })
    }

    pub fn write(self, request: impl Into<String>) -> Self {
        Self { write: Some(request.into()), ..self }
    }

    /// The usual pair of `<path>,GET` and `<path>,SET,<value>`.
    pub fn register(self, path: &str, replies: impl Into<String>) -> Self {
        self.read(format!("{path},GET"), replies).write(format!("{path},SET,{{v}}"))
    }

    pub fn words(self, words: &'static [&'static str]) -> Self {
        Self { words, ..self }
    }

    pub fn reports(self, reports: &'static [&'static str]) -> Self {
        Self { reports, ..self }
    }

    pub fn presence(self, test: impl Fn(&Facts, usize) -> Presence + Send + Sync + 'static) -> Self {
        Self { presence: Box::new(test), ..self }
    }

    pub fn only_if(self, test: impl Fn(&Facts, usize) -> bool + Send + Sync + 'static) -> Self {
        self.presence(move |facts, slot| Presence::of(test(facts, slot), true))
    }

    pub fn detect_if(self, test: impl Fn(&Facts, usize) -> bool + Send + Sync + 'static) -> Self {
        Self { detect: Some(Box::new(test)), ..self }
    }

    pub fn detect(self) -> Self {
        self.detect_if(|_, _| true)
    }

    pub fn decode(&self, field: &str) -> Option<Value> {
        let field = field.trim();
        match &self.row.point.kind {
            Kind::Switch => match field {
                "0" | "OFF" => Some(false.into()),
                "1" | "ON" => Some(true.into()),
                _ => None,
            },
            Kind::Select(options) => {
                let by_word = self.words.iter().position(|word| *word == field.replace(' ', "_"));
                options.get(by_word.or_else(|| field.parse().ok())?).map(|option| option.as_str().into())
            }
            Kind::Text(_) | Kind::TextSensor if self.words == HEX_TEXT => {
                Some(Value::Text(text::label(&text::decode(&parse_hex(field)?))))
            }
            // A tag's length comes before it.
            Kind::Text(_) => field.rsplit(',').next().filter(|tag| parse_hex(tag).is_some()).map(Value::from),
            Kind::TextSensor => Some(Value::Text(text::label(field))),
            kind => {
                let range = kind.range();
                let number = parse_decimal(field.rsplit(',').next().filter(|_| range.is_none()).unwrap_or(field))?;
                let number = number * range.and_then(|range| range.step).unwrap_or(1.0);
                range.is_none_or(|range| range.holds(number)).then_some(number.into())
            }
        }
    }

    pub fn encode(&self, value: &Value) -> Result<String, String> {
        let word = |index: usize| self.words.get(index).map_or_else(|| index.to_string(), |word| (*word).to_owned());
        match (&self.row.point.kind, value) {
            (_, Value::Bool(on)) => Ok(word(usize::from(*on))),
            (Kind::Select(options), Value::Text(option)) => {
                options.iter().position(|known| known == option).map(word).ok_or("no such option".into())
            }
            // In hex the module expands no `~XX~`, and neither a comma nor a line end can break the frame.
            (_, Value::Text(text)) if self.words == HEX_TEXT => {
                text::encode(text).map(|bytes| frame::hex(&bytes)).map_err(|character| {
                    format!("the module's Windows-1251 has no {}; leave it out", quoted(&character.to_string()))
                })
            }
            (_, Value::Text(tag)) => parse_hex(tag)
                .filter(|bytes| matches!(bytes.len(), 3 | 5 | 8))
                .map(|bytes| frame::hex(&bytes))
                .ok_or("a tag must be 6 or 10 hex digits for RFID, or 16 for an iButton".into()),
            (kind, Value::Number(number)) => {
                Ok(Value::Number(number / kind.range().and_then(|range| range.step).unwrap_or(1.0)).to_string())
            }
            (_, Value::Unknown) => Err("there is no value to write".into()),
        }
    }
}
