//! Reads and checks the `entities:` of a description and of a device, and makes a point of each.

mod fan;
mod members;
#[cfg(test)]
mod tests;
mod thermostat;

use std::sync::Arc;

use super::warnings::Warnings;
use super::yaml::reader::Reader;
use crate::bridge::record::RECORD;
use crate::bridge::{ACTED, CHANGED_EVENT, usable_icon};
use crate::driver::description::{RESERVED_NAMES, check_count, default_label};
use crate::model::entity::{EntitiesBlock, EntityKeys, EntityType};
use crate::model::{Catalog, ConfigError, Kind, OptionsByPoint, Point, find_row, is_valid_name};
use members::{Members, Origin};

pub const MAX_ENTITIES: usize = 200;

/// Checks the entities of a description, whose `root` has them.
pub fn check_description(
    root: &Reader,
    entities: &EntitiesBlock,
    catalog: &Catalog,
    options: &OptionsByPoint,
    warnings: &mut Warnings,
) -> Result<(), ConfigError> {
    root.locate_error(check_count(entities.len(), MAX_ENTITIES, "entities"))?;
    for (name, keys) in entities {
        let members = Members::new(catalog, options, Origin::Description);
        build_at(&root.child("entities").child(name), name, keys, members, warnings)?;
    }
    Ok(())
}

/// The point of each entity of the device that has the block `device`. Its `own` keys override the `described` ones.
pub fn read(
    device: &Reader,
    own: &EntitiesBlock,
    described: Option<&EntitiesBlock>,
    catalog: &Catalog,
    options: &OptionsByPoint,
    warnings: &mut Warnings,
) -> Result<Vec<Arc<Point>>, ConfigError> {
    device.locate_error(check_count(own.len(), MAX_ENTITIES, "entities"))?;
    let mut merged = described.cloned().unwrap_or_default();
    for (name, keys) in own {
        if keys.enabled == Some(false) && keys.kind.is_none() && !merged.contains_key(name) {
            let warning = "the device's description has no entity of this name; check its spelling";
            warnings.add(&device.child("entities").child(name), warning);
        }
        let entry = merged.entry(name.clone()).or_default();
        *entry = keys.clone().or(std::mem::take(entry));
    }
    let mut points = Vec::new();
    for (name, keys) in merged.iter().filter(|(_, keys)| keys.enabled != Some(false)) {
        let mut members = Members::new(catalog, options, Origin::Device);
        if own.contains_key(name) {
            points.push(build_at(&device.child("entities").child(name), name, keys, members, warnings)?);
            continue;
        }
        // The description has been checked, so only the device's options can be in the way of its entity.
        match build(name, keys, &mut members) {
            Ok(point) => points.push(Arc::new(point)),
            Err(error) => warnings.add(
                &device.child("model"),
                format_args!(
                    "its entity `{name}` is left out: {}; to do without it, add `entities: {{{name}: {{enabled: false}}}}`",
                    error.message
                ),
            ),
        }
    }
    Ok(points)
}

/// Builds an entity, and places its error and its warnings within `block`.
fn build_at(
    block: &Reader,
    name: &str,
    keys: &EntityKeys,
    mut members: Members,
    warnings: &mut Warnings,
) -> Result<Arc<Point>, ConfigError> {
    let point = block.locate_error(build(name, keys, &mut members))?;
    for (key, warning) in members.warnings {
        warnings.add(&block.child(key), warning);
    }
    Ok(Arc::new(point))
}

fn build(name: &str, keys: &EntityKeys, members: &mut Members) -> Result<Point, ConfigError> {
    check_name(name, members.catalog)?;
    let kind = keys.kind.ok_or("`type` is missing; add one of `climate`, `water_heater`, `fan`".to_owned())?;
    if let Some(key) = keys.first_misplaced(kind) {
        return Err(ConfigError::at(key, format!("a `{}` has no `{key}`; remove it", kind.name())));
    }
    let entity = match kind {
        EntityType::Climate | EntityType::WaterHeater => thermostat::build(kind, keys, members)?,
        EntityType::Fan => fan::build(keys, members)?,
    };
    let label = keys.name.clone().unwrap_or_else(|| default_label(name));
    let mut point = Point::new(name, label, Kind::Entity(Arc::new(entity)));
    if let Some(icon) = &keys.icon {
        let icon = usable_icon(icon).filter(|icon| icon.contains(':'));
        let icon = icon.ok_or(ConfigError::at("icon", "it must be a set and a name, like `mdi:radiator`"))?;
        point.icon = Some(icon.to_owned().into());
    }
    Ok(point)
}

/// An entity has the topic and the unique id that a point of its name would have.
fn check_name(name: &str, catalog: &Catalog) -> Result<(), String> {
    if !is_valid_name(name) {
        return Err("an entity's name is made of A-Z a-z 0-9 _ -; put any other text in `name`".into());
    }
    if is_reserved(name) || find_row(catalog, name).is_some() {
        return Err(format!("`{name}` is a point or a topic of this device already; give the entity another name"));
    }
    Ok(())
}

/// Whether a device may have a topic of this name that is none of its points.
pub fn is_reserved(name: &str) -> bool {
    RESERVED_NAMES.contains(&name) || [ACTED, CHANGED_EVENT, RECORD].contains(&name)
}
