//! Where a bridge's stored data is. Several bridges may be given one folder, and each has data of its own there.

mod owners;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use owners::Owners;

use super::devices::page_file::PageFile;

/// The places of all that one bridge stores.
#[derive(Clone, Debug, PartialEq)]
pub struct DataPaths {
    /// The configuration file, as the command line has named it.
    pub configuration: PathBuf,
    /// This bridge's folder. No other bridge stores anything under a fixed name in it.
    pub folder: PathBuf,
    pub state_file: PathBuf,
    pub page_devices: PathBuf,
    pub record: PathBuf,
    /// What the record's ledger has as `owner`.
    pub record_owner: String,
    pub lock: PathBuf,
}

impl DataPaths {
    pub fn page_file(&self) -> PageFile {
        PageFile { path: self.page_devices.clone(), configuration: self.configuration.clone() }
    }
}

/// Who has chosen the state file's path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Named,
    Default,
}

/// What a configuration says about its stored data, before other bridges are taken into account.
#[derive(Clone, Debug)]
pub struct DataRequest {
    pub configuration: PathBuf,
    pub state_file: PathBuf,
    pub choice: Choice,
    pub base_topic: String,
    /// Whether `web.edit` is on.
    pub is_edited: bool,
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(super) fn default_state_file(configuration: &Path) -> PathBuf {
    let folders = std::env::var_os("STATE_DIRECTORY").unwrap_or_default();
    let folder = std::env::split_paths(&folders).find(|folder| !folder.as_os_str().is_empty());
    folder.map_or_else(|| configuration.with_added_extension("state.json"), |folder| folder.join("state.json"))
}

impl DataRequest {
    /// The folder that this bridge may share with others.
    pub fn shared_folder(&self) -> &Path {
        folder_of(&self.state_file)
    }

    /// The paths that the bridge has, or would get if it started now. This writes nothing.
    pub fn resolve(&self) -> DataPaths {
        Owners::read(self).unwrap_or_default().assign(self)
    }
}
