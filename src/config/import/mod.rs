//! Makes a Modbus description from Home Assistant's `modbus:` YAML.

mod entity;
mod lenient;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::time::Duration;

use serde_json::{Map, Value as Json, json};
use serde_yaml::Value as Yaml;

use super::yaml::encoding;
use super::{DescriptionFile, print, read_bounded};
use crate::model::{Span, list_of, printable};
use entity::{Entity, Unit, platform_of, text};

const PLATFORMS: [&str; 7] = ["sensors", "binary_sensors", "switches", "lights", "fans", "climates", "covers"];
/// What a description takes from a hub, if the file has its value.
const HUB_KEYS: [&str; 8] =
    ["name", "type", "method", "baudrate", "bytesize", "parity", "stopbits", "message_wait_milliseconds"];
/// What a point can do without, in the order in which it is given up.
const DISPENSABLE: [&str; 5] = ["state_class", "device_class", "precision", "unknown", "unit"];

/// Which device to take from a file that has several.
#[derive(Default)]
pub struct Choice {
    pub hub: Option<String>,
    pub unit: Option<u8>,
}

pub struct Import {
    pub description: String,
    /// Each thing that it could not carry over.
    pub left_out: Vec<String>,
}

/// People share a whole configuration, a package, a list of hubs, or only a list of entities.
fn hubs(yaml: &Yaml) -> Vec<Yaml> {
    match yaml {
        Yaml::Mapping(keys) if keys.contains_key("modbus") => hubs(&keys["modbus"]),
        Yaml::Mapping(keys) if PLATFORMS.iter().any(|platform| keys.contains_key(platform)) => vec![yaml.clone()],
        Yaml::Mapping(keys) => keys.values().filter(|value| value.is_mapping()).flat_map(hubs).collect(),
        Yaml::Sequence(items) if items.iter().any(|item| item.get("address").is_some()) => {
            let of_platform = |platform| items.iter().filter(|item| platform_of(item) == platform).cloned().collect();
            vec![Yaml::Mapping(PLATFORMS.into_iter().map(|it| (it.into(), of_platform(it))).collect())]
        }
        Yaml::Sequence(items) => items.iter().flat_map(hubs).collect(),
        _ => Vec::new(),
    }
}

fn line_of(hub: &Yaml) -> Json {
    let number = |key: &str| text(&hub[key])?.parse::<u32>().ok();
    let parity =
        text(&hub["parity"]).and_then(|parity| [("E", "even"), ("O", "odd")].into_iter().find(|it| it.0 == parity));
    let keys = [
        ("baud", number("baudrate").map(Json::from)),
        ("data_bits", number("bytesize").map(Json::from)),
        ("parity", parity.map(|(_, name)| name.into())),
        ("stop_bits", number("stopbits").map(Json::from)),
        ("gap", number("message_wait_milliseconds").map(|millis| format!("{millis}ms").into())),
    ];
    keys.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

fn timeout_of(hub: &Yaml) -> Option<String> {
    let seconds = text(&hub["timeout"])?.parse::<f64>().ok().filter(|seconds| (0.001..=60.0).contains(seconds))?;
    Some(Span(Duration::from_millis((seconds * 1000.0).round() as u64)).to_string())
}

fn keys_left_out(hub: &Yaml) -> Vec<String> {
    let is_taken = |key: &str| match key {
        "host" | "port" => true,
        "timeout" => timeout_of(hub).is_some(),
        _ => PLATFORMS.contains(&key) || HUB_KEYS.contains(&key) && text(&hub[key]).is_some(),
    };
    let keys = hub.as_mapping().into_iter().flat_map(|keys| keys.keys());
    keys.filter_map(text).filter(|key| !is_taken(key)).collect()
}

/// The unit whose entities are taken, and its address. One that the file hides gets the number that is asked for.
fn chosen_unit<'a>(entities: &[Entity<'a>], choice: &Choice, left_out: &mut Vec<String>) -> (Unit<'a>, Option<u8>) {
    let mut units = entities.iter().map(Entity::unit);
    let wanted = units.clone().find(|unit| choice.unit.is_none_or(|number| *unit == Unit::Number(number)));
    let unit = wanted.or_else(|| units.find(|unit| matches!(unit, Unit::Hidden(_))));
    match unit.unwrap_or(Unit::Number(choice.unit.unwrap_or(1))) {
        Unit::Number(number) => (Unit::Number(number), Some(number)),
        hidden => {
            let note = "the unit's number, which is not in this file: give it with --unit";
            left_out.extend(choice.unit.is_none().then(|| note.into()));
            (hidden, choice.unit)
        }
    }
}

fn device_keys(hub: &Yaml) -> String {
    let given = |key: &str, otherwise: &str| text(&hub[key]).unwrap_or(otherwise.into());
    let address = format!("tcp://{}:{}", given("host", "HOST"), given("port", "502"));
    match &*given("type", "tcp") {
        "serial" => format!("port: {}, framing: {}", given("port", "/dev/ttyUSB0"), given("method", "rtu")),
        "rtuovertcp" => format!("port: {address}, framing: rtu"),
        _ => format!("port: {address}"),
    }
}

