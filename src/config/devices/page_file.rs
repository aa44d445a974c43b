//! `devices.yaml`, in which the status page stores the devices that were added there.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value as Json, json};

use crate::config::files::{Environment, read_bounded};
use crate::config::yaml::document::Document;
use crate::config::yaml::parser::print;
use crate::config::yaml::reader::Reader;
use crate::config::yaml::tree::{Entry, Node};
use crate::families::{self, built_in_description, uses_descriptions};
use crate::model::ConfigError;

const FORMAT: u32 = 1;
/// The file's first line has the configuration's name between these two texts. That line tells the file from another
/// program's `devices.yaml`.
const FIRST_LINE_START: &str = "# fieldbridge's page keeps the devices that it adds to ";
const FIRST_LINE_END: &str = " here.";
/// The page may not set these keys, because with them its user could send any bytes or read any file.
const FORBIDDEN_KEYS: [&str; 2] = ["raw", "password_file"];

/// The keys of each device, by its id.
pub type PageDevices = Map<String, Json>;

/// Where the status page's devices are stored.
#[derive(Clone, Debug)]
pub struct PageFile {
    pub path: PathBuf,
    /// The configuration file that these devices are added to.
    pub configuration: PathBuf,
}

impl PageFile {
    fn is_missing(&self) -> bool {
        self.path.try_exists().is_ok_and(|exists| !exists) || self.path.parent().is_some_and(Path::is_file)
    }

    /// Returns no bytes if there is no file.
    pub fn read(&self) -> Result<Vec<u8>, String> {
        if self.is_missing() {
            return Ok(Vec::new());
        }
        read_bounded(&self.path).map_err(|reason| {
            let path = self.path.display();
            format!("cannot read the page's devices in {path}: {reason}; run this as root or as the bridge's user")
        })
    }

    /// Reads the file for a bridge without `web.edit`. Devices that the page has added earlier stay in use, but a file
    /// that is unreadable or belongs to another program counts as empty.
    pub fn read_if_written_by_page(&self) -> Vec<u8> {
        self.read().ok().filter(|bytes| owner_in(bytes).is_some() || has_only_own_keys(bytes)).unwrap_or_default()
    }

    /// Whether the file is there and lists no device, as opposed to being missing, unreadable or another program's.
    pub(in crate::config) fn is_emptied(&self) -> bool {
        let Some(Document { tree, .. }) = self.read().ok().and_then(|bytes| Document::parse("", &bytes).ok()) else {
            return false;
        };
        let is_own_key = |entry: &Entry| entry.key == "format" || entry.key == "devices";
        let has_own_form = matches!(tree, Node::Null | Node::Map(_)) && tree.entries().iter().all(is_own_key);
        !self.is_missing() && has_own_form && tree["devices"].entries().is_empty()
    }

    /// Parses the file's bytes for editing. The devices are not validated.
    pub fn entries(&self, bytes: &[u8]) -> Result<PageDevices, ConfigError> {
        let document = Document::parse(&self.path.display().to_string(), bytes)?;
        let environment = Environment::none();
        let block = Reader::root(&document.tree, &environment).child("devices");
        let entries = block.entries().map_err(|error| document.locate(error))?;
        Ok(entries.map(|(id, device)| (id.to_owned(), to_json(device.node()))).collect())
    }

    /// The text of a file with these devices.
    pub fn print(&self, entries: &PageDevices) -> String {
        let owner = self.configuration.file_name().unwrap_or_default().to_string_lossy();
        let yaml = print(&json!({"format": FORMAT, "devices": entries}));
        format!("{FIRST_LINE_START}{}{FIRST_LINE_END}\n{yaml}", owner.escape_debug())
    }
}

/// The name of the configuration whose page has written these bytes, if a page has written them.
pub(in crate::config) fn owner_in(bytes: &[u8]) -> Option<&str> {
    let first_line = bytes.split(|byte| *byte == b'\n').next()?;
    str::from_utf8(first_line).ok()?.strip_prefix(FIRST_LINE_START)?.strip_suffix(FIRST_LINE_END)
}

/// Whether a file has the page's format, although an editor or a script has left out its first line.
fn has_only_own_keys(bytes: &[u8]) -> bool {
    let Ok(Document { tree, .. }) = Document::parse("", bytes) else { return false };
    tree.entries().len() == 2 && tree["format"].text() == Some(&FORMAT.to_string()) && tree["devices"] != Node::Null
}

/// The id and the block of each device. Fails if a device has anything that the page may not set.
///
/// The blocks are literal, so that the page's user cannot read environment variables.
pub(in crate::config) fn read_devices(root: Reader<'_>) -> Result<Vec<(&str, Reader<'_>)>, ConfigError> {
    let root = root.literal();
    if root.child("format").read::<Option<u32>>()?.is_some_and(|format| format != FORMAT) {
        return Err(root.child("format").error("a later release has written this file; upgrade fieldbridge"));
    }
    root.expect_keys(|_| false, &["format", "devices"])?;
    let devices: Vec<_> = root.child("devices").entries()?.collect();
    for (_, device) in &devices {
        if let Some((_, value)) = device.entries()?.find(|(key, _)| FORBIDDEN_KEYS.contains(key)) {
            return Err(value.error("the page cannot set this; for that, move the device to the configuration file"));
        }
        let family_name: Option<String> = device.child("type").read()?;
        if family_name.is_some_and(|name| families::find_family(&name).is_ok_and(uses_descriptions)) {
            check_model(&device.child("model"))?;
        }
    }
    Ok(devices)
}

/// Checks that a `model` cannot make the bridge read any file but a description in the configuration's folder.
fn check_model(model: &Reader) -> Result<(), ConfigError> {
    let Some(name) = model.read::<Option<String>>()? else { return Ok(()) };
    let folder = Path::new(".").join(model.environment.folder);
    if built_in_description(&name).is_some() || is_yaml_file_within(&folder.join(name), &folder) {
        return Ok(());
    }
    Err(model.error("it is neither built in nor a .yaml file in the configuration's folder; put the description there"))
}

fn is_yaml_file_within(path: &Path, folder: &Path) -> bool {
    let (Ok(path), Ok(folder)) = (path.canonicalize(), folder.canonicalize()) else { return false };
    path.starts_with(folder) && path.extension().is_some_and(|extension| extension == "yaml" || extension == "yml")
}

/// A scalar becomes a number or a boolean only if it would be printed as it was typed. So `007` stays text.
fn to_json(node: &Node) -> Json {
    match node {
        Node::Null => Json::Null,
        Node::Scalar(text) => {
            let typed = text.parse().ok().filter(|json: &Json| json.is_number() || json.is_boolean());
            let printed = typed.as_ref().map(Json::to_string);
            match typed {
                Some(typed) if printed.as_ref() == Some(text) => typed,
                _ => text.as_str().into(),
            }
        }
        Node::List(items) => items.iter().map(to_json).collect(),
        Node::Map(entries) => entries.iter().map(|entry| (entry.key.clone(), to_json(&entry.value))).collect(),
    }
}
