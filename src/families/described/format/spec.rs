//! One described point: how its value is read from a field and written into a frame.

use std::time::Duration;

use super::common::{LONGEST_TEXT, label, named_state};
use super::parts::Parts;
use super::source::{Pace, PointSource, PointType, Writes};
use crate::driver::numbers::parse_integer;
use crate::families::described::codec::form::{Form, decimal, is_blank, wire_bytes};
use crate::families::described::codec::pattern::{Case, Known, Names, Pattern};
use crate::model::{ConfigError, Kind, OwnTimer, Point, Range, Replacement, Value, in_hex, quoted, suggest};

/// The type of an event that has no `values`.
pub const PLAIN_EVENT: &str = "fired";
const LARGEST_NUMBER: f64 = 1e12;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A state, and the codes that stand for it in a frame.
type StateCodes = (Value, Vec<Vec<u8>>);

#[derive(Debug, PartialEq)]
pub struct Spec {
    pub point: Point,
    /// The name of the field that gives its value.
    pub field: String,
    pub bit: Option<u8>,
    pub parts: Option<Parts>,
    takes_number: bool,
    /// Each state and its codes.
    pub codes: Vec<StateCodes>,
    stand_ins: Vec<Vec<u8>>,
    pub pace: Option<Pace>,
    pub repeats_within: Option<Duration>,
    pub write: Option<Write>,
}

#[derive(Debug, PartialEq)]
pub struct Write {
    /// A template for any value, or a frame for each.
    pub frames: Vec<(Option<Value>, Pattern)>,
    pub timed: Option<Pattern>,
    pub acks: Vec<Pattern>,
    pub timeout: Option<Duration>,
    pub settle: Option<Duration>,
}

impl PointSource {
    fn is_binary(&self) -> bool {
        matches!(self.kind, PointType::BinarySensor | PointType::Switch)
    }

    /// Whether the field that it takes must be a number.
    fn takes_number(&self) -> bool {
        self.bit.is_some() || matches!(self.kind, PointType::Sensor | PointType::Number) && self.values.is_none()
    }

    fn codes(&self) -> Result<Vec<StateCodes>, ConfigError> {
        let named: Vec<(&str, Vec<&str>)> = match (&self.values, &self.write) {
            (Some(_), _) if matches!(self.kind, PointType::Number | PointType::Button | PointType::Tag) => {
                return Err(ConfigError::at("values", "it is for states with names; use `type: select`"));
            }
            (Some(values), _) => values.named()?,
            (None, _) if self.is_binary() => vec![("ON", vec!["1"]), ("OFF", vec!["0"])],
            (None, Some(Writes::ByState(frames))) if self.kind == PointType::Select => {
                frames.keys().map(|name| (&**name, vec![&**name])).collect()
            }
            (None, _) if self.kind == PointType::Select => Vec::new(),
            (None, _) => return Ok(Vec::new()),
        };
        if named.is_empty() || named.len() > 256 {
            return Err(ConfigError::at("values", "list 1 to 256 states, each with its code, like {Low: 1, High: 2}"));
        }
        let coded = |(name, codes): (&str, Vec<&str>)| {
            Ok((named_state(name, self.is_binary())?, codes.into_iter().map(wire_bytes).collect()))
        };
        named.into_iter().map(coded).collect::<Result<_, String>>().map_err(|why| ConfigError::at("values", why))
    }

