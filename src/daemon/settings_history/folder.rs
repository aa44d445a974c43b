//! The folder `settings`, which has a subfolder of copies for each device, and a file for each replacement.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::bridge::backup::{Observed, Recalled, SavedSettings};
use crate::bridge::{DeviceSettings, Offer, SavedReplacement};
use crate::config::{DataPaths, load_saved_settings, print_saved_settings};
use crate::daemon::durable::{create_folder, names_in, replace_privately, sync_folder_of};
use crate::model::{Identity, is_valid_name};

const MAX_COPIES: usize = 10;
const REPLACEMENT_FORMAT: u32 = 1;
const REPLACEMENT_SUFFIX: &str = ".replacement.json";

/// The names of the fields are the file's format.
#[derive(Deserialize, Serialize)]
struct ReplacementFile {
    format: u32,
    #[serde(flatten)]
    replacement: SavedReplacement,
}

/// The number with which a copy's name begins, as in `0007_2026-12-24.yaml`. It orders the copies, since the date may
/// be wrong. Any other file is the user's, and is left alone.
fn number_of_copy(name: &str) -> Option<u64> {
    let (number, date) = name.strip_suffix(".yaml")?.split_once('_')?;
    let is_date = date.len() == "2026-12-24".len() && date.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
    number.parse().ok().filter(|_| is_date)
}

/// Whether this path within the folder is that of a file which the bridge writes there.
pub fn is_own_file(relative: &str) -> bool {
    match relative.split_once('/') {
        Some((device, name)) => is_valid_name(device) && number_of_copy(name).is_some(),
        None => relative.strip_suffix(REPLACEMENT_SUFFIX).is_some_and(is_valid_name),
    }
}

/// All methods block.
#[derive(Clone)]
pub struct SettingsFolder(pub PathBuf);

impl SettingsFolder {
    pub fn of(data: &DataPaths) -> Self {
        Self(data.folder.join("settings"))
    }

    /// The path within the folder of each file that the bridge has written.
    pub fn own_files(&self) -> io::Result<Vec<String>> {
        let mut paths = Vec::new();
        for name in names_in(&self.0)? {
            paths.extend(names_in(&self.0.join(&name))?.iter().map(|inner| format!("{name}/{inner}")));
            paths.push(name);
        }
        paths.retain(|relative| is_own_file(relative));
        Ok(paths)
    }

    /// The number and the path of each of a device's copies, the newest first.
    fn paths(&self, id: &str) -> Vec<(u64, PathBuf)> {
        let folder = self.0.join(id);
        let mut paths: Vec<_> = names_in(&folder)
            .into_iter()
            .flatten()
            .filter_map(|name| Some((number_of_copy(&name)?, folder.join(name))))
            .collect();
        paths.sort_unstable_by(|one, other| other.cmp(one));
        paths
    }

    /// The copies that can be read and are of the device's family, the newest first.
    fn copies(&self, device: &DeviceSettings) -> impl Iterator<Item = (PathBuf, SavedSettings)> {
        let load = |(_, path): (u64, PathBuf)| {
            let copy = load_saved_settings(&path).inspect_err(|reason| tracing::debug!("{reason}")).ok()?;
            Some((path, copy))
        };
        self.paths(&device.station.id).into_iter().filter_map(load).filter(|(_, copy)| copy.family == device.family)
    }

    pub fn latest(&self, device: &DeviceSettings) -> Option<(PathBuf, SavedSettings)> {
        self.copies(device).next()
    }

    /// The newest copy as `settings save` would print it, unless it has only the device's identity.
    pub fn latest_with_values(&self, device: &DeviceSettings) -> Option<SavedSettings> {
        let (_, latest) = self.latest(device).filter(|(_, latest)| !latest.settings.is_empty())?;
        Some(latest.with_typed_values(&device.catalog))
    }

    /// The path of the newest copy that has settings, and is of the unit with this identity if one is given.
    pub fn latest_of_unit(&self, device: &DeviceSettings, unit: Option<&Identity>) -> Option<PathBuf> {
        let is_of_unit = |copy: &SavedSettings| unit.is_none_or(|unit| !unit.is_other_unit_than(&copy.identity));
        self.copies(device).find(|(_, copy)| is_of_unit(copy) && !copy.settings.is_empty()).map(|(path, _)| path)
    }

