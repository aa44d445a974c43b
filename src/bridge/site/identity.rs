//! The one rule for whether two configured devices are the same hardware.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bridge::DeviceSettings;
use crate::line::{LineSettings, Port};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// Identifies hardware by where it is connected. The device's id plays no part, since a user can give the same id to
/// other hardware. The names of the fields are part of the state file's format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct DeviceIdentity {
    pub family: String,
    pub port: Port,
    /// On a `listen://` port, the peer that dials in.
    pub caller: Option<String>,
    pub address: Option<String>,
}

impl DeviceIdentity {
    pub fn of(device: &DeviceSettings) -> Self {
        Self {
            family: device.family.to_owned(),
            port: device.line.port.clone(),
            caller: device.line.dial_in_peer(),
            address: device.station.profile.address(),
        }
    }
}

/// The other spellings of ports. One port can have several, such as a host's name and its IP address, or a symlink and
/// its target.
#[derive(Default)]
pub struct Aliases(HashMap<Port, Vec<Port>>);

impl Aliases {
    /// Resolves symlinks and host names. A name that cannot be resolved in time keeps only its own spelling.
    pub async fn look_up(ports: impl IntoIterator<Item = Port>) -> Self {
        let deadline = tokio::time::Instant::now() + LOOKUP_TIMEOUT;
        let mut aliases = HashMap::new();
        for port in ports {
            if aliases.contains_key(&port) {
                continue;
            }
            let mut spellings = vec![port.canonical()];
            if let Port::Tcp(address) = port.canonical() {
                let lookup = tokio::time::timeout_at(deadline, tokio::net::lookup_host(address));
                if let Ok(Ok(addresses)) = lookup.await {
                    spellings.extend(addresses.map(|address| Port::Tcp(address.to_string())));
                }
            }
            aliases.insert(port, spellings);
        }
        Self(aliases)
    }

    fn ports<'a>(&'a self, port: &'a Port) -> impl Iterator<Item = &'a Port> {
        std::iter::once(port).chain(self.0.get(port).into_iter().flatten())
    }

    /// The same identity under each spelling of its port.
    pub fn spellings<'a>(&'a self, identity: &'a DeviceIdentity) -> impl Iterator<Item = DeviceIdentity> {
        self.ports(&identity.port).map(|port| DeviceIdentity { port: port.clone(), ..identity.clone() })
    }

    /// Whether two lines lead to the same port and peer, however they are spelled.
    pub fn are_same_wire(&self, one: &LineSettings, other: &LineSettings) -> bool {
        let is_shared = |port: &Port| self.ports(&other.port).any(|other_port| other_port == port);
        self.ports(&one.port).any(is_shared) && one.dial_in_peer() == other.dial_in_peer()
    }
}
