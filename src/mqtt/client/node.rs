//! One address of a broker, and what has been found out about it.

use url::Url;

use super::connect_options::ConnectOptions;

#[derive(Clone)]
pub struct Node {
    /// A name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    pub websocket: Option<Url>,
    /// The terms that it took after it had left better ones unanswered. Asking for those again would take as long.
    pub cached_options: Option<ConnectOptions>,
}

impl Node {
    pub fn at(host: String, port: u16) -> Self {
        Self { host, port, websocket: None, cached_options: None }
    }

    pub fn of(url: &Url) -> Self {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let port = url.port_or_known_default().unwrap_or(if url.scheme() == "mqtts" { 8883 } else { 1883 });
        Self { websocket: url.scheme().starts_with("ws").then(|| url.clone()), ..Self::at(host, port) }
    }

    fn bracketed_host(&self) -> String {
        if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() }
    }

    pub fn address(&self) -> String {
        self.websocket.as_ref().map_or_else(|| format!("{}:{}", self.bracketed_host(), self.port), Url::to_string)
    }

    /// Whether an MQTT 5 server reference, which may lack the port, means this node.
    pub fn is_named_by(&self, reference: &str) -> bool {
        let host = self.bracketed_host();
        [format!("{host}:{}", self.port), host].iter().any(|name| name.eq_ignore_ascii_case(reference))
    }
}
