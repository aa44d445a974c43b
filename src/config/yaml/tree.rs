//! A YAML file as a tree in which every scalar is text, and the paths by which errors name its keys.

use std::hash::{Hash, Hasher};
use std::ops::Index;

use crate::model::{Rules, Secret};

/// The position of a node among all nodes of its file, from which its line can be found.
pub type NodeIndex = usize;

/// Keys whose value no message may quote. The value can instead come from the file that `<key>_file` names.
pub const SECRET_KEYS: [&str; 3] = ["password", "token", "view_token"];
/// The error for `{password: a,b}`, where YAML takes the end of the secret for another key.
pub const SPLIT_SECRET: &str = "the key after the password or token is unknown, and is not shown since it may be a part \
                                of that; put a secret in quotes if it holds a comma or a bracket";

/// In Home Assistant's files, `!secret name` or `!include name` becomes a block with the name under this key. The real
/// value is in another file, so the name must not be taken for it, and serves only to tell such values apart.
pub const TAG_KEY: &str = "!";
/// Such a block has the tag itself, such as `include`, under this key.
pub const TAG_NAME_KEY: &str = "!tag";
/// In Home Assistant's files, an entry whose key is not text, as in an unquoted `{{ template }}`, gets this key.
pub(super) const COMPLEX_KEY: &str = "?";

const MAX_SHOWN_KEY_LENGTH: usize = 64;
/// Each key that is read has a copy of its path, so a path stops growing at this many bytes. No setting lies so deep.
const MAX_PATH_LENGTH: usize = 512;

/// A value in a YAML file. Comments and messages call a `Map` a block.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Node {
    Null,
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

/// One key of a block, with its value.
#[derive(Clone)]
pub struct Entry {
    pub key: String,
    /// Where the key is in its file.
    pub index: NodeIndex,
    pub value: Node,
}

/// The index is left out, so that equal blocks are equal wherever they are in the file.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key && self.value == other.value
    }
}

impl Eq for Entry {}

impl Hash for Entry {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.key, &self.value).hash(hasher);
    }
}

impl Node {
    /// The text of a scalar.
    pub fn text(&self) -> Option<&str> {
        if let Self::Scalar(text) = self { Some(text) } else { None }
    }

    /// The entries of a block. Any other node has none.
    pub fn entries(&self) -> &[Entry] {
        if let Self::Map(entries) = self { entries } else { &[] }
    }

    pub fn entries_mut(&mut self) -> &mut [Entry] {
        if let Self::Map(entries) = self { entries } else { &mut [] }
    }

    /// The keys of a block that are text.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.entries().iter().map(|entry| entry.key.as_str()).filter(|key| *key != COMPLEX_KEY)
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.entries().iter().find(|entry| entry.key == key).map(|entry| &entry.value)
    }
}

/// A missing key gives [`Node::Null`].
impl Index<&str> for Node {
    type Output = Self;

    fn index(&self, key: &str) -> &Self {
        self.get(key).unwrap_or(&Self::Null)
    }
}

/// A key as a message may show it. A key under a rule's `when` may be the code of an RFID tag, which is masked.
pub(super) fn shown_key<'a>(path: &str, key: &'a str) -> &'a str {
    let is_trigger = path.ends_with(".when") && !path.ends_with("points.when");
    if is_trigger && Rules::public_trigger(key).is_none() { Secret::MASK } else { key }
}

/// Appends a key to a dotted path, in a form that is safe to print.
pub(super) fn join_path(path: &str, key: &str) -> String {
    if path.len() > MAX_PATH_LENGTH {
        return path.to_owned();
    }
    let key = shown_key(path, key);
    let mut joined = String::with_capacity(path.len() + 1 + key.len().min(MAX_SHOWN_KEY_LENGTH));
    if !path.is_empty() {
        joined.extend([path, "."]);
    }
    joined.extend(key.chars().take(MAX_SHOWN_KEY_LENGTH).filter(|character| !character.is_control()));
    joined
}
