//! The only file that knows serde_yaml.
//!
//! It has no tree with positions and would turn `007` or `1.50` into numbers. So the text is walked once for its shape,
//! again for each scalar as it was typed, and a third time only to find the line of an error.

use std::cell::{Cell, RefCell};
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, Visitor};

use super::tree::{Entry, Node, NodeIndex};

/// With aliases expanded.
const MOST_NODES: usize = 500_000;
const MOST_TEXT: usize = 16 << 20;
/// The parser's own limit.
const DEEPEST: usize = 128;
/// The parser's time grows with the square of this.
const MOST_OPEN_BRACKETS: usize = 200;
const TAGGED: &str = "a value that starts with `!` must be in quotes; for a secret use ${VARIABLE} or `password_file`";

#[derive(Default)]
struct Walk {
    /// Whether each node, in the order of visiting, is a scalar.
    scalars: RefCell<Vec<bool>>,
    /// Where the first walk's findings are used.
    second: bool,
    visited: Cell<usize>,
    text_size: Cell<usize>,
    stop_at: Option<NodeIndex>,
}

impl Walk {
    fn enter<E: Error>(&self, scalar: bool) -> Result<(), E> {
        let place = self.visited.replace(self.visited.get() + 1);
        if self.stop_at == Some(place) || place >= MOST_NODES || self.text_size.get() > MOST_TEXT {
            return Err(E::custom(format!(
                "with its aliases expanded the file is over the limit of {MOST_NODES} values or 16 MiB"
            )));
        }
        if !self.second {
            self.scalars.borrow_mut().push(scalar);
        }
        Ok(())
    }

    fn run(&self, text: &str) -> Result<Node, serde_yaml::Error> {
        self.deserialize(serde_yaml::Deserializer::from_str(text))
    }
}

impl<'de> DeserializeSeed<'de> for &Walk {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        let as_typed = self.second && self.scalars.borrow().get(self.visited.get()) == Some(&true);
        if as_typed { deserializer.deserialize_str(self) } else { deserializer.deserialize_any(self) }
    }
}

macro_rules! typed_scalars {
    ($($method:ident($type:ty)),*) => {
        $(fn $method<E: Error>(self, _: $type) -> Result<Node, E> {
            self.visit_str("")
        })*
    };
}

impl<'de> Visitor<'de> for &Walk {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    typed_scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_i128(i128),
        visit_u64(u64),
        visit_u128(u128),
        visit_f64(f64)
    );

    fn visit_str<E: Error>(self, text: &str) -> Result<Node, E> {
        self.text_size.set(self.text_size.get() + text.len());
        self.enter(true).map(|()| Node::Scalar(if self.second { text.to_owned() } else { String::new() }))
    }

    fn visit_unit<E: Error>(self) -> Result<Node, E> {
        self.enter(false).map(|()| Node::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_enum<A: EnumAccess<'de>>(self, _: A) -> Result<Node, A::Error> {
        Err(A::Error::custom(TAGGED))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        self.enter(false)?;
        std::iter::from_fn(|| access.next_element_seed(self).transpose()).collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        self.enter(false)?;
        let mut entries = Vec::new();
        loop {
            let place = self.visited.get();
            match access.next_key_seed(self)? {
                Some(Node::Scalar(key)) => entries.push(Entry { key, place, value: access.next_value_seed(self)? }),
                Some(_) => return Err(A::Error::custom("a key must be plain text; put it in quotes")),
                None => {
                    entries.shrink_to_fit();
                    return Ok(Node::Map(entries));
                }
            }
        }
    }
}

/// The tree, or the line at fault and why.
pub fn parse(text: &str) -> Result<Node, (usize, String)> {
    check_brackets(text)?;
    check_size(text)?;
    let first = Walk::default();
    let second = |_| Walk { scalars: first.scalars.take().into(), second: true, ..Walk::default() }.run(text);
    first.run(text).map(drop).and_then(second).map_err(|error| explain(text, &error))
}

pub fn line_of(text: &str, place: NodeIndex) -> usize {
    let stopped = Walk { stop_at: Some(place), ..Walk::default() }.run(text).err();
    stopped.and_then(|error| error.location()).map_or(1, |location| location.line())
}

