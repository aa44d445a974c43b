//! Reads settings types from the tree. Each scalar is text until the type asked for says what it is.

use std::cell::RefCell;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::foreign_keys::foreign_key;
use super::tree::{self, CUT_SECRET, Node, NodeIndex, SECRET_KEYS};
use crate::config::Surroundings;
use crate::model::{ConfigError, Place, nearest, parse_flag, parse_typed_number, quoted, suggest};

/// Collects the keys of several types that are read from the same block. See [`Reader::sharing`].
#[derive(Default)]
pub struct KnownKeys(RefCell<Vec<&'static str>>);

impl KnownKeys {
    fn add(&self, keys: &[&'static str]) {
        let mut known = self.0.borrow_mut();
        for key in keys {
            if !known.contains(key) {
                known.push(key);
            }
        }
    }

    pub fn to_vec(&self) -> Vec<&'static str> {
        self.0.borrow().clone()
    }
}

/// Whether a top-level key only holds YAML anchors, and is otherwise ignored.
pub fn is_anchor_key(key: &str) -> bool {
    key.starts_with("x-") || key.starts_with('.')
}

#[derive(Clone)]
pub struct Reader<'a> {
    node: &'a Node,
    place: Option<NodeIndex>,
    path: String,
    pub surroundings: &'a Surroundings<'a>,
    /// Set when a block holds the keys of several types: the keys asked for go here, and no other is an error yet.
    asked: Option<&'a KnownKeys>,
    /// The text is the name of a file that holds the value.
    names_file: bool,
    /// `${…}` is text like any other.
    is_literal: bool,
    /// A key of this block that the caller reads separately.
    hidden: Option<&'static str>,
}

impl<'a> Reader<'a> {
    pub fn root(node: &'a Node, surroundings: &'a Surroundings<'a>) -> Self {
        Self {
            node,
            place: None,
            path: String::new(),
            surroundings,
            asked: None,
            names_file: false,
            is_literal: false,
            hidden: None,
        }
    }

    pub fn literal(self) -> Self {
        Self { is_literal: true, ..self }
    }

    pub fn hiding(self, key: &'static str) -> Self {
        Self { hidden: Some(key), ..self }
    }

    fn inner(&self, key: &str, node: &'a Node, place: Option<NodeIndex>) -> Self {
        let path = tree::join(&self.path, key);
        Self { place, path, is_literal: self.is_literal, ..Self::root(node, self.surroundings) }
    }

    /// A list has no places of its own, so an item that is a block takes its first key's.
    fn item(&self, index: usize, node: &'a Node) -> Self {
        let first_key = if let Node::Map(entries) = node { entries.first() } else { None };
        self.inner(&index.to_string(), node, first_key.map(|entry| entry.place).or(self.place))
    }

    pub fn entries(&self) -> Result<impl Iterator<Item = (&'a str, Self)> + use<'a, '_>, ConfigError> {
        let entries = match self.node {
            Node::Map(entries) => &entries[..],
            Node::Null => &[],
            _ => {
                return Err(
                    self.fault("expected an indented block of `key: value` lines, with a space after each colon")
                );
            }
        };
        Ok(entries.iter().map(|entry| (entry.key.as_str(), self.inner(&entry.key, &entry.value, Some(entry.place)))))
    }

    /// The value of a key or an item of a list, which is null and at this block's place if the key is missing.
    pub fn child(&self, key: &str) -> Self {
        let found = match self.node {
            Node::List(items) => key.parse().ok().and_then(|index: usize| Some(self.item(index, items.get(index)?))),
            Node::Map(entries) => {
                let entry = entries.iter().find(|entry| entry.key == key);
                entry.map(|entry| self.inner(key, &entry.value, Some(entry.place)))
            }
            _ => None,
        };
        found.unwrap_or_else(|| self.inner(key, &Node::Null, self.place))
    }

