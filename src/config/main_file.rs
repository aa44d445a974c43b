//! Loads the configuration file in two steps, between which the bridge finds its stored data.

use std::path::{Path, PathBuf};

use super::data::{self, DataPaths, DataRequest, StateFileOrigin};
use super::devices::page_file;
use super::files::{Environment, read_bounded};
use super::warnings::Warnings;
use super::yaml::document::Document;
use super::yaml::reader::Reader;
use super::yaml::tree::{Entry, Node};
use super::{Config, top_level};
use crate::bridge::MissingPageFile;
use crate::families::find_family;
use crate::model::ConfigError;
use crate::mqtt;

/// A configuration file of which all but the devices has been read.
///
/// The devices are read together with those of the status page, whose file is among the stored data. Where that is
/// depends on the other settings.
pub struct MainFile {
    path: PathBuf,
    document: Document,
    /// The settings so far. They have no devices yet.
    config: Config,
    warnings: Warnings,
}

impl MainFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let bytes = read_bounded(path)
            .map_err(|reason| format!("cannot read {name}: {reason}; name your settings file with -c"))?;
        let document = Document::parse(&name, &bytes)?;
        let environment = Environment::of_file(path);
        let root = Reader::root(&document.tree, &environment);
        let mut warnings = Warnings::default();
        let config = top_level::read_without_devices(&root, &mut warnings).map_err(|error| document.locate(error))?;
        Ok(Self { path: path.to_owned(), document, config, warnings })
    }

    /// Gives each device that has no `model` yet its family's model for raw frames, if there is one.
    pub fn fill_in_missing_models(&mut self) {
        let devices = self.document.tree.entries_mut().iter_mut().filter(|entry| entry.key == "devices");
        for device in devices.flat_map(|devices| devices.value.entries_mut()) {
            let family = device.value["type"].text().and_then(|name| find_family(name).ok());
            if let Some(model) = family.and_then(|family| family.model_for_raw_frames)
                && device.value["model"] == Node::Null
                && let Node::Map(keys) = &mut device.value
            {
                keys.retain(|entry| entry.key != "model");
                let value = Node::Scalar(model.into());
                keys.push(Entry { key: "model".into(), index: device.index, value });
            }
        }
    }

    pub fn mqtt(&self) -> &mqtt::Settings {
        &self.config.mqtt
    }

    /// Where this configuration would like its stored data to be.
    pub fn data_request(&self) -> DataRequest {
        let (state_file, state_file_origin) = match &self.config.state_file {
            Some(named) => (named.clone(), StateFileOrigin::Configured),
            None => {
                (data::default_state_file(&self.path, data::state_directory().as_deref()), StateFileOrigin::Default)
            }
        };
        DataRequest {
            configuration: self.path.clone(),
            state_file,
            state_file_origin,
            base_topic: self.config.mqtt.base_topic.clone(),
            is_editable: self.config.is_editable(),
        }
    }

    /// Reads the devices of this file and of the status page. If there is a `draft`, it replaces the page's file.
    pub fn finish(self, data: &DataPaths, draft: Option<&[u8]>) -> Result<Config, ConfigError> {
        let page_file = data.page_file();
        let page_bytes = match draft {
            Some(draft) => draft.to_vec(),
            None if self.config.is_editable() => page_file.read()?,
            None => page_file.read_if_written_by_page(),
        };
        let page = Document::parse(&page_file.path.display().to_string(), &page_bytes)?;
        let environment = Environment::of_file(&self.path);
        let page_devices =
            page_file::read_devices(Reader::root(&page.tree, &environment)).map_err(|error| page.locate(error))?;

        let root = Reader::root(&self.document.tree, &environment);
        let missing =
            MissingPageFile { path: page_file.path.display().to_string(), is_editable: self.config.is_editable() };
        let missing_page_file =
            (draft.is_none() && page_bytes.is_empty() && !page_file.is_emptied()).then_some(missing);
        let config = Config { data: Some(data.clone()), missing_page_file, ..self.config };
        top_level::add_devices(config, &root, page_devices.clone(), self.warnings).map_err(|error| {
            let is_in_page_file = page_devices.iter().any(|(_, device)| is_within(&error, device));
            let document = if is_in_page_file { &page } else { &self.document };
            document.locate(error)
        })
    }
}

/// Whether an error is at `block`, or at a key inside it.
fn is_within(error: &ConfigError, block: &Reader) -> bool {
    error.path().strip_prefix(block.path()).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}
