//! Replaces `!include` and its relatives with what they name, as far as that lies within the imported file's folder.
//!
//! An include that cannot be read stays in the tree with its reason, so that it is reported only where it matters.

use std::path::{Path, PathBuf};

use super::hub::is_modbus_key;
use super::keys::{REASON_KEY, tag_argument};
use crate::config::read_bounded;
use crate::config::yaml::document::parse_home_assistant;
use crate::config::yaml::tree::{Entry, Node, TAG_KEY, TAG_NAME_KEY};

const SECRETS_FILE: &str = "secrets.yaml";
const MAX_DEPTH: usize = 8;
/// The limits on all includes together: on files and folders, and on values and their bytes with aliases expanded.
const MAX_FILES: usize = 2000;
const MAX_SIZE: usize = 16 << 20;
/// What a value counts towards [`MAX_SIZE`], besides its text.
const BYTES_PER_VALUE: usize = 16;

struct Includes {
    /// The imported file's folder, with its links resolved.
    root: PathBuf,
    file_count: usize,
    size: usize,
}

/// Resolves the includes of a file that lies in `folder`.
pub fn resolve(tree: &mut Node, folder: &Path) {
    let root = Path::new(".").join(folder).canonicalize().unwrap_or_default();
    let mut includes = Includes { root: root.clone(), file_count: 0, size: 0 };
    // A whole configuration also includes its automations, themes and much else.
    let may_have_hubs = |entry: &Entry| is_modbus_key(&entry.key) || entry.key == "homeassistant";
    if !tree.entries().iter().any(may_have_hubs) {
        return includes.resolve(tree, &root, 0);
    }
    for entry in tree.entries_mut().iter_mut().filter(|entry| may_have_hubs(entry)) {
        includes.resolve(&mut entry.value, &root, 0);
    }
}

fn entry(key: &str, value: Node) -> Entry {
    Entry { key: key.to_owned(), index: 0, value }
}

fn unread_node(name: &str, reason: String) -> Node {
    Node::Map(vec![entry(TAG_KEY, Node::Scalar(name.to_owned())), entry(REASON_KEY, Node::Scalar(reason))])
}

fn expanded_size(node: &Node) -> usize {
    BYTES_PER_VALUE
        + match node {
            Node::Null => 0,
            Node::Scalar(text) => text.len(),
            Node::List(items) => items.iter().map(expanded_size).sum(),
            Node::Map(entries) => entries.iter().map(|entry| entry.key.len() + expanded_size(&entry.value)).sum(),
        }
}

impl Includes {
    /// `folder` is that of the file which has the node, and `depth` is how many includes have led there.
    fn resolve(&mut self, node: &mut Node, folder: &Path, depth: usize) {
        if let Some(name) = tag_argument(node) {
            let tag = node[TAG_NAME_KEY].text().unwrap_or_default();
            let path = folder.join(name);
            let content = match tag.strip_prefix("include") {
                Some("") => self.read_file(&path, depth),
                Some(form) => self.read_folder(&path, form, depth),
                None => return,
            };
            *node = content.unwrap_or_else(|reason| unread_node(name, reason));
            return;
        }
        match node {
            Node::List(items) => items.iter_mut().for_each(|item| self.resolve(item, folder, depth)),
            Node::Map(entries) => entries.iter_mut().for_each(|entry| self.resolve(&mut entry.value, folder, depth)),
            Node::Null | Node::Scalar(_) => {}
        }
    }

    fn count_file(&mut self) -> Result<(), String> {
        self.file_count += 1;
        if self.file_count > MAX_FILES || self.size > MAX_SIZE {
            return Err(format!(
                "the included files are over the limit of {MAX_FILES} files or 16 MiB; import it by itself"
            ));
        }
        Ok(())
    }

    /// The path with its links resolved, if that lies within the imported file's folder.
    fn admit(&mut self, path: &Path) -> Result<PathBuf, String> {
        self.count_file()?;
        let real = path.canonicalize().map_err(|error| error.to_string())?;
        if self.root.as_os_str().is_empty() || !real.starts_with(&self.root) {
            return Err("it is outside the imported file's folder; import it by itself, or paste it in".into());
        }
        Ok(real)
    }

    fn read_file(&mut self, path: &Path, depth: usize) -> Result<Node, String> {
        if depth == MAX_DEPTH {
            return Err(format!("the includes are nested over {MAX_DEPTH} deep, or go round in a circle"));
        }
        let real = self.admit(path)?;
        if real.ends_with(SECRETS_FILE) || !real.is_file() {
            return Err("it is no ordinary file, or holds secrets".into());
        }
        let mut tree = parse_home_assistant(&read_bounded(&real)?)?;
        self.size += expanded_size(&tree);
        self.resolve(&mut tree, path.parent().unwrap_or(path), depth + 1);
        Ok(tree)
    }

    /// `form` is the end of the tag, such as `_dir_list`.
    fn read_folder(&mut self, path: &Path, form: &str, depth: usize) -> Result<Node, String> {
        let mut items = Vec::new();
        let mut entries = Vec::new();
        let folder = self.admit(path)?;
        for file in self.yaml_files_in(&folder)? {
            let shown = file.strip_prefix(&self.root).unwrap_or(&file).display().to_string();
            let content = self.read_file(&file, depth).unwrap_or_else(|reason| unread_node(&shown, reason));
            let is_unread = tag_argument(&content).is_some();
            match (form, content) {
                (_, Node::Null) => {}
                ("_dir_merge_list", Node::List(list)) => items.extend(list),
                ("_dir_merge_named", Node::Map(block)) if !is_unread => entries.extend(block),
                ("_dir_list" | "_dir_merge_list", content) => items.push(content),
                (_, content) => entries.push(entry(&file.file_stem().unwrap_or_default().to_string_lossy(), content)),
            }
        }
        Ok(if form.ends_with("_list") { Node::List(items) } else { Node::Map(entries) })
    }

    /// The files that Home Assistant takes from a folder and those below it, in its order.
    fn yaml_files_in(&mut self, folder: &Path) -> Result<Vec<PathBuf>, String> {
        let mut files = Vec::new();
        let mut folders = Vec::new();
        for found in folder.read_dir().map_err(|error| error.to_string())? {
            self.count_file()?;
            let found = found.map_err(|error| error.to_string())?;
            let name = found.file_name().to_string_lossy().into_owned();
            if name.starts_with('.') || name == SECRETS_FILE {
                continue;
            }
            if found.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(found.path());
            } else if name.ends_with(".yaml") {
                files.push(found.path());
            }
        }
        files.sort();
        folders.sort();
        for folder in folders {
            files.extend(self.yaml_files_in(&folder)?);
        }
        Ok(files)
    }
}
