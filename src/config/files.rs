//! What reading a user's file needs from outside: the file system and the environment.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The limit on the size of any file that is read here, in bytes.
pub const MAX_FILE_SIZE: u64 = 2 << 20;

/// What a file can refer to outside itself.
pub struct Environment<'a> {
    /// Relative paths start at this folder.
    pub folder: &'a Path,
    /// Looks up an environment variable.
    pub variable: &'a dyn Fn(&str) -> Option<String>,
}

impl<'a> Environment<'a> {
    /// The folder of the file at `path`, and this process's environment.
    pub(super) fn of_file(path: &'a Path) -> Self {
        Self { folder: path.parent().unwrap_or(Path::new(".")), variable: &|name| std::env::var(name).ok() }
    }

    /// For a file that refers to no variable and no other file.
    pub(super) fn none() -> Self {
        Self { folder: Path::new(""), variable: &|_| None }
    }
}

/// Reads a file, and fails if it is over the size limit. This also ends the read of an endless file such as /dev/zero.
pub(super) fn read_bounded(path: &Path) -> Result<Vec<u8>, String> {
    let file = File::open(path).map_err(|error| error.to_string())?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err("it is over the limit of 2 MiB".into());
    }
    Ok(bytes)
}
