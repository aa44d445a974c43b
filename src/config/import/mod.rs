//! Makes a Modbus description from the YAML of Home Assistant's Modbus integration.
//!
//! `hub` finds the entities, `sensor`, `switch` and `climate` convert them to drafts, and `points` names and checks
//! those. What a key means follows the integration's source, as of Home Assistant 2026.12.

mod climate;
mod connection;
mod draft;
mod entity;
mod hub;
mod includes;
mod keys;
mod names;
mod points;
mod sensor;
mod structure;
mod switch;
#[cfg(test)]
mod tests;

use std::path::Path;

use indexmap::IndexSet;

use super::yaml::document::parse_home_assistant;
use super::{DescriptionFile, MAX_FILE_SIZE, print, read_bounded};
use crate::model::{format_list, printable};
use connection::Connection;
use entity::{Entity, Unit};
use hub::{Hub, Hubs, MAX_NAMED_FILES};
use points::Converted;

/// A note may quote keys and names of any length, so it is cut off after this many characters.
const MAX_NOTE_LENGTH: usize = 1000;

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
        .and_then(|bytes| convert(&bytes, path.parent().unwrap_or(path), selection))
        .map_err(|reason| format!("cannot import {}: {reason}", path.display()))
}

/// `folder` is the one in which the file lies.
fn convert(bytes: &[u8], folder: &Path, selection: &Selection) -> Result<Import, String> {
    let mut root = parse_home_assistant(bytes)?;
    includes::resolve(&mut root, folder);
    let mut left_out = Vec::new();
    let hub = choose_hub(Hubs::find(&root), selection.hub.as_deref(), &mut left_out)?;
    let mut entities = hub.entities(&mut left_out);
    let unit = choose_unit(&entities, selection.unit);
    let address = match unit {
        Unit::Number(number) => Some(number),
        Unit::Hidden(_) => selection.unit,
    };
    if address.is_none() {
        left_out.push("the unit's number, which is not in this file: give it with --unit".into());
    }
    remove_other_units(&mut entities, unit, &mut left_out);
    let Connection { mut header, device_keys } = Connection::convert(hub.keys, address, &mut left_out);
    let Converted { points, thermostats } = points::convert_entities(entities, &mut left_out)?;

    let left_out: Vec<_> = left_out.iter().map(|note| as_one_line(note)).collect();
    let notes: String = left_out.iter().map(|note| format!("# Not carried over: {note}\n")).collect();
    if points.is_empty() {
        return Err(format!("nothing in it can be carried over\n{}", notes.trim_end()));
    }
    header["points"] = points.into();
    if !thermostats.is_empty() {
        header["entities"] = thermostats.into();
    }
    let device = as_one_line(&format!("{{type: modbus, model: ./THIS_FILE.yaml, {device_keys}}}"));
    let description = format!("# Its device is {device}\n{notes}{}", print(&header));
    if description.len() as u64 > MAX_FILE_SIZE {
        return Err("its description would be over the limit of 2 MiB; remove some entities".into());
    }
    DescriptionFile::parse("its description", description.as_bytes())?;
    Ok(Import { description, left_out })
}

/// Makes a text safe for a terminal, and for a comment in YAML, which has two line breaks of its own.
fn as_one_line(text: &str) -> String {
    let start: String = text.chars().take(MAX_NOTE_LENGTH).collect();
    let ellipsis = if start.len() < text.len() { "…" } else { "" };
    printable(start.replace(['\u{2028}', '\u{2029}'], " ").as_bytes()) + ellipsis
}

/// Picks the hub with the `wanted` name, or else the first. The others are listed in `left_out`.
fn choose_hub<'a>(hubs: Hubs<'a>, wanted: Option<&str>, left_out: &mut Vec<String>) -> Result<Hub<'a>, String> {
    let Hubs { mut found, included } = hubs;
    let mut included = included.iter().take(MAX_NAMED_FILES);
    if found.is_empty() {
        let advice = match included.next() {
            Some(file) => format!("one may be in {}", as_one_line(file)),
            None => "give the file that lists them".into(),
        };
        return Err(format!("it has no Modbus hub with `sensors`, `switches` or the like; {advice}"));
    }
    let names = |hubs: &[Hub]| as_one_line(&format_list(hubs.iter().map(Hub::name)));
    let Some(index) = found.iter().position(|hub| wanted.is_none_or(|wanted| wanted == hub.name())) else {
        return Err(format!("it has no such hub; there are {}", names(&found)));
    };
    let chosen = found.remove(index);
    if !found.is_empty() {
        left_out.push(format!("the other hubs, {}: import each with --hub", names(&found)));
    }
    left_out.extend(included.map(|file| format!("any hubs in {file}")));
    Ok(chosen)
}

/// Picks the `wanted` unit, or else that of the first entity.
///
/// If no entity has the wanted number, the first unit whose number is hidden is taken to be the one that is meant.
fn choose_unit<'a>(entities: &[Entity<'a>], wanted: Option<u8>) -> Unit<'a> {
    let units = || entities.iter().flat_map(|entity| &entity.unit).copied();
    let listed = units().find(|unit| wanted.is_none_or(|number| *unit == Unit::Number(number)));
    let first_hidden = units().find(|unit| matches!(unit, Unit::Hidden(_)));
    listed.or(first_hidden).unwrap_or(Unit::Number(wanted.unwrap_or(1)))
}

/// An entity without a valid unit stays, so that it gets a note of its own.
fn remove_other_units(entities: &mut Vec<Entity>, unit: Unit, left_out: &mut Vec<String>) {
    let others = entities.iter().flat_map(|entity| &entity.unit).filter(|other| **other != unit);
    let notes = others.map(|other| match other {
        Unit::Number(other) => format!("the entities of unit {other}: import them with --unit {other}"),
        Unit::Hidden(_) => "the entities of a unit whose number is not in this file: write it in".into(),
    });
    left_out.extend(notes.collect::<IndexSet<_>>());
    entities.retain(|entity| entity.unit.as_ref().ok().is_none_or(|own| *own == unit));
}
