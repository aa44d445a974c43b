//! Names points as Home Assistant names its entities.

use std::collections::{HashMap, HashSet};

use deunicode::deunicode_char;
use unicode_normalization::UnicodeNormalization;

use crate::config::entities;
use crate::driver::description::check_point_name;

/// This leaves room for a number, and for the suffixes of the points that the bridge adds.
const MAX_NAME_LENGTH: usize = 80;
/// From here on, what is not a letter is a picture, which `deunicode` would spell out and Home Assistant drops.
const FIRST_PICTURE: char = '\u{2190}';

/// The names that have been given out.
#[derive(Default)]
pub struct Names {
    taken: HashSet<String>,
    /// The last number that was appended to each name, so that many points of one name do not all count from 2.
    last_numbers: HashMap<String, usize>,
}

impl Names {
    /// Gives out the name for a label, with a number appended if that name is taken or reserved.
    pub fn allocate(&mut self, label: &str) -> String {
        self.allocate_unless(label, |name| check_point_name(name).is_err())
    }

    /// The same for a thermostat, for which more names are reserved.
    pub fn allocate_entity(&mut self, label: &str) -> String {
        self.allocate_unless(label, entities::is_reserved)
    }

    fn allocate_unless(&mut self, label: &str, is_reserved: impl Fn(&str) -> bool) -> String {
        let stem = entity_id(label);
        let mut name = stem.clone();
        let number = self.last_numbers.entry(stem.clone()).or_insert(1);
        while self.taken.contains(&name) || is_reserved(&name) {
            *number += 1;
            name = format!("{stem}_{number}");
        }
        self.taken.insert(name.clone());
        name
    }
}

/// Turns `Küche oben` into `kuche_oben`, by the steps of Home Assistant's `slugify`.
fn entity_id(label: &str) -> String {
    // A typed apostrophe separates words, but one that stands for a letter, such as `ь`, does not.
    let ascii: String = label.replace('\'', " ").nfkd().map(transliterate).collect();
    let ascii = without_digit_commas(&ascii.replace('\'', ""));
    let words = ascii.split(|character: char| !character.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let mut name = words.join("_").to_lowercase();
    name.truncate(MAX_NAME_LENGTH);
    if name.is_empty() { "unknown".into() } else { name }
}

fn transliterate(character: char) -> &'static str {
    match character {
        '\t' | '\n' => " ",
        FIRST_PICTURE.. if !character.is_alphanumeric() => " ",
        _ => deunicode_char(character).unwrap_or_default(),
    }
}

/// Turns `1,000` into `1000`.
fn without_digit_commas(ascii: &str) -> String {
    let is_digit = |index: usize| ascii.as_bytes().get(index).is_some_and(u8::is_ascii_digit);
    let is_between_digits = |index: usize| index > 0 && is_digit(index - 1) && is_digit(index + 1);
    let kept = ascii.char_indices().filter(|(index, character)| *character != ',' || !is_between_digits(*index));
    kept.map(|(_, character)| character).collect()
}
