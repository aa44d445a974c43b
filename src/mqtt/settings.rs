//! The `mqtt:` and `homeassistant:` blocks of the configuration, and their validation.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::tls;
use crate::model::{ConfigError, HumanDuration, Secret, is_valid_name};

/// The broker, and this bridge's place on it.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Mqtt")]
pub struct Settings {
    /// `mqtt://`, `mqtts://`, `ws://` or `wss://`, or `embedded` to run the built-in broker. A list names the nodes of one cluster.
    #[schemars(with = "Urls")]
    pub url: Broker,
    /// The user name; for the embedded broker, the one that clients must give.
    pub username: Option<String>,
    /// The password; for the embedded broker, the one that clients must give.
    pub password: Option<Secret>,
    /// Where every topic starts. It also names this bridge.
    pub base_topic: String,
    /// Made from `base_topic` when left out.
    pub client_id: Option<String>,
    /// Where the embedded broker listens: 127.0.0.1:1883 when left out.
    pub listen: Option<SocketAddr>,
    /// Trust the certificates in this PEM file instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// A client certificate, in PEM.
    pub cert_file: Option<PathBuf>,
    /// The client certificate's key, in PEM.
    pub key_file: Option<PathBuf>,
    /// How long events and results wait for an absent broker.
    pub event_expiry: HumanDuration,
    /// How long RFID and iButton reads wait for an absent broker.
    pub tag_expiry: HumanDuration,
    /// `auto` is MQTT 5, or 3.1.1 if the broker refuses that.
    pub version: Version,
    /// How long the name look-up, TCP, TLS and the broker's welcome may take together.
    pub connect_timeout: HumanDuration,
    /// Publishes a second, for a host with a quota. Left out, the bridge finds the pace itself.
    pub max_rate: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "MqttVersion", extend("type" = ["string", "integer"], "enum" = ["auto", 5, "5", "3.1.1"]))]
pub enum Version {
    #[serde(rename = "auto")]
    Auto,
    #[serde(rename = "5")]
    V5,
    #[serde(rename = "3.1.1")]
    V311,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            url: Broker::Remote(parse_node_url("mqtt://127.0.0.1:1883").into_iter().collect()),
            username: None,
            password: None,
            base_topic: "fieldbridge".into(),
            client_id: None,
            listen: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
            event_expiry: HumanDuration::seconds(60),
            tag_expiry: HumanDuration::seconds(5),
            version: Version::Auto,
            connect_timeout: HumanDuration::seconds(30),
            max_rate: None,
        }
    }
}

/// The value of `mqtt.url`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "Vec<String>", into = "Urls")]
pub enum Broker {
    Embedded,
    /// The nodes of one broker. There is at least one.
    Remote(Vec<Url>),
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
enum Urls {
    One(String),
    Several(Vec<String>),
}

const MAX_NODES: usize = 16;
const URL_HINT: &str = "write it like mqtt://192.168.0.2:1883 (or mqtts://, ws://, wss://), or `embedded`";

/// Parses one node's URL. No error repeats the text, because it may hold a password.
fn parse_node_url(text: &str) -> Result<Url, &'static str> {
    if text.contains('@') {
        return Err("the URL must not hold credentials; put them in `username` and `password`");
    }
    let url = Url::parse(text.trim()).map_err(|_| URL_HINT)?;
    if url.query().is_some() || url.fragment().is_some() {
        return Err("the URL must not have a `?` or `#` part");
    }
    let has_host = url.host_str().is_some_and(|host| !host.is_empty());
    let has_known_scheme = matches!(url.scheme(), "mqtt" | "mqtts" | "ws" | "wss");
    if has_host && has_known_scheme { Ok(url) } else { Err(URL_HINT) }
}

fn is_secure(url: &Url) -> bool {
    matches!(url.scheme(), "mqtts" | "wss")
}

impl TryFrom<Vec<String>> for Broker {
    type Error = &'static str;

    fn try_from(texts: Vec<String>) -> Result<Self, Self::Error> {
        if matches!(&texts[..], [only] if only.trim().eq_ignore_ascii_case("embedded")) {
            return Ok(Self::Embedded);
        }
        let urls: Vec<_> = texts.iter().map(|text| parse_node_url(text)).collect::<Result<_, _>>()?;
        match &urls[..] {
            [] => Err(URL_HINT),
            _ if urls.len() > MAX_NODES => Err("the limit is 16 nodes; list some of them"),
            [first, rest @ ..] if rest.iter().any(|url| is_secure(url) != is_secure(first)) => {
                Err("only some of the nodes have TLS, so a password could go out without it; use it for all")
            }
            _ => Ok(Self::Remote(urls)),
        }
    }
}

impl From<Broker> for Urls {
    fn from(broker: Broker) -> Self {
        match broker {
            Broker::Remote(urls) if urls.len() > 1 => Self::Several(urls.into_iter().map(String::from).collect()),
            one => Self::One(one.to_string()),
        }
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Embedded => f.write_str("embedded"),
            Self::Remote(urls) => f.write_str(&urls.iter().map(Url::as_str).collect::<Vec<_>>().join(", ")),
        }
    }
}

/// Whether a broker would let a client publish to this topic.
pub fn is_plain_topic(topic: &str) -> bool {
    let is_noncharacter = |c: char| matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe;
    let is_forbidden = |c: char| matches!(c, '+' | '#') || c.is_control() || is_noncharacter(c);
    !topic.is_empty() && !topic.starts_with('$') && !topic.contains(is_forbidden)
}

