//! Applies YAML's merge key `<<`, and deals with duplicate keys.

use std::collections::HashSet;

use indexmap::IndexMap;

use super::tree::{Entry, Node, SECRET_KEYS, SPLIT_SECRET, join_path, shown_key};
use crate::model::{ConfigError, Place, quoted};

const MERGE_KEY: &str = "<<";

/// Resolves one of this program's own files, where a duplicate key is an error. `path` leads to `node`.
///
/// A block's own keys win over merged ones, and an earlier merged block wins over a later one.
pub fn resolve(node: Node, path: &str) -> Result<Node, ConfigError> {
    match node {
        Node::Map(entries) => resolve_block(entries, path).map(Node::Map),
        Node::List(items) => {
            items.into_iter().map(|item| resolve(item, path)).collect::<Result<_, _>>().map(Node::List)
        }
        Node::Null | Node::Scalar(_) => Ok(node),
    }
}

fn resolve_block(entries: Vec<Entry>, block_path: &str) -> Result<Vec<Entry>, ConfigError> {
    let mut resolved = Vec::new();
    let mut merged = Vec::new();
    let mut keys = HashSet::new();
    for Entry { key, index, value } in entries {
        let error = |path: &str, message: &str| ConfigError {
            place: Place::Node { node: Some(index), path: path.to_owned() },
            message: message.to_owned(),
        };
        let follows_secret = SECRET_KEYS.iter().any(|secret| keys.contains(*secret));
        if follows_secret && value == Node::Null && keys.contains(&key) {
            return Err(error(block_path, SPLIT_SECRET));
        }
        let path = join_path(block_path, &key);
        // A secret in brackets looks like a block. An error from inside it would quote a part of the secret.
        let value = if SECRET_KEYS.contains(&key.as_str()) { value } else { resolve(value, &path)? };
        if key == MERGE_KEY {
            let blocks = if let Node::List(blocks) = value { blocks } else { vec![value] };
            for block in blocks {
                let Node::Map(entries) = block else {
                    return Err(error(&path, "only blocks of keys can be merged, as in `<<: *name`"));
                };
                merged.extend(entries);
            }
        } else if keys.insert(key.clone()) {
            resolved.push(Entry { key, index, value });
        } else {
            let shown = quoted(shown_key(block_path, &key));
            return Err(error(&path, &format!("{shown} is a duplicate key; remove or rename one")));
        }
    }
    for entry in merged {
        if keys.insert(entry.key.clone()) {
            resolved.push(entry);
        }
    }
    resolved.shrink_to_fit();
    Ok(resolved)
}

/// Resolves a file as Home Assistant does: the last of two equal keys wins, and so does the last of several `<<`.
pub fn resolve_home_assistant(node: Node) -> Node {
    match node {
        Node::Map(entries) => {
            let mut merged = Vec::new();
            let mut own = Vec::new();
            for entry in entries {
                let value = resolve_home_assistant(entry.value);
                if entry.key == MERGE_KEY {
                    merged.extend(merged_entries(value));
                } else {
                    own.push(Entry { value, ..entry });
                }
            }
            let all = merged.into_iter().chain(own);
            let last_by_key: IndexMap<_, _> = all.map(|entry| (entry.key.clone(), entry)).collect();
            Node::Map(last_by_key.into_values().collect())
        }
        Node::List(items) => Node::List(items.into_iter().map(resolve_home_assistant).collect()),
        Node::Null | Node::Scalar(_) => node,
    }
}

/// The entries that the value of a `<<` stands for. In a list the first block wins, so its entries come last.
fn merged_entries(value: Node) -> Vec<Entry> {
    match value {
        Node::Map(entries) => entries,
        Node::List(blocks) => blocks.into_iter().rev().flat_map(merged_entries).collect(),
        Node::Null | Node::Scalar(_) => Vec::new(),
    }
}