    fn frames(
        &self,
        name: &str,
        writes: &Writes,
        codes: &[StateCodes],
    ) -> Result<Vec<(Option<Value>, Pattern)>, String> {
        let frames = match writes {
            Writes::Template(text) if self.kind == PointType::Button => {
                return Ok(vec![(None, Pattern::parse_template(&text.0, &Names::NONE)?)]);
            }
            Writes::Template(text) => return Ok(vec![(None, self.template(name, &text.0, false)?)]),
            Writes::ByState(_) if codes.is_empty() => {
                return Err(r#"this needs a template in quotes, like "SET {}""#.into());
            }
            Writes::ByState(frames) => frames,
        };
        let frame = |(state, text): (&String, &super::text::Text)| {
            let value = named_state(state, self.is_binary())?;
            if codes.iter().all(|(known, _)| *known != value) && !self.is_binary() {
                let advice = suggest(state, codes.iter().map(|(known, _)| known.to_string()));
                return Err(format!("{} is not in `values`; {advice}", quoted(state)));
            }
            Ok((Some(value), Pattern::parse_template(&text.0, &Names::NONE)?))
        };
        frames.iter().map(frame).collect()
    }

    fn template(&self, name: &str, text: &str, is_timed: bool) -> Result<Pattern, String> {
        let mut parts = self.parts.iter().map(|part| &part.from).chain(self.sign.as_ref().map(|sign| &sign.from));
        let is_number = |field: &str| match field {
            "seconds" if is_timed => Some(true),
            _ if field == name => Some(self.kind == PointType::Number),
            _ => parts
                .clone()
                .any(|part| part == field)
                .then_some(self.sign.as_ref().is_none_or(|sign| sign.from != field)),
        };
        let advice = |_: &str| "write `{}` for the value".into();
        let template =
            Pattern::parse_template(text, &Names { own: Some(name), is_number: &is_number, advice: &advice })?;
        let needed = if is_timed { "seconds" } else { name };
        let has = |wanted: &str| template.fields().any(|(_, field, _)| field == wanted);
        let has_parts = parts.clone().any(|part| has(part));
        if let Some(lacking) = parts.find(|part| has_parts && !has(part)) {
            return Err(format!("it also needs `{{{lacking}}}`"));
        }
        if !has(needed) && (is_timed || !has_parts || self.parts.is_empty()) {
            return Err(if is_timed { "it needs `{seconds}`" } else { "it needs `{}` where the value goes" }.into());
        }
        Ok(template)
    }

    fn write(&self, name: &str, codes: &[StateCodes]) -> Result<Option<Write>, ConfigError> {
        let is_sensor =
            matches!(self.kind, PointType::Sensor | PointType::BinarySensor | PointType::Event | PointType::Tag);
        let faults = [
            ("wakes", self.wakes && self.write.is_none(), "it is for a point with a `write`"),
            ("write", self.write.is_some() && is_sensor, "a sensor cannot be written; use `type: number` or `switch`"),
            ("type", self.write.is_none() && self.kind == PointType::Button, "a button needs a `write`"),
            (
                "ack",
                self.write.is_none() && self.ack.is_some(),
                "it is for the answer to a `write`; a read's is `reply`",
            ),
            (
                "write_for",
                self.write_for.is_some() && (self.kind != PointType::Switch || self.write.is_none()),
                "it is for a switch with a `write`",
            ),
            (
                "write_for",
                self.write_for.is_some() != self.longest_for.is_some(),
                "it goes together with `longest_for`",
            ),
            (
                "timeout",
                self.timeout.is_some_and(|time| time.0.is_zero() || time.0 > LONGEST_WAIT),
                "it must be from 1ms to 60s",
            ),
            ("settle", self.settle.is_some_and(|time| time.0 > LONGEST_WAIT), "it must be at most 60s"),
        ];
        if let Some((key, _, why)) = faults.into_iter().find(|(_, wrong, _)| *wrong) {
            return Err(ConfigError::at(key, why));
        }
        let Some(writes) = &self.write else { return Ok(None) };
        // An answer may repeat the value, which only the read-back is believed about.
        let in_answer = Names { own: Some(name), is_number: &|field| (field == name).then_some(false), ..Names::NONE };
        let acks = self.ack.iter().flat_map(|acks| acks.iter()).map(|ack| Pattern::parse_matching(ack, &in_answer));
        Ok(Some(Write {
            frames: self.frames(name, writes, codes).map_err(|why| ConfigError::at("write", why))?,
            timed: self
                .write_for
                .as_ref()
                .map(|text| self.template(name, &text.0, true))
                .transpose()
                .map_err(|why| ConfigError::at("write_for", why))?,
            acks: acks.collect::<Result<_, _>>().map_err(|why| ConfigError::at("ack", why))?,
            timeout: self.timeout.map(|timeout| timeout.0),
            settle: self.settle.map(|settle| settle.0),
        }))
    }

    fn shown_kind(&self, codes: &[StateCodes], write: Option<&Write>, parts: Option<&Parts>) -> Kind {
        let states = || codes.iter().map(|(state, _)| state.to_string()).collect();
        let form = write.map(Write::form).unwrap_or_default();
        match (self.kind, write.is_some()) {
            (PointType::Button, _) => Kind::Button,
            (PointType::Tag, _) => Kind::Tag,
            (PointType::Event, _) if codes.is_empty() => Kind::event(&[PLAIN_EVENT]),
            (PointType::Event, _) => Kind::Event(states()),
            (_, true) if self.is_binary() => Kind::Switch,
            (_, false) if self.is_binary() => Kind::BinarySensor,
            (_, true) if !codes.is_empty() => Kind::Select(states()),
            (_, false) if !codes.is_empty() => Kind::EnumSensor(states()),
            (PointType::Text, true) => Kind::Text(form.width.unwrap_or(LONGEST_TEXT)),
            (PointType::Text, false) => Kind::TextSensor,
            (_, true) => {
                let widest = Range::decimal(-LARGEST_NUMBER, LARGEST_NUMBER);
                let range = form.layout().filter(|_| parts.is_none()).map_or(widest, |layout| layout.range());
                Kind::Number(Range { step: self.step.or(parts.and_then(Parts::step)).or(form.step()), ..range })
            }
            (_, false) => Kind::Sensor,
        }
    }
}

impl Write {
    /// The form in which the value is written.
    pub fn form(&self) -> Form {
        let field = self
            .frames
            .first()
            .and_then(|(_, template)| template.fields().max_by_key(|(.., form)| form.step().is_some()));
        field.map(|(.., form)| form).unwrap_or_default()
    }
}

fn as_number(code: &[u8]) -> Option<f64> {
    parse_integer(str::from_utf8(code).ok()?).map(|number| number as f64)
}

fn text_of(field: &[u8]) -> String {
    let text =
        str::from_utf8(field).map_or_else(|_| field.iter().map(|byte| char::from(*byte)).collect(), str::to_owned);
    text.trim().chars().filter(|character| !character.is_control()).take(LONGEST_TEXT).collect()
}

impl Spec {
    /// `name` must be a valid one.
    pub fn new(name: &str, source: &PointSource) -> Result<Self, ConfigError> {
        if source.step.is_some_and(|step| source.kind != PointType::Number || !(1e-9..=1e9).contains(&step)) {
            return Err(ConfigError::at("step", "it is for a number, and must be above 0"));
        }
        if source.bit.is_some_and(|bit| bit > 63) {
            return Err(ConfigError::at("bit", "it must be from 0 to 63"));
        }
        if source.repeats_within.is_some() && !matches!(source.kind, PointType::Event | PointType::Tag) {
            return Err(ConfigError::at("repeats_within", "it is for an event or a tag"));
        }
        let codes = source.codes()?;
        let write = source.write(name, &codes)?;
        let field = source.from.clone().unwrap_or_else(|| name.to_owned());
        let parts = Parts::new(source, &field)?;
        let field = parts.as_ref().and_then(|parts| parts.fields().next()).map_or(field, |(first, _)| first.to_owned());
        let mut point = Point::new(name, label(name), source.shown_kind(&codes, write.as_ref(), parts.as_ref()));
        point.wakes = source.wakes;
        let timed = write.as_ref().and_then(|write| write.timed.as_ref());
        let is_only_for_on = timed.is_some_and(|timed| timed.fields().count() == 1);
        point.timer = source.longest_for.map(|longest| OwnTimer {
            longest: longest.0,
            is_only_for_on,
            replacement: Replacement::Always,
        });
        if point.kind == Kind::Sensor {
            point = point.measurement();
        }
        let stand_ins = source.unknown.iter().map(wire_bytes).collect();
        Ok(Self {
            point,
            field,
            bit: source.bit,
            parts,
            takes_number: source.takes_number(),
            codes,
            stand_ins,
            pace: source.poll,
            repeats_within: source.repeats_within.map(|time| time.0),
            write,
        })
    }

