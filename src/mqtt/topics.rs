//! The names of topics.

use super::HomeAssistant;
use crate::bridge::{OWN_ID, Verb};

pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";
pub const AVAILABILITY: &str = "availability";

#[derive(Clone)]
pub struct Topics {
    pub base: String,
    /// The base topic as it may appear in an id.
    pub node: String,
    pub home_assistant: HomeAssistant,
}

impl Topics {
    pub fn new(base: &str, home_assistant: HomeAssistant) -> Self {
        let node = base.chars().map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' }).collect();
        Self { base: base.to_owned(), node, home_assistant }
    }

    pub fn point(&self, device: &str, point: &str) -> String {
        [&self.base, device, point].join("/")
    }

    pub fn under(&self, device: &str, point: &str, last: &str) -> String {
        [&self.base, device, point, last].join("/")
    }

    pub fn bridge_state(&self) -> String {
        self.point(OWN_ID, "state")
    }

    pub fn bridge_info(&self) -> String {
        self.point(OWN_ID, "info")
    }

    pub fn birth(&self) -> String {
        format!("{}/status", self.home_assistant.discovery_prefix)
    }

    pub fn discovery(&self, platform: &str, object: &str) -> String {
        [&self.home_assistant.discovery_prefix, platform, &self.node, object, "config"].join("/")
    }

    /// The levels of a topic below the base.
    pub fn levels<'a>(&self, topic: &'a str) -> Option<std::str::Split<'a, char>> {
        Some(topic.strip_prefix(&self.base)?.strip_prefix('/')?.split('/'))
    }

    /// The device, the point and the verb of a command topic.
    pub fn command<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str, Verb)> {
        let mut levels = self.levels(topic)?;
        Some((levels.next()?, levels.next()?, Verb::named(levels.next()?)?)).filter(|_| levels.next().is_none())
    }
}

/// The name of a device's error count, as a point of the bridge.
pub fn errors_point(device: &str) -> String {
    format!("{device}_errors")
}
