//! A device's `points:` block.

pub mod behaviours;
pub mod names;
pub mod rules;
pub mod shutters;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::json;

use crate::bridge::{ACTED, acted_point, check_options, unused_options};
use crate::config::common_mistakes;
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::config::yaml::tree::Node;
use crate::model::{
    Appearance, ConfigError, OptionsByPoint, Point, PointOptions, Role, Row, Slots, find_row, is_pattern,
    matches_pattern, quoted,
};
use names::{added_point, everyday, unknown_point};

const MOST_PATTERNS: usize = 64;
const LONGEST_PATTERN: usize = 100;

/// What devices with the same blocks need not read or search again.
#[derive(Default)]
pub struct Shared<'a> {
    options: HashMap<&'a Node, Arc<PointOptions>>,
    /// Catalogs and options go by their address.
    sound_patterns: HashSet<(*const Row, &'a str, *const PointOptions)>,
}

/// What one entry is checked against.
#[derive(Clone, Copy)]
struct Device<'a> {
    table: &'a OptionsByPoint,
    catalog: &'a [Row],
}

/// `table` has the defaults.
pub fn read<'a>(
    block: &Reader<'a>,
    catalog: &[Row],
    mut table: OptionsByPoint,
    shared: &mut Shared<'a>,
    warnings: &mut Warnings,
) -> Result<OptionsByPoint, ConfigError> {
    common_mistakes::expect_block(block, "`points: {relay_1: {name: Porch light}}`")?;
    let mut entries = Vec::new();
    for (key, place) in block.entries()? {
        common_mistakes::expect_point_options(key, &place)?;
        let options = match shared.options.get(place.node()) {
            Some(options) => options.clone(),
            None => Arc::new(place.read()?),
        };
        shared.options.entry(place.node()).or_insert_with(|| options.clone());
        if is_pattern(key) && (key.len() > LONGEST_PATTERN || table.patterns().count() == MOST_PATTERNS) {
            return Err(place.fault(format!("the limit is {MOST_PATTERNS} patterns of {LONGEST_PATTERN} characters")));
        }
        table.insert(key.to_owned(), options.clone());
        entries.push((key, place, options));
    }
    let device = Device { table: &table, catalog };
    for (key, place, own) in &entries {
        if !is_pattern(key) {
            check_named(key, place, own, device, warnings)?;
        } else if shared.sound_patterns.insert((catalog.as_ptr(), key, Arc::as_ptr(own))) {
            check_pattern(key, place, own, device, warnings)?;
        }
    }
    Ok(table)
}

/// Checks the options that stand beside the points of a description.
pub fn check_defaults(
    block: &Reader,
    table: &OptionsByPoint,
    catalog: &[Row],
    warnings: &mut Warnings,
) -> Result<(), ConfigError> {
    if let Some((name, _)) = table.defaults().find(|(_, own)| own.when.is_some()) {
        return Err(block.child(name).child("when").fault("rules belong to a site; give them in the configuration"));
    }
    let device = Device { table, catalog };
    table.defaults().try_for_each(|(name, own)| check_named(name, &block.child(name), own, device, warnings))
}

fn check_named(
    name: &str,
    place: &Reader,
    own: &PointOptions,
    Device { table, catalog }: Device,
    warnings: &mut Warnings,
) -> Result<(), ConfigError> {
    let added = added_point(catalog, name).map(|(_, point)| point).or_else(|| (name == ACTED).then(acted_point));
    let added = added.map(|point| point.row(Slots::One, ""));
    let found = find_row(catalog, name).or_else(|| find_row(added.as_slice(), name));
    let (row, point) = found.ok_or_else(|| place.fault(unknown_point(catalog, name)))?;
    let all = table.of(&point).unwrap_or_default();
    place.check(check_options(row, &point, own, &all))?;
    if let Role::Gate(gate) = Role::new(&all) {
        place.check(check_contact(&gate.contact, table, catalog).map_err(|why| ConfigError::at("contact", why)))?;
    }
    if point.optional && all.enabled.is_none() {
        warnings.add(place, "it is off by default; add `enabled: true` to get it");
    }
    warn_of_unused(place, &point, own, warnings);
    Ok(())
}

fn warn_of_unused(place: &Reader, point: &Point, options: &PointOptions, warnings: &mut Warnings) {
    for (key, why) in unused_options(point, options) {
        warnings.add(&place.child(key), format_args!("it is not used, because {why}"));
    }
}

fn check_contact(name: &str, table: &OptionsByPoint, catalog: &[Row]) -> Result<(), String> {
    let (_, contact) = find_row(catalog, name).ok_or_else(|| unknown_point(catalog, name))?;
    if !contact.kind.is_binary() || contact.assumed {
        return Err(format!(
            "`{name}` is not ON or OFF as read from the device; name the input that the contact is wired to"
        ));
    }
    if table.pick(name, |options| options.appearance) == Some(Appearance::Gate) {
        return Err(format!("`{name}` is a gate itself; name the input that the contact is wired to"));
    }
    if !table.is_enabled(&contact) {
        return Err(format!("`{name}` is switched off, and the gate needs it; give it `enabled: true`"));
    }
    Ok(())
}

/// A pattern's options must suit one of its points. The others get those that apply to them.
fn check_pattern(
    pattern: &str,
    place: &Reader,
    own: &PointOptions,
    Device { table, catalog }: Device,
    warnings: &mut Warnings,
) -> Result<(), ConfigError> {
    if own.appearance.is_some_and(Appearance::is_cover) {
        return Err(place
            .child("as")
            .fault("each gate or shutter has its own second point, so give each by its own name"));
    }
    let mut first_fault = None;
    for row in catalog {
        let slots = if row.slots == Slots::Rom { vec![sensor_id_for(pattern)] } else { row.slots.all() };
        let Some(slot) = slots.into_iter().find(|slot| matches_pattern(pattern, &row.name(slot))) else { continue };
        let point = row.point(&slot);
        let all = own.clone().or(Arc::unwrap_or_clone(table.of(&point).unwrap_or_default()));
        match place.check(check_options(row, &point, own, &all)) {
            Ok(()) => {
                warn_of_unused(place, &point, own, warnings);
                return Ok(());
            }
            Err(fault) => _ = first_fault.get_or_insert(fault),
        }
    }
    Err(first_fault
        .unwrap_or_else(|| place.fault(format!("no point matches {}; {}", quoted(pattern), everyday(catalog)))))
}

/// No sensor's id is known yet, so it is taken to be what the pattern asks for.
fn sensor_id_for(pattern: &str) -> String {
    let id = pattern.rsplit('_').next().unwrap_or_default().replace('*', "");
    if id.bytes().all(|byte| byte.is_ascii_hexdigit()) { id } else { String::new() }
}

/// The block as it stands in a device's YAML. Options that are shared are printed once and copied.
pub fn summary(table: &OptionsByPoint, with_rules: bool) -> String {
    let mut printed = HashMap::new();
    let mut block = if table.is_empty() { String::new() } else { "    points:\n".to_owned() };
    for (key, options) in table.entries() {
        let lines: &String = printed.entry(std::ptr::from_ref(options)).or_insert_with(|| {
            let shown = PointOptions { when: options.when.clone().filter(|_| with_rules), ..options.clone() };
            crate::config::print(&json!(shown)).lines().map(|line| format!("        {line}\n")).collect()
        });
        let quote = if is_pattern(key) { "'" } else { "" };
        block.extend(["      ", quote, key, quote, ":\n", lines]);
    }
    block
}
