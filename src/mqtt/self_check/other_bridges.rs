//! Tracks other bridges whose names collide with ours: they have the same node id, or a base topic under ours.

use std::collections::HashSet;

use serde::Deserialize;

use crate::model::quoted;
use crate::mqtt::Topics;
use crate::mqtt::client::Delivery;

const MAX_NESTED: usize = 256;

/// The bridge whose discovery the broker retains under our node id.
#[derive(Clone, Debug, PartialEq)]
pub enum DiscoveryOwner {
    Nobody,
    Us,
    /// Another bridge, with its base topic.
    Other(String),
}

#[derive(Deserialize)]
struct Announcement {
    state_topic: String,
}

impl DiscoveryOwner {
    /// Finds the owner from the discovery message of a bridge's own state, whose state topic has its base topic.
    pub fn of(announcement: &[u8], topics: &Topics) -> Self {
        let Ok(Announcement { state_topic }) = serde_json::from_slice(announcement) else { return Self::Nobody };
        match state_topic.strip_suffix("/bridge/state") {
            Some(base) if base == topics.base => Self::Us,
            Some(base) => Self::Other(base.to_owned()),
            None => Self::Nobody,
        }
    }
}

/// What is known of other bridges. It outlives a connection.
#[derive(Default)]
pub struct OtherBridges {
    /// The base topic of another bridge that has our node id. It is kept through a restart of the broker, until that
    /// bridge's discovery is erased.
    node_id_owner: Option<String>,
    /// The levels directly under our base topic that are other bridges' base topics.
    nested: HashSet<String>,
}

impl OtherBridges {
    /// Whether this bridge may publish discovery under its node id.
    pub fn owns_node_id(&self) -> bool {
        self.node_id_owner.is_none()
    }

    pub fn set_discovery_owner(&mut self, owner: DiscoveryOwner, topics: &Topics) {
        let node_id_owner = if let DiscoveryOwner::Other(base) = owner { Some(base) } else { None };
        if let Some(base) = &node_id_owner
            && node_id_owner != self.node_id_owner
        {
            tracing::warn!(
                "the bridge under {0} has the same name in Home Assistant as this one, `{1}`, so this one announces \
                 nothing. Give it a name of its own with `homeassistant.node_id`; or, if the other is gone, run \
                 `fieldbridge forget` with {0}",
                quoted(base),
                topics.node_id
            );
        }
        self.node_id_owner = node_id_owner;
    }

    /// Handles the `bridge/state` of a bridge under ours.
    /// Returns that bridge's level, unless the message erases its state.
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