/// Checks a topic from the configuration, such as the base topic.
pub fn check_topic(topic: &str) -> Result<(), String> {
    if topic.len() > 200 || !is_plain_topic(topic) || topic.split('/').any(str::is_empty) {
        return Err(
            "write a topic of up to 200 bytes like `site/barn`: no `+`, `#` or leading `$`, and no `/` at its ends"
                .into(),
        );
    }
    Ok(())
}

impl Settings {
    pub fn is_embedded(&self) -> bool {
        self.url == Broker::Embedded
    }

    pub fn uses_tls(&self) -> bool {
        matches!(&self.url, Broker::Remote(urls) if urls.iter().any(is_secure))
    }

    /// Returns the address on which the embedded broker listens.
    pub fn embedded_address(&self) -> SocketAddr {
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 1883).into())
    }

    /// Returns the address at which a client on this machine reaches the embedded broker.
    pub fn embedded_client_address(&self) -> SocketAddr {
        match self.embedded_address() {
            SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
            SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
            address => address,
        }
    }

    /// Checks what the types cannot, and loads the certificates to test them. The error names the key that is wrong.
    pub fn validate(&self) -> Result<(), ConfigError> {
        check_topic(&self.base_topic).map_err(|message| ConfigError::at("base_topic", message))?;
        let embedded = self.is_embedded();
        let has_password = self.password.as_ref().is_some_and(|password| !password.expose().is_empty());
        let too_long = |text: Option<&str>| text.is_some_and(|text| text.len() > 8192);
        // Each check has the key, whether its value is wrong, and the message.
        let checks = [
            (
                "url",
                embedded && !cfg!(feature = "embedded-broker"),
                "this build has no embedded broker; give a broker's URL",
            ),
            ("listen", !embedded && self.listen.is_some(), "it is only for `url: embedded`; remove it"),
            (
                "listen",
                embedded && !self.embedded_address().ip().is_loopback() && !has_password,
                "other machines can reach this address, so anyone could switch your outputs; set `username` and `password`",
            ),
            (
                "password",
                has_password && self.username.as_ref().is_none_or(String::is_empty),
                "MQTT takes a password only with a `username`; add one",
            ),
            ("password", too_long(self.password.as_ref().map(Secret::expose)), "it is over 8 KiB"),
            ("username", too_long(self.username.as_deref()), "it is over 8 KiB"),
            (
                "client_id",
                self.client_id.as_ref().is_some_and(|id| !(1..=200).contains(&id.len())),
                "it must be 1 to 200 bytes",
            ),
            ("ca_file", self.ca_file.is_some() && !self.uses_tls(), "it needs a `url` of mqtts:// or wss://"),
            ("cert_file", self.cert_file.is_some() && !self.uses_tls(), "it needs a `url` of mqtts:// or wss://"),
            ("cert_file", self.cert_file.is_some() && self.key_file.is_none(), "it needs its `key_file`"),
            ("key_file", self.key_file.is_some() && self.cert_file.is_none(), "it needs its `cert_file`"),
            ("event_expiry", self.event_expiry.0.as_secs() == 0, "it must be 1s or more"),
            ("connect_timeout", self.connect_timeout.0.as_secs() == 0, "it must be 1s or more"),
            (
                "max_rate",
                self.max_rate.is_some_and(|rate| !(1.0..=1e6).contains(&rate)),
                "it must be from 1 to 1000000",
            ),
            ("tag_expiry", self.tag_expiry.0.as_secs() == 0, "it must be 1s or more"),
        ];
        if let Some((key, _, message)) = checks.into_iter().find(|(_, wrong, _)| *wrong) {
            return Err(ConfigError::at(key, message));
        }
        self.tls_config()?;
        Ok(())
    }

    /// Loads the certificates. Returns `None` if the broker is not reached over TLS.
    pub(super) fn tls_config(&self) -> Result<Option<Arc<rustls::ClientConfig>>, ConfigError> {
        if !self.uses_tls() {
            return Ok(None);
        }
        let cert_and_key_file = self.cert_file.as_deref().zip(self.key_file.as_deref());
        tls::client_config(self.ca_file.as_deref(), cert_and_key_file).map(Some)
    }
}

/// Home Assistant discovery.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HomeAssistant {
    /// Announce every point.
    pub enabled: bool,
    /// The prefix that Home Assistant's MQTT integration listens to.
    pub discovery_prefix: String,
    /// Where Home Assistant says that it has started. Left out, both `homeassistant/status` and `<discovery_prefix>/status` count.
    pub status_topic: Option<String>,
    /// Names this bridge in discovery, instead of the name that is made from `mqtt.base_topic`.
    pub node_id: Option<String>,
}

impl Default for HomeAssistant {
    fn default() -> Self {
        Self { enabled: true, discovery_prefix: Self::DEFAULT_PREFIX.into(), status_topic: None, node_id: None }
    }
}

impl HomeAssistant {
    pub const DEFAULT_PREFIX: &str = "homeassistant";

    pub fn validate(&self) -> Result<(), ConfigError> {
        check_topic(&self.discovery_prefix).map_err(|message| ConfigError::at("discovery_prefix", message))?;
        if self.node_id.as_deref().is_some_and(|id| !is_valid_name(id)) {
            return Err(ConfigError::at("node_id", "it must be up to 100 of A-Z a-z 0-9 _ -"));
        }
        if let Some(topic) = &self.status_topic {
            check_topic(topic).map_err(|message| ConfigError::at("status_topic", message))?;
        }
        Ok(())
    }
}