    /// The path of the copy with this name, unless that is no name of a copy.
    pub fn path_of_copy(&self, id: &str, name: &str) -> Option<PathBuf> {
        number_of_copy(name).map(|_| self.0.join(id).join(name))
    }

    /// Writes a new copy, unless the last one has the same values. The copy named `offered` is not deleted for it.
    pub fn store(&self, device: &DeviceSettings, observed: Observed, offered: Option<&str>) -> io::Result<()> {
        let latest = self.latest(device).map(|(_, latest)| latest);
        let Some(copy) = SavedSettings::next_copy(device, latest.as_ref(), observed) else { return Ok(()) };
        let is_same = |other: &SavedSettings| copy.is_same_set(other, &device.catalog);
        if latest.as_ref().is_some_and(is_same) {
            return Ok(());
        }
        let earlier = self.paths(&device.station.id);
        let repeated: Vec<_> = self.copies(device).filter(|(_, other)| is_same(other)).map(|(path, _)| path).collect();
        let number = earlier.first().map_or(1, |(last, _)| last.saturating_add(1));
        let (date, _) = copy.saved.split_once('T').unwrap_or_default();
        let folder = self.0.join(&*device.station.id);
        create_folder(&self.0)?;
        create_folder(&folder)?;
        replace_privately(&folder.join(format!("{number:04}_{date}.yaml")), print_saved_settings(&copy).as_bytes())?;

        let is_offered = |path: &PathBuf| offered.is_some_and(|name| path.ends_with(name));
        let (kept, others): (Vec<_>, Vec<_>) = earlier.into_iter().map(|(_, path)| path).partition(is_offered);
        let (repeats, different): (Vec<_>, Vec<_>) = others.into_iter().partition(|path| repeated.contains(path));
        let too_old = different.into_iter().skip(MAX_COPIES - 1 - kept.len());
        repeats.into_iter().chain(too_old).try_for_each(std::fs::remove_file)
    }

    fn replacement_path(&self, id: &str) -> PathBuf {
        self.0.join(format!("{id}{REPLACEMENT_SUFFIX}"))
    }

    pub fn store_replacement(&self, id: &str, replacement: Option<SavedReplacement>) -> io::Result<()> {
        let path = self.replacement_path(id);
        let Some(replacement) = replacement else {
            return if path.exists() {
                std::fs::remove_file(&path).and_then(|()| sync_folder_of(&path))
            } else {
                Ok(())
            };
        };
        create_folder(&self.0)?;
        replace_privately(
            &path,
            &serde_json::to_vec_pretty(&ReplacementFile { format: REPLACEMENT_FORMAT, replacement })?,
        )
    }

    fn read_replacement(&self, id: &str) -> Option<SavedReplacement> {
        let path = self.replacement_path(id);
        let file = serde_json::from_slice::<ReplacementFile>(&std::fs::read(&path).ok()?).ok();
        let Some(ReplacementFile { format: REPLACEMENT_FORMAT, mut replacement }) = file else {
            tracing::warn!("{} is damaged or from a later release, so no total of `{id}` is held back", path.display());
            return None;
        };
        if matches!(&replacement.offer, Offer::Open(name) if !self.path_of_copy(id, name).is_some_and(|path| path.exists()))
        {
            replacement.offer = Offer::Closed;
        }
        Some(replacement)
    }

    pub fn recall(&self, device: &DeviceSettings) -> Recalled {
        let settings = self.latest(device).map(|(_, latest)| latest);
        let replacement = self.read_replacement(&device.station.id);
        let offered = match replacement.as_ref().map(|replacement| &replacement.offer) {
            Some(Offer::Open(name)) => self.copies(device).find(|(path, _)| path.ends_with(name)),
            _ => None,
        };
        let earlier = offered.as_ref().map(|(_, offered)| offered).or(settings.as_ref());
        let earlier_points = earlier.map(|copy| copy.named_points(device)).unwrap_or_default();
        Recalled { settings, replacement, earlier_points }
    }
}