    /// The fields that it is read from, its own first, and whether each is a number.
    pub fn fields(&self) -> impl Iterator<Item = (&str, bool)> {
        let plain = (self.parts.is_none() && self.point.kind != Kind::Button)
            .then_some((self.field.as_str(), self.takes_number));
        plain.into_iter().chain(self.parts.iter().flat_map(Parts::fields))
    }

    pub fn is_event(&self) -> bool {
        matches!(self.point.kind, Kind::Event(_) | Kind::Tag)
    }

    /// It takes whatever stands in its field.
    pub fn is_free_text(&self) -> bool {
        self.codes.is_empty() && !self.takes_number
    }

    /// The value for the number that its parts add up to.
    pub fn of_number(&self, number: Value) -> Value {
        let Some(wanted) = number.number().filter(|_| !self.codes.is_empty()) else { return number };
        let state = self.codes.iter().find(|(_, codes)| codes.iter().any(|code| as_number(code) == Some(wanted)));
        state.map_or(Value::Unknown, |(state, _)| state.clone())
    }

    /// What its field of this name holds for a value, beside the bits that `present` has of other points.
    pub fn part_for(&self, value: &Value, name: &str, form: Form, present: &[u8]) -> Option<Vec<u8>> {
        let others = form.read_bits(present).unwrap_or(0);
        let code = self.codes.iter().find(|(state, _)| state == value).and_then(|(_, codes)| as_number(codes.first()?));
        match (&self.parts, self.bit) {
            (Some(parts), _) => parts.write(code.or(value.number())?, name, form, others),
            (None, Some(bit)) => {
                form.write_bits(others & !(1 << bit) | u64::from(code.or(value.number())? == 1.0) << bit)
            }
            (None, None) => self.field_for(value, form),
        }
    }

