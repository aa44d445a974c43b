//! The two outputs of each shutter.

use std::collections::HashMap;

use super::names::unknown_point;
use crate::behaviour::{ShutterSettings, Wiring};
use crate::config::yaml::reader::Reader;
use crate::model::{ConfigError, Kind, OptionsByPoint, PointOptions, Row, find_row};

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
        let Some((key, second)) = options.second_output().filter(|_| options.is_shutter()) else { continue };
        let place = block.child(&point.name).child(key);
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

pub fn settings(name: &str, options: &PointOptions, table: &OptionsByPoint) -> Option<ShutterSettings> {
    let (_, second) = options.second_output().filter(|_| options.is_shutter())?;
    Some(ShutterSettings {
        outputs: [name, second].map(|name| (name.to_owned(), table.pick(name, |options| options.invert) == Some(true))),
        wiring: if options.down.is_some() { Wiring::UpAndDown } else { Wiring::Direction },
        open_time: options.travel_time?.0,
        close_time: options.close_time.or(options.travel_time)?.0,
        reverse_wait: options.interlock_wait.unwrap_or(PointOptions::USUAL_INTERLOCK_WAIT).0,
        position_point: None,
    })
}
