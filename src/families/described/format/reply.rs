//! The frames that give points, and what one of them says.

use std::collections::HashMap;

use super::common::check_count;
use super::source::{ShapeSource, Texts};
use super::spec::Spec;
use crate::families::described::codec::form::wire_bytes;
use crate::families::described::codec::matcher::Mismatch;
use crate::families::described::codec::pattern::{Known, Names, Pattern, Token};
use crate::families::described::codec::shape::{Item, Joining, Shape};
use crate::model::{ConfigError, Kind, Value, suggest};

/// Of each list. A frame may be tried against all of them.
pub const MOST_PATTERNS: usize = 200;
const MOST_SHAPES: usize = 16;

/// What a frame says of a point.
#[derive(Clone)]
pub struct Reading {
    pub point: usize,
    pub value: Value,
    /// The code that made it unknown.
    pub unlisted_code: Option<Vec<u8>>,
}

pub type Readings = Vec<Reading>;

impl Reading {
    fn unknown(point: usize) -> Self {
        Self { point, value: Value::Unknown, unlisted_code: None }
    }
}

/// A shape, and for each of its patterns the points that it gives.
#[derive(Debug, PartialEq)]
pub struct Variant {
    pub shape: Shape,
    pub feeds: Vec<Vec<usize>>,
}

/// A frame that has been understood.
pub struct Found<'a> {
    pub variant: &'a Variant,
    pub exactness: usize,
    pub readings: Readings,
}

#[derive(Debug, PartialEq)]
pub struct Reply {
    pub variants: Vec<Variant>,
    points: Vec<usize>,
    /// What stands for no reading, as a whole frame and as a field.
    unknown_frames: Vec<Pattern>,
    unknown_fields: Vec<Vec<u8>>,
}

impl Reply {
    pub fn points(&self) -> impl Iterator<Item = usize> {
        self.points.iter().copied()
    }

    pub fn gives(&self, point: usize) -> bool {
        self.points.contains(&point)
    }

    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.variants.iter().flat_map(|variant| &variant.shape.patterns)
    }

    pub fn is_telling(&self) -> bool {
        self.variants.iter().all(|variant| variant.shape.is_telling())
    }

    pub fn has_items(&self) -> bool {
        self.variants.iter().any(|variant| !variant.shape.is_whole())
    }

    pub fn all_unknown(&self) -> Readings {
        self.completed(Vec::new())
    }

    /// With the points that the frame lacked as unknown.
    pub fn completed(&self, mut readings: Readings) -> Readings {
        let lacking: Vec<_> = self.points().filter(|point| readings.iter().all(|it| it.point != *point)).collect();
        readings.extend(lacking.into_iter().map(Reading::unknown));
        readings
    }

    pub fn is_stand_in(&self, text: &[u8], known: &Known) -> bool {
        self.unknown_frames.iter().any(|pattern| pattern.matches(text, known))
    }

    /// All of the frame's values, or none.
    pub fn read(&self, text: &[u8], specs: &[Spec], known: &Known) -> Result<Found<'_>, Mismatch> {
        let rank = |tried: &Result<Found, Mismatch>| {
            tried.as_ref().map_or_else(|it| (false, it.at), |it| (true, it.exactness))
        };
        let tried = self.variants.iter().rev().map(|variant| self.read_as(variant, text, specs, known));
        tried.max_by_key(rank).unwrap_or_else(|| Err(Mismatch::new(0, "nothing")))
    }

    fn read_as<'a>(
        &self,
        variant: &'a Variant,
        text: &[u8],
        specs: &[Spec],
        known: &Known,
    ) -> Result<Found<'a>, Mismatch> {
        let items = variant.shape.locate(text, known)?;
        let mut readings = Readings::new();
        for item in &items {
            for &point in &variant.feeds[item.pattern] {
                if readings.iter().all(|earlier| earlier.point != point) {
                    readings.push(self.read_point(&variant.shape, item, point, &specs[point], known)?);
                }
            }
        }
        Ok(Found { variant, exactness: variant.shape.exactness(&items), readings })
    }

    fn read_point(
        &self,
        shape: &Shape,
        item: &Item,
        point: usize,
        spec: &Spec,
        known: &Known,
    ) -> Result<Reading, Mismatch> {
        let pattern = &shape.patterns[item.pattern];
        let Some((token, _, form)) = pattern.fields().find(|(_, name, _)| *name == spec.field) else {
            // An event whose frame has nothing more to say.
            return Ok(Reading { value: "".into(), ..Reading::unknown(point) });
        };
        let field = item.piece(token);
        if spec.is_stand_in(field, form, &self.unknown_fields, known.case) {
            return Ok(Reading::unknown(point));
        }
        let (value, code) = match &spec.parts {
            Some(parts) => {
                let number = parts.read(known.case, |name| shape.field(item, name));
                let code = number.as_ref().and_then(Value::number).map(|number| number.to_string().into_bytes());
                (number.map(|number| spec.of_number(number)), code)
            }
            None => (spec.read(field, form, known.case), spec.code_in(field, form)),
        };
        let at = item.offset + item.places[token].start + form.number_length(field);
        let value = value.ok_or_else(|| Mismatch::new(at, format!("a number for `{}`", spec.field)).of(pattern))?;
        Ok(Reading { point, unlisted_code: code.filter(|_| value == Value::Unknown), value })
    }
}

pub fn patterns(texts: &Texts, key: &str) -> Result<Vec<Pattern>, ConfigError> {
    check_count(texts.iter().count(), MOST_PATTERNS, key)?;
    let parse = |(index, text)| {
        Pattern::parse_matching(text, &Names::NONE).map_err(|why| ConfigError::at(format!("{key}.{index}"), why))
    };
    texts.iter().enumerate().map(parse).collect()
}