    pub fn acks(&self) -> &[Pattern] {
        self.write.as_ref().map_or(&[], |write| &write.acks)
    }

    /// Whether a field is one that stands for no reading, for this point or among `stand_ins`.
    pub fn is_stand_in(&self, field: &[u8], form: Form, stand_ins: &[Vec<u8>], case: Case) -> bool {
        let is_same = |listed: &Vec<u8>| {
            if form.layout().is_some() {
                return form.is_code(field, listed, case);
            }
            case.fold(listed.trim_ascii()) == case.fold(field.trim_ascii())
                || decimal(listed).is_some_and(|number| decimal(field) == Some(number) && form.bits().is_none())
        };
        self.stand_ins.iter().chain(stand_ins).any(is_same)
    }

    /// What a field holds for `values` to look up, as it would be listed there.
    pub fn code_in(&self, field: &[u8], form: Form) -> Option<Vec<u8>> {
        match self.bit {
            _ if self.codes.is_empty() || is_blank(field, form) => None,
            Some(bit) => Some(vec![b'0' + (form.read_bits(field)? >> bit & 1) as u8]),
            None if form.is_byte() => Some(format!("{:#04x}", field.first()?).into_bytes()),
            None if form.is_raw() => Some(form.read_number(field)?.to_string().into_bytes()),
            None => Some(field.trim_ascii().to_vec()),
        }
    }

    /// The value in a field of a reply; `None` if the field cannot be one.
    pub fn read(&self, field: &[u8], form: Form, case: Case) -> Option<Value> {
        match self.bit {
            Some(_) if is_blank(field, form) => Some(Value::Unknown),
            Some(bit) => self.read_plain(&[b'0' + (form.read_bits(field)? >> bit & 1) as u8], Form::default(), case),
            None => self.read_plain(field, form, case),
        }
    }