/// Why `check` would refuse a description of this one point.
fn complaint(name: &str, point: &Json) -> Option<String> {
    let alone = json!({"format": 1, "protocol": "modbus", "points": {name: point}});
    let error = DescriptionFile::parse("", alone.to_string().as_bytes()).err()?;
    Some(error.splitn(3, ": ").last().unwrap_or_default().to_owned())
}

/// The point without what `check` would refuse, if anything is left.
fn acceptable(name: &str, point: Json, left_out: &mut Vec<String>) -> Option<Json> {
    let Some(why) = complaint(name, &point) else { return Some(point) };
    let singly = DISPENSABLE.iter().map(std::slice::from_ref);
    for keys in singly.chain([&DISPENSABLE[..2], &DISPENSABLE[..]]) {
        let mut reduced = point.as_object()?.clone();
        let dropped: Vec<_> = keys.iter().filter(|key| reduced.shift_remove(**key).is_some()).collect();
        if complaint(name, &reduced.clone().into()).is_none() {
            left_out.push(format!("{name}: its {}: {why}", list_of(dropped)));
            return Some(reduced.into());
        }
    }
    left_out.push(format!("{name}: all of it: {why}"));
    None
}

fn chosen_hub<'a>(hubs: &'a [Yaml], choice: &Choice, left_out: &mut Vec<String>) -> Result<&'a Yaml, String> {
    let name = |hub: &Yaml| text(&hub["name"]).unwrap_or("modbus_hub".into());
    let position = hubs.iter().position(|hub| choice.hub.as_ref().is_none_or(|wanted| *wanted == name(hub)));
    let position = position.ok_or_else(|| match hubs {
        [] => "it has no Modbus hub with `sensors`, `switches` or the like; give the file that lists them".to_owned(),
        _ => format!("it has no such hub; there are {}", list_of(hubs.iter().map(name))),
    })?;
    let others = hubs.iter().enumerate().filter(|(other, _)| *other != position);
    left_out.extend(others.map(|(_, hub)| format!("the hub `{}`: import it with --hub", name(hub))));
    Ok(&hubs[position])
}

fn convert(yaml: &Yaml, choice: &Choice) -> Result<Import, String> {
    let (hubs, mut left_out) = (hubs(yaml), Vec::new());
    let hub = chosen_hub(&hubs, choice, &mut left_out)?;
    if text(&hub["type"]).as_deref() == Some("udp") {
        left_out.push("its `type`: Modbus over UDP is not spoken".into());
    }
    let rest = keys_left_out(hub);
    left_out.extend((!rest.is_empty()).then(|| format!("the hub's {}", list_of(rest))));
    let mut entities = Vec::new();
    for platform in PLATFORMS {
        match &hub[platform] {
            Yaml::Sequence(items) => entities.extend(items.iter().map(|keys| Entity::new(platform, keys))),
            Yaml::Null => {}
            _ => left_out.push(format!("its `{platform}`: they are not in this file; paste them in")),
        }
    }
    let (unit, address) = chosen_unit(&entities, choice, &mut left_out);
    let mut points = Map::new();
    for mut entity in entities {
        if entity.unit() != unit {
            let note = match entity.unit() {
                Unit::Number(other) => format!("the entities of unit {other}: import them with --unit {other}"),
                Unit::Hidden(_) => "the entities of a unit whose number is not in this file: write it in".into(),
            };
            left_out.extend(Some(note).filter(|note| !left_out.contains(note)));
            continue;
        }
        for (name, point) in entity.points(&mut left_out) {
            let is_free = |name: &String| {
                !points.contains_key(name) && crate::driver::description::check_point_name(name).is_ok()
            };
            let name = [name.clone()]
                .into_iter()
                .chain((2..).map(|number| format!("{name}_{number}")))
                .find(is_free)
                .unwrap_or(name);
            points.extend(acceptable(&name, point, &mut left_out).map(|point| (name, point)));
        }
    }
    let left_out: Vec<_> = left_out.iter().map(|note| printable(note.as_bytes())).collect();
    let notes: String = left_out.iter().map(|note| format!("# Not carried over: {note}\n")).collect();
    if points.is_empty() {
        return Err(format!("nothing in it can be carried over\n{notes}"));
    }
    let mut head = json!({"format": 1, "protocol": "modbus", "model": text(&hub["name"]), "address": address, "timeout": timeout_of(hub), "line": line_of(hub)});
    head.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null() && *value != json!({})));
    head["points"] = points.into();
    let usage = printable(format!("{{type: modbus, model: ./THIS_FILE.yaml, {}}}", device_keys(hub)).as_bytes());
    let description = format!("# Its device is {usage}\n{notes}{}", print(&head));
    DescriptionFile::parse("the description", description.as_bytes()).map_err(|why| format!("{why}\n{notes}"))?;
    Ok(Import { description, left_out })
}

fn parse(bytes: &[u8], choice: &Choice) -> Result<Import, String> {
    let text = encoding::decode(bytes).map_err(|error| format!("line {}: {}", error.line, error.message))?;
    let lenient::Lenient(yaml) = serde_yaml::from_str(&text).map_err(|error| error.to_string())?;
    convert(&yaml, choice)
}

pub fn import(path: &Path, choice: &Choice) -> Result<Import, String> {
    read_bounded(path)
        .and_then(|bytes| parse(&bytes, choice))
        .map_err(|why| format!("cannot import {}: {why}", path.display()))
}
