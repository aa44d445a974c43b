//! One address of a broker, and what has been found out about it.

use url::Url;

use super::connect_options::ConnectOptions;

/// A broker, or one member of a cluster of brokers.
#[derive(Clone)]
pub struct Node {
    /// A host name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// The URL to upgrade to, if the node is reached over WebSocket.
    pub websocket: Option<Url>,
    /// The options that the node accepted after better ones had timed out. Trying those again would time out too.
    pub cached_options: Option<ConnectOptions>,
}

impl Node {
    pub fn new(host: String, port: u16) -> Self {
        Self { host, port, websocket: None, cached_options: None }
    }

    pub fn from_url(url: &Url) -> Self {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let default_port = if url.scheme() == "mqtts" { 8883 } else { 1883 };
        let port = url.port_or_known_default().unwrap_or(default_port);
        let websocket = url.scheme().starts_with("ws").then(|| url.clone());
        Self { websocket, ..Self::new(host, port) }
    }

    fn bracketed_host(&self) -> String {
        if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() }
    }

    /// Returns the node's address as the log shows it.
    pub fn address(&self) -> String {
        match &self.websocket {
            Some(url) => url.to_string(),
            None => format!("{}:{}", self.bracketed_host(), self.port),
        }
    }

    /// Whether an MQTT 5 server reference, which may lack the port, means this node.
    pub fn is_named_by(&self, reference: &str) -> bool {
        let host = self.bracketed_host();
        [format!("{host}:{}", self.port), host].iter().any(|name| name.eq_ignore_ascii_case(reference))
    }
}
