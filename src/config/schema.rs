//! The JSON Schemas of `bridge.yaml` and of device descriptions, for editors and for the status page's forms.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value as Json, json};

use super::devices::{CommonKeys, MAX_ID_LENGTH};
use super::yaml::tree::SECRET_KEYS;
use crate::driver::Family;
use crate::families::{FAMILIES, described, modbus};
use crate::model::PointOptions;
use crate::{mqtt, web};

/// YAML anchors may be defined under top-level keys that start with `x-` or a dot.
const ANCHOR_KEY_PATTERN: &str = "^(x-|\\.)";

/// The JSON Schema of `bridge.yaml`.
pub fn schema() -> Json {
    let mut generator = SchemaSettings::draft07().into_generator();
    let families: Vec<_> = FAMILIES.iter().map(|family| device_schema(family, &mut generator)).collect();
    let mut schema = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "fieldbridge settings",
        "type": "object",
        "properties": {
            "mqtt": generator.subschema_for::<mqtt::Settings>(),
            "homeassistant": generator.subschema_for::<mqtt::HomeAssistant>(),
            "web": generator.subschema_for::<web::Settings>(),
            "state_file": {"description": "The file that keeps running timers and shutters' positions through a restart.", "type": "string"},
            "record_limit": {"description": "How much of the record is kept while the broker is unreachable.", "type": "string", "default": "64MiB"},
            "devices": {
                "description": "The devices, by id.",
                "type": "object",
                "propertyNames": {"pattern": format!("^[A-Za-z0-9_-]{{1,{MAX_ID_LENGTH}}}$"), "not": {"const": "bridge"}},
                "additionalProperties": {"oneOf": families},
            },
        },
        "patternProperties": {ANCHOR_KEY_PATTERN: true},
        "anyOf": [{"required": ["devices"]}, {"required": ["web"]}],
        "additionalProperties": false,
        "definitions": generator.take_definitions(true),
    });
    add_secret_file_keys(&mut schema);
    schema
}

/// The schema of a device of one family: the keys that all devices have, and the family's own.
fn device_schema(family: &Family, generator: &mut SchemaGenerator) -> Json {
    let common = CommonKeys::json_schema(generator).to_value();
    let own = (family.schema)(generator).to_value();
    let mut properties = Map::new();
    let mut required = Vec::new();
    for part in [&common, &own] {
        properties.extend(part["properties"].as_object().cloned().unwrap_or_default());
        required.extend(part["required"].as_array().cloned().unwrap_or_default());
    }
    let type_names = [&[family.name], family.aliases].concat();
    properties.insert("type".into(), json!({"description": "The device family.", "enum": type_names}));
    json!({
        "title": family.title,
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": false,
    })
}

/// The schema of one format of description. Its points have that format's own keys, and all other point options.
fn format_schema<Source: JsonSchema, PointSource: JsonSchema>(generator: &mut SchemaGenerator) -> Json {
    let mut point = PointSource::json_schema(generator).to_value();
    let options = PointOptions::json_schema(generator).to_value();
    for (key, option) in options["properties"].as_object().into_iter().flatten() {
        if point["properties"].get(key).is_none() {
            point["properties"][key] = option.clone();
        }
    }
    point["additionalProperties"] = false.into();
    let mut schema = Source::json_schema(generator).to_value();
    schema["properties"]["points"] =
        json!({"description": "The points, by name.", "type": "object", "additionalProperties": point});
    schema["patternProperties"] = json!({ANCHOR_KEY_PATTERN: true});
    schema["required"] = json!(["format"]);
    schema["anyOf"] = json!([{"required": ["points"]}, {"required": ["points_from"]}]);
    schema
}

/// The JSON Schema of a custom or a Modbus device's description.
pub fn description_schema() -> Json {
    let mut generator = SchemaSettings::draft07().into_generator();
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "fieldbridge device description",
        "if": {"required": ["protocol"]},
        "then": format_schema::<modbus::Source, modbus::PointSource>(&mut generator),
        "else": format_schema::<described::Source, described::PointSource>(&mut generator),
        "definitions": generator.take_definitions(true),
    })
}

/// Adds the key `<key>_file` beside each key that holds a secret, anywhere in the schema.
fn add_secret_file_keys(schema: &mut Json) {
    if let Some(properties) = schema.get_mut("properties").and_then(Json::as_object_mut) {
        for secret in SECRET_KEYS {
            if properties.contains_key(secret) {
                let description = format!("A file that holds `{secret}`.");
                properties.insert(format!("{secret}_file"), json!({"description": description, "type": "string"}));
            }
        }
    }
    match schema {
        Json::Object(object) => object.values_mut().for_each(add_secret_file_keys),
        Json::Array(items) => items.iter_mut().for_each(add_secret_file_keys),
        _ => {}
    }
}
