//! `fieldbridge-owners.json`, which records which files in a shared folder belong to which bridge.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::{DataPaths, DataRequest, StateFileOrigin, folder_of};
use crate::config::devices::page_file::owner_in;
use crate::config::read_bounded;

const FILE_NAME: &str = "fieldbridge-owners.json";
const FORMAT: u32 = 1;
const STATE_FILE: &str = "state.json";
const PAGE_DEVICES: &str = "devices.yaml";
const RECORD: &str = "record";

/// The bridges that use one folder. The field names here and in [`Owner`] are part of the file's format.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Owners {
    format: u32,
    bridges: Vec<Owner>,
}

/// One bridge. A relative path starts at the shared folder, so that the folder can be moved or copied as a whole.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
struct Owner {
    configuration: PathBuf,
    /// The base topic tells a renamed configuration from a new bridge that follows a deleted one.
    base_topic: String,
    /// Where the shared folder was when this bridge last started.
    shared_folder: PathBuf,
    /// The bridge's own subfolder. The path is empty for the bridge that has the shared folder itself.
    folder: PathBuf,
    state_file: PathBuf,
    /// The lock and the ledger's `owner` are named after this file, so that they stay when `state_file` changes.
    first_state_file: PathBuf,
    page_devices: PathBuf,
    record: PathBuf,
}

fn file_name(path: &Path) -> &Path {
    Path::new(path.file_name().unwrap_or_default())
}

/// A path that cannot be resolved is returned as it is.
fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

/// A file does not count as missing if this user lacks the permission to look for it.
fn is_missing(path: &Path) -> bool {
    path.try_exists().is_ok_and(|exists| !exists)
}

/// The configuration's path as the list stores it. Links are not resolved, because an update may point them elsewhere.
fn listed_configuration(request: &DataRequest) -> PathBuf {
    let configuration = &request.configuration;
    match canonical(folder_of(configuration)).strip_prefix(canonical(request.shared_folder())) {
        Ok(within) => within.join(file_name(configuration)),
        Err(_) => std::path::absolute(configuration).unwrap_or_else(|_| configuration.clone()),
    }
}

/// Whether the first line of `devices.yaml` names another bridge's configuration.
fn page_devices_have_other_owner(request: &DataRequest) -> bool {
    let bytes = read_bounded(&request.shared_folder().join(PAGE_DEVICES)).unwrap_or_default();
    let Some(owner) = owner_in(&bytes) else { return false };
    if owner == file_name(&request.configuration).to_string_lossy().escape_debug().to_string() {
        return false;
    }
    // With `web.edit`, release 0.3.0 went on using the file after its configuration was renamed.
    let was_renamed = request.is_editable && is_missing(&request.configuration.with_file_name(owner));
    !was_renamed
}

/// Whether the ledger in `record` names another bridge's state file.
fn record_has_other_owner(request: &DataRequest, state_file: &Path) -> bool {
    let bytes = read_bounded(&request.shared_folder().join(RECORD).join("ledger.json")).unwrap_or_default();
    let ledger: Json = serde_json::from_slice(&bytes).unwrap_or_default();
    ledger["owner"].as_str().is_some_and(|owner| Path::new(owner) != file_name(state_file))
}

impl Owner {
    fn paths(&self) -> [&Path; 5] {
        [&self.folder, &self.state_file, &self.first_state_file, &self.page_devices, &self.record]
    }

    /// Whether the request comes from this bridge's configuration under another name or at another place.
    fn has_moved_to(&self, request: &DataRequest) -> bool {
        let shared = request.shared_folder();
        let is_copy = self.configuration.is_absolute() && self.shared_folder != canonical(shared);
        if is_copy && file_name(&self.configuration) == file_name(&request.configuration) {
            return true;
        }
        // The configuration of a bridge in another container seems to be missing too, but has another base topic.
        self.base_topic == request.base_topic && is_missing(&shared.join(&self.configuration))
    }
}

impl Default for Owners {
    fn default() -> Self {
        Self { format: FORMAT, bridges: Vec::new() }
    }
}

impl Owners {
    /// The path of the list, which is in the shared folder.
    pub fn path(request: &DataRequest) -> PathBuf {
        request.state_file.with_file_name(FILE_NAME)
    }

