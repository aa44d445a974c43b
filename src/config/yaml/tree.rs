//! The file as a tree of text, with merge keys applied.

use std::collections::HashSet;
use std::hash::{Hash, Hasher};

use crate::model::{ConfigError, Place, Rules, Secret, quoted};

/// A key's position among the file's nodes, from which its line can be found.
pub type NodeIndex = usize;

/// Keys whose value is never quoted, and can instead come from the file that `<key>_file` names.
pub const SECRET_KEYS: [&str; 3] = ["password", "token", "view_token"];
pub const CUT_SECRET: &str = "the key after the password or token is unknown, and is not shown since it may be a part of \
                              that; put a secret in quotes if it holds a comma or a bracket";

#[derive(PartialEq, Eq, Hash)]
pub enum Node {
    Null,
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

pub struct Entry {
    pub key: String,
    pub place: NodeIndex,
    pub value: Node,
}

/// Blocks are the same wherever they stand.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        (&self.key, &self.value) == (&other.key, &other.value)
    }
}

impl Eq for Entry {}

impl Hash for Entry {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.key, &self.value).hash(hasher);
    }
}

pub fn resolve(node: Node) -> Result<Node, ConfigError> {
    resolve_at(node, "")
}

/// A key under `when` may be a tag.
fn shown_key<'a>(path: &str, key: &'a str) -> &'a str {
    let is_trigger = path.ends_with(".when") && !path.ends_with("points.when");
    if is_trigger && Rules::public_trigger(key).is_none() { Secret::MASK } else { key }
}

pub fn join(path: &str, key: &str) -> String {
    let key = shown_key(path, key);
    let mut joined = String::with_capacity(path.len() + 1 + key.len().min(64));
    if !path.is_empty() {
        joined.extend([path, "."]);
    }
    joined.extend(key.chars().take(64).filter(|c| !c.is_control()));
    joined
}

fn resolve_at(node: Node, path: &str) -> Result<Node, ConfigError> {
    let entries = match node {
        Node::Map(entries) => entries,
        Node::List(items) => {
            return items.into_iter().map(|item| resolve_at(item, path)).collect::<Result<_, _>>().map(Node::List);
        }
        other => return Ok(other),
    };
    let mut own = Vec::new();
    let mut inherited = Vec::new();
    let mut keys = HashSet::new();
    for Entry { key, place, value } in entries {
        let is_cut_secret = matches!(value, Node::Null) && SECRET_KEYS.iter().any(|secret| keys.contains(*secret));
        if is_cut_secret && keys.contains(&key) {
            return Err(ConfigError {
                place: Place::Node { node: Some(place), path: path.to_owned() },
                message: CUT_SECRET.into(),
            });
        }
        let shown = quoted(shown_key(path, &key));
        let path = join(path, &key);
        let fault =
            |message: String| ConfigError { place: Place::Node { node: Some(place), path: path.clone() }, message };
        let value = if SECRET_KEYS.contains(&&*key) { value } else { resolve_at(value, &path)? };
        if key == "<<" {
            for source in if let Node::List(sources) = value { sources } else { vec![value] } {
                let Node::Map(entries) = source else {
                    return Err(fault("only blocks of keys can be merged, as in `<<: *name`".into()));
                };
                inherited.extend(entries);
            }
        } else if keys.insert(key.clone()) {
            own.push(Entry { key, place, value });
        } else {
            return Err(fault(format!("{shown} is a duplicate key; remove or rename one")));
        }
    }
    own.extend(inherited.into_iter().filter(|entry| keys.insert(entry.key.clone())));
    own.shrink_to_fit();
    Ok(Node::Map(own))
}
