//! A hub of Home Assistant's Modbus integration: one connection, with its lists of entities.

use std::time::Duration;

use serde_json::{Map, Value as Json, json};

use super::entity::{Entity, guess_platform};
use crate::config::yaml::tree::{Entry, Node};
use crate::model::{HumanDuration, format_list};

/// The keys under which a hub lists its entities.
const PLATFORMS: [&str; 7] = ["sensors", "binary_sensors", "switches", "lights", "fans", "climates", "covers"];
/// The keys of a hub that are carried over, unless their value is behind a tag such as `!secret`.
const SUPPORTED_KEYS: [&str; 8] =
    ["name", "type", "method", "baudrate", "bytesize", "parity", "stopbits", "message_wait_milliseconds"];

/// One entry of Home Assistant's `modbus:` list.
pub struct Hub {
    keys: Node,
}

impl Hub {
    /// Finds the hubs in a whole configuration, a package, a list of hubs, or a bare list of entities.
    pub fn find_all(node: &Node) -> Vec<Self> {
        if let Some(modbus) = node.get("modbus") {
            return Self::find_all(modbus);
        }
        match node {
            Node::Map(_) if node.keys().any(|key| PLATFORMS.contains(&key)) => vec![Self { keys: node.clone() }],
            Node::Map(entries) => {
                let blocks = entries.iter().map(|entry| &entry.value).filter(|value| matches!(value, Node::Map(_)));
                blocks.flat_map(Self::find_all).collect()
            }
            Node::List(items) if items.iter().any(|item| item.get("address").is_some()) => {
                vec![Self::from_bare_list(items)]
            }
            Node::List(items) => items.iter().flat_map(Self::find_all).collect(),
            Node::Null | Node::Scalar(_) => Vec::new(),
        }
    }

    /// Makes a hub for entities that the file lists without one.
    fn from_bare_list(entities: &[Node]) -> Self {
        let list_for = |platform: &str| {
            let matching = entities.iter().filter(|entity| guess_platform(entity) == platform);
            Entry { key: platform.to_owned(), index: 0, value: Node::List(matching.cloned().collect()) }
        };
        Self { keys: Node::Map(PLATFORMS.map(list_for).into()) }
    }

    fn text(&self, key: &str) -> Option<&str> {
        self.keys[key].text()
    }

    pub fn name(&self) -> &str {
        self.text("name").unwrap_or("modbus_hub")
    }

    /// Adds notes on the hub's own keys that cannot be carried over.
    pub fn list_unsupported_keys(&self, left_out: &mut Vec<String>) {
        if self.text("type") == Some("udp") {
            left_out.push("its `type`: Modbus over UDP is not supported".into());
        }
        let is_supported = |key: &str| match key {
            "host" | "port" => true,
            "timeout" => self.timeout().is_some(),
            _ => PLATFORMS.contains(&key) || (SUPPORTED_KEYS.contains(&key) && self.text(key).is_some()),
        };
        let unsupported: Vec<_> = self.keys.keys().filter(|key| !is_supported(key)).collect();
        if !unsupported.is_empty() {
            left_out.push(format!("the hub's {}", format_list(unsupported)));
        }
    }

    /// The entities of all platforms. A list that is in another file gets a note in `left_out`.
    pub fn entities(&self, left_out: &mut Vec<String>) -> Vec<Entity<'_>> {
        let mut entities = Vec::new();
        for platform in PLATFORMS {
            match &self.keys[platform] {
                Node::List(items) => entities.extend(items.iter().map(|keys| Entity::new(platform, keys))),
                Node::Null => {}
                _ => left_out.push(format!("its `{platform}`: they are not in this file; paste them in")),
            }
        }
        entities
    }

    /// The keys of the description apart from `points`.
    pub fn description_header(&self, address: Option<u8>) -> Json {
        let line = self.line();
        Json::Object(present_keys([
            ("format", json!(1)),
            ("protocol", json!("modbus")),
            ("model", json!(self.text("name"))),
            ("address", json!(address)),
            ("timeout", json!(self.timeout())),
            ("line", if line.is_empty() { Json::Null } else { line.into() }),
        ]))
    }

    fn line(&self) -> Map<String, Json> {
        let number = |key: &str| self.text(key)?.parse::<u32>().ok();
        let parity = match self.text("parity") {
            Some("E") => Some("even"),
            Some("O") => Some("odd"),
            _ => None,
        };
        let gap = number("message_wait_milliseconds").map(|millis| format!("{millis}ms"));
        present_keys([
            ("baud", json!(number("baudrate"))),
            ("data_bits", json!(number("bytesize"))),
            ("parity", json!(parity)),
            ("stop_bits", json!(number("stopbits"))),
            ("gap", json!(gap)),
        ])
    }

    /// The hub's timeout, if it is one that a description allows.
    fn timeout(&self) -> Option<String> {
        let seconds = self.text("timeout")?.parse::<f64>().ok().filter(|seconds| (0.001..=60.0).contains(seconds))?;
        let millis = (seconds * 1000.0).round() as u64;
        Some(HumanDuration(Duration::from_millis(millis)).to_string())
    }

    /// The keys with which a device in the configuration reaches this hub, as YAML on one line.
    pub fn device_keys(&self) -> String {
        let value_or = |key: &str, default: &'static str| self.text(key).unwrap_or(default);
        let address = format!("tcp://{}:{}", value_or("host", "HOST"), value_or("port", "502"));
        match value_or("type", "tcp") {
            "serial" => format!("port: {}, framing: {}", value_or("port", "/dev/ttyUSB0"), value_or("method", "rtu")),
            "rtuovertcp" => format!("port: {address}, framing: rtu"),
            _ => format!("port: {address}"),
        }
    }
}

/// Makes a block of the keys whose value is not null.
fn present_keys<const N: usize>(keys: [(&str, Json); N]) -> Map<String, Json> {
    keys.into_iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.to_owned(), value)).collect()
}
