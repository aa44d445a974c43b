//! Reads the `devices:` block.
//!
//! Each device is first read by itself, as a `draft`. The drafts are then grouped into `lines`, and only then are a
//! device's final `settings` known. What involves several devices, such as rules, is checked last.

mod catalogs;
mod common_keys;
pub mod connection;
mod descriptions;
mod draft;
mod lines;
mod name_conflicts;
mod overload;
pub mod page_file;
mod ports;
mod record;
mod settings;
mod site_limits;

use std::collections::HashSet;

use indexmap::IndexMap;

pub use common_keys::CommonKeys;
pub use draft::MAX_ID_LENGTH;

use crate::bridge::DeviceSettings;
use crate::config::entities;
use crate::config::points::rules;
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::driver::LinkKind;
use crate::line::StationSettings;
use crate::model::ConfigError;
use draft::Draft;
use lines::Lines;
use site_limits::SiteLimit;

const MAX_DEVICES: usize = 2000;

/// `entries` has each device's id and its block.
pub fn read<'a>(
    entries: Vec<(&'a str, Reader<'a>)>,
    warnings: &mut Warnings,
) -> Result<Vec<DeviceSettings>, ConfigError> {
    if let Some((_, first_too_many)) = entries.get(MAX_DEVICES) {
        return Err(first_too_many.error(format!("the limit is {MAX_DEVICES} devices; split them between bridges")));
    }
    let mut shared = draft::Shared::default();
    let mut drafts = Vec::with_capacity(entries.len());
    for (id, block) in entries {
        drafts.push(Draft::read(id, block, &mut shared, warnings)?);
    }

    let lines = Lines::group(&drafts, warnings)?;
    let mut devices = Vec::with_capacity(drafts.len());
    let mut rule_commands = SiteLimit::RULE_COMMANDS;
    let mut record_patterns = SiteLimit::RECORD_PATTERNS;
    for (index, draft) in drafts.iter().enumerate() {
        let behaviours = draft.behaviours(warnings)?;
        let points = draft.points();
        rule_commands.add(rules::count(&points, &behaviours)?, &points.block)?;
        let device = settings::build(draft, lines.line_of(index).settings.clone(), behaviours);
        record_patterns.add(record::pattern_count(&device), &draft.block.child("record"))?;
        devices.push(device);
    }

    add_rules(&drafts, &mut devices)?;
    let mut entity_count = SiteLimit::ENTITIES;
    for (draft, device) in drafts.iter().zip(&mut devices) {
        let StationSettings { profile, setup, behaviours, .. } = &device.station;
        let poll_of =
            |input: &str| (!profile.reports_changes_of(input)).then(|| setup.own_poll(input).unwrap_or(setup.poll));
        draft.points().warn_of_slow_inputs(poll_of, warnings);
        device.catalog = draft.catalog.with_added(behaviours.added_points.iter().map(|(_, point)| point.clone()));
        add_entities(draft, device, warnings)?;
        entity_count.add(device.entities.len(), &draft.block)?;
        record::check(device).map_err(|message| draft.block.child("record").error(message))?;
    }

    for (index, draft) in drafts.iter().enumerate() {
        lines.line_of(index).warn_of_overridden_defaults(draft, warnings);
    }
    warn_of_overloads(&drafts, &devices, warnings);
    for (index, warning) in name_conflicts::find(&devices) {
        warnings.add(&drafts[index].block, warning);
    }
    Ok(devices)
}

/// Rules are read after all devices, because a rule may send a command to another device.
fn add_rules(drafts: &[Draft], devices: &mut [DeviceSettings]) -> Result<(), ConfigError> {
    let all: rules::Devices = drafts.iter().map(|draft| (draft.id, draft.points())).collect();
    let mut targets = HashSet::new();
    for (index, draft) in drafts.iter().enumerate() {
        let rules = rules::read(draft.id, &devices[index].station.behaviours, &all)?;
        for rule in &rules {
            let Some((target, _, points)) = all.get_full(&*rule.device) else { continue };
            let is_first_for_target = targets.insert(target);
            if is_first_for_target {
                points.add_acted(&rule.point, &mut devices[target].station.behaviours)?;
            }
        }
        devices[index].rules = rules;
    }
    Ok(())
}

/// Entities are read once the catalog has the points that the bridge adds, since their names must differ from those.
fn add_entities(draft: &Draft, device: &mut DeviceSettings, warnings: &mut Warnings) -> Result<(), ConfigError> {
    let (own, described) = (&draft.common.entities, draft.profile.default_entities());
    device.entities = entities::read(&draft.block, own, described, &device.catalog, &device.options, warnings)?;
    // A member that is named after a sensor's id must be shown as unknown while that sensor is missing.
    let sensors: Vec<_> = device.members().filter(|name| device.catalog.is_sensor(name)).map(str::to_owned).collect();
    let named_sensors = &mut device.station.setup.named_sensors;
    for sensor in sensors {
        if !named_sensors.contains(&sensor) {
            named_sensors.push(sensor);
        }
    }
    Ok(())
}

fn warn_of_overloads(drafts: &[Draft], devices: &[DeviceSettings], warnings: &mut Warnings) {
    let mut lines: IndexMap<_, (Vec<&Draft>, Vec<&DeviceSettings>)> = IndexMap::new();
    for (draft, device) in drafts.iter().zip(devices) {
        let (line_drafts, line_devices) = lines.entry(device.line.name()).or_default();
        line_drafts.push(draft);
        line_devices.push(device);
    }
    for (drafts, devices) in lines.values() {
        let has_known_speed =
            drafts.iter().any(|draft| draft.port.link_kind() == LinkKind::Serial || draft.common.baud.is_some());
        if has_known_speed && let Some(warning) = overload::warning(devices) {
            warnings.add(&drafts[0].block, warning);
        }
    }
}
