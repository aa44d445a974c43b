//! Unpacks a backup at the place of a configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::io::Seek;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::archive::{self, Contents};
use super::layout::{Manifest, Member};
use super::transaction::Transaction;
use crate::config::{DataPaths, DataRequest, Outline, Owners, folder_of};
use crate::daemon::record_store;
use crate::daemon::state_file::outdated_marker;

/// A backup that has been checked, and the place that it is to go to. Nothing has been written yet.
pub struct Restore {
    archive: File,
    manifest: Manifest,
    members: Vec<Member>,
    request: DataRequest,
}

fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// Where a path really is, or will be once its folders have been created.
fn resolve_links(path: &Path) -> PathBuf {
    let resolved =
        path.ancestors().find_map(|above| Some((above.canonicalize().ok()?, path.strip_prefix(above).ok()?)));
    resolved.map_or_else(|| path.to_owned(), |(existing, rest)| existing.join(rest).components().collect())
}

/// The service's user may not own the configuration, so whoever could read a file still can, unless the file that it
/// replaces was closed to them.
fn restored_mode(mode_in_backup: u32, place: &Path) -> u32 {
    let present = place.metadata().map_or(0o644, |replaced| replaced.mode());
    (mode_in_backup & present & 0o644) | 0o600
}

fn have_same_content(one: &Path, other: &Path) -> bool {
    let size = |path: &Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    size(one) == size(other) && std::fs::read(one).ok() == std::fs::read(other).ok()
}

fn read_from_start(
    mut archive: &File,
    use_file: impl FnMut(Member, Contents) -> Result<(), String>,
) -> Result<Manifest, String> {
    archive.rewind().map_err(|error| format!("it cannot be read twice ({error}); save it to a file first"))?;
    archive::read(archive, use_file)
}

impl Restore {
    /// Reads the whole archive. `state_directory` is the bridge's `STATE_DIRECTORY`. This blocks.
    pub fn check(archive: &Path, configuration: &Path, state_directory: Option<&Path>) -> Result<Self, String> {
        if configuration.is_dir() || configuration.to_string_lossy().ends_with('/') {
            return Err("-c names a folder; name the configuration's file in it, such as bridge.yaml".into());
        }
        let archive = File::open(archive).map_err(|error| error.to_string())?;
        let mut members = Vec::new();
        let manifest = read_from_start(&archive, |member, _| {
            members.push(member);
            Ok(())
        })?;
        // Only the manifest, which comes last, says which of the files is the configuration.
        let wanted = Member::Configuration(manifest.configuration.clone());
        let mut text = None;
        read_from_start(&archive, |member, contents| {
            text = text.take().or((member == wanted).then_some(contents.bytes));
            Ok(())
        })?;
        let text = text.ok_or("it has no configuration; make the backup again")?;
        let configuration = std::path::absolute(configuration).map_err(|error| error.to_string())?;
        let mut request = Outline::parse(&configuration, &text)?.data_request(state_directory)?;
        request.state_file = std::path::absolute(&request.state_file).map_err(|error| error.to_string())?;
        Ok(Self { archive, manifest, members, request })
    }

    /// Whether the stored data goes to this folder, or to one below it.
    pub fn stores_data_within(&self, folder: &Path) -> bool {
        resolve_links(self.request.shared_folder()).starts_with(resolve_links(folder))
    }

    /// Fails if a link makes this a file outside the configuration's and the state's folders.
    fn check_is_inside(&self, path: &Path) -> Result<(), String> {
        let folders = [folder_of(&self.request.configuration), self.request.shared_folder()];
        let real_folder = resolve_links(folder_of(path));
        if !folders.into_iter().any(|folder| real_folder.starts_with(resolve_links(folder))) {
            return Err(format!("a link puts {} outside the bridge's folders; remove that link", path.display()));
        }
        Ok(())
    }

    /// Where each file of the archive goes. Fails if that is another file's place too.
    fn places(&self, data: &DataPaths) -> Result<BTreeMap<Member, PathBuf>, String> {
        let own_files = [&data.lock, &Owners::path(&self.request), &outdated_marker(&data.state_file)];
        let mut taken = BTreeSet::from(own_files.map(|path| resolve_links(path)));
        let mut places = BTreeMap::new();
        for member in &self.members {
            let place = match member {
                Member::Configuration(name) if *name == self.manifest.configuration => data.configuration.clone(),
                _ => member.path_in(data).unwrap_or_default(),
            };
            self.check_is_inside(&place)?;
            let name = place.display();
            let real_folder = resolve_links(folder_of(&place));
            if place.is_dir() || !taken.insert(real_folder.join(place.file_name().unwrap_or_default())) {
                return Err(format!("{name} is a folder, or the place of another file too; choose another -c"));
            }
            places.insert(member.clone(), place);
        }
        Ok(places)
    }

