//! Makes a backup, also while the bridge runs.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::archive::{Contents, Writer};
use super::layout::{FORMAT, Manifest, Member, within_folder};
use crate::bridge::Bridge;
use crate::config::{DataPaths, Outline, folder_of, state_directory};
use crate::daemon::cause_file;

/// The folder within `configuration` for the named files that lie outside the configuration's folder.
const ELSEWHERE: &str = "from-elsewhere";
const MAX_READ_ATTEMPTS: usize = 100;
const PRIVATE: u32 = 0o600;

/// What a backup is made of. A running bridge knows this better than its configuration, which may have changed since,
/// and may depend on the bridge's environment.
#[derive(Deserialize, Serialize)]
pub struct Source {
    data: DataPaths,
    /// The content of `causes.json`, if that is newer in memory than on the disk.
    causes: Option<String>,
    /// The bridge has devices that belong in the page's file, so a backup without that would lose them.
    has_page_devices: bool,
}

impl Source {
    pub fn of_running_bridge(bridge: &Bridge, data: &DataPaths) -> Self {
        let causes = Some(bridge.all_causes()).filter(|causes| !causes.is_empty());
        let has_page_devices =
            bridge.device_infos().iter().any(|device| device.is_from_page) || !bridge.awaited_page_devices().is_empty();
        Self { data: data.absolute(), causes: causes.map(cause_file::encode), has_page_devices }
    }

    pub fn of_stopped_bridge(configuration: &Path) -> Result<Self, String> {
        let (_, outline) = read_configuration(configuration)?;
        let data = outline.data_request(state_directory().as_deref())?.resolve();
        Ok(Self { data: data.absolute(), causes: None, has_page_devices: false })
    }

    /// The folder in which the backup looks for stored data.
    pub fn data_folder(&self) -> &Path {
        &self.data.folder
    }
}

fn read_once(path: &Path, max_bytes: u64) -> io::Result<Contents> {
    let metadata = path.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is no regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(max_bytes + 1).read_to_end(&mut bytes)?;
    Ok(Contents { bytes, mode: metadata.mode() & 0o777 })
}

/// The bridge overwrites some of its files in place, so a read counts only once the next one agrees with it.
fn read_steady(path: &Path, max_bytes: u64) -> io::Result<Contents> {
    let mut previous = read_once(path, max_bytes)?;
    for _ in 0..MAX_READ_ATTEMPTS {
        let contents = read_once(path, max_bytes)?;
        if contents.bytes == previous.bytes {
            return Ok(contents);
        }
        previous = contents;
    }
    Err(io::Error::other("it keeps changing"))
}

/// Returns `None` if there is no such file.
fn read(path: &Path, member: &Member) -> Result<Option<Contents>, String> {
    match read_steady(path, member.max_bytes()) {
        Ok(contents) => Ok(Some(contents)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            Err(format!("cannot read {}: {error}; run this as root or as the bridge's user", path.display()))
        }
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn read_configuration(path: &Path) -> Result<(Contents, Outline), String> {
    let contents = read(path, &Member::Configuration(file_name(path)))?;
    let contents =
        contents.ok_or_else(|| format!("there is no {}; name your settings file with -c", path.display()))?;
    let outline = Outline::parse(path, &contents.bytes)?;
    Ok((contents, outline))
}

/// A file's permissions, less those that `folder`, or a folder between the two, takes away. A restore creates open
/// folders.
fn effective_mode(mode: u32, path: &Path, folder: &Path) -> u32 {
    let guards = path.ancestors().skip(1).take_while(|above| above.starts_with(folder));
    guards.filter_map(|above| above.metadata().ok()).fold(mode, |mode, above| {
        let (group_enters, others_enter) = (above.mode() & 0o010 != 0, above.mode() & 0o001 != 0);
        match (group_enters, others_enter) {
            (_, true) => mode,
            (true, false) => mode & 0o770,
            (false, false) => mode & 0o700,
        }
    })
}

/// Adds the files that the configuration names. Returns the copy of each, as the manifest has it.
fn add_named_files(
    writer: &mut Writer<impl Write>,
    names: &BTreeSet<String>,
    folder: &Path,
) -> Result<BTreeMap<String, Option<String>>, String> {
    let relative = |name: &String| folder.join(name).strip_prefix(folder).ok().and_then(within_folder);
    let inside: BTreeSet<_> = names.iter().filter_map(relative).collect();
    let mut numbers = 1..;
    let mut copies = BTreeMap::new();
    for name in names {
        let path = folder.join(name);
        let copy = relative(name).or_else(|| {
            let mut places = numbers.by_ref().map(|number: u32| format!("{ELSEWHERE}/{number}/{}", file_name(&path)));
            places.find(|place| !inside.contains(place))
        });
        let member = Member::Configuration(copy.clone().unwrap_or_default());
        let Some(contents) = read(&path, &member)? else {
            copies.insert(name.clone(), None);
            continue;
        };
        let mode = if relative(name).is_some() { effective_mode(contents.mode, &path, folder) } else { PRIVATE };
        writer.add(member, &Contents { mode, ..contents })?;
        copies.insert(name.clone(), copy);
    }
    Ok(copies)
}

/// Adds the files that the bridge has stored. Returns the content of the page's file, if there is one.
fn add_stored_data(
    writer: &mut Writer<impl Write>,
    data: &DataPaths,
    is_editable: bool,
) -> Result<Option<Vec<u8>>, String> {
    // A file that cannot be read may be the page's, and the backup must then fail rather than lack it.
    let claims_page_file = is_editable || data.page_file().read().is_err();
    let mut page_devices = None;
    for member in Member::stored_in(data, claims_page_file)? {
        let Some(path) = member.path_in(data) else { continue };
        let Some(Contents { bytes, .. }) = read(&path, &member)? else { continue };
        if member == Member::PageDevices {
            page_devices = Some(bytes.clone());
        }
        writer.add(member, &Contents { bytes, mode: PRIVATE })?;
    }
    Ok(page_devices)
}

/// Writes a backup to `output`, and returns its manifest. This blocks.
pub fn create(Source { data, causes, has_page_devices }: Source, output: impl Write) -> Result<Manifest, String> {
    let (configuration, outline) = read_configuration(&data.configuration)?;
    let folder = folder_of(&data.configuration);
    let mut writer = Writer::new(output);
    let mode = effective_mode(configuration.mode, &data.configuration, folder);
    writer.add(Member::Configuration(file_name(&data.configuration)), &Contents { mode, ..configuration })?;
    if let Some(causes) = causes {
        writer.add(Member::Causes, &Contents { bytes: causes.into_bytes(), mode: PRIVATE })?;
    }
    let page_devices = add_stored_data(&mut writer, &data, outline.is_editable())?;
    if has_page_devices && page_devices.is_none() {
        let path = data.page_devices.display();
        return Err(format!("{path} is missing, which has the page's devices; put it back, or create it empty"));
    }
    let names = outline.named_files(&page_devices.unwrap_or_default());
    let mut manifest = Manifest {
        format: FORMAT,
        version: env!("CARGO_PKG_VERSION").into(),
        created: humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string(),
        configuration: file_name(&data.configuration),
        environment_variables: outline.variables(),
        named_files: add_named_files(&mut writer, &names, folder)?,
        files: Vec::new(),
    };
    writer.finish(&mut manifest)?;
    Ok(manifest)
}
