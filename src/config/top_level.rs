//! Reads the top-level keys of a configuration.

use std::collections::HashSet;
use std::path::PathBuf;

use super::warnings::Warnings;
use super::yaml::reader::{Reader, is_anchor_key};
use super::{Config, common_mistakes, devices};
use crate::model::{ByteSize, ConfigError};
use crate::{mqtt, web};

const DEFAULT_RECORD_LIMIT: ByteSize = ByteSize(64 << 20);
/// A key of `mqtt` that has no effect. Users' files have it, so it is not an error.
const RETAINED_COMMANDS: &str = "retained_commands";
/// Each top-level block, and the example that an error shows if its value is not a block.
const BLOCK_EXAMPLES: [(&str, &str); 4] = [
    ("mqtt", "`mqtt: {url: mqtt://192.168.0.2:1883}`"),
    ("homeassistant", "`homeassistant: {enabled: false}`, or leave it out, since discovery is on by default"),
    ("web", "`web: {listen: 127.0.0.1:8099}`"),
    ("devices", "`devices: {garage: {type: …, port: …}}`, with an id of your choice for each device"),
];

/// Reads everything but the devices, which [`add_devices`] adds.
pub fn read_without_devices(root: &Reader, warnings: &mut Warnings) -> Result<Config, ConfigError> {
    check_common_mistakes(root, warnings)?;
    let folder = root.environment.folder;

    let mut mqtt: mqtt::Settings = root.child("mqtt").hiding(RETAINED_COMMANDS).read()?;
    for path in [&mut mqtt.ca_file, &mut mqtt.cert_file, &mut mqtt.key_file].into_iter().flatten() {
        *path = folder.join(&path);
    }
    root.child("mqtt").locate_error(mqtt.validate())?;

    let home_assistant: mqtt::HomeAssistant = root.child("homeassistant").read()?;
    root.child("homeassistant").locate_error(home_assistant.validate())?;

    let web: Option<web::Settings> = root.child("web").read()?;
    if let Some(web) = &web {
        root.child("web").locate_error(web.validate())?;
    }

    let state_file: Option<PathBuf> = root.child("state_file").read()?;
    let record_limit: Option<ByteSize> = root.child("record_limit").read()?;
    Ok(Config {
        mqtt,
        home_assistant,
        web,
        devices: Vec::new(),
        state_file: state_file.map(|path| folder.join(path)),
        record_limit: record_limit.unwrap_or(DEFAULT_RECORD_LIMIT),
        data: None,
        missing_page_file: None,
        warnings: Vec::new(),
    })
}

/// These checks come first, because they give better advice than the errors of deserialisation.
fn check_common_mistakes(root: &Reader, warnings: &mut Warnings) -> Result<(), ConfigError> {
    let mut keys = BLOCK_EXAMPLES.map(|(block, _)| block).to_vec();
    keys.extend(["state_file", "record_limit"]);
    root.expect_keys(is_anchor_key, &keys).map_err(|error| ConfigError {
        message: format!("{} (a block that only holds anchors can start with `x-`)", error.message),
        ..error
    })?;
    for (block, example) in BLOCK_EXAMPLES {
        common_mistakes::expect_block(&root.child(block), example)?;
    }
    for (block, example_port) in [("mqtt", 1883), ("web", 8099)] {
        common_mistakes::check_listen(&root.child(block).child("listen"), example_port)?;
        common_mistakes::warn_of_empty_secrets(&root.child(block), warnings);
    }
    common_mistakes::warn_of_retained_commands(&root.child("mqtt").child(RETAINED_COMMANDS), warnings)
}

/// Completes a configuration with the devices of its `devices:` block, followed by those of the status page.
pub fn add_devices<'a>(
    config: Config,
    root: &Reader<'a>,
    page_devices: Vec<(&'a str, Reader<'a>)>,
    mut warnings: Warnings,
) -> Result<Config, ConfigError> {
    let block = root.child("devices");
    if block.is_null() && page_devices.is_empty() && !config.is_editable() {
        return Err(block.error("no devices are listed; add some as in bridge.yaml.example, or write `devices: {}`"));
    }
    let own_ids: HashSet<_> = block.node().entries().iter().map(|entry| entry.key.as_str()).collect();
    if let Some((_, duplicate)) = page_devices.iter().find(|(id, _)| own_ids.contains(id)) {
        return Err(
            duplicate.error("the configuration file has a device with this id too; give one of them another id")
        );
    }
    let entries = block.entries()?.chain(page_devices).collect();
    let mut devices = devices::read(entries, &mut warnings)?;
    for device in &mut devices {
        device.is_from_page = !own_ids.contains(&*device.station.id);
    }
    Ok(Config { devices, warnings: warnings.into_lines(), ..config })
}
