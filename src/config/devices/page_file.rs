//! `devices.yaml`, in which the page keeps the devices that it has added.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value as Json, json};

use crate::config::yaml::reader::Reader;
use crate::config::yaml::tree::Node;
use crate::config::{Document, Surroundings, print, read_bounded};
use crate::families::built_in;
use crate::model::ConfigError;

const FORMAT: u32 = 1;
/// The first line has the configuration's name between these. It tells the file from another program's.
const FIRST_LINE: (&str, &str) = ("# fieldbridge's page keeps the devices that it adds to ", " here.");
/// The keys with which the page could reach past a device.
const SITE_KEYS: [&str; 2] = ["raw", "password_file"];

/// Each device's keys, by its id.
pub type Entries = Map<String, Json>;

#[derive(Clone, Debug)]
pub struct PageFile {
    pub path: PathBuf,
    pub configuration: PathBuf,
}

/// A value is its text, so a number or a flag is written as one only where that reads the same.
fn as_json(node: &Node) -> Json {
    match node {
        Node::Null => Json::Null,
        Node::Scalar(text) => {
            let typed = text.parse().ok().filter(|json: &Json| json.is_number() || json.is_boolean());
            let reads_the_same = typed.as_ref().map(Json::to_string).as_ref() == Some(text);
            typed.filter(|_| reads_the_same).unwrap_or_else(|| text.as_str().into())
        }
        Node::List(items) => items.iter().map(as_json).collect(),
        Node::Map(entries) => entries.iter().map(|entry| (entry.key.clone(), as_json(&entry.value))).collect(),
    }
}

fn check_model(model: &Reader) -> Result<(), ConfigError> {
    let Some(name) = model.read::<Option<String>>()?.filter(|name| built_in(name).is_none()) else { return Ok(()) };
    let folder = Path::new(".").join(model.surroundings.folder);
    let is_within = |path: PathBuf| folder.canonicalize().is_ok_and(|folder| path.starts_with(folder));
    let is_yaml = |path: &PathBuf| path.extension().is_some_and(|ending| ending == "yaml" || ending == "yml");
    if folder.join(name).canonicalize().ok().filter(is_yaml).is_some_and(is_within) {
        return Ok(());
    }
    Err(model.fault("it is neither built in nor a .yaml file in the configuration's folder; put the description there"))
}

/// The block of devices, if it has only what the page may set. Nothing in it is a variable.
pub(in crate::config) fn devices<'a>(root: Reader<'a>) -> Result<Reader<'a>, ConfigError> {
    let root = root.literal();
    if root.child("format").read::<Option<u32>>()?.is_some_and(|format| format != FORMAT) {
        return Err(root.child("format").fault("a later release has written this file; upgrade fieldbridge"));
    }
    root.expect_keys(|_| false, &["format", "devices"])?;
    let block = root.child("devices");
    for (_, device) in block.entries()? {
        if let Some((_, key)) = device.entries()?.find(|(key, _)| SITE_KEYS.contains(key)) {
            return Err(key.fault("the page cannot set this; for that, move the device to the configuration file"));
        }
        let family =
            device.child("type").read::<Option<String>>()?.and_then(|name| crate::families::family(&name).ok());
        if family.is_some_and(crate::families::uses_descriptions) {
            check_model(&device.child("model"))?;
        }
    }
    Ok(block)
}

/// The name of the configuration whose page has written these bytes, if any has.
pub(in crate::config) fn owner_in(bytes: &[u8]) -> Option<&str> {
    let line = bytes.split(|byte| *byte == b'\n').next()?;
    str::from_utf8(line).ok()?.strip_prefix(FIRST_LINE.0)?.strip_suffix(FIRST_LINE.1)
}

impl PageFile {
    fn first_line(&self) -> String {
        let owner = self.configuration.file_name().unwrap_or_default().to_string_lossy();
        format!("{}{}{}\n", FIRST_LINE.0, owner.escape_debug(), FIRST_LINE.1)
    }

    /// Empty if there is no file.
    pub fn read(&self) -> Result<Vec<u8>, String> {
        if self.path.try_exists().is_ok_and(|exists| !exists) || self.path.parent().is_some_and(Path::is_file) {
            return Ok(Vec::new());
        }
        read_bounded(&self.path).map_err(|why| {
            format!(
                "cannot read the page's devices in {}: {why}; run this as root or as the bridge's user",
                self.path.display()
            )
        })
    }

    /// Without `web.edit`, its devices stay, but a file that the page has not written is left alone.
    pub(in crate::config) fn read_if_ours(&self, is_edited: bool) -> Result<Vec<u8>, String> {
        match self.read() {
            read if is_edited => read,
            read => Ok(read.ok().filter(|bytes| owner_in(bytes).is_some()).unwrap_or_default()),
        }
    }

    pub fn entries(&self, bytes: &[u8]) -> Result<Entries, ConfigError> {
        let document = Document::parse(&self.path.display().to_string(), bytes)?;
        let surroundings = Surroundings { folder: Path::new(""), variable: &|_| None };
        let block = Reader::root(&document.tree, &surroundings).child("devices");
        let entries = block.entries().map_err(|fault| document.place(fault))?;
        Ok(entries.map(|(id, device)| (id.to_owned(), as_json(device.node()))).collect())
    }

    pub fn print(&self, entries: &Entries) -> String {
        self.first_line() + &print(&json!({"format": FORMAT, "devices": entries}))
    }
}
