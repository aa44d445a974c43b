//! Validates what the browser has sent, and says at which field of the form an error lies.

use std::path::Path;

use serde_json::Value as Json;

use super::{Keys, secrets};
use crate::config::{Config, DataPaths, PageDevices, PageFile};
use crate::line::Port;
use crate::model::{ConfigError, is_valid_name};
use crate::tools::scan;
use crate::web::EditError;

fn invalid_field(field: &str, message: &str) -> EditError {
    EditError::Invalid { field: Some(field.into()), message: message.into() }
}

/// Returns an error about the device as a whole, which the form shows at the id.
pub fn invalid_id(message: &str) -> EditError {
    invalid_field("", message)
}

/// Places an error at its field if it lies within the device `id`. Any other error keeps its own path in its message.
fn locate(error: ConfigError, id: &str) -> EditError {
    let path = error.path();
    let field = match path.strip_prefix(&format!("devices.{id}")) {
        Some("") => Some(""),
        Some(rest) => rest.strip_prefix('.'),
        None => None,
    };
    match field {
        Some(field) => invalid_field(field, &error.message),
        None => EditError::Invalid { field: None, message: error.to_string() },
    }
}

/// YAML would read the key `<<` as a merge, by which any other key could be smuggled in.
fn has_merge_key(json: &Json) -> bool {
    match json {
        Json::Object(keys) => keys.iter().any(|(key, value)| key == "<<" || has_merge_key(value)),
        Json::Array(items) => items.iter().any(has_merge_key),
        _ => false,
    }
}

/// Returns the devices with one added or replaced, whose stored secrets are put back into its keys.
pub fn with_device(devices: &PageDevices, id: &str, keys: Keys) -> Result<PageDevices, EditError> {
    let keys = Json::from(secrets::restore(keys, devices.get(id))?);
    if !is_valid_name(id) {
        return Err(invalid_id("an id is made of A-Z a-z 0-9 _ -; put any other text in `name`"));
    }
    if has_merge_key(&keys) {
        return Err(EditError::Invalid { field: None, message: "no key can be `<<`".into() });
    }
    let mut devices = devices.clone();
    devices.insert(id.into(), keys);
    Ok(devices)
}

/// Returns the whole configuration as it would be with `draft` in place of the page's `current` devices. `id` is the
/// device that is being edited.
pub fn check_draft(
    data: &DataPaths,
    file: &PageFile,
    draft: &PageDevices,
    current: &PageDevices,
    id: &str,
) -> Result<Config, EditError> {
    let text = file.print(draft);
    let config = Config::reload(data, Some(text.as_bytes())).map_err(|error| locate(error, id))?;
    // Only a new port is checked, because the port that the device already has may be unplugged just now.
    let has_new_port = draft.get(id).map(|keys| &keys["port"]) != current.get(id).map(|keys| &keys["port"]);
    if has_new_port
        && let Some(device) = config.devices.iter().find(|device| *device.station.id == *id)
        && let Port::Serial(path) = &device.line.port
        && !scan::is_serial_port(Path::new(path))
    {
        let message = "it is not a serial port of this machine; plug it in, and choose it from the list";
        return Err(invalid_field("port", message));
    }
    Ok(config)
}