    pub fn node(&self) -> &'a Node {
        self.node
    }

    /// A single value with its variables left in, so that a reader of a configuration gets the same from it.
    pub fn as_written(&self) -> Option<String> {
        let Node::Scalar(text) = self.node else { return None };
        Some(if self.is_literal { escape_variables(text) } else { text.clone() })
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn is_null(&self) -> bool {
        matches!(self.node, Node::Null)
    }

    pub fn fault(&self, message: impl Into<String>) -> ConfigError {
        self.error_with_path(self.path.clone(), message)
    }

    /// An error on this node's line that shows another path, since a key may hold a part of a secret.
    fn error_with_path(&self, path: String, message: impl Into<String>) -> ConfigError {
        ConfigError { place: Place::Node { node: self.place, path }, message: message.into() }
    }

    /// Finds the node of an error whose keys start at this block.
    pub fn check<T>(&self, result: Result<T, ConfigError>) -> Result<T, ConfigError> {
        result.map_err(|error| match &error.place {
            Place::Keys(keys) => keys.iter().fold(self.clone(), |block, key| block.child(key)).fault(error.message),
            Place::Node { .. } | Place::Line { .. } => error,
        })
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.check(T::deserialize(self.clone()))
    }

    pub fn sharing(&self, asked: &'a KnownKeys) -> Self {
        Self { asked: Some(asked), ..self.clone() }
    }

    pub fn expect_keys(&self, also: impl Fn(&str) -> bool, known: &[&str]) -> Result<(), ConfigError> {
        let files = SECRET_KEYS.iter().filter(|key| known.contains(key)).map(|key| format!("{key}_file"));
        let known: Vec<String> = known.iter().map(|key| (*key).to_owned()).chain(files).collect();
        let is_unknown = |(_, (key, _)): &(usize, (&str, Self))| !also(key) && !known.iter().any(|known| known == key);
        let Some((position, (key, value))) = self.entries()?.enumerate().find(is_unknown) else { return Ok(()) };
        let ends_login = self.entries()?.skip(position).any(|(later, _)| later.contains('@'));
        let holds_secret = |key: &str| SECRET_KEYS.contains(&key) || key == "url" && ends_login;
        let follows_secret = self.entries()?.take(position).last().is_some_and(|(last, _)| holds_secret(last));
        let is_a_slip = || nearest(key, &known).is_some() || foreign_key(key, &known).is_some();
        if follows_secret && (value.is_null() || !is_a_slip()) {
            return Err(value.error_with_path(self.path.clone(), CUT_SECRET));
        }
        // In `{password:secret}` the secret is part of the key.
        let after_secret = || key.split_once(' ').filter(|(start, _)| SECRET_KEYS.contains(start));
        let (shown, advice) = match key.split_once([':', '=']).or_else(after_secret) {
            Some((start, _)) => (start, "write a colon and a space after a key".to_owned()),
            None => (key, foreign_key(key, &known).map_or_else(|| suggest(key, &known), str::to_owned)),
        };
        let message = format!("unknown key {}; {advice}", quoted(shown));
        Err(self.child(key).error_with_path(tree::join(&self.path, shown), message))
    }

    fn text(&self) -> Result<String, ConfigError> {
        let Node::Scalar(text) = self.node else {
            return Err(self.fault("expected a single value; put it in quotes if it has brackets or colons"));
        };
        if self.is_literal {
            return Ok(text.clone());
        }
        let is_secret = SECRET_KEYS.iter().any(|key| self.path.ends_with(key));
        let text = substitute(text, is_secret, self.surroundings.variable).map_err(|why| self.fault(why))?;
        if !self.names_file {
            return Ok(text);
        }
        let path = self.surroundings.folder.join(text);
        let secret = crate::config::read_bounded(&path)
            .and_then(|bytes| super::encoding::decode(&bytes).map_err(|(_, why)| why));
        let secret = secret.map_err(|why| self.fault(format!("cannot read {}: {why}", path.display())))?;
        Ok(secret.trim_end_matches(['\r', '\n']).to_owned())
    }

    /// The value as it is written, since a variable may hold a secret.
    fn shown(&self) -> String {
        quoted(if let Node::Scalar(text) = self.node { text } else { "" })
    }

    fn number(&self) -> Result<f64, ConfigError> {
        let text = self.text()?;
        parse_typed_number(text.trim())
            .ok_or_else(|| self.fault(format!("{} is not a number; write it like 12 or 0.5", self.shown())))
    }

    fn whole(&self, largest: u32) -> Result<u32, ConfigError> {
        let number = self.number()?;
        let sound = number.fract() == 0.0 && (0.0..=largest.into()).contains(&number);
        if !sound {
            return Err(self.fault(format!("{number} is out of range here, or not a whole number")));
        }
        Ok(number as u32)
    }

    /// The entries that are set, with `<secret>_file` standing in for its secret.
    fn fields(&self, known: &[&'static str]) -> Result<Vec<(&'a str, Self)>, ConfigError> {
        let mut fields = Vec::new();
        for (key, child) in self.entries()?.filter(|(key, child)| !child.is_null() && Some(*key) != self.hidden) {
            match key.strip_suffix("_file").filter(|secret| SECRET_KEYS.contains(secret) && known.contains(secret)) {
                Some(secret) if !self.child(secret).is_null() => {
                    return Err(child.fault(format!("`{secret}` is set too; keep one")));
                }
                Some(secret) => fields.push((secret, Self { names_file: true, ..child })),
                None if known.contains(&key) => fields.push((key, child)),
                None => {}
            }
        }
        Ok(fields)
    }
}

/// Replaces each `${NAME}`; `$${` is a literal `${`.
/// Makes text that [`substitute`] leaves as it is.
pub fn escape_variables(text: &str) -> String {
    text.replace("${", "$${")
}

fn substitute(text: &str, is_secret: bool, variable: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut done = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        done += before;
        if before.ends_with('$') {
            done.push('{');
            rest = after;
            continue;
        }
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let (name, after) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name))
            .ok_or("write a variable as ${NAME}, or a literal ${ as $${")?;
        done += &variable(name).ok_or_else(|| match is_secret && text.len() > name.len() + "${}".len() {
            true => "it names an environment variable that is not set; write a literal ${ as $${".to_owned(),
            false => format!("the environment variable {name} is not set; set it, or write the value here"),
        })?;
        rest = after;
    }
    Ok(done + rest)
}

