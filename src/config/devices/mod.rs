//! Reads the `devices:` block.
//!
//! Each device is first read by itself, as a `draft`. The drafts are then grouped into `lines`, and only then are a
//! device's final `settings` known. What involves several devices, such as rules, is checked last.

mod common_keys;
pub mod connection;
mod descriptions;
mod draft;
mod lines;
mod name_conflicts;
mod overload;
pub mod page_file;
mod ports;
mod settings;

use indexmap::IndexMap;

pub use common_keys::CommonKeys;
pub use draft::MAX_ID_LENGTH;

use crate::bridge::DeviceSettings;
use crate::bridge::record::RECORD;
use crate::config::points::names::unknown_point;
use crate::config::points::{self, behaviours, rules};
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::driver::LinkKind;
use crate::line::StationSettings;
use crate::model::{ConfigError, Row, find_row, matches_pattern};
use descriptions::DescriptionCache;
use draft::Draft;
use lines::Lines;

const MAX_DEVICES: usize = 2000;

/// `entries` has each device's id and its block.
pub fn read<'a>(
    entries: Vec<(&'a str, Reader<'a>)>,
    warnings: &mut Warnings,
) -> Result<Vec<DeviceSettings>, ConfigError> {
    if let Some((_, first_too_many)) = entries.get(MAX_DEVICES) {
        return Err(first_too_many.error(format!("the limit is {MAX_DEVICES} devices; split them between bridges")));
    }
    let mut parse_cache = points::ParseCache::default();
    let mut descriptions = DescriptionCache::default();
    let mut drafts = Vec::with_capacity(entries.len());
    for (id, block) in entries {
        drafts.push(Draft::read(id, block, &mut parse_cache, &mut descriptions, warnings)?);
    }

    let lines = Lines::group(&drafts, warnings)?;
    let mut devices = Vec::with_capacity(drafts.len());
    for (index, draft) in drafts.iter().enumerate() {
        devices.push(settings::build(draft, lines::settings(lines.members_with(index))));
    }

    add_rules(&drafts, &mut devices)?;
    for (draft, device) in drafts.iter().zip(&mut devices) {
        let StationSettings { profile, setup, behaviours, .. } = &device.station;
        let poll_of =
            |input: &str| (!profile.reports_changes_of(input)).then(|| setup.own_poll(input).unwrap_or(setup.poll));
        draft.points().warn_of_slow_inputs(poll_of, warnings);
        device.catalog = behaviours::extend_catalog(&draft.catalog, behaviours);
        check_record(device).map_err(|message| draft.block.child("record").error(message))?;
    }

    for (index, draft) in drafts.iter().enumerate() {
        lines::warn_of_overridden_defaults(draft, lines.members_with(index), warnings);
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
    for (index, draft) in drafts.iter().enumerate() {
        let rules = rules::read(draft.id, &draft.behaviours, &all)?;
        for rule in &rules {
            let Some((target, _, points)) = all.get_full(&*rule.device) else { continue };
            points.add_acted(&rule.point, &mut devices[target].station.behaviours)?;
        }
        devices[index].rules = rules;
    }
    Ok(())
}

/// Checks that the record's topic is free, and that each of its patterns matches a point.
fn check_record(device: &DeviceSettings) -> Result<(), String> {
    let Some(record) = &device.record else { return Ok(()) };
    if find_row(&device.catalog, RECORD).is_some() {
        return Err(format!("its topic is that of the point `{RECORD}`; rename that in its description"));
    }
    match record.patterns().iter().find(|pattern| !matches_any_point(pattern, &device.catalog)) {
        Some(pattern) => Err(unknown_point(&device.catalog, pattern)),
        None => Ok(()),
    }
}

fn matches_any_point(pattern: &str, catalog: &[Row]) -> bool {
    let matches_row = |row: &Row| {
        // The empty slot stands for those that cannot be listed, such as the ids of sensors.
        let mut slots = row.slots.all().into_iter().chain([String::new()]);
        slots.any(|slot| matches_pattern(pattern, &row.name(&slot)))
    };
    find_row(catalog, pattern).is_some() || catalog.iter().any(matches_row)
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
