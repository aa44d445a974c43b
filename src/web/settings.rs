//! The `web` block of the configuration.

use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::model::{ConfigError, Secret};

/// The status page. Without this block nothing listens.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Web")]
pub struct Settings {
    /// An IP address and a port, such as 127.0.0.1:8099.
    pub listen: SocketAddr,
    /// The password for every request. It is required unless `listen` is loopback or only `trusted_proxy` has access.
    pub token: Option<Secret>,
    /// A second token, which gives read-only access.
    pub view_token: Option<Secret>,
    /// Let the page add, change and remove devices. It keeps them in `devices.yaml` beside the state file.
    #[serde(default)]
    pub edit: bool,
    /// The host names that the page is opened by, beside `localhost` and IP addresses.
    #[serde(default)]
    pub hosts: Vec<String>,
    /// The page's address as a browser opens it, for the link in Home Assistant and for a proxy.
    #[schemars(with = "Option<String>")]
    pub url: Option<Url>,
    /// The IP address of a proxy that logs users in itself. Its requests need no token, and may name any host.
    pub trusted_proxy: Option<IpAddr>,
}

/// Whether a URL is http or https, without a login, a query or a fragment.
fn is_plain_http_url(url: &Url) -> bool {
    let has_login = !url.username().is_empty() || url.password().is_some();
    matches!(url.scheme(), "http" | "https") && !has_login && url.query().is_none() && url.fragment().is_none()
}

impl Settings {
    /// Returns the URL by which a browser on another machine opens the page that listens on `address`, if that is
    /// known.
    pub fn external_url(&self, address: SocketAddr) -> Option<String> {
        if let Some(url) = &self.url {
            return Some(url.to_string());
        }
        if address.ip().is_loopback() {
            return None;
        }
        match self.hosts.first() {
            Some(host) => Url::parse(&format!("http://{host}:{}/", address.port())).ok().map(String::from),
            None if address.ip().is_unspecified() => None,
            None => Some(format!("http://{address}/")),
        }
    }

    /// Rejects settings that are malformed, or that would give access to anyone.
    pub fn validate(&self) -> Result<(), ConfigError> {
        if self.url.as_ref().is_some_and(|url| !is_plain_http_url(url)) {
            let message = "write it like http://bridge.local:8099/, without a password, `?` or `#`";
            return Err(ConfigError::at("url", message));
        }
        if self.trusted_proxy.is_some_and(|proxy| proxy.is_loopback() || proxy.is_unspecified()) {
            let message = "this address would let in every program and browser on this machine; \
                           have the proxy send the token instead";
            return Err(ConfigError::at("trusted_proxy", message));
        }
        if let Some(view_token) = &self.view_token
            && (view_token.expose().is_empty() || self.view_token == self.token)
        {
            let message = "it must differ from `token`, and not be empty; make one with `openssl rand -hex 16`";
            return Err(ConfigError::at("view_token", message));
        }
        if self.token.as_ref().is_some_and(|token| token.expose().is_empty()) {
            return Err(ConfigError::at("token", "it is empty; make one with `openssl rand -hex 16`"));
        }
        if self.token.is_none() && self.trusted_proxy.is_none() && !self.listen.ip().is_loopback() {
            let message = "other machines can reach this address, so anyone could switch your outputs; \
                           set `token` or `token_file`";
            return Err(ConfigError::at("listen", message));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_link_is_given_only_where_another_machine_could_follow_it() {
        for (keys, link) in [
            ("listen: '127.0.0.1:80'", None),
            ("listen: '0.0.0.0:80'", None),
            ("listen: '192.0.2.1:81'", Some("http://192.0.2.1:81/")),
            ("listen: '0.0.0.0:81', hosts: [pi.local]", Some("http://pi.local:81/")),
            ("listen: '127.0.0.1:80', url: 'https://home.example/bridge/'", Some("https://home.example/bridge/")),
        ] {
            let yaml = format!("devices: {{}}\nweb: {{token: t, {keys}}}");
            let web = crate::test_support::config(yaml.as_bytes()).unwrap().web.unwrap();
            assert_eq!(web.external_url(web.listen).as_deref(), link);
        }
    }
}
