//! Builds and parses the bridge's topics.

use super::HomeAssistant;
use super::settings::is_plain_topic;
use crate::bridge::{BATCH_POINT, OWN_ID, Verb};

pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";
pub const AVAILABILITY: &str = "availability";
/// The limit on the levels of a response topic. EMQX disconnects a client that publishes to more, and mosquitto does
/// past 200, although both pass on a command that names such a topic.
pub const MAX_TOPIC_LEVELS: usize = 128;

/// What a bridge's topics and discovery are made from.
#[derive(Clone)]
pub struct Topics {
    pub base: String,
    /// The node id, which names the bridge in discovery topics and in Home Assistant's ids.
    pub node_id: String,
    pub home_assistant: HomeAssistant,
    /// The status page's address, for discovery to link to.
    pub page_url: Option<String>,
}

impl Topics {
    pub fn new(base: &str, home_assistant: HomeAssistant) -> Self {
        let id_character = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
        let node_id = home_assistant.node_id.clone().unwrap_or_else(|| base.chars().map(id_character).collect());
        Self { base: base.to_owned(), node_id, home_assistant, page_url: None }
    }

    /// Returns `<base>/<device>/<point>`, where a point's state is published.
    pub fn point(&self, device: &str, point: &str) -> String {
        [&self.base, device, point].join("/")
    }

    /// Returns a topic one level under a point's, such as its set-topic.
    pub fn under(&self, device: &str, point: &str, last: &str) -> String {
        [&self.base, device, point, last].join("/")
    }

    pub fn bridge_state(&self) -> String {
        self.point(OWN_ID, "state")
    }

    pub fn bridge_info(&self) -> String {
        self.point(OWN_ID, "info")
    }

    /// Returns the filter for the state of each bridge whose base topic is one level under ours.
    pub fn nested_states(&self) -> String {
        self.under("+", OWN_ID, "state")
    }

    /// If a topic matches [`Self::nested_states`], returns the level that the other bridge has.
    pub fn nested_bridge<'a>(&self, topic: &'a str) -> Option<&'a str> {
        let mut levels = self.levels(topic)?;
        let first = levels.next()?;
        levels.eq([OWN_ID, "state"]).then_some(first)
    }

    /// Returns the set-topic to which the bridge sends its own test message.
    pub fn probe(&self) -> String {
        self.under(OWN_ID, "probe", "set")
    }

    pub fn command_filters(&self) -> Vec<String> {
        vec![self.under("+", "+", "set"), self.under("+", "+", "get"), self.point("+", "set")]
    }

    /// Returns where the result of a command to this point is published.
    pub fn result(&self, device: &str, point: &str) -> String {
        if point == BATCH_POINT { self.point(device, "result") } else { self.under(device, point, "result") }
    }

    /// Returns the topics on which Home Assistant may publish its birth message and its will.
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

    /// Returns a discovery topic under the configured prefix.
    pub fn discovery(&self, platform: &str, object: &str) -> String {
        self.discovery_under(&self.home_assistant.discovery_prefix, platform, object)
    }

    pub fn discovery_under(&self, prefix: &str, platform: &str, object: &str) -> String {
        [prefix, platform, &self.node_id, object, "config"].join("/")
    }

    /// Returns the discovery topic of the bridge's own state, whose payload shows who owns the node id.
    pub fn own_discovery(&self) -> String {
        self.own_discovery_under(&self.home_assistant.discovery_prefix)
    }

    pub fn own_discovery_under(&self, prefix: &str) -> String {
        self.discovery_under(prefix, "binary_sensor", &format!("{OWN_ID}-state"))
    }

    /// Returns the prefix and the platform of a discovery topic that has our node id.
    pub fn parse_discovery_topic<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str)> {
        let (rest, _object) = topic.strip_suffix("/config")?.rsplit_once('/')?;
        let prefix_and_platform = rest.strip_suffix(&self.node_id)?.strip_suffix('/')?;
        prefix_and_platform.rsplit_once('/')
    }

    /// Whether a command may name this response topic.
    ///
    /// A response is published with the bridge's rights, so it must not pass for a state, a command or discovery.
    pub fn may_respond_to(&self, topic: &str) -> bool {
        let is_under =
            |tree: &str| topic.strip_prefix(tree).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        let is_status = self.status_topics().iter().any(|status_topic| status_topic == topic);
        let is_reserved = is_status || is_under(&self.base) || is_under(&self.home_assistant.discovery_prefix);
        let is_valid = is_plain_topic(topic) && topic.split('/').count() <= MAX_TOPIC_LEVELS;
        is_valid && !is_reserved
    }

    /// Returns the levels of a topic that follow the base topic, or `None` if it is not under that.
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
            [Some(device), Some("set"), None, _] => Some((device, BATCH_POINT, Verb::Set)),
            [Some(device), Some(point), Some(verb), None] => Some((device, point, Verb::parse(verb)?)),
            _ => None,
        }
    }
}

/// A figure about a device. It is a point of the bridge itself, and so is available while that device is offline.
#[derive(Clone, Copy)]
pub enum Statistic {
    Errors,
    FailedRequests,
}

impl Statistic {
    pub const ALL: [Self; 2] = [Self::Errors, Self::FailedRequests];

    fn suffix(self) -> &'static str {
        match self {
            Self::Errors => "_errors",
            Self::FailedRequests => "_failed_requests",
        }
    }

    /// Returns the name of the point that has this figure for a device.
    pub fn point(self, device: &str) -> String {
        [device, self.suffix()].concat()
    }

    /// Returns the device that one of the bridge's own points is about.
    pub fn device_of(point: &str) -> Option<&str> {
        Self::ALL.iter().find_map(|statistic| point.strip_suffix(statistic.suffix()))
    }
}