    /// As `read`, for a field that holds this point alone. A code that is not listed is unknown.
    pub fn read_plain(&self, field: &[u8], form: Form, case: Case) -> Option<Value> {
        if !self.codes.is_empty() {
            let with_code = |is_it: &dyn Fn(&[u8]) -> bool| {
                self.codes.iter().find(|(_, codes)| codes.iter().any(|code| is_it(code)))
            };
            let state = with_code(&|code| code == field && !form.is_raw())
                .or_else(|| with_code(&|code| form.is_code(field, code, case)));
            return Some(state.map_or(Value::Unknown, |(state, _)| state.clone()));
        }
        match self.point.kind {
            Kind::Tag | Kind::Event(_) if form.is_raw() => {
                Some(form.read_number(field)?.number().map(|number| number.to_string()).as_deref().into())
            }
            Kind::Tag | Kind::Event(_) if case == Case::Binary => Some(Value::Text(in_hex(field).replace(' ', ""))),
            _ if is_blank(field, form) => Some(Value::Unknown),
            Kind::TextSensor | Kind::Text(_) | Kind::Tag | Kind::Event(_) => {
                let longest = if let Kind::Text(longest) = self.point.kind { longest } else { LONGEST_TEXT };
                let text = text_of(field);
                Some(Some(&*text).filter(|text| (1..=longest).contains(&text.chars().count())).into())
            }
            _ => form.read_number(field),
        }
    }

    /// A value as a field; `None` if it does not fit.
    pub fn field_for(&self, value: &Value, form: Form) -> Option<Vec<u8>> {
        match (self.codes.iter().find(|(state, _)| state == value), value) {
            (Some((_, codes)), _) => form.write_text(codes.first()?),
            (None, Value::Number(number)) => form.write_number(*number),
            (None, Value::Text(text)) if self.codes.is_empty() => form.write_text(text.as_bytes()),
            _ => None,
        }
    }

    /// A point that is only some bits of a reply is written by itself, as one with a `bit` is.
    pub fn is_written_in_parts(&self) -> bool {
        let template = self.write.as_ref().and_then(|write| write.frames.first());
        let has = |wanted: &str| template.is_some_and(|(_, it)| it.fields().any(|(_, name, _)| name == wanted));
        self.parts.as_ref().is_some_and(|parts| !parts.is_masked() && parts.fields().all(|(name, _)| has(name)))
    }

    /// The text of the frame that writes `value`, for `hold` if the device is to undo it.
    pub fn request(&self, value: &Value, hold: Option<Duration>, known: &Known) -> Result<Vec<u8>, String> {
        let write = self.write.as_ref().ok_or("this point cannot be written")?;
        let template = match (hold, &write.timed) {
            (None, _) => write
                .frames
                .iter()
                .find(|(state, _)| state.as_ref().is_none_or(|state| state == value))
                .map(|(_, frame)| frame),
            (Some(_), Some(timed)) if timed.fields().count() > 1 || *value == true.into() => Some(timed),
            (Some(_), _) => return Err("the device can time only an ON".into()),
        };
        let template =
            template.ok_or_else(|| format!("the device has no command for {}", quoted(&value.to_string())))?;
        let field = |name: &str, form: Form| match hold.filter(|_| name == "seconds") {
            Some(hold) => form.write_number(hold.as_secs_f64()),
            None if self.is_written_in_parts() => self.part_for(value, name, form, &[]),
            None => self.field_for(value, form),
        };
        template
            .fill(known, field)
            .ok_or_else(|| format!("{} does not fit its place in the device's command", quoted(&value.to_string())))
    }

    /// Whether a read-back shows what was written, at the precision that it was written with.
    pub fn agrees(&self, written: &Value, read: &Value) -> bool {
        let form = self.write.as_ref().map(Write::form).unwrap_or_default();
        match (written, read) {
            (Value::Number(written), Value::Number(read)) if self.is_written_in_parts() => {
                (written - read).abs() <= self.point.kind.range().and_then(|range| range.step).unwrap_or(0.0) / 2.0
            }
            (Value::Number(written), Value::Number(read)) => form.as_written(*written) == form.as_written(*read),
            (Value::Text(written), Value::Text(read)) => written.trim() == read,
            (Value::Text(written), Value::Unknown) => written.trim().is_empty(),
            _ => written == read,
        }
    }
}
