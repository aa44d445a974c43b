//! Makes a Modbus description from the YAML of Home Assistant's Modbus integration.

mod entity;
mod hub;
#[cfg(test)]
mod tests;

use std::path::Path;

use serde_json::{Map, Value as Json, json};

use super::yaml::document::parse_home_assistant;
use super::{DescriptionFile, print, read_bounded};
use crate::driver::description::check_point_name;
use crate::model::{format_list, printable};
use entity::{Entity, Unit};
use hub::Hub;

/// The keys that a point can do without, in the order in which they are dropped if the point is invalid.
const OPTIONAL_KEYS: [&str; 5] = ["state_class", "device_class", "precision", "unknown", "unit"];

/// Which device to import from a file that has several. By default it is the first.
#[derive(Default)]
pub struct Selection {
    pub hub: Option<String>,
    pub unit: Option<u8>,
}

/// The result of an import.
pub struct Import {
    /// The text of the description.
    pub description: String,
    /// A note for each thing that could not be carried over.
    pub left_out: Vec<String>,
}

pub fn import(path: &Path, selection: &Selection) -> Result<Import, String> {
    read_bounded(path)
        .and_then(|bytes| convert(&bytes, selection))
        .map_err(|reason| format!("cannot import {}: {reason}", path.display()))
}

fn convert(bytes: &[u8], selection: &Selection) -> Result<Import, String> {
    let hubs = Hub::find_all(&parse_home_assistant(bytes)?);
    let mut left_out = Vec::new();
    let hub = choose_hub(&hubs, selection.hub.as_deref(), &mut left_out)?;
    hub.list_unsupported_keys(&mut left_out);
    let entities = hub.entities(&mut left_out);
    let unit = choose_unit(&entities, selection.unit);
    let address = match unit {
        Unit::Number(number) => Some(number),
        Unit::Hidden(_) => selection.unit,
    };
    if address.is_none() {
        left_out.push("the unit's number, which is not in this file: give it with --unit".into());
    }
    let points = convert_entities(entities, unit, &mut left_out);

    let left_out: Vec<_> = left_out.iter().map(|note| printable(note.as_bytes())).collect();
    let notes: String = left_out.iter().map(|note| format!("# Not carried over: {note}\n")).collect();
    if points.is_empty() {
        return Err(format!("nothing in it can be carried over\n{notes}"));
    }
    let mut keys = hub.description_header(address);
    keys["points"] = points.into();
    let device = format!("{{type: modbus, model: ./THIS_FILE.yaml, {}}}", hub.device_keys());
    let description = format!("# Its device is {}\n{notes}{}", printable(device.as_bytes()), print(&keys));
    DescriptionFile::parse("the description", description.as_bytes()).map_err(|error| format!("{error}\n{notes}"))?;
    Ok(Import { description, left_out })
}

/// Picks the hub with the `wanted` name, or else the first. The others are listed in `left_out`.
fn choose_hub<'a>(hubs: &'a [Hub], wanted: Option<&str>, left_out: &mut Vec<String>) -> Result<&'a Hub, String> {
    if hubs.is_empty() {
        return Err("it has no Modbus hub with `sensors`, `switches` or the like; give the file that lists them".into());
    }
    let Some(chosen) = hubs.iter().position(|hub| wanted.is_none_or(|wanted| wanted == hub.name())) else {
        return Err(format!("it has no such hub; there are {}", format_list(hubs.iter().map(Hub::name))));
    };
    for (index, hub) in hubs.iter().enumerate() {
        if index != chosen {
            left_out.push(format!("the hub `{}`: import it with --hub", hub.name()));
        }
    }
    Ok(&hubs[chosen])
}

/// Picks the `wanted` unit, or else that of the first entity.
///
/// If no entity has the wanted number, the first unit whose number is hidden is taken to be the one that is meant.
fn choose_unit<'a>(entities: &[Entity<'a>], wanted: Option<u8>) -> Unit<'a> {
    let units = || entities.iter().map(Entity::unit);
    let listed = units().find(|unit| wanted.is_none_or(|number| *unit == Unit::Number(number)));
    let first_hidden = units().find(|unit| matches!(unit, Unit::Hidden(_)));
    listed.or(first_hidden).unwrap_or(Unit::Number(wanted.unwrap_or(1)))
}

/// Converts the entities of one unit to points, by name.
fn convert_entities(entities: Vec<Entity>, unit: Unit, left_out: &mut Vec<String>) -> Map<String, Json> {
    let mut points = Map::new();
    for mut entity in entities {
        if entity.unit() != unit {
            let note = match entity.unit() {
                Unit::Number(other) => format!("the entities of unit {other}: import them with --unit {other}"),
                Unit::Hidden(_) => "the entities of a unit whose number is not in this file: write it in".into(),
            };
            if !left_out.contains(&note) {
                left_out.push(note);
            }
            continue;
        }
        for (name, point) in entity.points(left_out) {
            let name = unique_name(&name, &points);
            if let Some(point) = drop_invalid_keys(&name, point, left_out) {
                points.insert(name, point);
            }
        }
    }
    points
}

/// Appends a number to a name that is in use or reserved.
fn unique_name(name: &str, points: &Map<String, Json>) -> String {
    let mut candidate = name.to_owned();
    for number in 2.. {
        if !points.contains_key(&candidate) && check_point_name(&candidate).is_ok() {
            break;
        }
        candidate = format!("{name}_{number}");
    }
    candidate
}

/// Drops as few optional keys as make the point valid. Returns `None` if dropping them does not help.
fn drop_invalid_keys(name: &str, point: Json, left_out: &mut Vec<String>) -> Option<Json> {
    let Err(reason) = validate_point(name, &point) else { return Some(point) };
    let each_key_alone = OPTIONAL_KEYS.iter().map(std::slice::from_ref);
    let both_classes = &OPTIONAL_KEYS[..2];
    for keys in each_key_alone.chain([both_classes, &OPTIONAL_KEYS]) {
        let mut remaining = point.as_object()?.clone();
        let dropped: Vec<_> = keys.iter().filter(|key| remaining.contains_key(**key)).collect();
        remaining.retain(|key, _| !keys.contains(&key.as_str()));
        let reduced = Json::Object(remaining);
        if validate_point(name, &reduced).is_ok() {
            left_out.push(format!("{name}: its {}: {reason}", format_list(dropped)));
            return Some(reduced);
        }
    }
    left_out.push(format!("{name}: all of it: {reason}"));
    None
}

/// Checks a description that has only this point. The error is the message without its line and its key.
fn validate_point(name: &str, point: &Json) -> Result<(), String> {
    let description = json!({"format": 1, "protocol": "modbus", "points": {name: point}});
    match DescriptionFile::parse("", description.to_string().as_bytes()) {
        Ok(_) => Ok(()),
        Err(error) => Err(error.splitn(3, ": ").last().unwrap_or_default().to_owned()),
    }
}
