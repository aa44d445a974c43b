//! Keeps a device's password and tags from the browser, and puts them back into the keys that the browser sends.

use std::collections::HashMap;

use serde_json::{Map, Value as Json};

use super::Keys;
use crate::model::{Rules, Secret};
use crate::web::EditError;

/// The keys that decide who receives the password. If one of them changes, the stored password could go to a stranger.
const RECIPIENT_KEYS: [&str; 5] = ["type", "port", "from", "serial", "model"];

/// Returns the name and the `when` of each point that has one. A trigger in a `when` may be a tag, which is a secret.
fn rules_of(keys: &mut Keys) -> impl Iterator<Item = (&String, &mut Map<String, Json>)> {
    let points = keys.get_mut("points").and_then(Json::as_object_mut).into_iter().flatten();
    points.filter_map(|(point, options)| Some((point, options.get_mut("when")?.as_object_mut()?)))
}

/// Returns what the browser gets in place of the tag at this position in a `when`.
fn placeholder(index: usize) -> String {
    format!("{} {}", Secret::MASK, index + 1)
}

/// Replaces each trigger with what `rename` makes of its position and its text, and keeps their order.
fn rename_triggers(rules: &mut Map<String, Json>, rename: impl Fn(usize, String) -> String) {
    for (index, (trigger, commands)) in std::mem::take(rules).into_iter().enumerate() {
        rules.insert(rename(index, trigger), commands);
    }
}

/// Returns a device's keys without its password, and with a placeholder for each tag.
pub fn remove(keys: &Json) -> Keys {
    let mut keys = keys.as_object().cloned().unwrap_or_default();
    keys.shift_remove("password");
    for (_, rules) in rules_of(&mut keys) {
        rename_triggers(rules, |index, trigger| match Rules::public_trigger(&trigger) {
            Some(_) => trigger,
            None => placeholder(index),
        });
    }
    keys
}

/// Undoes [`remove`] with the secrets in the device's `stored` keys. A `password` of null removes the stored password.
pub fn restore(mut keys: Keys, stored: Option<&Json>) -> Result<Keys, EditError> {
    let stored = stored.unwrap_or(&Json::Null);
    if !keys.contains_key("password")
        && let Some(password) = stored.get("password")
    {
        check_same_recipient(&keys, stored)?;
        keys.insert("password".into(), password.clone());
    }
    keys.retain(|_, value| !value.is_null());
    for (point, rules) in rules_of(&mut keys) {
        let stored_triggers = stored["points"][point]["when"].as_object().into_iter().flat_map(Map::keys);
        let tags: HashMap<_, _> = stored_triggers.enumerate().map(|(index, tag)| (placeholder(index), tag)).collect();
        rename_triggers(rules, |_, trigger| tags.get(&trigger).map_or(trigger, |tag| (*tag).clone()));
    }
    Ok(keys)
}

fn check_same_recipient(keys: &Keys, stored: &Json) -> Result<(), EditError> {
    // The values are compared as text, because the form may send as a number what is stored as a string.
    let as_text = |value: &Json| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    for key in RECIPIENT_KEYS {
        if keys.get(key).map(as_text) != stored.get(key).map(as_text) {
            let message = format!("the `{key}` has changed, so the stored password is not sent there; type it again");
            return Err(EditError::Invalid { field: Some("password".into()), message });
        }
    }
    Ok(())
}
