//! Makes a backup, also while the bridge runs.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::archive::{Contents, Writer};
use super::layout::{FORMAT, Manifest, Member, within_folder};
use crate::bridge::Bridge;
use crate::config::{DataPaths, Outline, state_directory};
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
}

impl Source {
    pub fn of_running_bridge(bridge: &Bridge, data: &DataPaths) -> Self {
        let causes = Some(bridge.all_causes()).filter(|causes| !causes.is_empty());
        Self { data: data.absolute(), causes: causes.map(cause_file::encode) }
    }

    pub fn of_stopped_bridge(configuration: &Path) -> Result<Self, String> {
        let (_, outline) = read_configuration(configuration)?;
        let data = outline.data_request(state_directory().as_deref())?.resolve();
        Ok(Self { data: data.absolute(), causes: None })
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
    Ok(Contents { bytes, mode: metadata.permissions().mode() & 0o777 })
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

/// Adds the files that the configuration names. Returns the copy of each, as the manifest has it.
fn add_named_files(
    writer: &mut Writer<impl Write>,
    names: BTreeSet<String>,
    configuration: &Path,
) -> Result<BTreeMap<String, Option<String>>, String> {
    let folder = configuration.parent().unwrap_or(Path::new("/"));
    let mut copies = BTreeMap::new();
    let mut files_from_elsewhere = 0;
    for name in names {
        let path: PathBuf = folder.join(&name);
        let relative = path.strip_prefix(folder).ok().and_then(within_folder);
        let is_elsewhere = relative.is_none();
        files_from_elsewhere += usize::from(is_elsewhere);
        let copy = relative.unwrap_or_else(|| format!("{ELSEWHERE}/{files_from_elsewhere}/{}", file_name(&path)));
        let member = Member::Configuration(copy.clone());
        let Some(contents) = read(&path, &member)? else {
            copies.insert(name, None);
            continue;
        };
        // A secret may have been guarded by its own folder, which its copy is not in.
        let mode = if is_elsewhere { PRIVATE } else { contents.mode };
        writer.add(member, &Contents { mode, ..contents })?;
        copies.insert(name, Some(copy));
    }
    Ok(copies)
}

/// Writes a backup to `output`, and returns its manifest. This blocks.
pub fn create(Source { data, causes }: Source, output: impl Write) -> Result<Manifest, String> {
    let (configuration, outline) = read_configuration(&data.configuration)?;
    let mut writer = Writer::new(output);
    writer.add(Member::Configuration(file_name(&data.configuration)), &configuration)?;
    if let Some(causes) = causes {
        writer.add(Member::Causes, &Contents { bytes: causes.into_bytes(), mode: PRIVATE })?;
    }
    let mut page_devices = Vec::new();
    for member in Member::stored_in(&data, outline.is_editable())? {
        let Some(path) = member.path_in(&data) else { continue };
        let Some(Contents { bytes, .. }) = read(&path, &member)? else { continue };
        if member == Member::PageDevices {
            page_devices.clone_from(&bytes);
        }
        writer.add(member, &Contents { bytes, mode: PRIVATE })?;
    }
    let mut manifest = Manifest {
        format: FORMAT,
        version: env!("CARGO_PKG_VERSION").into(),
        created: humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string(),
        configuration: file_name(&data.configuration),
        environment_variables: outline.variables(),
        named_files: add_named_files(&mut writer, outline.named_files(&page_devices), &data.configuration)?,
        files: Vec::new(),
    };
    writer.finish(&mut manifest)?;
    Ok(manifest)
}