struct Items<'a> {
    items: std::vec::IntoIter<(&'a str, Reader<'a>)>,
    value: Option<Reader<'a>>,
}

impl<'a> Items<'a> {
    fn new(items: Vec<(&'a str, Reader<'a>)>) -> Self {
        Self { items: items.into_iter(), value: None }
    }
}

impl<'de> de::MapAccess<'de> for Items<'_> {
    type Error = ConfigError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, ConfigError> {
        let Some((key, value)) = self.items.next() else { return Ok(None) };
        self.value = Some(value);
        seed.deserialize(key.into_deserializer()).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, ConfigError> {
        let value =
            self.value.take().ok_or_else(|| <ConfigError as de::Error>::custom("a value came before its key"))?;
        value.check(seed.deserialize(value.clone()))
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = ConfigError;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, ConfigError> {
        self.items.next().map(|(_, item)| item.check(seed.deserialize(item.clone()))).transpose()
    }
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = ConfigError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        match self.node {
            Node::List(_) => self.deserialize_seq(visitor),
            Node::Map(_) => self.deserialize_map(visitor),
            _ => self.deserialize_string(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_string(self.text()?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        let flag = parse_flag(&self.text()?);
        visitor.visit_bool(flag.ok_or_else(|| self.fault(format!("{} is neither true nor false", self.shown())))?)
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_u32(self.whole(u8::MAX.into())?)
    }

    fn deserialize_u16<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_u32(self.whole(u16::MAX.into())?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_u32(self.whole(u32::MAX)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_f64(self.number()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        let items = match self.node {
            Node::List(nodes) => nodes.iter().enumerate().map(|(index, node)| ("", self.item(index, node))).collect(),
            _ => vec![("", self)],
        };
        visitor.visit_seq(Items::new(items))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_map(Items::new(self.entries()?.collect()))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        match self.asked {
            Some(asked) => asked.add(fields),
            None => self.expect_keys(|key| Some(key) == self.hidden, fields)?,
        }
        visitor.visit_map(Items::new(self.fields(fields)?))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ConfigError> {
        let text = self.text()?;
        let bare = |name: &str| name.to_lowercase().replace(['_', '-', ' '], "");
        match variants.iter().find(|variant| bare(variant) == bare(&text)) {
            Some(variant) => visitor.visit_enum(variant.into_deserializer()),
            None => Err(self.fault(format!("{} is not one of: {}", self.shown(), variants.join(", ")))),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ConfigError> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u64 f32 char bytes byte_buf unit unit_struct newtype_struct tuple tuple_struct
        identifier
    }
}
