//! The names of topics.

use super::HomeAssistant;
use super::settings::is_plain_topic;
use crate::bridge::{OWN_ID, SEVERAL_POINTS, Verb};

pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";
pub const AVAILABILITY: &str = "availability";
/// EMQX hangs up on a publish to more, and mosquitto past 200, although they pass on such a response topic.
pub const MAX_TOPIC_LEVELS: usize = 128;

#[derive(Clone)]
pub struct Topics {
    pub base: String,
    /// The bridge's name as it may appear in an id.
    pub node: String,
    pub home_assistant: HomeAssistant,
    /// The status page's address, for discovery to link to.
    pub page: Option<String>,
}

impl Topics {
    pub fn new(base: &str, home_assistant: HomeAssistant) -> Self {
        let derived = || base.chars().map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' }).collect();
        let node = home_assistant.node_id.clone().unwrap_or_else(derived);
        Self { base: base.to_owned(), node, home_assistant, page: None }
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

    /// Matches the state of each bridge whose base topic is one level under ours.
    pub fn nested_states(&self) -> String {
        self.under("+", OWN_ID, "state")
    }

    /// That level.
    pub fn nested_bridge<'a>(&self, topic: &'a str) -> Option<&'a str> {
        let mut levels = self.levels(topic)?;
        levels.next().filter(|_| levels.eq([OWN_ID, "state"]))
    }

    pub fn probe(&self) -> String {
        self.under(OWN_ID, "probe", "set")
    }

    pub fn command_filters(&self) -> Vec<String> {
        vec![self.under("+", "+", "set"), self.under("+", "+", "get"), self.point("+", "set")]
    }

    pub fn result(&self, device: &str, point: &str) -> String {
        if point == SEVERAL_POINTS { self.point(device, "result") } else { self.under(device, point, "result") }
    }

    /// Where Home Assistant may say that it has started.
    pub fn status_topics(&self) -> Vec<String> {
        let HomeAssistant { enabled, discovery_prefix, status_topic, .. } = &self.home_assistant;
        let mut status_topics = match status_topic {
            _ if !enabled => Vec::new(),
            Some(topic) => vec![topic.clone()],
            None => [HomeAssistant::DEFAULT_PREFIX, discovery_prefix].map(|prefix| format!("{prefix}/status")).into(),
        };
        status_topics.dedup();
        status_topics
    }

    pub fn discovery(&self, platform: &str, object: &str) -> String {
        self.discovery_under(&self.home_assistant.discovery_prefix, platform, object)
    }

    pub fn discovery_under(&self, prefix: &str, platform: &str, object: &str) -> String {
        [prefix, platform, &self.node, object, "config"].join("/")
    }

    pub fn own_discovery(&self) -> String {
        self.own_discovery_under(&self.home_assistant.discovery_prefix)
    }

    pub fn own_discovery_under(&self, prefix: &str) -> String {
        self.discovery_under(prefix, "binary_sensor", &format!("{OWN_ID}-state"))
    }

    /// The prefix and the platform of a discovery topic with our node's name.
    pub fn parse_discovery_topic<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str)> {
        let (rest, _object) = topic.strip_suffix("/config")?.rsplit_once('/')?;
        rest.strip_suffix(&self.node)?.strip_suffix('/')?.rsplit_once('/')
    }

    /// A response is published with the bridge's rights, so it must not pass for a state, a command or discovery.
    pub fn may_respond_to(&self, topic: &str) -> bool {
        let is_under =
            |tree: &str| topic.strip_prefix(tree).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        let is_taken = is_under(&self.base) || is_under(&self.home_assistant.discovery_prefix);
        let is_sound = is_plain_topic(topic) && topic.split('/').count() <= MAX_TOPIC_LEVELS;
        is_sound && !is_taken && self.status_topics().iter().all(|birth| birth != topic)
    }

    /// The levels of a topic below the base.
    pub fn levels<'a>(&self, topic: &'a str) -> Option<std::str::Split<'a, char>> {
        Some(topic.strip_prefix(&self.base)?.strip_prefix('/')?.split('/'))
    }

    /// Returns the level of a topic that follows the base topic, which is where a device's id stands.
    pub fn first_level<'a>(&self, topic: &'a str) -> Option<&'a str> {
        self.levels(topic)?.next()
    }

    /// Returns the device, the point and the verb of a command topic.
    pub fn parse_command<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str, Verb)> {
        let mut levels = self.levels(topic)?;
        match [(); 4].map(|()| levels.next()) {
            [Some(device), Some("set"), None, _] => Some((device, SEVERAL_POINTS, Verb::Set)),
            [Some(device), Some(point), Some(verb), None] => Some((device, point, Verb::named(verb)?)),
            _ => None,
        }
    }
}

/// The name of a device's error count, as a point of the bridge.
pub fn errors_point(device: &str) -> String {
    format!("{device}_errors")
}
