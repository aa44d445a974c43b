//! Parses and prints a device's `port`.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::driver::LinkKind;
use crate::model::quoted;

/// A serial port or a network address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub enum Port {
    Serial(String),
    /// A TCP connection to `host:port`.
    Tcp(String),
    /// A serial server at `host:port` that speaks RFC 2217.
    Rfc2217(String),
    /// The address on which the bridge waits for a device to dial in.
    Listen(SocketAddr),
}

impl Port {
    pub fn link_kind(&self) -> LinkKind {
        match self {
            Self::Serial(_) | Self::Rfc2217(_) => LinkKind::Serial,
            Self::Tcp(_) => LinkKind::Tcp,
            Self::Listen(_) => LinkKind::DialIn,
        }
    }

    pub fn is_network(&self) -> bool {
        !matches!(self, Self::Serial(_))
    }

    /// A form that is the same for all names of one port, even while a symlink's target is unplugged.
    pub fn canonical(&self) -> Self {
        match self {
            Self::Serial(path) => Self::Serial(resolve(Path::new(path)).to_string_lossy().into_owned()),
            Self::Tcp(address) | Self::Rfc2217(address) => Self::Tcp(address.replacen("localhost:", "127.0.0.1:", 1)),
            Self::Listen(_) => self.clone(),
        }
    }
}

/// Follows symlinks. Unlike `canonicalize`, this works when the final target does not exist.
fn resolve(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..16 {
        let Ok(target) = path.read_link() else { break };
        path.set_file_name(target);
    }
    let folder = path.parent().and_then(|folder| Path::new(".").join(folder).canonicalize().ok());
    folder.zip(path.file_name()).map_or_else(|| path.clone(), |(folder, name)| folder.join(name))
}

fn host_and_port(scheme: &str, address: &str) -> Result<String, String> {
    let address = address.trim_end_matches('/');
    let is_valid = address.rsplit_once(':').is_some_and(|(host, port)| {
        let is_bracketed = host.starts_with('[') && host.ends_with(']');
        let is_plain = !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || ".-_".contains(c));
        (is_plain || is_bracketed) && port.parse::<u16>().is_ok_and(|port| port > 0)
    });
    if !is_valid {
        return Err(format!("it needs a host and a port, as in {scheme}://192.168.0.101:2424"));
    }
    Ok(address.to_lowercase())
}

impl FromStr for Port {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let Some((scheme, address)) = text.split_once("://") else {
            if !text.contains('/') && host_and_port("tcp", text).is_ok() {
                return Err(format!("{} looks like a network address; write tcp://{text}", quoted(text)));
            }
            return if text.is_empty() {
                Err("it is empty; name a serial port or tcp://HOST:PORT".into())
            } else {
                Ok(Self::Serial(text.into()))
            };
        };
        match scheme.to_lowercase().as_str() {
            "tcp" => host_and_port("tcp", address).map(Self::Tcp),
            "rfc2217" => host_and_port("rfc2217", address).map(Self::Rfc2217),
            "listen" => address
                .parse()
                .map(Self::Listen)
                .map_err(|_| "it needs an IP address and a port, as in listen://0.0.0.0:8003".into()),
            _ => Err(format!(
                "{} is not a kind of port; use a serial path, tcp://, rfc2217:// or listen://",
                quoted(scheme)
            )),
        }
    }
}

impl TryFrom<String> for Port {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => f.write_str(path),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Rfc2217(address) => write!(f, "rfc2217://{address}"),
            Self::Listen(address) => write!(f, "listen://{address}"),
        }
    }
}

impl From<Port> for String {
    fn from(port: Port) -> Self {
        port.to_string()
    }
}