/// Where a reply stands in its file.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub key: &'a str,
    /// The point whose own it is.
    pub owner: Option<usize>,
    pub is_report: bool,
    /// Its own `unknown`, and the block that has it.
    pub unknown: (&'a Texts, &'a str),
}

/// Makes the replies of one description.
pub struct Replies<'a> {
    pub specs: &'a [Spec],
    /// Whether every point that takes a field wants a number.
    is_number: HashMap<&'a str, bool>,
    unknown: &'a Texts,
}

impl<'a> Replies<'a> {
    pub fn new(specs: &'a [Spec], unknown: &'a Texts) -> Self {
        let mut is_number = HashMap::new();
        for (field, takes_number) in specs.iter().flat_map(Spec::fields) {
            *is_number.entry(field).or_insert(true) &= takes_number;
        }
        Self { specs, is_number, unknown }
    }

    fn shape(&self, source: &ShapeSource, place: Place) -> Result<Shape, ConfigError> {
        let advice = |name: &str| {
            let fields = self.specs.iter().flat_map(Spec::fields).map(|(field, _)| field);
            format!("add it under `points:`, or skip the field with `{{_}}`; {}", suggest(name, fields))
        };
        let own = place.owner.map(|owner| self.specs[owner].field.as_str());
        let names = Names { own, is_number: &|name| self.is_number.get(name).copied(), advice: &advice };
        let (texts, joining): (Vec<String>, _) = match source {
            ShapeSource::Whole(text) => (vec![text.0.clone()], Joining::Whole),
            ShapeSource::Items { split, items } => {
                (items.iter().map(|item| item.0.clone()).collect(), Joining::Split(wire_bytes(split)))
            }
            ShapeSource::Json { json } => (
                json.keys().map(|field| format!("{{{field}}}")).collect(),
                Joining::Json(json.values().map(|key| key.0.clone()).collect()),
            ),
        };
        if texts.is_empty() || joining == Joining::Split(Vec::new()) {
            return Err(ConfigError::at(place.key, "it needs at least one item or key, and `split` cannot be empty"));
        }
        check_count(texts.len(), MOST_PATTERNS, place.key)?;
        let patterns = texts
            .iter()
            .map(|text| Pattern::parse_matching(text, &names).map_err(|why| ConfigError::at(place.key, why)));
        let patterns: Vec<_> = patterns.collect::<Result<_, _>>()?;
        if matches!(joining, Joining::Json(_))
            && patterns.iter().any(|it| !matches!(it.tokens(), [Token::Field { .. }]))
        {
            return Err(ConfigError::at(place.key, "write each point and its key, like {json: {temperature: temp}}"));
        }
        Ok(Shape { patterns, joining })
    }

    fn fed_by(&self, pattern: &Pattern, place: Place) -> Result<Vec<usize>, ConfigError> {
        let is_event = |point: &usize| matches!(self.specs[*point].point.kind, Kind::Event(_));
        let mut fed = Vec::new();
        for (_, name, form) in pattern.fields() {
            let takes_it = |(_, spec): &(usize, &Spec)| spec.fields().next().is_some_and(|(field, _)| field == name);
            for (point, spec) in self.specs.iter().enumerate().filter(takes_it) {
                let own = &spec.point.name;
                if fed.contains(&point) {
                    return Err(ConfigError::at(
                        place.key,
                        format!("`{{{name}}}` is there twice; skip one with `{{_}}`"),
                    ));
                }
                if let Some(bits) = form.bits().filter(|bits| spec.bit.is_some_and(|bit| usize::from(bit) >= *bits)) {
                    return Err(ConfigError::at(
                        format!("points.{own}.bit"),
                        format!("`{name}` has the bits 0 to {}", bits - 1),
                    ));
                }
                if let Some((lacking, _)) =
                    spec.fields().find(|(field, _)| pattern.fields().all(|(_, it, _)| it != *field))
                {
                    return Err(ConfigError::at(
                        place.key,
                        format!("`{own}` also needs `{{{lacking}}}` in this pattern"),
                    ));
                }
                if !spec.point.kind.has_state() && !place.is_report {
                    return Err(ConfigError::at(
                        place.key,
                        format!("`{own}` would fire at each poll; give it a pattern under `reports`"),
                    ));
                }
                fed.push(point);
            }
        }
        fed.extend(place.owner.filter(is_event).filter(|owner| !fed.contains(owner)));
        Ok(fed)
    }

    pub fn parse(&self, sources: &[ShapeSource], place: Place) -> Result<Reply, ConfigError> {
        if sources.is_empty() || sources.len() > MOST_SHAPES {
            return Err(ConfigError::at(place.key, format!("give it 1 to {MOST_SHAPES} patterns")));
        }
        let (mut variants, mut points) = (Vec::new(), Vec::new());
        for source in sources {
            let shape = self.shape(source, place)?;
            let feeds: Vec<_> = shape.patterns.iter().map(|it| self.fed_by(it, place)).collect::<Result<_, _>>()?;
            for point in feeds.iter().flatten() {
                points.extend(Some(*point).filter(|point| !points.contains(point)));
            }
            variants.push(Variant { shape, feeds });
        }
        let (unknown, block) = place.unknown;
        let mut unknown_frames = patterns(self.unknown, "unknown")?;
        unknown_frames.extend(patterns(unknown, &format!("{block}.unknown"))?);
        let unknown_fields = self.unknown.iter().chain(unknown.iter()).map(wire_bytes).collect();
        Ok(Reply { variants, points, unknown_frames, unknown_fields })
    }
}
