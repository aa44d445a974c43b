//! A hub of Home Assistant's Modbus integration: where a file has one, and its lists of entities.

use super::entity::{Entity, Platform};
use super::keys::{tag_argument, unread};
use crate::config::yaml::tree::Node;
use crate::model::format_list;

/// Of the included files that were not read, only this many are named in one place.
pub const MAX_NAMED_FILES: usize = 40;

/// A key such as `modbus cellar:` means the same as `modbus:`.
pub fn is_modbus_key(key: &str) -> bool {
    key.split(' ').next() == Some("modbus")
}

/// One entry of Home Assistant's `modbus:` list.
pub struct Hub<'a> {
    /// This is null if the file lists entities without a hub.
    pub keys: &'a Node,
    /// The entities of such a file.
    bare_entities: &'a [Node],
}

/// The hubs in a file.
#[derive(Default)]
pub struct Hubs<'a> {
    pub found: Vec<Hub<'a>>,
    /// What is included where a hub could be, and has not been read.
    pub included: Vec<String>,
}

impl<'a> Hubs<'a> {
    /// Finds the hubs in a whole configuration, a package, a list of hubs, or a bare list of entities.
    pub fn find(root: &'a Node) -> Self {
        let mut hubs = Self::default();
        hubs.add_integrations(root);
        if hubs.found.is_empty() && hubs.included.is_empty() {
            hubs.add_hubs(root);
        }
        hubs
    }

    /// Adds what is under `modbus:`, also in packages.
    fn add_integrations(&mut self, node: &'a Node) {
        for entry in node.entries() {
            if is_modbus_key(&entry.key) {
                self.add_hubs(&entry.value);
            } else if entry.key == "packages" {
                let packages = entry.value.entries().iter().map(|package| &package.value);
                self.included.extend(packages.chain([&entry.value]).filter_map(unread));
            }
            self.add_integrations(&entry.value);
        }
    }

    fn add_hubs(&mut self, node: &'a Node) {
        let items = as_list(node);
        if items.iter().any(|item| item.get("address").is_some()) {
            self.found.push(Hub { keys: &Node::Null, bare_entities: items });
            return;
        }
        for item in items {
            if let Some(file) = unread(item) {
                self.included.push(file);
            } else if Platform::BY_KEY.iter().any(|(key, _)| item.get(key).is_some()) {
                self.found.push(Hub { keys: item, bare_entities: &[] });
            }
        }
    }
}

impl<'a> Hub<'a> {
    pub fn name(&self) -> &'a str {
        self.keys["name"].text().unwrap_or("modbus_hub")
    }

    /// The entities of all platforms. Those that are in another file get a note in `left_out`.
    pub fn entities(&self, left_out: &mut Vec<String>) -> Vec<Entity<'a>> {
        let bare_entities = blocks(self.bare_entities, "some entities", left_out);
        let mut entities = guess_platforms(&bare_entities, left_out);
        for (key, platform) in Platform::BY_KEY {
            let listed = blocks(as_list(&self.keys[key]), &format!("the hub's `{key}`"), left_out);
            entities.extend(listed.into_iter().map(|keys| Entity::new(platform, keys)));
        }
        entities
    }
}

/// Home Assistant takes one item for a list of one.
fn as_list(node: &Node) -> &[Node] {
    match node {
        Node::List(items) => items,
        Node::Null => &[],
        _ => std::slice::from_ref(node),
    }
}

/// The items that are blocks of keys. The others get a note that calls them `subject`.
fn blocks<'a>(items: &'a [Node], subject: &str, left_out: &mut Vec<String>) -> Vec<&'a Node> {
    let included: Vec<_> = items.iter().filter_map(unread).collect();
    let blocks: Vec<_> =
        items.iter().filter(|item| matches!(item, Node::Map(_)) && tag_argument(item).is_none()).collect();
    left_out.extend(included.iter().take(MAX_NAMED_FILES).map(|file| format!("{subject} in {file}")));
    if included.len() + blocks.len() < items.len() {
        left_out.push(format!("{subject} that are not blocks of keys, like {{name: Level, address: 0}}"));
    }
    blocks
}

/// An entity whose keys do not show its platform is taken to be a sensor like the others, and never an output.
fn guess_platforms<'a>(blocks: &[&'a Node], left_out: &mut Vec<String>) -> Vec<Entity<'a>> {
    let guesses: Vec<_> = blocks.iter().map(|keys| Platform::guess(keys)).collect();
    let sensor_platform =
        [Platform::Sensor, Platform::BinarySensor].into_iter().find(|one| guesses.contains(&Some(*one)));
    let mut entities = Vec::new();
    let mut doubtful = Vec::new();
    for (keys, guess) in blocks.iter().zip(guesses) {
        let platform = guess.or(sensor_platform);
        let entity = Entity::new(platform.unwrap_or(Platform::Sensor), keys);
        if platform.is_none() {
            doubtful.push(entity.label);
        }
        entities.push(entity);
    }
    if !doubtful.is_empty() {
        left_out.push(format!(
            "the platform, which this file does not show: if these are not sensors, put a line such as `switches:` \
             above the list: {}",
            format_list(doubtful)
        ));
    }
    entities
}
