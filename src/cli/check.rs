//! `fieldbridge check`

use super::{ConfigFile, Failure, say};

pub fn main(file: &ConfigFile) -> Result<(), Failure> {
    file.load()?.summary().for_each(|part| say(part.strip_suffix('\n').unwrap_or(&part)));
    Ok(())
}
