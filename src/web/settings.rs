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
    /// Asked of every request. Required off loopback, unless only `trusted_proxy` is to be let in.
    pub token: Option<Secret>,
    /// A second token, which can look and do nothing else.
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

impl Settings {
    /// How a browser on another machine opens the page that listens on `address`, if that is known.
    pub fn link(&self, address: SocketAddr) -> Option<String> {
        match (&self.url, self.hosts.first()) {
            (Some(url), _) => Some(url.to_string()),
            _ if address.ip().is_loopback() => None,
            (None, Some(host)) => Url::parse(&format!("http://{host}:{}/", address.port())).ok().map(String::from),
            (None, None) => (!address.ip().is_unspecified()).then(|| format!("http://{address}/")),
        }
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        let is_plain = |url: &Url| {
            let has_extras =
                !url.username().is_empty() || url.password().is_some() || url.query().or(url.fragment()).is_some();
            matches!(url.scheme(), "http" | "https") && !has_extras
        };
        if self.url.as_ref().is_some_and(|url| !is_plain(url)) {
            return Err(ConfigError::at(
                "url",
                "write it like http://bridge.local:8099/, without a password, `?` or `#`",
            ));
        }
        if self.trusted_proxy.is_some_and(|proxy| proxy.is_loopback() || proxy.is_unspecified()) {
            let message = "this address would let in every program and browser on this machine; have the proxy send the token instead";
            return Err(ConfigError::at("trusted_proxy", message));
        }
        if self.view_token.as_ref().is_some_and(|token| token.expose().is_empty() || Some(token) == self.token.as_ref())
        {
            return Err(ConfigError::at(
                "view_token",
                "it must differ from `token`, and not be empty; make one with `openssl rand -hex 16`",
            ));
        }
        match &self.token {
            Some(token) if token.expose().is_empty() => {
                Err(ConfigError::at("token", "it is empty; make one with `openssl rand -hex 16`"))
            }
            None if !self.listen.ip().is_loopback() && self.trusted_proxy.is_none() => Err(ConfigError::at(
                "listen",
                "other machines can reach this address, so anyone could switch your outputs; set `token` or `token_file`",
            )),
            _ => Ok(()),
        }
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
            let web = crate::test_support::config(format!("devices: {{}}\nweb: {{token: t, {keys}}}").as_bytes())
                .unwrap()
                .web
                .unwrap();
            assert_eq!(web.link(web.listen).as_deref(), link);
        }
    }
}