    /// The list is empty if there is no file.
    pub fn read(request: &DataRequest) -> Result<Self, String> {
        let path = Self::path(request);
        if path.metadata().is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)) {
            return Ok(Self::default());
        }
        let json: Json = serde_json::from_slice(&read_bounded(&path)?).unwrap_or_default();
        if json["format"].as_u64().is_some_and(|format| format > FORMAT.into()) {
            return Err("it is from a later release".into());
        }
        serde_json::from_value(json).map_err(|_| "it is damaged".into())
    }

    /// Adds the bridge to the list or updates its entry, and returns its paths. This does not write the file.
    pub fn assign(&mut self, request: &DataRequest) -> DataPaths {
        let position = match self.find(request) {
            Some(position) => position,
            None => {
                self.bridges.push(self.new_owner(request));
                self.bridges.len() - 1
            }
        };
        let owner = &mut self.bridges[position];
        owner.configuration = listed_configuration(request);
        owner.base_topic.clone_from(&request.base_topic);
        owner.shared_folder = canonical(request.shared_folder());
        if request.state_file_origin == StateFileOrigin::Configured {
            owner.state_file = file_name(&request.state_file).to_owned();
        }
        let in_shared_folder = |relative: &Path| request.state_file.with_file_name(relative);
        DataPaths {
            configuration: request.configuration.clone(),
            folder: request.shared_folder().join(&owner.folder).components().collect(),
            state_file: in_shared_folder(&owner.state_file),
            page_devices: in_shared_folder(&owner.page_devices),
            record: in_shared_folder(&owner.record),
            record_owner: file_name(&owner.first_state_file).to_string_lossy().into_owned(),
            lock: in_shared_folder(&owner.first_state_file.with_added_extension("lock")),
        }
    }

    /// The configuration of a different bridge that this request would share its data with, through `state_file`.
    pub fn other_user_of_data(&self, request: &DataRequest) -> Option<PathBuf> {
        let owner = &self.bridges[self.find(request)?];
        let configuration = request.shared_folder().join(&owner.configuration);
        let is_other = canonical(&configuration) != canonical(&request.configuration) && configuration.exists();
        (is_other && owner.base_topic != request.base_topic).then_some(configuration)
    }

    /// Finds the bridge's entry: by a state file that it names, by its configuration, or else as one that has moved.
    fn find(&self, request: &DataRequest) -> Option<usize> {
        let state_file = file_name(&request.state_file);
        let configuration = canonical(&request.configuration);
        let has_state_file =
            |owner: &Owner| request.state_file_origin == StateFileOrigin::Configured && owner.state_file == state_file;
        let has_configuration =
            |owner: &Owner| canonical(&request.shared_folder().join(&owner.configuration)) == configuration;
        let listed = self.bridges.iter().position(has_state_file);
        let listed = listed.or_else(|| self.bridges.iter().position(has_configuration));
        if listed.is_some() {
            return listed;
        }
        // A bridge whose state file is older than this list is not a listed bridge under a new name.
        if request.state_file.exists() && self.is_free(state_file) {
            return None;
        }
        let moved = self.bridges.iter().enumerate().filter(|(_, owner)| owner.has_moved_to(request));
        let differences = |owner: &Owner| {
            (owner.base_topic != request.base_topic, file_name(&owner.configuration) != file_name(&configuration))
        };
        moved.min_by_key(|(_, owner)| differences(owner)).map(|(position, _)| position)
    }

    /// Whether no listed bridge uses this file, or this subfolder or anything in it.
    fn is_free(&self, name: &Path) -> bool {
        let is_in_use = |path: &Path| path == name || (path.parent() == Some(name) && name != Path::new(""));
        !self.bridges.iter().flat_map(Owner::paths).any(is_in_use)
    }

    /// The first free name among `bridge.yaml.data`, `bridge.yaml.data-2` and so on.
    fn free_subfolder(&self, request: &DataRequest) -> PathBuf {
        let name = file_name(&request.configuration);
        let numbered = (2..).map(|number| name.with_added_extension(format!("data-{number}")));
        let mut names = std::iter::once(name.with_added_extension("data")).chain(numbered);
        names.find(|name| self.is_free(name)).unwrap_or_default()
    }

    /// A new bridge gets each name in the shared folder that no other bridge has. Its other files go into a subfolder.
    fn new_owner(&self, request: &DataRequest) -> Owner {
        let subfolder = self.free_subfolder(request);
        // A file that is already in the subfolder was put there before the list was lost, and must stay in use.
        let is_in_subfolder = |name: &Path| request.shared_folder().join(&subfolder).join(name).exists();
        let choose = |name: &str, has_other_owner: bool| {
            let name = Path::new(name);
            let is_plain = self.is_free(name) && !has_other_owner && !is_in_subfolder(name);
            if is_plain { name.to_owned() } else { subfolder.join(name) }
        };
        let wanted = file_name(&request.state_file);
        let had_own_lock = is_in_subfolder(&Path::new(STATE_FILE).with_added_extension("lock"));
        let state_file =
            if self.is_free(wanted) && !had_own_lock { wanted.to_owned() } else { subfolder.join(STATE_FILE) };
        Owner {
            configuration: listed_configuration(request),
            base_topic: request.base_topic.clone(),
            shared_folder: canonical(request.shared_folder()),
            folder: choose("", false).components().collect(),
            page_devices: choose(PAGE_DEVICES, page_devices_have_other_owner(request)),
            record: choose(RECORD, record_has_other_owner(request, &state_file)),
            first_state_file: state_file.clone(),
            state_file,
        }
    }
}
