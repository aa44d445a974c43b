//! Other bridges whose names meet ours: one whose base topic gives the same node name, or lies under ours.

use std::collections::HashSet;

use serde::Deserialize;

use crate::model::quoted;
use crate::mqtt::Topics;
use crate::mqtt::client::Delivery;

const MAX_NESTED: usize = 256;

/// Whose discovery stands under our node name.
#[derive(Clone, Debug, PartialEq)]
pub enum DiscoveryOwner {
    Nobody,
    Us,
    /// With its base topic.
    Other(String),
}

#[derive(Deserialize)]
struct Announcement {
    state_topic: String,
}

impl DiscoveryOwner {
    /// By the discovery of a bridge's own state.
    pub fn of(announcement: &[u8], topics: &Topics) -> Self {
        let Ok(Announcement { state_topic }) = serde_json::from_slice(announcement) else { return Self::Nobody };
        match state_topic.strip_suffix("/bridge/state") {
            Some(base) if base == topics.base => Self::Us,
            Some(base) => Self::Other(base.to_owned()),
            None => Self::Nobody,
        }
    }
}

#[derive(Default)]
pub struct OtherBridges {
    /// The bridge that has our node name. That stands while its broker restarts, until its discovery is erased.
    node_id_owner: Option<String>,
    /// The levels under our base topic that are other bridges' own.
    nested: HashSet<String>,
}

impl OtherBridges {
    /// Whether the node name is ours to announce under.
    pub fn owns_node_id(&self) -> bool {
        self.node_id_owner.is_none()
    }

    pub fn set_discovery_owner(&mut self, owner: DiscoveryOwner, topics: &Topics) {
        let node_id_owner = if let DiscoveryOwner::Other(base) = owner { Some(base) } else { None };
        if let Some(base) = node_id_owner.as_deref().filter(|_| node_id_owner != self.node_id_owner) {
            tracing::warn!(
                "the bridge under {0} has the same name in Home Assistant as this one, `{1}`, so this one announces \
                 nothing. Give it a name of its own with `homeassistant.node_id`; or, if the other is gone, run \
                 `fieldbridge forget` with {0}",
                quoted(base),
                topics.node
            );
        }
        self.node_id_owner = node_id_owner;
    }

    /// The level that a nested bridge has, if this message says that there is one.
    pub fn handle_nested_state<'a>(&mut self, message: &'a Delivery, topics: &Topics) -> Option<&'a str> {
        let level = topics.nested_bridge(&message.topic)?;
        if message.size == 0 {
            self.nested.remove(level);
            return None;
        }
        if self.nested.len() < MAX_NESTED {
            self.nested.insert(level.to_owned());
        }
        Some(level)
    }

    pub fn is_nested(&self, level: &str) -> bool {
        self.nested.contains(level)
    }
}
