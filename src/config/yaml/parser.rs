//! Parses and prints YAML. This is the only file that uses serde_yaml.
//!
//! serde_yaml has no tree with positions, and would turn `007` or `1.50` into numbers. So the text is walked once to
//! learn which nodes are scalars, again to get each scalar as it was typed, and a third time only to find the line of
//! an error.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Display};

use serde::de::{DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor};

use super::limits::{self, MAX_NODES};
use super::syntax_error::{Origin, SyntaxError, TAG_NOT_ALLOWED};
use super::tree::{COMPLEX_KEY, Entry, Node, NodeIndex, TAG_KEY, TAG_NAME_KEY};

/// The limit on the bytes in all scalars, with aliases expanded.
const MAX_TEXT_SIZE: usize = 16 << 20;

/// Parses one of this program's own files. Merge keys are not applied yet.
pub(super) fn parse(text: &str) -> Result<Node, SyntaxError> {
    limits::check(text)?;
    let is_scalar = RefCell::default();
    let explain = |error: SyntaxError| error.with_advice(text, Origin::Own);
    Walk::run(text, Pass::FindScalars(&is_scalar)).map_err(explain)?;
    Walk::run(text, Pass::ReadText(&is_scalar.take())).map_err(explain)
}

/// Parses a file of Home Assistant's, which may have tags such as `!secret`. Merge keys are not applied yet.
pub(super) fn parse_home_assistant(text: &str) -> Result<Node, SyntaxError> {
    limits::check(text)?;
    Walk::run(text, Pass::HomeAssistant).map_err(|error| error.with_advice(text, Origin::HomeAssistant))
}

/// The line on which a node of [`parse`]'s tree starts.
pub(super) fn line_of(text: &str, node: NodeIndex) -> usize {
    Walk::run(text, Pass::StopAt(node)).err().map_or(1, |error| error.line)
}

/// Prints a value as YAML.
pub fn print(value: &serde_json::Value) -> String {
    serde_yaml::to_string(value).unwrap_or_default()
}

/// Reads back what [`print`] has printed, with numbers and booleans as such.
#[cfg(test)]
pub fn parse_as_json(text: &str) -> serde_json::Value {
    serde_yaml::from_str(text).unwrap()
}

/// What one walk over the text is for.
enum Pass<'a> {
    /// Records for each node, in the order of visiting, whether it is a scalar.
    FindScalars(&'a RefCell<Vec<bool>>),
    /// Builds the tree. The result of the first pass says which nodes to ask for as text.
    ReadText(&'a [bool]),
    /// Fails at this node, because only serde_yaml's errors have a position.
    StopAt(NodeIndex),
    /// Builds the tree in a single pass. Numbers and booleans get their standard spelling, so `0x10` becomes `16`.
    HomeAssistant,
}

struct Walk<'a> {
    pass: Pass<'a>,
    /// The number of nodes visited so far, which is also the index of the next one.
    visited: Cell<NodeIndex>,
    text_size: Cell<usize>,
}

impl Walk<'_> {
    fn run(text: &str, pass: Pass) -> Result<Node, SyntaxError> {
        let walk = Walk { pass, visited: Cell::new(0), text_size: Cell::new(0) };
        (&walk).deserialize(serde_yaml::Deserializer::from_str(text)).map_err(|error| {
            let line = error.location().map_or(1, |location| location.line());
            SyntaxError::new(line, error.to_string())
        })
    }

    fn is_home_assistant(&self) -> bool {
        matches!(self.pass, Pass::HomeAssistant)
    }

    /// Counts a node, and checks the limits.
    fn enter_node<E: Error>(&self, is_scalar: bool) -> Result<(), E> {
        let index = self.visited.get();
        self.visited.set(index + 1);
        match self.pass {
            Pass::StopAt(wanted) if wanted == index => return Err(E::custom("the node is found")),
            Pass::FindScalars(scalars) => scalars.borrow_mut().push(is_scalar),
            Pass::StopAt(_) | Pass::ReadText(_) | Pass::HomeAssistant => {}
        }
        if index >= MAX_NODES || self.text_size.get() > MAX_TEXT_SIZE {
            return Err(E::custom(format!(
                "with its aliases expanded the file is over the limit of {MAX_NODES} values or 16 MiB"
            )));
        }
        Ok(())
    }

    /// Handles a scalar that serde_yaml has turned into a number or a boolean.
    fn visit_typed<E: Error>(&self, value: impl Display) -> Result<Node, E> {
        self.enter_node(true)?;
        Ok(Node::Scalar(if self.is_home_assistant() { value.to_string() } else { String::new() }))
    }
}

impl<'de> DeserializeSeed<'de> for &Walk<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self.pass {
            Pass::ReadText(is_scalar) if is_scalar.get(self.visited.get()) == Some(&true) => {
                deserializer.deserialize_str(self)
            }
            _ => deserializer.deserialize_any(self),
        }
    }
}

macro_rules! visit_typed_scalars {
    ($($method:ident($type:ty)),*) => {
        $(fn $method<E: Error>(self, value: $type) -> Result<Node, E> {
            self.visit_typed(value)
        })*
    };
}

impl<'de> Visitor<'de> for &Walk<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    visit_typed_scalars!(visit_bool(bool), visit_i64(i64), visit_i128(i128), visit_u64(u64), visit_u128(u128));

    fn visit_f64<E: Error>(self, value: f64) -> Result<Node, E> {
        self.visit_typed(serde_yaml::Number::from(value))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Node, E> {
        self.text_size.set(self.text_size.get() + text.len());
        self.enter_node(true)?;
        Ok(Node::Scalar(match self.pass {
            Pass::ReadText(_) | Pass::HomeAssistant => text.to_owned(),
            Pass::FindScalars(_) | Pass::StopAt(_) => String::new(),
        }))
    }

    fn visit_unit<E: Error>(self) -> Result<Node, E> {
        self.enter_node(false)?;
        Ok(Node::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    /// serde_yaml presents a value with a tag, such as `!secret name`, as an enum.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<Node, A::Error> {
        if !self.is_home_assistant() {
            return Err(A::Error::custom(TAG_NOT_ALLOWED));
        }
        let index = self.visited.get();
        let (tag, content): (String, _) = tagged.variant()?;
        self.text_size.set(self.text_size.get() + tag.len());
        let value = content.newtype_variant_seed(self)?;
        let name = Entry { key: TAG_NAME_KEY.into(), index, value: Node::Scalar(tag) };
        Ok(Node::Map(vec![Entry { key: TAG_KEY.into(), index, value }, name]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        self.enter_node(false)?;
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        self.enter_node(false)?;
        let mut entries = Vec::new();
        loop {
            let index = self.visited.get();
            match access.next_key_seed(self)? {
                Some(Node::Scalar(key)) => entries.push(Entry { key, index, value: access.next_value_seed(self)? }),
                Some(key) if self.is_home_assistant() => {
                    let value = Node::List(vec![key, access.next_value_seed(self)?]);
                    entries.push(Entry { key: COMPLEX_KEY.into(), index, value });
                }
                Some(_) => return Err(A::Error::custom("a key must be plain text; put it in quotes")),
                None => break,
            }
        }
        entries.shrink_to_fit();
        Ok(Node::Map(entries))
    }
}
