//! Replaces several files, so that either all of them are replaced or nothing has changed.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use crate::config::folder_of;
use crate::daemon::durable::sync_folder_of;

/// A step that is taken back if the transaction is dropped before it is committed.
enum Step {
    CreatedFolder(PathBuf),
    CreatedFile(PathBuf),
    Renamed { from: PathBuf, to: PathBuf },
}

#[derive(Default)]
pub struct Transaction {
    steps: Vec<Step>,
}

fn staged_path(path: &Path) -> PathBuf {
    path.with_added_extension("restoring")
}

fn replaced_path(path: &Path) -> PathBuf {
    path.with_added_extension("replaced-by-restore")
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}; make room, or run this as root", path.display())
}

/// Root gives what it creates to the owner of `model`, since the bridge usually runs as another user.
fn copy_owner(model: &Path, path: &Path) -> io::Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let owner = model.metadata()?;
    let created = path.metadata()?;
    let is_same = (owner.uid(), owner.gid()) == (created.uid(), created.gid());
    if is_same { Ok(()) } else { chown(path, Some(owner.uid()), Some(owner.gid())) }
}

impl Transaction {
    /// Creates a folder and those above it, as far as they are missing. The path must be absolute.
    pub fn create_folder(&mut self, path: &Path) -> Result<(), String> {
        let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        for folder in missing.into_iter().rev() {
            fs::create_dir(folder).map_err(|error| cannot_write(folder, &error))?;
            self.steps.push(Step::CreatedFolder(folder.to_owned()));
            let result = copy_owner(folder_of(folder), folder).and_then(|()| sync_folder_of(folder));
            result.map_err(|error| cannot_write(folder, &error))?;
        }
        Ok(())
    }

    /// Creates a file that does not exist yet, with the owner of `model`.
    fn create_file(&mut self, path: &Path, model: &Path) -> io::Result<File> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        self.steps.push(Step::CreatedFile(path.to_owned()));
        copy_owner(model, path)?;
        Ok(file)
    }

    /// Opens a file that is only there to be locked, and creates it if it is missing.
    pub fn open_lock_file(&mut self, path: &Path) -> Result<File, String> {
        let opened = if path.exists() { File::open(path) } else { self.create_file(path, folder_of(path)) };
        opened.map_err(|error| cannot_write(path, &error))
    }

    /// Writes a file's new content beside its place, where [`Self::commit`] takes it from.
    pub fn stage(&mut self, path: &Path, bytes: &[u8], mode: u32) -> Result<(), String> {
        self.create_folder(folder_of(path))?;
        let staged = staged_path(path);
        // A restore that was killed may have left one.
        _ = fs::remove_file(&staged);
        let model = if path.is_file() { path } else { folder_of(path) };
        let written = self.create_file(&staged, model).and_then(|mut file| {
            // A file system without permissions refuses this, which is no reason to fail.
            _ = file.set_permissions(Permissions::from_mode(mode));
            file.write_all(bytes)?;
            file.sync_all()
        });
        written.map_err(|error| cannot_write(path, &error))
    }

    fn rename(&mut self, from: PathBuf, to: PathBuf) -> Result<(), String> {
        fs::rename(&from, &to).map_err(|error| cannot_write(&to, &error))?;
        self.steps.push(Step::Renamed { from, to: to.clone() });
        sync_folder_of(&to).map_err(|error| cannot_write(&to, &error))
    }

    /// Takes the `old` files away, and then puts the staged `new` ones in place, each in the order given.
    pub fn commit(mut self, old: &[PathBuf], new: &[PathBuf]) -> Result<(), String> {
        for path in old {
            self.rename(path.clone(), replaced_path(path))?;
        }
        for path in new {
            self.rename(staged_path(path), path.clone())?;
        }
        self.steps.clear();
        // A restore that was killed may have left one of these for a file that was not in the way this time.
        for path in old.iter().chain(new) {
            _ = fs::remove_file(replaced_path(path));
        }
        Ok(())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        for step in self.steps.drain(..).rev() {
            _ = match step {
                Step::CreatedFolder(path) => fs::remove_dir(path),
                Step::CreatedFile(path) => fs::remove_file(path),
                Step::Renamed { from, to } => fs::rename(to, from),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_that_fails_halfway_puts_everything_back() {
        let folder = tempfile::tempdir().unwrap();
        let [replaced, added, never_staged] = ["replaced", "new/added", "never"].map(|name| folder.path().join(name));
        fs::write(&replaced, "old").unwrap();
        let mut transaction = Transaction::default();
        transaction.stage(&replaced, b"new", 0o600).unwrap();
        transaction.stage(&added, b"new", 0o600).unwrap();
        assert!(transaction.commit(std::slice::from_ref(&replaced), &[replaced.clone(), added, never_staged]).is_err());
        assert_eq!(fs::read_to_string(&replaced).unwrap(), "old");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}
