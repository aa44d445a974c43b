//! Turns the configuration file into validated settings, with errors that name the file, the line and the key.

mod common_mistakes;
mod data;
mod description_file;
mod devices;
mod entities;
mod files;
pub mod import;
mod main_file;
mod outline;
mod points;
mod poll_advice;
mod saved_settings;
mod schema;
mod summary;
#[cfg(test)]
mod tests;
mod top_level;
mod warnings;
mod yaml;

use std::path::{Path, PathBuf};

pub use crate::families::AnyDescription;
pub use data::{DataPaths, DataRequest, Owners, StateFileOrigin, folder_of, state_directory};
pub use description_file::DescriptionFile;
pub use devices::connection::read_connection;
pub use devices::page_file::{PageDevices, PageFile};
pub use files::{Environment, MAX_FILE_SIZE};
pub use main_file::MainFile;
pub use outline::Outline;
pub use saved_settings::{load_saved_settings, print_saved_settings};
pub use schema::{description_schema, schema};
pub use summary::device_summary;
pub use yaml::parser::print;

use crate::bridge::{DeviceSettings, MissingPageFile};
use crate::model::{ByteSize, ConfigError};
use crate::{mqtt, web};
use files::read_bounded;
use warnings::Warnings;
use yaml::document::read_yaml;

/// A whole configuration that has been validated.
#[derive(Debug)]
pub struct Config {
    pub mqtt: mqtt::Settings,
    pub home_assistant: mqtt::HomeAssistant,
    pub web: Option<web::Settings>,
    /// The devices of the configuration file, followed by those that were added on the status page.
    pub devices: Vec<DeviceSettings>,
    /// The path that the configuration gives, if it gives one. `data` has the path that is used.
    pub state_file: Option<PathBuf>,
    pub record_limit: ByteSize,
    /// Where the bridge's stored data is. This is `None` if the configuration does not come from a file.
    pub data: Option<DataPaths>,
    pub missing_page_file: Option<MissingPageFile>,
    /// Messages about settings that are valid, but probably not what the user meant.
    pub warnings: Vec<String>,
}

impl Config {
    /// Loads a configuration for a command that only looks at the stored data, and does not claim it.
    pub fn load(path: &Path) -> Result<Self, String> {
        Self::load_with(path, |_| ())
    }

    /// Like [`Self::load`], but also takes a device as a scan prints it, before it has a `model`.
    pub fn load_for_raw_frames(path: &Path) -> Result<Self, String> {
        Self::load_with(path, MainFile::fill_in_missing_models)
    }

    fn load_with(path: &Path, prepare: fn(&mut MainFile)) -> Result<Self, String> {
        let mut file = MainFile::read(path).map_err(|error| error.to_string())?;
        prepare(&mut file);
        let data = file.data_request().resolve();
        file.finish(&data, None).map_err(|error| error.to_string())
    }

    /// Loads the configuration of a running bridge, whose stored data stays where it was at the start.
    ///
    /// If there is a `draft`, it is read instead of the status page's file.
    pub fn reload(data: &DataPaths, draft: Option<&[u8]>) -> Result<Self, ConfigError> {
        MainFile::read(&data.configuration)?.finish(data, draft)
    }

    /// Parses a configuration that has no stored data. `name` is what errors call it.
    pub fn parse(name: &str, bytes: &[u8], environment: &Environment) -> Result<Self, String> {
        read_yaml(name, bytes, environment, |root| {
            let mut warnings = Warnings::default();
            let config = top_level::read_without_devices(&root, &mut warnings)?;
            top_level::add_devices(config, &root, Vec::new(), warnings)
        })
    }

    /// Whether `web.edit` lets the status page add and change devices.
    pub fn is_editable(&self) -> bool {
        self.web.as_ref().is_some_and(|web| web.edit)
    }
}
