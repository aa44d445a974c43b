//! Reads and prints the backup files of `fieldbridge settings`.

use std::path::Path;

use super::files::read_bounded;
use super::summary::print_without_nulls;
use super::yaml::document::read_literal_yaml;
use crate::bridge::backup::{FORMAT, SavedSettings};

pub fn load_saved_settings(path: &Path) -> Result<SavedSettings, String> {
    let name = path.display().to_string();
    let bytes = read_bounded(path).map_err(|reason| format!("cannot read {name}: {reason}"))?;
    read_literal_yaml(&name, &bytes, |root| match root.child("format").read::<Option<u32>>()? {
        Some(FORMAT) => root.read(),
        Some(_) => Err(root.child("format").error("a later release has saved this file; upgrade fieldbridge")),
        None => Err(root.error("it has no `format`; give a file that `fieldbridge settings save` has printed")),
    })
}

pub fn print_saved_settings(file: &SavedSettings) -> String {
    print_without_nulls(serde_json::json!(file))
}
