//! Reads the values in one block of Home Assistant's YAML as Home Assistant does, and notes what is not carried over.

use crate::config::yaml::tree::{Node, TAG_KEY};
use crate::model::{format_list, quoted};

/// An entity's texts are copied to each of its points, so their length needs a limit.
const MAX_TEXT_LENGTH: usize = 255;

/// The block of an `!include` has the reason why that was not read under this key.
pub const REASON_KEY: &str = "!reason";

/// The keys of a hub, an entity or a `verify`.
///
/// Each getter marks its key as used, and gives `None` for a key that is missing or empty. Its error names the key.
pub struct Keys<'a> {
    node: &'a Node,
    /// What messages put before a key, which is empty except in a nested block.
    prefix: &'static str,
    used: Vec<&'static str>,
    notes: Vec<String>,
}

impl<'a> Keys<'a> {
    pub fn new(node: &'a Node) -> Self {
        Self { node, prefix: "", used: Vec::new(), notes: Vec::new() }
    }

    /// Reads a nested block with `read`, and takes over its notes.
    pub fn within<T>(&mut self, node: &'a Node, prefix: &'static str, read: impl FnOnce(&mut Self) -> T) -> T {
        let mut nested = Self { prefix, ..Self::new(node) };
        let result = read(&mut nested);
        self.notes.extend(nested.into_notes());
        result
    }

