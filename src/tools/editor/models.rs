//! Lists the descriptions that the form offers as a device's `model`.

use std::path::Path;

use serde_json::{Value as Json, json};

use crate::config::DescriptionFile;
use crate::families::built_in_models;

/// Each file has to be parsed to see whether it is a description, so only this many are tried.
const MAX_FILES: usize = 100;

/// Lists the built-in descriptions, and the YAML files beside the configuration file that are valid descriptions.
pub fn list(configuration: &Path) -> Json {
    let folder = Path::new(".").join(configuration.parent().unwrap_or(Path::new("")));
    let built_in = built_in_models().map(|(name, ..)| name.to_owned());
    let names = built_in.chain(yaml_files_in(&folder));
    names.filter_map(|name| model_json(&name, &folder)).collect()
}

fn yaml_files_in(folder: &Path) -> Vec<String> {
    let Ok(entries) = folder.read_dir() else { return Vec::new() };
    let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    names.filter(|name| name.ends_with(".yaml") || name.ends_with(".yml")).take(MAX_FILES).collect()
}

fn model_json(name: &str, folder: &Path) -> Option<Json> {
    let description = DescriptionFile::load(name, folder).ok()?.description;
    Some(json!({"name": name, "type": description.family(), "title": description.model_and_tried()[0]}))
}
