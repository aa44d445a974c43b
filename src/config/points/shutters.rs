//! The two outputs of each shutter.

use std::collections::HashMap;

use super::names::unknown_point;
use crate::config::yaml::reader::Reader;
use crate::model::{ConfigError, Kind, OptionsByPoint, Role, Row, find_row};

fn check_second(first: &str, second: &str, table: &OptionsByPoint, catalog: &[Row]) -> Result<(), String> {
    let (_, point) = find_row(catalog, second).ok_or_else(|| unknown_point(catalog, second))?;
    let options = table.of(&point).unwrap_or_default();
    let is_interlocked = |name: &str| table.pick(name, |options| options.interlock.clone()).is_some();
    let faults = [
        (point.kind != Kind::Switch || second == first, "must be another output of this device"),
        (!options.enabled.unwrap_or(!point.optional), "is switched off; give it `enabled: true`"),
        (options.appearance.is_some(), "has an `as`, and so drives something else; remove that"),
        (
            is_interlocked(first) || is_interlocked(second),
            "is part of a shutter, which has an interlock of its own; remove the `interlock`",
        ),
    ];
    faults.into_iter().find(|(is_wrong, _)| *is_wrong).map_or(Ok(()), |(_, why)| Err(format!("`{second}` {why}")))
}

/// Checks each shutter's second output, and makes it read-only.
pub fn claim_outputs(block: &Reader, table: &mut OptionsByPoint, catalog: &[Row]) -> Result<(), ConfigError> {
    let mut shutters: HashMap<String, String> = HashMap::new();
    let names: Vec<_> = table.named().chain(table.defaults()).map(|(name, _)| name.to_owned()).collect();
    for (_, point) in names.iter().filter_map(|name| find_row(catalog, name)) {
        let options = table.of(&point).unwrap_or_default();
        let Role::Shutter(shutter) = Role::new(&options) else { continue };
        let second = &shutter.second_output;
        let place = block.child(&point.name).child(shutter.wiring.key());
        check_second(&point.name, second, table, catalog).map_err(|why| place.fault(why))?;
        if let Some(other) = shutters.insert(second.to_owned(), point.name.clone()).filter(|it| *it != point.name) {
            return Err(
                place.fault(format!("`{second}` runs the shutter `{other}`; give each shutter its own outputs"))
            );
        }
        table.edit(second).read_only = Some(true);
    }
    Ok(())
}
