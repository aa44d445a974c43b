//! One connection to the broker, packet by packet.
//!
//! rumqttc's event loop makes the connection, and its framed stream is then driven directly. That leaves nothing
//! queued inside the library to be sent stale after an outage, and lets many packets go out in one write.

use std::time::Duration;

use rumqttc::{
    ConnectReturnCode, ConnectionError, EventLoop, LastWill, MqttOptions, Packet, QoS, TlsConfiguration, Transport,
};
use tokio::time::timeout;

use super::settings::{Broker, Settings};
use super::tls;

pub const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// A broker that takes or acknowledges nothing for this long is gone.
pub const STALL: Duration = Duration::from_secs(10);
/// The protocol's own limit. With any less, one large retained message would end every connection.
const LARGEST_PACKET: usize = 268_435_455;

/// Everything needed to connect.
pub struct Dialer {
    options: MqttOptions,
    pub address: String,
}

impl Dialer {
    /// With a `role`, this is a passing client that must not take the running bridge's id.
    pub fn new(settings: &Settings, role: Option<&str>) -> Result<Self, String> {
        let id = match (role, &settings.client_id) {
            (Some(role), _) => format!("fieldbridge-{role}-{:08x}", fastrand::u32(..)),
            (None, Some(id)) => id.clone(),
            (None, None) => format!("fieldbridge-{}", settings.base_topic),
        };
        let tls = || {
            tls::client_config(settings)
                .map(TlsConfiguration::Rustls)
                .map_err(|(key, why)| format!("mqtt.{key}: {why}"))
        };
        let (host, port, transport) = match &settings.url {
            Broker::Embedded => {
                let address = settings.embedded_client_address();
                (address.to_string().rsplit_once(':').unwrap_or_default().0.to_owned(), address.port(), Transport::Tcp)
            }
            Broker::Remote(url) => {
                let host = url.host_str().unwrap_or_default().to_owned();
                match url.scheme() {
                    "mqtt" => (host, url.port().unwrap_or(1883), Transport::Tcp),
                    "mqtts" => (host, url.port().unwrap_or(8883), Transport::Tls(tls()?)),
                    "ws" => (url.to_string(), 0, Transport::Ws),
                    _ => (url.to_string(), 0, Transport::Wss(tls()?)),
                }
            }
        };
        let address = if port == 0 { host.clone() } else { format!("{host}:{port}") };
        let mut options = MqttOptions::new(id, host, port);
        options.set_transport(transport).set_keep_alive(KEEP_ALIVE * 2).set_inflight(1);
        options.set_max_packet_size(LARGEST_PACKET, LARGEST_PACKET);
        if let Some(username) = &settings.username {
            options.set_credentials(username, settings.password.as_ref().map_or("", |password| password.expose()));
        }
        Ok(Self { options, address })
    }

    pub(super) fn set_will(&mut self, topic: String, payload: &str) {
        self.options.set_last_will(LastWill::new(topic, payload, QoS::AtLeastOnce, true));
    }

    pub(super) fn client_id(&self) -> String {
        self.options.client_id()
    }

    pub(super) async fn connect(&self) -> Result<Connection, Refusal> {
        let mut events = Box::new(EventLoop::new(self.options.clone(), 1));
        events.network_options.set_tcp_nodelay(true);
        match Box::pin(events.poll()).await {
            Ok(_) => Ok(Connection(events)),
            Err(error) => {
                let (cause, lasting) = explain(&error);
                Err(Refusal { message: format!("cannot connect to the broker at {}: {cause}", self.address), lasting })
            }
        }
    }
}

pub struct Refusal {
    pub message: String,
    /// It will not pass without somebody changing something.
    pub lasting: bool,
}

fn explain(error: &ConnectionError) -> (String, bool) {
    use ConnectReturnCode::{BadClientId, BadUserNamePassword, NotAuthorized};
    let text = error.to_string();
    let says = |word: &str| text.contains(word);
    let (advice, lasting) = match error {
        ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
            return ("it rejected the credentials; check `mqtt.username` and `mqtt.password`".into(), true);
        }
        ConnectionError::ConnectionRefused(BadClientId) => ("set another `mqtt.client_id`", true),
        _ if says("UnknownIssuer") || says("BadSignature") => {
            ("its certificate is not from a trusted authority; set `mqtt.ca_file`", true)
        }
        _ if says("not valid for name") || says("NotValidForName") => {
            ("its certificate must name this host in its subjectAltName; the common name is not enough", true)
        }
        _ if says("expired") || says("not valid yet") => ("renew its certificate, or check this machine's clock", true),
        _ if says("invalid peer certificate") => {
            ("its certificate must be X.509 v3 with a subjectAltName, signed by a separate CA", true)
        }
        _ if says("received fatal alert") => {
            ("it may want a client certificate; check `mqtt.cert_file` and `mqtt.key_file`", true)
        }
        _ if says("refused") || says("unreachable") || says("timeout") || says("lookup") => {
            ("check that it is running, and `mqtt.url`", false)
        }
        _ => (
            "check that the scheme and port in `mqtt.url` match the broker's listener, and whether it wants a client certificate",
            false,
        ),
    };
    (format!("{text}; {advice}"), lasting)
}

pub struct Connection(Box<EventLoop>);

const CLOSED: &str = "the connection is closed";
const STALLED: &str = "it has stopped taking data";

impl Connection {
    /// Can be cancelled without losing a packet.
    pub async fn read(&mut self) -> Result<Packet, String> {
        self.0.network.as_mut().ok_or(CLOSED)?.read().await.map_err(|error| error.to_string())
    }

    /// Adds packets to the write buffer, and sends it.
    pub async fn send(&mut self, packets: impl Iterator<Item = Packet>) -> Result<(), String> {
        let network = self.0.network.as_mut().ok_or(CLOSED)?;
        let sending = async {
            for packet in packets {
                network.write(packet).await?;
            }
            network.flush().await
        };
        timeout(STALL, sending).await.map_err(|_| STALLED)?.map_err(|error| error.to_string())
    }
}
