//! Keeps a device's password and tags from the browser, and puts them back into what it sends.

use std::collections::HashMap;

use serde_json::{Map, Value as Json};

use crate::model::{Rules, Secret};
use crate::web::EditError;

type Keys = Map<String, Json>;

/// With another of these, a stored password would go to somebody else.
const RECIPIENT: [&str; 5] = ["type", "port", "from", "serial", "model"];

fn rules_of(keys: &mut Keys) -> impl Iterator<Item = (&String, &mut Keys)> {
    let points = keys.get_mut("points").and_then(Json::as_object_mut).into_iter().flatten();
    points.filter_map(|(point, options)| Some((point, options.get_mut("when")?.as_object_mut()?)))
}

fn stand_in(index: usize) -> String {
    format!("{} {}", Secret::MASK, index + 1)
}

fn rename(rules: &mut Keys, new_name: impl Fn(usize, String) -> String) {
    *rules = std::mem::take(rules)
        .into_iter()
        .enumerate()
        .map(|(index, (key, value))| (new_name(index, key), value))
        .collect();
}

pub fn without_secrets(keys: &Json) -> Keys {
    let mut keys = keys.as_object().cloned().unwrap_or_default();
    keys.shift_remove("password");
    for (_, rules) in rules_of(&mut keys) {
        rename(rules, |index, key| if Rules::public_trigger(&key).is_some() { key } else { stand_in(index) });
    }
    keys
}

/// A `password` of null removes the stored one.
pub fn with_secrets(mut keys: Keys, stored: Option<&Json>) -> Result<Keys, EditError> {
    let stored = stored.unwrap_or(&Json::Null);
    if let Some(password) = stored.get("password").filter(|_| !keys.contains_key("password")) {
        let text =
            |value: Option<&Json>| value.map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
        if let Some(key) = RECIPIENT.iter().find(|key| text(keys.get(**key)) != text(stored.get(key))) {
            let message = format!("the `{key}` has changed, so the stored password is not sent there; type it again");
            return Err(EditError::Invalid { field: Some("password".into()), message });
        }
        keys.insert("password".into(), password.clone());
    }
    keys.retain(|_, value| !value.is_null());
    for (point, rules) in rules_of(&mut keys) {
        let tags = stored["points"][point]["when"].as_object().into_iter().flat_map(Map::keys);
        let tags: HashMap<_, _> = tags.enumerate().map(|(index, tag)| (stand_in(index), tag)).collect();
        rename(rules, |_, key| tags.get(&key).map_or(key, |tag| (*tag).clone()));
    }
    Ok(keys)
}
