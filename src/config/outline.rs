//! What a configuration refers to outside itself: files, environment variables and its stored data.
//!
//! This is read without validating the configuration. A backup is made and restored in a shell, which lacks the
//! variables of the bridge's service, and a restore needs it before any of the files are there.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::data::{DataRequest, StateFileOrigin, default_state_file};
use super::files::Environment;
use super::yaml::document::Document;
use super::yaml::reader::Reader;
use super::yaml::tree::{Node, SECRET_KEYS};
use super::yaml::variables::substitute;
use crate::families::{built_in_description, find_family, uses_descriptions};
use crate::mqtt;

const CERTIFICATE_KEYS: [&str; 3] = ["ca_file", "cert_file", "key_file"];

pub struct Outline {
    path: PathBuf,
    tree: Node,
}

fn with_variables(text: &str) -> Result<String, String> {
    substitute(text, false, &|name| std::env::var(name).ok())
}

fn collect_variables(node: &Node, names: &RefCell<BTreeSet<String>>) {
    match node {
        Node::Null => {}
        Node::Scalar(text) => {
            _ = substitute(text, false, &|name| {
                names.borrow_mut().insert(name.to_owned());
                Some(String::new())
            });
        }
        Node::List(items) => items.iter().for_each(|item| collect_variables(item, names)),
        Node::Map(entries) => entries.iter().for_each(|entry| collect_variables(&entry.value, names)),
    }
}

fn names_a_file(key: &str) -> bool {
    CERTIFICATE_KEYS.contains(&key) || key.strip_suffix("_file").is_some_and(|secret| SECRET_KEYS.contains(&secret))
}

fn devices_in(tree: &Node) -> impl Iterator<Item = &Node> {
    tree["devices"].entries().iter().map(|device| &device.value)
}

/// The `model` of each device whose family takes it for a description.
fn models_in(tree: &Node) -> impl Iterator<Item = &str> {
    let has_own_models = |device: &Node| {
        let family = device["type"].text().and_then(|name| find_family(name).ok());
        family.is_some_and(|family| !uses_descriptions(family))
    };
    devices_in(tree).filter(move |device| !has_own_models(device)).filter_map(|device| device["model"].text())
}

impl Outline {
    /// `path` is where the configuration is, or is going to be.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, String> {
        let document = Document::parse(&path.display().to_string(), bytes).map_err(|error| error.to_string())?;
        Ok(Self { path: path.to_owned(), tree: document.tree })
    }

    /// The names of the environment variables that the configuration uses.
    pub fn variables(&self) -> BTreeSet<String> {
        let names = RefCell::default();
        collect_variables(&self.tree, &names);
        names.into_inner()
    }

    /// The files that the configuration and the page's devices name, as they name them. A name stays as it is written
    /// if it has a variable that is not set.
    pub fn named_files(&self, page_devices: &[u8]) -> BTreeSet<String> {
        let blocks = [&self.tree["mqtt"], &self.tree["web"]].into_iter().chain(devices_in(&self.tree));
        let entries = blocks.flat_map(Node::entries).filter(|entry| names_a_file(&entry.key));
        let resolve = |name: &str| with_variables(name).unwrap_or_else(|_| name.to_owned());
        let files = entries.filter_map(|entry| entry.value.text()).map(resolve);

        let page = Document::parse("", page_devices).map_or(Node::Null, |document| document.tree);
        let models = models_in(&self.tree).map(resolve).chain(models_in(&page).map(str::to_owned));
        files.chain(models.filter(|name| built_in_description(name).is_none())).collect()
    }

    /// Whether `web.edit` is on.
    pub fn is_editable(&self) -> bool {
        let environment = Environment::of_file(&self.path);
        Reader::root(&self.tree, &environment).child("web").child("edit").read().unwrap_or(false)
    }

    /// Where the configuration would like its stored data to be, with `state_directory` as `STATE_DIRECTORY`.
    pub fn data_request(&self, state_directory: Option<&Path>) -> Result<DataRequest, String> {
        let named = self.tree["state_file"].text().map(with_variables).transpose();
        let named = named.map_err(|reason| format!("cannot tell where `state_file` is: {reason}"))?;
        let (state_file, state_file_origin) = match named {
            Some(named) => (self.path.with_file_name(named), StateFileOrigin::Configured),
            None => (default_state_file(&self.path, state_directory), StateFileOrigin::Default),
        };
        let base_topic = self.tree["mqtt"]["base_topic"].text().and_then(|topic| with_variables(topic).ok());
        Ok(DataRequest {
            configuration: self.path.clone(),
            state_file,
            state_file_origin,
            base_topic: base_topic.unwrap_or_else(|| mqtt::Settings::default().base_topic),
            is_editable: self.is_editable(),
        })
    }
}
