//! Builds a device's final settings from its draft and its line, and fills in the defaults.

use std::time::Duration;

use super::connection;
use super::draft::Draft;
use crate::behaviour::Behaviours;
use crate::bridge::DeviceSettings;
use crate::config::summary::device_keys;
use crate::driver::{DriverOptions, SerialFormat, Setup};
use crate::line::{LineSettings, StationSettings};
use crate::model::Secret;

/// The size of a typical request and its reply.
const TYPICAL_EXCHANGE_BYTES: usize = 48;
const DEFAULT_COMMAND_EXPIRY: Duration = Duration::from_secs(5);

/// The settings have no rules or entities yet, and their catalog lacks the points that behaviours add.
pub fn build(draft: &Draft, line: LineSettings, behaviours: Behaviours) -> DeviceSettings {
    let Draft { common, port, profile, family, catalog, options, .. } = draft;
    let traits = profile.traits();
    let setup = Setup {
        link_kind: port.link_kind(),
        baud: line.format.baud,
        poll: common.poll.map_or(traits.poll, |poll| poll.0),
        options: DriverOptions::new(options.clone()),
        named_sensors: named_sensors(draft),
        hidden: draft.points().disabled_with_guards().into_iter().map(|hidden| hidden.point.name).collect(),
        is_passive: false,
        raw_only: false,
    };
    let default_timeout = traits.timeout + extra_time_on_slow_line(line.format);
    let name = common.name.as_deref().filter(|name| !name.trim().is_empty()).unwrap_or(draft.id);
    let mut device = DeviceSettings {
        station: StationSettings {
            id: draft.id.into(),
            profile: profile.clone(),
            setup,
            behaviours,
            timeout: common.timeout.map_or(default_timeout, |timeout| timeout.0),
            expiry: common.command_expiry.map_or(DEFAULT_COMMAND_EXPIRY, |expiry| expiry.0),
        },
        line,
        family: family.name,
        title: family.title,
        manufacturer: traits.manufacturer.or(family.manufacturer.map(str::to_owned)),
        name: name.to_owned(),
        area: common.area.clone(),
        is_from_page: false,
        raw: common.raw.unwrap_or(false),
        json: common.json(),
        record: common.record(),
        options: options.clone(),
        catalog: catalog.clone(),
        rules: Vec::new(),
        entities: Vec::new(),
        entity_keys: common.entities.clone(),
        connection: Secret::new(String::new()),
    };
    device.connection = connection::keys_to_store(device_keys(&device), &draft.block);
    device
}

/// How much longer a typical exchange takes in this format than in the default one, in whole milliseconds.
fn extra_time_on_slow_line(format: SerialFormat) -> Duration {
    let extra =
        format.time_for(TYPICAL_EXCHANGE_BYTES).saturating_sub(SerialFormat::DEFAULT.time_for(TYPICAL_EXCHANGE_BYTES));
    Duration::from_millis(extra.as_millis() as u64)
}

/// The points that the configuration names by a sensor's id.
fn named_sensors(draft: &Draft) -> Vec<String> {
    let names = draft.options.named().map(|(name, _)| name);
    names.filter(|name| draft.catalog.is_sensor(name)).map(str::to_owned).collect()
}
