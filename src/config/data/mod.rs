//! Finds where a bridge stores its data. Several bridges may be given the same folder, and each gets its own files.

mod owners;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use owners::Owners;
use serde::{Deserialize, Serialize};

use super::devices::page_file::PageFile;

/// The paths of everything that one bridge stores.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct DataPaths {
    /// The configuration file, as the command line has named it.
    pub configuration: PathBuf,
    /// This bridge's folder. No other bridge stores anything under a fixed name in it.
    pub folder: PathBuf,
    pub state_file: PathBuf,
    /// The file with the devices that were added on the status page.
    pub page_devices: PathBuf,
    /// The folder in which the record waits for the broker.
    pub record: PathBuf,
    /// The value of `owner` in the record's `ledger.json`.
    pub record_owner: String,
    /// The lock file, which keeps a second process from using this data.
    pub lock: PathBuf,
}

impl DataPaths {
    /// The file with the status page's list of changes and their causes.
    pub fn causes(&self) -> PathBuf {
        self.folder.join("causes.json")
    }

    /// The same paths for a process with another working folder.
    pub fn absolute(&self) -> Self {
        let absolute = |path: &PathBuf| std::path::absolute(path).unwrap_or_else(|_| path.clone());
        Self {
            configuration: absolute(&self.configuration),
            folder: absolute(&self.folder),
            state_file: absolute(&self.state_file),
            page_devices: absolute(&self.page_devices),
            record: absolute(&self.record),
            record_owner: self.record_owner.clone(),
            lock: absolute(&self.lock),
        }
    }

    pub fn page_file(&self) -> PageFile {
        PageFile { path: self.page_devices.clone(), configuration: self.configuration.clone() }
    }
}

/// Where the path of the state file comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StateFileOrigin {
    /// The configuration gives it in `state_file`.
    Configured,
    Default,
}

/// What a configuration says about its stored data, before other bridges are taken into account.
#[derive(Clone, Debug)]
pub struct DataRequest {
    pub configuration: PathBuf,
    pub state_file: PathBuf,
    pub state_file_origin: StateFileOrigin,
    pub base_topic: String,
    /// Whether `web.edit` is on.
    pub is_editable: bool,
}

/// The folder of a file. For a bare file name, this is the current folder.
pub fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The first folder in `STATE_DIRECTORY`, which systemd, the image and the add-on set.
pub fn state_directory() -> Option<PathBuf> {
    let folders = std::env::var_os("STATE_DIRECTORY")?;
    std::env::split_paths(&folders).find(|folder| !folder.as_os_str().is_empty())
}

/// The default is `state.json` in the state directory, or else a file beside the configuration.
pub(super) fn default_state_file(configuration: &Path, state_directory: Option<&Path>) -> PathBuf {
    match state_directory {
        Some(folder) => folder.join("state.json"),
        None => configuration.with_added_extension("state.json"),
    }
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
