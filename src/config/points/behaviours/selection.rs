//! Finds the points whose options ask for a behaviour. A catalog can have thousands of points, and these are few.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;
use std::sync::Arc;

use crate::model::{Catalog, Kind, NamePattern, OptionsByPoint, PointOptions, TypedOptions, find_row};

/// A point that has a guard, a pulse, a `rewrite`, an alarm or the options of an input.
pub struct SelectedPoint {
    pub name: String,
    pub options: Arc<PointOptions>,
    /// A disabled point is selected only for a guard, which protects the hardware and so still holds.
    pub is_enabled: bool,
}

fn has_behaviour(typed: &TypedOptions) -> bool {
    let is_output = typed.is_guarded() || !typed.role.may_stay_on() || typed.rewrite.is_some();
    is_output || typed.input.is_some() || typed.alarm.is_some()
}

/// Each option shows in its own entry, except for `pulse`, which may belong to the `as: lock` of another entry.
fn may_give_behaviour(entry: &PointOptions) -> bool {
    entry.pulse.is_some() || has_behaviour(&TypedOptions::new(entry))
}

/// The points with a behaviour, in the order of the catalog.
pub fn select(table: &OptionsByPoint, catalog: &Catalog) -> Vec<SelectedPoint> {
    let mut selected = Vec::new();
    for name in candidates(table, catalog) {
        let Some((_, point)) = find_row(catalog, name) else { continue };
        let is_enabled = table.is_enabled(&point);
        // A pattern does not guard a point that is off by default, since the device may well lack that point.
        if !is_enabled && table.is_optional_and_unnamed(&point) {
            continue;
        }
        let Some(options) = table.merged(&point) else { continue };
        let typed = TypedOptions::new(&options);
        let is_selected = if is_enabled { has_behaviour(&typed) } else { typed.is_guarded() };
        if is_selected {
            selected.push(SelectedPoint { name: point.name, options, is_enabled });
        }
    }
    selected
}

/// The names of the points that some entry may give a behaviour.
fn candidates<'a>(table: &'a OptionsByPoint, catalog: &'a Catalog) -> Vec<&'a str> {
    let by_name = table.named().chain(table.defaults());
    let named: HashSet<_> = by_name.filter(|(_, entry)| may_give_behaviour(entry)).map(|(name, _)| name).collect();
    if named.is_empty() && !table.patterns().any(|(_, entry)| may_give_behaviour(entry)) {
        return Vec::new();
    }
    let mut patterns_by_kind = HashMap::new();
    let mut names = Vec::new();
    for (name, row) in catalog.names() {
        let kind = &row.point.kind;
        let patterns = patterns_by_kind.entry(discriminant(kind)).or_insert_with(|| patterns_for(kind, table));
        if named.contains(name) || patterns.iter().any(|pattern| pattern.matches(name)) {
            names.push(name);
        }
    }
    // A sensor that is named after its ROM id is known only if the configuration names it.
    names.extend(table.named().map(|(name, _)| name).filter(|name| catalog.is_sensor(name)));
    names
}

/// The patterns that may give a behaviour to a point of this kind.
fn patterns_for(kind: &Kind, table: &OptionsByPoint) -> Vec<NamePattern> {
    let applies = |entry: &PointOptions| may_give_behaviour(&entry.for_kind(kind));
    table.patterns().filter(|(_, entry)| applies(entry)).filter_map(|(pattern, _)| NamePattern::new(pattern)).collect()
}
