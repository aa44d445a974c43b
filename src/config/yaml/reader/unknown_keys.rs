//! Finds an unknown key in a block, and says what was probably meant without ever quoting a part of a secret.

use std::cell::RefCell;

use super::Reader;
use crate::config::yaml::foreign_keys::advice_for_foreign_key;
use crate::config::yaml::tree::{SECRET_KEYS, SPLIT_SECRET, join_path};
use crate::model::{ConfigError, closest_match, quoted, suggest};

/// Collects the keys of several structs that are read from the same block. See [`Reader::sharing`].
#[derive(Default)]
pub struct KnownKeys(RefCell<Vec<&'static str>>);

impl KnownKeys {
    pub(super) fn add(&self, keys: &[&'static str]) {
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

/// Whether a top-level key is only there to hold YAML anchors, and is otherwise ignored.
pub fn is_anchor_key(key: &str) -> bool {
    key.starts_with("x-") || key.starts_with('.')
}

impl Reader<'_> {
    /// Fails at the first key of this block that is not `known`, and for which `is_ignored` is false.
    pub fn expect_keys(&self, is_ignored: impl Fn(&str) -> bool, known: &[&str]) -> Result<(), ConfigError> {
        let secret_files = SECRET_KEYS.iter().filter(|key| known.contains(key)).map(|key| format!("{key}_file"));
        let known: Vec<String> = known.iter().map(|key| (*key).to_owned()).chain(secret_files).collect();
        let keys: Vec<_> = self.entries()?.map(|(key, _)| key).collect();
        let is_allowed = |key: &str| is_ignored(key) || known.iter().any(|known| known == key);
        let Some(position) = keys.iter().position(|key| !is_allowed(key)) else { return Ok(()) };
        let key = keys[position];
        let value = self.child(key);

        let foreign_advice = advice_for_foreign_key(key, &known);
        let resembles_real_key = foreign_advice.is_some() || closest_match(key, &known).is_some();
        if follows_secret(&keys, position) && (value.is_null() || !resembles_real_key) {
            return Err(value.error_with_path(self.path.clone(), SPLIT_SECRET));
        }
        let (shown, advice) = match without_joined_value(key) {
            Some(start) => (start, "write a colon and a space after a key".to_owned()),
            None => (key, foreign_advice.map_or_else(|| suggest(key, &known), str::to_owned)),
        };
        let message = format!("unknown key {}; {advice}", quoted(shown));
        Err(value.error_with_path(join_path(&self.path, shown), message))
    }
}

/// Whether the key at `position` may be the rest of a secret that YAML has split at a comma.
fn follows_secret(keys: &[&str], position: usize) -> bool {
    let Some(previous) = keys[..position].last() else { return false };
    // In `{url: mqtt://me:pass,word@host}`, the login ends in a later key.
    let continues_login = *previous == "url" && keys[position..].iter().any(|key| key.contains('@'));
    SECRET_KEYS.contains(previous) || continues_login
}

/// The start of a key that has its value joined to it, as in `{password:secret}`. The value must not be shown.
fn without_joined_value(key: &str) -> Option<&str> {
    let after_secret_key = || key.split_once(' ').filter(|(start, _)| SECRET_KEYS.contains(start));
    key.split_once([':', '=']).or_else(after_secret_key).map(|(start, _)| start)
}
