//! A number that a frame has in several fields, or in some bits of one.

use super::source::{PartSource, PointSource, SignSource};
use crate::driver::numbers::parse_integer;
use crate::families::described::codec::case::Case;
use crate::families::described::codec::form::{Form, is_blank, wire_bytes};
use crate::model::{ConfigError, Value, round_to};

const MOST_PARTS: usize = 8;

#[derive(Debug, PartialEq)]
struct Part {
    field: String,
    times: f64,
    mask: Option<u64>,
}

#[derive(Debug, PartialEq)]
enum Mark {
    Bit(u8),
    Codes { minus: Vec<u8>, plus: Option<Vec<u8>> },
}

#[derive(Debug, PartialEq)]
pub struct Parts {
    /// The weightiest comes first.
    parts: Vec<Part>,
    sign: Option<(String, Mark)>,
}

impl Part {
    fn new(source: &PartSource, key: &'static str) -> Result<Self, ConfigError> {
        let bits = |text: &str| parse_integer(text)?.try_into().ok().filter(|mask| *mask > 0);
        let mask = source.mask.as_ref().map(|mask| bits(&mask.0).ok_or(ConfigError::at(key, "write a mask like 0x0F")));
        let times = Some(source.times.unwrap_or(1.0)).filter(|times| *times > 0.0);
        Ok(Self {
            field: source.from.clone(),
            times: times.ok_or(ConfigError::at(key, "`times` must be above 0"))?,
            mask: mask.transpose()?,
        })
    }

    fn read(&self, field: &[u8], form: Form) -> Option<Value> {
        match self.mask {
            _ if is_blank(field, form) => Some(Value::Unknown),
            Some(mask) => Some((((form.read_bits(field)? & mask) >> mask.trailing_zeros()) as f64).into()),
            None => form.read_number(field),
        }
    }
}

fn mark(sign: &SignSource) -> Result<(String, Mark), ConfigError> {
    let mark = match (sign.bit, &sign.minus, &sign.plus) {
        (Some(bit @ ..64), None, None) => Mark::Bit(bit),
        (None, Some(minus), plus) => {
            Mark::Codes { minus: wire_bytes(&minus.0), plus: plus.as_ref().map(|it| wire_bytes(&it.0)) }
        }
        _ => return Err(ConfigError::at("sign", "give it either `minus` or a `bit` up to 63")),
    };
    Ok((sign.from.clone(), mark))
}

impl Parts {
    /// `field` is the point's own. `None` if the point simply has that.
    pub fn new(source: &PointSource, field: &str) -> Result<Option<Self>, ConfigError> {
        if source.parts.is_empty() && source.mask.is_none() && source.sign.is_none() {
            return Ok(None);
        }
        if source.bit.is_some() || source.parts.len() > MOST_PARTS {
            return Err(ConfigError::at(
                "bit",
                format!("give either a `bit`, or a `mask`, a `sign` and up to {MOST_PARTS} `parts`"),
            ));
        }
        let mut parts = match (&source.parts[..], &source.mask, &source.from) {
            ([], mask, _) => {
                vec![Part::new(&PartSource { from: field.into(), times: None, mask: mask.clone() }, "mask")?]
            }
            (parts, None, None) => parts.iter().map(|part| Part::new(part, "parts")).collect::<Result<_, _>>()?,
            _ => return Err(ConfigError::at("parts", "each part has its own `from` and `mask`; remove the point's")),
        };
        parts.sort_by(|one, other| other.times.total_cmp(&one.times));
        Ok(Some(Self { parts, sign: source.sign.as_ref().map(mark).transpose()? }))
    }

    /// Each field, and whether it is a number.
    pub fn fields(&self) -> impl Iterator<Item = (&str, bool)> {
        let sign = self.sign.iter().map(|(field, mark)| (field.as_str(), matches!(mark, Mark::Bit(_))));
        self.parts.iter().map(|part| (part.field.as_str(), true)).chain(sign)
    }

    /// The distance between its numbers, if it has several parts.
    pub fn step(&self) -> Option<f64> {
        self.parts[1..].last().map(|part| part.times)
    }

    /// Without room for the rest of the field, a write would clear it.
    pub fn is_masked(&self) -> bool {
        self.parts.iter().any(|part| part.mask.is_some()) && self.fields().count() == 1
    }

    /// `None` if a field cannot be what it should.
    pub fn read<'a>(&self, case: Case, find: impl Fn(&str) -> Option<(&'a [u8], Form)>) -> Option<Value> {
        let mut sum = 0.0;
        let mut is_negative = false;
        for part in &self.parts {
            let (field, form) = find(&part.field)?;
            let Value::Number(number) = part.read(field, form)? else { return Some(Value::Unknown) };
            // In `-3,5` the minus is for both parts.
            let has_minus = !form.is_raw() && field.trim_ascii().starts_with(b"-");
            is_negative |= has_minus;
            sum += if has_minus { -number } else { number } * part.times;
        }
        if let Some((field, mark)) = &self.sign {
            let (field, form) = find(field)?;
            is_negative ^= match mark {
                Mark::Bit(bit) => form.read_bits(field)? >> bit & 1 == 1,
                Mark::Codes { minus, .. } if form.is_code(field, minus, case) => true,
                Mark::Codes { plus, .. } => {
                    plus.as_ref().is_none_or(|plus| form.is_code(field, plus, case)).then_some(false)?
                }
            };
        }
        Some(round_to(if is_negative { -sum } else { sum }, 10).into())
    }

    /// One field of a number. `others` are the bits that it holds so far. `None` if it does not fit.
    pub fn write(&self, number: f64, name: &str, form: Form, others: u64) -> Option<Vec<u8>> {
        let mut bits = others;
        match self.sign.as_ref().filter(|(field, _)| field == name) {
            Some((_, Mark::Codes { minus, .. })) if number < 0.0 => return form.write_text(minus),
            Some((_, Mark::Codes { plus, .. })) => {
                return form.write_text(plus.as_deref().unwrap_or(if form.is_raw() { b"0" } else { b"" }));
            }
            Some((_, Mark::Bit(bit))) => bits = bits & !(1 << bit) | u64::from(number < 0.0) << bit,
            None => {}
        }
        let mut rest = if self.sign.is_some() { number.abs() } else { Some(number).filter(|it| *it >= 0.0)? };
        for (index, part) in self.parts.iter().enumerate() {
            let share = round_to(rest / part.times, 6);
            let share = if index + 1 < self.parts.len() { share.floor() } else { share };
            rest -= share * part.times;
            match part.mask {
                _ if part.field != name => {}
                Some(mask) => {
                    let shift = mask.trailing_zeros();
                    let own = Some(share.round() as u64).filter(|own| *own <= mask >> shift)?;
                    bits = bits & !mask | own << shift;
                }
                None => return form.write_number(share),
            }
        }
        form.write_bits(bits)
    }
}
