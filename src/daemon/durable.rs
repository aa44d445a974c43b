//! Makes files and folders so that they survive a power cut intact.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::config::folder_of;

/// Replaces a file atomically: after a power cut it has either the old content or the new.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_with_mode(0o666, path, |file| file.write_all(bytes))
}

/// Like [`replace`], for a file that only the bridge's user may read.
pub fn replace_privately(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_privately_with(path, |file| file.write_all(bytes))
}

/// Like [`replace_privately`], with the content that `write` gives.
pub fn replace_privately_with<T>(path: &Path, write: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
    replace_with_mode(0o600, path, write)
}

fn replace_with_mode<T>(mode: u32, path: &Path, write: impl FnOnce(&mut File) -> io::Result<T>) -> io::Result<T> {
    let temporary = path.with_added_extension("new");
    // A temporary file that a killed process left behind would keep its own mode, so it is not reused.
    _ = std::fs::remove_file(&temporary);
    let written = File::options().write(true).create_new(true).mode(mode).open(&temporary).and_then(|mut file| {
        let result = write(&mut file)?;
        file.sync_all()?;
        std::fs::rename(&temporary, path)?;
        Ok(result)
    });
    let result = written.inspect_err(|_| _ = std::fs::remove_file(&temporary))?;
    sync_folder_of(path)?;
    Ok(result)
}

/// The names in a folder, in their order. A folder that is missing has none.
pub fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let entries = match folder.read_dir() {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut names: Vec<_> = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort_unstable();
    Ok(names)
}

/// Creates a folder, unless it exists.
pub fn create_folder(path: &Path) -> io::Result<()> {
    match std::fs::create_dir(path) {
        Ok(()) => sync_folder_of(path),
        Err(_) if path.is_dir() => Ok(()),
        Err(error) => Err(error),
    }
}

/// Creates an empty file, in place of any that has its name. This needs no disk space.
pub fn create_empty(path: &Path) -> io::Result<()> {
    File::create(path)?.sync_all()?;
    sync_folder_of(path)
}

/// Makes the creation or renaming of a file survive a power cut.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// Whether a stored file of JSON has a `format` above this one. Its other keys may then be unknown.
pub fn has_later_format(json: &[u8], format: u64) -> bool {
    #[derive(serde::Deserialize)]
    struct Header {
        format: u64,
    }
    serde_json::from_slice(json).is_ok_and(|header: Header| header.format > format)
}

/// Renames a file or folder that cannot be used to `<name>.unread-<number>`, and returns the new path.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let mut names = (1..).map(|number| path.with_added_extension(format!("unread-{number}")));
    let free = names.find(|name| name.symlink_metadata().is_err()).unwrap_or_default();
    std::fs::rename(path, &free)?;
    // The file has moved even if this fails, and the caller must say where to.
    _ = sync_folder_of(path);
    Ok(free)
}