    /// The files that are in the way: those that the backup has too, and stored data that would not fit with its.
    fn files_to_replace(&self, data: &DataPaths, places: &BTreeMap<Member, PathBuf>) -> Result<Vec<PathBuf>, String> {
        // A backup without any stored data may have been made in the wrong place, and must not wipe the real data.
        let has_data = self.members.iter().any(Member::is_stored_data);
        let stored = if has_data { Member::stored_in(data, false)? } else { Vec::new() };
        let stored = stored.iter().filter_map(|member| member.path_in(data));
        let mut paths: Vec<_> = BTreeSet::from_iter(stored.chain(places.values().cloned())).into_iter().collect();
        paths.retain(|path| exists(path) && !path.is_dir());
        paths.iter().try_for_each(|path| self.check_is_inside(path))?;
        // Without its configuration no bridge starts, so a power cut cannot leave one running on a mixture.
        paths.sort_by_key(|path| *path != data.configuration);
        Ok(paths)
    }

    fn stage_files(
        &self,
        transaction: &mut Transaction,
        data: &DataPaths,
        places: &BTreeMap<Member, PathBuf>,
    ) -> Result<(), String> {
        read_from_start(&self.archive, |member, Contents { bytes, mode }| {
            let place = places.get(&member).ok_or("it has changed meanwhile; try again")?;
            match &member {
                Member::Configuration(_) => transaction.stage(place, &bytes, restored_mode(mode, place)),
                Member::Record(name) => transaction.stage(place, &record_store::adopt(name, bytes, data), 0o600),
                _ => transaction.stage(place, &bytes, 0o600),
            }
        })
        .map(drop)
    }

    /// Sentences on what the owner has left to do, once the files are in place.
    fn advice(&self) -> Vec<String> {
        let configuration = &self.request.configuration;
        let mut sentences = Vec::new();
        let mut restored = vec![configuration.clone()];
        for (name, copy) in &self.manifest.named_files {
            let is_member = |copy: &&String| self.members.contains(&Member::Configuration((*copy).clone()));
            let Some(copy) = copy.as_ref().filter(is_member) else { continue };
            let (named, copy) = (configuration.with_file_name(name), configuration.with_file_name(copy));
            if !have_same_content(&named, &copy) {
                sentences
                    .push(format!("The configuration names {named:?}. Move {copy:?} there, or name that instead."));
            }
            restored.extend((named == copy).then_some(copy));
        }
        let is_only_for_root =
            |path: &PathBuf| path.metadata().is_ok_and(|file| file.uid() == 0 && file.mode() & 0o004 == 0);
        restored.retain(is_only_for_root);
        if !restored.is_empty() {
            sentences.push(format!("If the bridge does not run as root, see to it that it can read {restored:?}."));
        }
        sentences.extend(self.manifest.omissions());
        sentences
    }

    /// Finds the place of the stored data, and enters it in the list of owners. This does not write that list.
    fn assign_data(&self) -> Result<(Owners, DataPaths), String> {
        let mut owners = Owners::read(&self.request).map_err(|reason| {
            format!("cannot use {}: {reason}; move it away", Owners::path(&self.request).display())
        })?;
        if let Some(other) = owners.other_user_of_data(&self.request) {
            let advice = "make the backup again with another `state_file`, or move that configuration away";
            return Err(format!("its `state_file` is that of the bridge in {}; {advice}", other.display()));
        }
        let data = owners.assign(&self.request);
        Ok((owners, data))
    }

    /// Writes the files, or nothing. Returns a report for the user. This blocks.
    pub fn apply(self, may_overwrite: bool) -> Result<Vec<String>, String> {
        let mut transaction = Transaction::default();
        transaction.create_folder(folder_of(&self.request.configuration))?;
        transaction.create_folder(self.request.shared_folder())?;
        let (owners, data) = self.assign_data()?;
        let places = self.places(&data)?;

        transaction.create_folder(folder_of(&data.lock))?;
        let lock = transaction.open_lock_file(&data.lock)?;
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(format!("a running bridge holds {}; stop it first", data.lock.display()));
        }
        let mut old = self.files_to_replace(&data, &places)?;
        if let Some(first) = old.first().filter(|_| !may_overwrite) {
            let (first, count) = (first.display(), old.len());
            return Err(format!("{count} file(s) are in the way, such as {first}; add --force to replace them"));
        }

        let owners_path = Owners::path(&self.request);
        let mut new = vec![owners_path.clone()];
        transaction.stage(&owners_path, &serde_json::to_vec_pretty(&owners).unwrap_or_default(), 0o644)?;
        if places.contains_key(&Member::State) {
            // Outputs may have had other commands since the backup, so its timers may only switch off.
            let marker = outdated_marker(&data.state_file);
            transaction.stage(&marker, b"", 0o600)?;
            new.push(marker);
        }
        old.extend(new.iter().filter(|path| exists(path)).cloned());
        self.stage_files(&mut transaction, &data, &places)?;
        new.extend(places.into_values());
        new.sort_by_key(|path| *path == data.configuration);
        transaction.commit(&old, &new)?;

        let (configuration, folder) = (data.configuration.display(), data.folder.display());
        let created = self.manifest.created.escape_debug();
        let summary = format!("Restored the backup of {created} as {configuration}, with its stored data in {folder}.");
        Ok([summary].into_iter().chain(self.advice()).collect())
    }
}