    /// Marks keys that need no equivalent.
    pub fn ignore(&mut self, keys: &[&'static str]) {
        self.used.extend(keys);
    }

    pub fn has(&self, key: &str) -> bool {
        self.node[key] != Node::Null
    }

    /// The value of a key, even if it is empty.
    pub fn node(&mut self, key: &'static str) -> Option<&'a Node> {
        self.used.push(key);
        self.node.get(key)
    }

    pub fn message(&self, key: &str, reason: &str) -> String {
        format!("its `{}{key}`: {reason}", self.prefix)
    }

    /// Notes that a key is not carried over exactly.
    pub fn note(&mut self, key: &'static str, reason: &str) {
        self.used.push(key);
        self.notes.push(self.message(key, reason));
    }

    /// Gets a value that the import can do without. If it cannot be read, that is only noted.
    pub fn optional<T>(&mut self, get: impl FnOnce(&mut Self) -> Result<Option<T>, String>) -> Option<T> {
        get(self).unwrap_or_else(|message| {
            self.notes.push(message);
            None
        })
    }

    /// The notes, with a last one for all keys that were not used.
    pub fn into_notes(mut self) -> Vec<String> {
        let unused = self.node.keys().filter(|key| !self.used.contains(key));
        let unused: Vec<_> = unused.map(|key| format!("{}{key}", self.prefix)).collect();
        if !unused.is_empty() {
            self.notes.push(format!("its {}", format_list(unused)));
        }
        self.notes
    }

    pub fn text(&mut self, key: &'static str) -> Result<Option<&'a str>, String> {
        let value = self.node(key).filter(|value| **value != Node::Null);
        value.map(|value| self.text_of(key, value)).transpose()
    }

    fn text_of(&self, key: &str, value: &'a Node) -> Result<&'a str, String> {
        let reason = match value.text() {
            Some(text) if text.chars().nth(MAX_TEXT_LENGTH).is_none() => return Ok(text),
            Some(_) => &format!("it is over the limit of {MAX_TEXT_LENGTH} characters"),
            None if tag_argument(value).is_some() => "the value is not in this file; write it in",
            None => "it must be one value, not a list or a block",
        };
        Err(self.message(key, reason))
    }

    /// What the key's word stands for in `choices`.
    pub fn choice<T: Copy>(&mut self, key: &'static str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        let Some((_, chosen)) = choices.iter().find(|(word, _)| *word == text) else {
            let words = format_list(choices.iter().map(|(word, _)| word));
            return Err(self.message(key, &format!("{} is none of {words}", quoted(text))));
        };
        Ok(Some(*chosen))
    }

    pub fn flag(&mut self, key: &'static str) -> Result<Option<bool>, String> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        let flag = parse_integer(text).map(|number| number != 0);
        flag.map(Some).ok_or_else(|| self.message(key, &format!("{} is neither true nor false", quoted(text))))
    }

    pub fn number(&mut self, key: &'static str) -> Result<Option<f64>, String> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        let octal = self.read_octal(key, text).map(|number| number as f64);
        let number = octal.or_else(|| parse_number(text));
        number.map(Some).ok_or_else(|| self.message(key, &format!("{} is not a number", quoted(text))))
    }

    /// A whole number from 0 that fits the type `T`.
    pub fn whole<T: Whole>(&mut self, key: &'static str) -> Result<Option<T>, String> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        self.parse_whole(key, text).map(Some)
    }

    /// One whole number, or a list of them.
    pub fn wholes<T: Whole>(&mut self, key: &'static str) -> Result<Option<Vec<T>>, String> {
        let Some(Node::List(items)) = self.node(key) else { return Ok(self.whole(key)?.map(|number| vec![number])) };
        let mut numbers = Vec::new();
        for item in items {
            let text = self.text_of(key, item)?;
            numbers.push(self.parse_whole(key, text)?);
        }
        Ok(Some(numbers))
    }

    pub fn address(&mut self, key: &'static str) -> Result<u16, String> {
        self.whole(key)?.ok_or_else(|| format!("it has no `{key}`"))
    }

    /// Any whole number, which may also be hex without `0x`.
    pub fn code(&mut self, key: &'static str) -> Result<Option<i128>, String> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        let signed_digits = text.trim().to_lowercase().replace('_', "").replace("-0x", "-");
        let hex = || i128::from_str_radix(&signed_digits, 16).ok();
        let code = self.read_octal(key, text).or_else(|| parse_integer(text)).or_else(hex);
        code.map(Some).ok_or_else(|| self.message(key, &format!("{} is not a number", quoted(text))))
    }

    fn parse_whole<T: Whole>(&mut self, key: &'static str, text: &str) -> Result<T, String> {
        let number = self.read_octal(key, text).or_else(|| parse_integer(text));
        let fitting = number.and_then(|number| T::try_from(number).ok());
        fitting.ok_or_else(|| self.message(key, &format!("{} is not a number from 0 to {}", quoted(text), T::MAX)))
    }

    /// Home Assistant has YAML 1.1, where a leading zero makes a number octal. The tree does not show whether the
    /// number was in quotes, which would make it decimal, so there is a note wherever that matters.
    fn read_octal(&mut self, key: &'static str, text: &str) -> Option<i128> {
        let number = i128::from_str_radix(text.strip_prefix('0')?, 8).ok().filter(|number| *number >= 8)?;
        let reason = format!(
            "{text} is taken as the octal number {number}, as Home Assistant does unless it is in quotes; \
             if it is decimal, remove the leading zeros"
        );
        // A list may have any number of such values, and one note is enough.
        if !self.notes.last().is_some_and(|note| note.starts_with(&self.message(key, ""))) {
            self.note(key, &reason);
        }
        Some(number)
    }
}

/// A type of whole numbers whose limit a message can state.
pub trait Whole: TryFrom<i128> {
    const MAX: u32;
}

impl Whole for u8 {
    const MAX: u32 = Self::MAX as u32;
}

impl Whole for u16 {
    const MAX: u32 = Self::MAX as u32;
}

impl Whole for u32 {
    const MAX: u32 = Self::MAX;
}

/// What follows the tag in a value such as `!include sensors.yaml` or `!secret unit`.
pub fn tag_argument(node: &Node) -> Option<&str> {
    node.get(TAG_KEY).map(|argument| argument.text().unwrap_or_default())
}

/// If the node stands for something in another file: that file's name, and why it was not read.
pub fn unread(node: &Node) -> Option<String> {
    let reason = node[REASON_KEY].text().unwrap_or("only `!include` is followed");
    Some(format!("`{}`, which is not read: {reason}", tag_argument(node)?))
}

fn parse_number(text: &str) -> Option<f64> {
    text.trim().replace('_', "").parse().ok().filter(|number: &f64| number.is_finite())
}

/// Where Home Assistant wants a whole number, it cuts off a fraction, and takes YAML 1.1's booleans for 1 and 0.
fn parse_integer(text: &str) -> Option<i128> {
    match text.trim().to_lowercase().replace('_', "").as_str() {
        "true" | "yes" | "on" => Some(1),
        "false" | "no" | "off" => Some(0),
        digits if digits.contains('.') => parse_number(digits).map(|number| number as i128),
        digits => crate::driver::numbers::parse_integer(digits),
    }
}
