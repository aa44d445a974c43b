//! Unpacks a backup at the place of a configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::io::Seek;
use std::path::{Path, PathBuf};

use super::archive::{self, Contents};
use super::layout::{Manifest, Member};
use super::transaction::Transaction;
use crate::config::{DataPaths, DataRequest, Outline, Owners};
use crate::daemon::record_store;
use crate::daemon::state_file::outdated_marker;

/// A backup that has been checked, and the place that it is to go to. Nothing has been written yet.
pub struct Restore {
    archive: File,
    manifest: Manifest,
    members: Vec<Member>,
    request: DataRequest,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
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

    /// The folder that the stored data goes to.
    pub fn state_folder(&self) -> &Path {
        self.request.shared_folder()
    }

    /// Where each file of the archive goes. Fails if that is outside the two folders, or another file's place too.
    fn places(&self, data: &DataPaths) -> Result<BTreeMap<Member, PathBuf>, String> {
        let folders = [folder_of(&data.configuration), self.state_folder()].map(resolve_links);
        let own_files = [&data.lock, &Owners::path(&self.request), &outdated_marker(&data.state_file)];
        let mut taken = BTreeSet::from(own_files.map(|path| resolve_links(path)));
        let mut places = BTreeMap::new();
        for member in &self.members {
            let place = match member {
                Member::Configuration(name) if *name == self.manifest.configuration => data.configuration.clone(),
                _ => member.path_in(data).unwrap_or_default(),
            };
            let name = place.display();
            let real_folder = resolve_links(folder_of(&place));
            if !folders.iter().any(|folder| real_folder.starts_with(folder)) {
                return Err(format!("a link would put {name} outside the bridge's folders; remove that link"));
            }
            if place.is_dir() || !taken.insert(real_folder.join(place.file_name().unwrap_or_default())) {
                return Err(format!("{name} is a folder, or the place of another file too; choose another -c"));
            }
            places.insert(member.clone(), place);
        }
        Ok(places)
    }

    /// The files that are in the way: those that the backup has too, and stored data that would not fit with its.
    fn files_to_replace(&self, data: &DataPaths, places: &BTreeMap<Member, PathBuf>) -> Result<Vec<PathBuf>, String> {
        let stored = Member::stored_in(data, false)?;
        let stored = stored.iter().filter_map(|member| member.path_in(data));
        let mut paths: Vec<_> = BTreeSet::from_iter(stored.chain(places.values().cloned())).into_iter().collect();
        paths.retain(|path| exists(path) && !path.is_dir());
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
                // The service's user may not be the owner, so whoever could read the file still can.
                Member::Configuration(_) => transaction.stage(place, &bytes, (mode & 0o644) | 0o600),
                Member::Record(name) => transaction.stage(place, &record_store::adopt(name, bytes, data), 0o600),
                _ => transaction.stage(place, &bytes, 0o600),
            }
        })
        .map(drop)
    }

    /// Sentences on what the owner has left to do.
    fn advice(&self) -> Vec<String> {
        let beside_configuration = |name: &str| self.request.configuration.with_file_name(name);
        let misplaced = self.manifest.named_files.iter().filter_map(|(name, copy)| {
            let (named, copy) = (beside_configuration(name), beside_configuration(copy.as_ref()?));
            let sentence = format!("The configuration names {named:?}. Move {copy:?} there, or name that instead.");
            (!named.exists()).then_some(sentence)
        });
        misplaced.chain(self.manifest.omissions()).collect()
    }

    /// Writes the files, or nothing. Returns a report for the user. This blocks.
    pub fn apply(self, may_overwrite: bool) -> Result<Vec<String>, String> {
        let mut transaction = Transaction::default();
        transaction.create_folder(folder_of(&self.request.configuration))?;
        transaction.create_folder(self.state_folder())?;
        let owners_path = Owners::path(&self.request);
        let mut owners = Owners::read(&self.request)
            .map_err(|reason| format!("cannot use {}: {reason}; move it away", owners_path.display()))?;
        let data = owners.assign(&self.request);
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