pub fn print(value: &serde_json::Value) -> String {
    serde_yaml::to_string(value).unwrap_or_default()
}

fn check_brackets(text: &str) -> Result<(), (usize, String)> {
    let mut open = 0usize;
    for (number, line) in (1..).zip(text.lines()) {
        for byte in line.bytes() {
            open = (open + usize::from(b"[{".contains(&byte))).saturating_sub(b"]}".contains(&byte).into());
            if open > MOST_OPEN_BRACKETS {
                return Err((
                    number,
                    format!("more than the limit of {MOST_OPEN_BRACKETS} brackets are open; close them"),
                ));
            }
        }
    }
    Ok(())
}

/// The parser holds the whole file before a walk can count it, so the signs that each begin a value are counted first.
fn check_size(text: &str) -> Result<(), (usize, String)> {
    let mut values = 0;
    for (number, line) in (1..).zip(text.split('\n')) {
        let parts = line.split(['\r', '\u{85}', '\u{2028}', '\u{2029}']);
        for part in parts.filter(|part| !part.trim_start().starts_with('#')) {
            values += values_in(part.as_bytes());
            if part.split_whitespace().take_while(|word| matches!(*word, "-" | "?" | ":")).nth(DEEPEST).is_some() {
                return Err((number, format!("blocks are nested past the limit of {DEEPEST}")));
            }
        }
        if values > MOST_NODES {
            return Err((number, format!("the file is over the limit of {MOST_NODES} values")));
        }
    }
    Ok(())
}

/// A comma counts only after a value that had no key, so that a valid file is not taken for larger than it is.
fn values_in(line: &[u8]) -> usize {
    let mut values = 0;
    let mut has_key = false;
    let before = b",".iter().chain(line);
    let after = line.iter().skip(1).chain(b" ");
    for signs in before.zip(line).zip(after) {
        match signs {
            ((_, b'?' | b':'), b' ' | b'\t' | b',') | ((b',', b'?') | (b'"' | b'\'', b':'), _) => {
                values += 2;
                has_key = true;
            }
            ((_, b'-'), b' ' | b'\t') | ((_, b'['), _) => values += 1,
            ((_, b','), _) => values += usize::from(!std::mem::take(&mut has_key)),
            _ => {}
        }
    }
    values
}

/// The line before this one, if that is `key: {}` and this one is indented further.
fn empty_block_above(text: &str, number: usize) -> Option<&str> {
    let lines = text.lines().take(number).map(|line| line.split('#').next().unwrap_or_default().trim_end());
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    let [.., above, line] = lines[..] else { return None };
    let indent = |line: &str| line.len() - line.trim_start().len();
    let is_empty_block = above.trim_start().strip_suffix(": {}").is_some_and(crate::model::is_name);
    (is_empty_block && indent(line) > indent(above)).then(|| above.trim_start())
}

fn explain(text: &str, error: &serde_yaml::Error) -> (usize, String) {
    let number = error.location().map_or(1, |location| location.line());
    let line = text.lines().nth(number.saturating_sub(1)).unwrap_or_default();
    let message = error.to_string();
    let why = if line[..line.len() - line.trim_start().len()].contains('\t') {
        "this line is indented with a tab, which YAML forbids; use spaces".to_owned()
    } else if line.contains(": !secret ") || line.contains(": !env_var ") {
        "there is no `!secret` here; write ${VARIABLE}, or name a file in `password_file` or `token_file`".to_owned()
    } else if line.contains(": !include") {
        "there is no `!include` here; keep all in one file, where anchors can share a block".to_owned()
    } else if let Some(empty) = empty_block_above(text, number) {
        format!("this line is indented under `{empty}`, which says that there is nothing more; remove the `{{}}`")
    } else if message.contains("invalid value: ") {
        // It would quote what follows a tag such as `!!int`.
        TAGGED.to_owned()
    } else if message.contains("repetition limit") {
        "aliases repeat past the limit of 100 times the file's size".to_owned()
    } else if line.contains("${") && message.contains("flow") {
        format!("{message}; inside {{ }} or [ ], put ${{VARIABLE}} in quotes")
    } else if message.contains("while ") || message.contains("not allowed") || message.contains("anchor") {
        format!("{message}; check the indentation, and put text with special characters in quotes")
    } else {
        message
    };
    (number, why)
}
