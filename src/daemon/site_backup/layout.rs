//! Which files a backup holds, and under which names.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::config::{DataPaths, MAX_FILE_SIZE};
use crate::daemon::record_store;
use crate::daemon::settings_history::{self, SettingsFolder};

pub const FORMAT: u64 = 1;
/// The limit on a file that the bridge has written. None of them can grow beyond this.
const MAX_DATA_FILE_BYTES: u64 = 16 << 20;

/// `manifest.json`. The names of the fields are its format.
#[derive(Debug, Deserialize, Serialize)]
pub struct Manifest {
    pub format: u64,
    /// The release that has made the backup.
    pub version: String,
    pub created: String,
    /// The name of the configuration within the archive's folder `configuration`.
    pub configuration: String,
    /// The environment variables that the configuration uses. The archive does not hold their values.
    pub environment_variables: BTreeSet<String>,
    /// Each file as the configuration names it, and its copy within `configuration`. One that was not there has none.
    pub named_files: BTreeMap<String, Option<String>>,
    /// Every other file of the archive, by which a missing one shows.
    pub files: Vec<String>,
}

impl Manifest {
    /// Sentences on what the archive does not hold.
    pub fn omissions(&self) -> Vec<String> {
        let missing = self.named_files.iter().filter(|(_, copy)| copy.is_none());
        let describe = |(name, _): (&String, _)| {
            format!("The backup lacks {}, which the configuration names. It was not there.", name.escape_debug())
        };
        let mut sentences: Vec<_> = missing.map(describe).collect();
        if !self.files.iter().filter_map(|file| Member::parse(Path::new(file))).any(|member| member.is_stored_data()) {
            let advice = "If the bridge has `STATE_DIRECTORY`, set that too, or make the backup while it runs";
            sentences.push(format!("The backup has no stored data, and so no devices of the page. {advice}."));
        }
        if !self.environment_variables.is_empty() {
            let names = Vec::from_iter(self.environment_variables.iter().map(|name| name.escape_debug().to_string()));
            let names = names.join(", ");
            sentences.push(format!("The backup does not hold these environment variables, so set them too: {names}."));
        }
        sentences
    }
}

/// A file of the archive.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Member {
    Manifest,
    /// The configuration or a file that it names, by its path within the configuration's folder.
    Configuration(String),
    State,
    PageDevices,
    Causes,
    /// A file of the record's store, by its name.
    Record(String),
    /// A file of the folder `settings`, by its path there.
    Settings(String),
}

/// The path without any `./`, unless it is absolute or has a `..`, and so could lead out of a folder.
pub fn within_folder(path: &Path) -> Option<String> {
    let parts = path.components().filter(|part| *part != Component::CurDir).map(|part| match part {
        Component::Normal(name) => name.to_str(),
        _ => None,
    });
    let parts: Vec<_> = parts.collect::<Option<_>>()?;
    Some(parts.join("/"))
}

impl Member {
    /// Returns `None` for a path that no backup has.
    pub fn parse(path: &Path) -> Option<Self> {
        let path = within_folder(path)?;
        match *path.splitn(3, '/').collect::<Vec<_>>() {
            ["manifest.json"] => Some(Self::Manifest),
            ["configuration", _, ..] => path.split_once('/').map(|(_, rest)| Self::Configuration(rest.into())),
            ["data", "state.json"] => Some(Self::State),
            ["data", "devices.yaml"] => Some(Self::PageDevices),
            ["data", "causes.json"] => Some(Self::Causes),
            ["data", "record", name] if record_store::is_own_file(name) => Some(Self::Record(name.into())),
            ["data", "settings", rest] if settings_history::is_own_file(rest) => Some(Self::Settings(rest.into())),
            _ => None,
        }
    }

    pub fn is_stored_data(&self) -> bool {
        !matches!(self, Self::Manifest | Self::Configuration(_))
    }

    pub fn max_bytes(&self) -> u64 {
        match self {
            Self::Configuration(_) | Self::PageDevices => MAX_FILE_SIZE,
            _ => MAX_DATA_FILE_BYTES,
        }
    }

    /// Where a bridge with this data has the file. The manifest has no such place.
    pub fn path_in(&self, data: &DataPaths) -> Option<PathBuf> {
        match self {
            Self::Manifest => None,
            Self::Configuration(relative) => Some(data.configuration.with_file_name(relative)),
            Self::State => Some(data.state_file.clone()),
            Self::PageDevices => Some(data.page_devices.clone()),
            Self::Causes => Some(data.causes()),
            Self::Record(name) => Some(data.record.join(name)),
            Self::Settings(relative) => Some(SettingsFolder::of(data).0.join(relative)),
        }
    }

    /// The files that a bridge with this data may have stored. `devices.yaml` may be another program's, so it is among
    /// them only if the page has written it, or with `claims_page_file`.
    pub fn stored_in(data: &DataPaths, claims_page_file: bool) -> Result<Vec<Self>, String> {
        let cannot_list = |folder: &Path, error| {
            format!("cannot read {}: {error}; run this as root or as the bridge's user", folder.display())
        };
        let has_page_file = claims_page_file || !data.page_file().read_if_written_by_page().is_empty();
        let folder = SettingsFolder::of(data);
        let settings = folder.own_files().map_err(|error| cannot_list(&folder.0, error))?;
        let record = record_store::own_files(&data.record).map_err(|error| cannot_list(&data.record, error))?;

        let mut members = vec![Self::State, Self::Causes];
        members.extend(has_page_file.then_some(Self::PageDevices));
        members.extend(settings.into_iter().map(Self::Settings));
        members.extend(record.into_iter().map(Self::Record));
        Ok(members)
    }
}

impl fmt::Display for Member {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Manifest => formatter.write_str("manifest.json"),
            Self::Configuration(relative) => write!(formatter, "configuration/{relative}"),
            Self::State => formatter.write_str("data/state.json"),
            Self::PageDevices => formatter.write_str("data/devices.yaml"),
            Self::Causes => formatter.write_str("data/causes.json"),
            Self::Record(name) => write!(formatter, "data/record/{name}"),
            Self::Settings(relative) => write!(formatter, "data/settings/{relative}"),
        }
    }
}
