//! Splits a message that holds several commands for one device.

use serde_json::{Map, Value as Json};

use crate::bridge::Payload;
use crate::model::{is_valid_name, quoted};

/// The point name that marks a message as a batch. No topic level or path segment can have this value.
pub const BATCH_POINT: &str = "/";

/// The keys that apply to every command in the batch.
pub const SHARED_KEYS: [&str; 5] = ["id", "once", "until", "for", "transition"];

/// Returns each point with its own payload, in the order in which they were written.
pub fn split(payload: &Payload) -> Result<Vec<(String, String)>, String> {
    const USAGE: &str = r#"send a JSON object of points and commands, like {"relay_1":"ON","relay_2":"OFF"}"#;
    let object = match payload {
        Payload::Object(object, _) => object,
        Payload::Plain(_) => return Err(USAGE.into()),
        Payload::Invalid(reason) => return Err(reason.clone()),
    };
    let (shared, commands): (Vec<_>, Vec<_>) = object.iter().partition(|(key, _)| SHARED_KEYS.contains(&key.as_str()));
    if let Some((key, _)) = commands.iter().find(|(key, _)| !is_valid_name(key)) {
        return Err(format!("{} cannot be a point's name, so none of the commands was run", quoted(key)));
    }
    if commands.is_empty() {
        return Err(USAGE.into());
    }
    let with_shared_keys = |command: &Json| {
        let mut keys: Map<_, _> = shared.iter().map(|&(key, value)| (key.clone(), value.clone())).collect();
        match command {
            Json::Object(own) => keys.extend(own.clone()),
            value => _ = keys.insert("value".into(), value.clone()),
        }
        if !keys.contains_key("value") {
            // In a batch, an object is always a command, and never the text for a text point.
            let state = keys.remove("state").unwrap_or_default();
            keys.insert("value".into(), state);
        }
        Json::Object(keys).to_string()
    };
    Ok(commands.into_iter().map(|(point, command)| (point.clone(), with_shared_keys(command))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_gets_the_shared_keys_unless_it_has_its_own() {
        let commands = split(&Payload::parse(br#"{"b":true,"id":1,"a":{"state":"ON","id":2}}"#)).unwrap();
        let commands: Vec<_> = commands.iter().map(|(point, json)| format!("{point} {json}")).collect();
        assert_eq!(commands, [r#"b {"id":1,"value":true}"#, r#"a {"id":2,"value":"ON"}"#]);
    }

    #[test]
    fn a_time_beside_the_points_is_not_lost() {
        let commands = split(&Payload::parse(br#"{"a":"ON","for":5}"#)).unwrap();
        assert_eq!(commands, [("a".into(), r#"{"for":5,"value":"ON"}"#.into())]);
    }

    #[test]
    fn a_message_without_commands_or_with_a_wildcard_is_refused_whole() {
        for payload in ["ON", "{}", r#"{"id":1}"#, r#"{"a":1,"b/#":1}"#, "[1]", ""] {
            assert!(split(&Payload::parse(payload.as_bytes())).is_err(), "{payload}");
        }
    }
}
