//! A cursor in the tree, which reads typed settings and places errors.

mod deserializer;
mod unknown_keys;

use serde::de::DeserializeOwned;

pub use unknown_keys::{KnownKeys, is_anchor_key};

use super::tree::{Node, NodeIndex, join_path};
use super::variables::escape_variables;
use crate::config::Environment;
use crate::model::{ConfigError, Place};

/// A node of the tree, together with the path of keys that leads to it.
#[derive(Clone)]
pub struct Reader<'a> {
    node: &'a Node,
    /// The key on whose line an error about this node is reported. The root has none.
    key_index: Option<NodeIndex>,
    path: String,
    pub environment: &'a Environment<'a>,
    /// Set by [`Self::sharing`], for this node only.
    known_keys: Option<&'a KnownKeys>,
    /// Set by [`Self::hiding`], for this node only.
    hidden_key: Option<&'static str>,
    /// Set by [`Self::literal`], for this node and all below it.
    is_literal: bool,
    /// The text is the name of a file that holds the value, as with `password_file`.
    is_file_name: bool,
}

impl<'a> Reader<'a> {
    pub fn root(node: &'a Node, environment: &'a Environment<'a>) -> Self {
        Self {
            node,
            key_index: None,
            path: String::new(),
            environment,
            known_keys: None,
            hidden_key: None,
            is_literal: false,
            is_file_name: false,
        }
    }

    /// Treats `${…}` as ordinary text, here and in all nodes below.
    pub fn literal(self) -> Self {
        Self { is_literal: true, ..self }
    }

    /// Skips one key of this block, because the caller reads it separately.
    pub fn hiding(self, key: &'static str) -> Self {
        Self { hidden_key: Some(key), ..self }
    }

    /// Lets several structs be read from this block. Each ignores the keys of the others, and adds its own to `known`.
    ///
    /// The caller must then pass `known` to [`Self::expect_keys`]. It should do so before it looks at the results of
    /// the reads, because a misspelled key is often the cause of a missing one.
    pub fn sharing(&self, known: &'a KnownKeys) -> Self {
        Self { known_keys: Some(known), ..self.clone() }
    }

    fn descend(&self, key: &str, node: &'a Node, key_index: Option<NodeIndex>) -> Self {
        let path = join_path(&self.path, key);
        Self { key_index, path, is_literal: self.is_literal, ..Self::root(node, self.environment) }
    }

    /// Only keys have a known line. An item uses that of its first key if it is a block, and else that of its list.
    fn list_item(&self, position: usize, node: &'a Node) -> Self {
        let first_key = node.entries().first().map(|entry| entry.index);
        self.descend(&position.to_string(), node, first_key.or(self.key_index))
    }

    /// The keys of this block, each with its value. A null node counts as an empty block.
    pub fn entries(&self) -> Result<impl Iterator<Item = (&'a str, Self)> + use<'a, '_>, ConfigError> {
        if !matches!(self.node, Node::Map(_) | Node::Null) {
            return Err(self.error("expected an indented block of `key: value` lines, with a space after each colon"));
        }
        let entries = self.node.entries().iter();
        Ok(entries.map(|entry| (entry.key.as_str(), self.descend(&entry.key, &entry.value, Some(entry.index)))))
    }

    /// The value of a key, or the item of a list with that number. A missing one is null, and has this node's line.
    pub fn child(&self, key: &str) -> Self {
        if let Node::List(items) = self.node
            && let Ok(position) = key.parse::<usize>()
            && let Some(item) = items.get(position)
        {
            return self.list_item(position, item);
        }
        match self.node.entries().iter().find(|entry| entry.key == key) {
            Some(entry) => self.descend(key, &entry.value, Some(entry.index)),
            None => self.descend(key, &Node::Null, self.key_index),
        }
    }

    pub fn node(&self) -> &'a Node {
        self.node
    }

    /// The text of a scalar without substituting its variables. Written into a configuration, it gives the same value.
    pub fn as_written(&self) -> Option<String> {
        let text = self.node.text()?;
        Some(if self.is_literal { escape_variables(text) } else { text.to_owned() })
    }

    /// The keys that lead to this node, joined by dots.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Whether the key is missing or has no value.
    pub fn is_null(&self) -> bool {
        matches!(self.node, Node::Null)
    }

    /// An error at this node.
    pub fn error(&self, message: impl Into<String>) -> ConfigError {
        self.error_with_path(self.path.clone(), message)
    }

    /// An error on this node's line that shows another path, because the key may hold a part of a secret.
    fn error_with_path(&self, path: String, message: impl Into<String>) -> ConfigError {
        ConfigError { place: Place::Node { node: self.key_index, path }, message: message.into() }
    }

    /// Finds the node of an error whose keys start at this block, so that its line can be shown.
    pub fn locate_error<T>(&self, result: Result<T, ConfigError>) -> Result<T, ConfigError> {
        result.map_err(|error| match &error.place {
            Place::Keys(keys) => {
                let node = keys.iter().fold(self.clone(), |block, key| block.child(key));
                node.error(error.message)
            }
            Place::Node { .. } | Place::Line { .. } => error,
        })
    }

    /// Deserialises this node.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.locate_error(T::deserialize(self.clone()))
    }
}
