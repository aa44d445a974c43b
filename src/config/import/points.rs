//! Collects the points of one unit's entities, each with a name of its own and only keys that `check` accepts.

use std::collections::HashSet;

use serde_json::{Map, Value as Json, json};

use super::draft::{Draft, MAX_POINTS, set_present};
use super::entity::Entity;
use super::names::Names;
use crate::bridge::state_classes;
use crate::config::entities::MAX_ENTITIES;
use crate::config::{DescriptionFile, print};
use crate::model::StateClass;

/// The keys that a point can do without.
const OPTIONAL_KEYS: [&str; 5] = ["state_class", "device_class", "precision", "step", "unit"];

/// Without one of these members, a thermostat would show a mode or a target that the unit does not have.
const NEEDED_MEMBERS: [&str; 3] = ["target", "mode", "power"];

/// The `points` and the `entities` of a description.
pub struct Converted {
    pub points: Map<String, Json>,
    pub thermostats: Map<String, Json>,
}

/// The error is for a unit with too many points.
pub fn convert_entities(entities: Vec<Entity>, left_out: &mut Vec<String>) -> Result<Converted, String> {
    let mut points = Map::new();
    let mut thermostats = Vec::new();
    let mut names = Names::default();
    let mut labels = HashSet::new();
    // What is left out counts too, so that the limit also holds the time and the notes in bounds.
    let mut count = 0;
    for entity in entities {
        let label = entity.label;
        let is_duplicate = !labels.insert((entity.platform, label));
        let (drafts, notes) =
            entity.convert().unwrap_or_else(|reason| (vec![Draft::numbered(0, Err(reason))], Vec::new()));
        count += drafts.len();
        if count > MAX_POINTS {
            return Err(format!("this unit has more than the limit of {MAX_POINTS} points; remove some entities"));
        }
        left_out.extend(notes.into_iter().map(|note| format!("{label}: {note}")));
        if is_duplicate {
            let reason = "an earlier entity has it, so Home Assistant skips this one; here it gets a number";
            left_out.push(format!("{label}: its `name`: {reason}"));
        }
        let mut members = Map::new();
        let mut lacks_needed_member = false;
        for Draft { suffix, point, member } in drafts {
            let label = format!("{label}{suffix}");
            match point.and_then(|point| make_valid(&label, point, left_out)) {
                Ok(point) => {
                    let name = names.allocate(&label);
                    members.extend(member.map(|key| (key.to_owned(), name.as_str().into())));
                    points.insert(name, point);
                }
                Err(reason) => {
                    lacks_needed_member |= member.is_some_and(|key| NEEDED_MEMBERS.contains(&key));
                    left_out.push(format!("{label}: all of it: {reason}"));
                }
            }
        }
        if lacks_needed_member || (members.contains_key("target") && thermostats.len() == MAX_ENTITIES) {
            left_out
                .push(format!("{label}: its thermostat, which lacks a point or is past the limit of {MAX_ENTITIES}"));
        } else if members.contains_key("target") {
            thermostats.push((label, members));
        }
    }
    // Thermostats are named last, so that each point has the name that Home Assistant would give it.
    let thermostats =
        thermostats.into_iter().map(|(label, members)| (names.allocate_entity(label), thermostat(label, members)));
    Ok(Converted { thermostats: thermostats.collect(), points })
}

fn thermostat(label: &str, members: Map<String, Json>) -> Json {
    let mut keys = json!({"type": "climate", "name": label});
    // That is the one mode of such an entity in Home Assistant.
    set_present(&mut keys, "fixed_mode", (!members.contains_key("mode")).then_some("auto"));
    for (key, point) in members {
        keys[key] = point;
    }
    keys
}

fn make_valid(label: &str, mut point: Json, left_out: &mut Vec<String>) -> Result<Json, String> {
    point["name"] = label.into();
    let mut point = drop_invalid_keys(label, point, left_out)?;
    // Such a class would make the point `total_increasing`, whose falls are held back. Home Assistant shows them.
    let default_class = point["device_class"].as_str().and_then(state_classes).and_then(<[_]>::first);
    if point["type"] == "sensor"
        && default_class == Some(&StateClass::TotalIncreasing)
        && point["state_class"].is_null()
    {
        point["state_class"] = "total".into();
    }
    Ok(point)
}

/// Drops each optional key that makes the point invalid. The error is about a key that the point needs.
fn drop_invalid_keys(label: &str, mut point: Json, left_out: &mut Vec<String>) -> Result<Json, String> {
    let mut notes = Vec::new();
    while let Err(error) = validate_point(&point) {
        let (key, reason) = error.split_once(": ").unwrap_or_default();
        // A number can have any unit, so it is the class that does not suit.
        let key = if key == "unit" && point["type"] != "text" { "device_class" } else { key };
        let optional = point.as_object_mut().filter(|_| OPTIONAL_KEYS.contains(&key));
        if optional.and_then(|keys| keys.shift_remove(key)).is_none() {
            return Err(error);
        }
        notes.push(format!("{label}: its `{key}`: {reason}"));
    }
    left_out.extend(notes);
    Ok(point)
}

/// Checks a description that has only this point. The error is the key that is wrong, a colon, and the message.
fn validate_point(point: &Json) -> Result<(), String> {
    let description = json!({"format": 1, "protocol": "modbus", "points": {"point": point}});
    let Err(error) = DescriptionFile::parse("", print(&description).as_bytes()) else { return Ok(()) };
    let reason = error.split_once("points.point.").map_or(error.as_str(), |(_, reason)| reason);
    Err(reason.replace("`point` is", "it is"))
}
