//! `fieldbridge check`

use super::{ConfigFile, Failure, say};

pub fn main(file: &ConfigFile) -> Result<(), Failure> {
    say(crate::config::print(&file.load()?.summary()).trim_end());
    Ok(())
}
