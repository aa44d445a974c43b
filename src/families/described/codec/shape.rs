//! How a frame holds its fields: in one pattern, or in items that may come in any order.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem;
use serde_json::Value as Json;

use super::form::Form;
use super::matcher::Mismatch;
use super::pattern::{Known, Pattern, Token};

#[derive(Debug, PartialEq)]
pub enum Structure {
    /// There is one pattern.
    Whole,
    Split(Vec<u8>),
    /// Each pattern is one field, which has this key.
    Json(Vec<String>),
}

#[derive(Debug, PartialEq)]
pub struct Shape {
    pub patterns: Vec<Pattern>,
    pub structure: Structure,
}

/// One of a shape's patterns, and what it has matched.
pub struct Item<'a> {
    pub pattern: usize,
    /// How far into the frame's text.
    pub offset: usize,
    pub text: Cow<'a, [u8]>,
    pub token_ranges: Vec<Range<usize>>,
}

impl Item<'_> {
    pub fn token_text(&self, token: usize) -> &[u8] {
        &self.text[self.token_ranges[token].clone()]
    }
}

fn as_field(value: &Json) -> Option<Vec<u8>> {
    match value {
        Json::Null => Some(Vec::new()),
        Json::Bool(flag) => Some(vec![b'0' + u8::from(*flag)]),
        Json::Number(number) => Some(number.to_string().into_bytes()),
        Json::String(text) => Some(text.clone().into_bytes()),
        Json::Array(_) | Json::Object(_) => None,
    }
}

impl Shape {
    pub fn is_whole(&self) -> bool {
        self.structure == Structure::Whole
    }

    /// How much of the frame these items spell out. Of two shapes that match, the one with more is meant.
    pub fn specificity(&self, items: &[Item]) -> usize {
        match &self.structure {
            Structure::Json(keys) => items.iter().map(|item| keys[item.pattern].len()).sum(),
            _ => items.iter().map(|item| self.patterns[item.pattern].exactness()).sum(),
        }
    }

    /// Whether a frame of this shape can be told from others.
    pub fn is_distinctive(&self) -> bool {
        matches!(self.structure, Structure::Json(_)) || self.patterns.iter().all(|pattern| pattern.exactness() > 0)
    }

    pub fn field<'a>(&self, item: &'a Item, name: &str) -> Option<(&'a [u8], Form)> {
        let (token, _, form) = self.patterns[item.pattern].fields().find(|(_, own, _)| *own == name)?;
        Some((item.token_text(token), form))
    }

    /// At least one item, in the order of the patterns.
    pub fn locate<'a>(&self, text: &'a [u8], known: &Known) -> Result<Vec<Item<'a>>, Mismatch> {
        match &self.structure {
            Structure::Whole => Ok(vec![Item {
                pattern: 0,
                offset: 0,
                text: text.into(),
                token_ranges: self.patterns[0].locate(text, known)?,
            }]),
            Structure::Split(between) => self.locate_items(text, between, known),
            Structure::Json(keys) => locate_keys(text, keys),
        }
    }

    /// An item belongs to the first pattern that takes it, and a pattern takes only its first item.
    fn locate_items<'a>(&self, text: &'a [u8], between: &[u8], known: &Known) -> Result<Vec<Item<'a>>, Mismatch> {
        let ends: Vec<_> = memmem::find_iter(text, between).chain([text.len()]).collect();
        let further_items = |pattern: &Pattern| {
            let count = |token: &Token| {
                if let Token::Literal { bytes, .. } = token { memmem::find_iter(bytes, between).count() } else { 0 }
            };
            pattern.tokens().iter().map(count).sum::<usize>()
        };
        let spans: Vec<_> = self.patterns.iter().map(further_items).collect();
        let mut items: Vec<Item> = Vec::new();
        let mut index = 0;
        while index < ends.len() {
            let start = index.checked_sub(1).map_or(0, |earlier| ends[earlier] + between.len());
            let item = self.patterns.iter().zip(&spans).enumerate().find_map(|(position, (pattern, span))| {
                let padded = text[start..*ends.get(index + span)?].trim_ascii_end();
                let own = Some(padded.trim_ascii_start()).filter(|own| pattern.may_match(own, known))?;
                let places = pattern.locate(own, known).ok()?;
                Some(Item {
                    pattern: position,
                    offset: start + padded.len() - own.len(),
                    text: own.into(),
                    token_ranges: places,
                })
            });
            index += 1 + item.as_ref().map_or(0, |item| spans[item.pattern]);
            items.extend(item.filter(|item| items.iter().all(|earlier| earlier.pattern != item.pattern)));
        }
        items.sort_by_key(|item| item.pattern);
        if items.is_empty() {
            let mismatches = self.patterns.iter().filter_map(|pattern| pattern.locate(&text[..ends[0]], known).err());
            return Err(mismatches
                .rev()
                .max_by_key(|mismatch| mismatch.at)
                .unwrap_or_else(|| Mismatch::new(0, "an item")));
        }
        Ok(items)
    }

    /// The text of a frame that has these items.
    pub fn join(&self, items: Vec<(usize, Vec<u8>)>) -> Vec<u8> {
        let between = match &self.structure {
            Structure::Whole => &[][..],
            Structure::Split(between) => between,
            Structure::Json(keys) => {
                let value = |text: &[u8]| {
                    serde_json::from_slice(text).unwrap_or_else(|_| Json::from(String::from_utf8_lossy(text)))
                };
                let object: Json = items.iter().map(|(pattern, text)| (keys[*pattern].clone(), value(text))).collect();
                return object.to_string().into_bytes();
            }
        };
        items.into_iter().map(|(_, text)| text).collect::<Vec<_>>().join(between)
    }
}

fn locate_keys<'a>(text: &[u8], keys: &[String]) -> Result<Vec<Item<'a>>, Mismatch> {
    let json: Json =
        serde_json::from_slice(text).map_err(|error| Mismatch::new(error.column().saturating_sub(1), "valid JSON"))?;
    let item = |(pattern, key): (usize, &String)| {
        let field = as_field(json.get(key).or_else(|| json.pointer(&format!("/{}", key.replace('.', "/"))))?)?;
        Some(Item { pattern, offset: 0, token_ranges: std::iter::once(0..field.len()).collect(), text: field.into() })
    };
    let items: Vec<_> = keys.iter().enumerate().filter_map(item).collect();
    if items.is_empty() {
        Err(Mismatch::new(0, format!("JSON with one of the keys {}", keys.join(", "))))
    } else {
        Ok(items)
    }
}
