//! The ways in which a connection to a broker fails, each with advice for the log.

use std::time::Duration;
use std::{fmt, io};

use rustls::{AlertDescription, CertificateError};

use crate::model::{HumanDuration, printable};

/// An MQTT 5 reason code. The return codes of 3.1.1 are translated into these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReasonCode(pub u8);

impl ReasonCode {
    pub const UNSPECIFIED: Self = Self(0x80);
    pub const MALFORMED: Self = Self(0x81);
    pub const PROTOCOL_ERROR: Self = Self(0x82);
    pub const IMPLEMENTATION: Self = Self(0x83);
    pub const VERSION: Self = Self(0x84);
    pub const CLIENT_ID: Self = Self(0x85);
    pub const CREDENTIALS: Self = Self(0x86);
    pub const NOT_AUTHORIZED: Self = Self(0x87);
    pub const UNAVAILABLE: Self = Self(0x88);
    pub const BUSY: Self = Self(0x89);
    pub const BANNED: Self = Self(0x8a);
    pub const SHUTTING_DOWN: Self = Self(0x8b);
    pub const KEEP_ALIVE: Self = Self(0x8d);
    pub const TAKEN_OVER: Self = Self(0x8e);
    pub const FILTER: Self = Self(0x8f);
    pub const TOPIC: Self = Self(0x90);
    pub const RECEIVE_MAXIMUM: Self = Self(0x93);
    pub const TOO_LARGE: Self = Self(0x95);
    pub const RATE: Self = Self(0x96);
    pub const QUOTA: Self = Self(0x97);
    pub const ADMINISTRATOR: Self = Self(0x98);
    pub const NO_RETAIN: Self = Self(0x9a);
    pub const NO_QOS: Self = Self(0x9b);
    pub const OTHER_SERVER: Self = Self(0x9c);
    pub const MOVED: Self = Self(0x9d);
    pub const CONNECTION_RATE: Self = Self(0x9f);
    pub const NO_WILDCARDS: Self = Self(0xa2);

    /// Whether a DISCONNECT with this code has nothing to do with what the bridge sent.
    pub fn is_unrelated_to_requests(self) -> bool {
        let is_elsewhere = matches!(self, Self::OTHER_SERVER | Self::MOVED);
        is_elsewhere || matches!(self, Self::TAKEN_OVER | Self::SHUTTING_DOWN | Self::ADMINISTRATOR | Self::KEEP_ALIVE)
    }

    /// Whether the broker has no room for now, so that the same request may succeed later.
    pub fn is_overload(self) -> bool {
        matches!(self, Self::BUSY | Self::RECEIVE_MAXIMUM | Self::RATE | Self::QUOTA)
    }
}

impl fmt::Display for ReasonCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::VERSION => "it does not speak this version of MQTT; set `mqtt.version: auto`",
            Self::CLIENT_ID => "it does not take the client id; set another `mqtt.client_id`",
            Self::CREDENTIALS => "it rejected the credentials; check `mqtt.username` and `mqtt.password`",
            Self::NOT_AUTHORIZED => "this user is not allowed to; check its rights in the broker's ACL",
            Self::UNAVAILABLE | Self::BUSY | Self::CONNECTION_RATE => "it is busy or not ready",
            Self::BANNED => "it has banned this client; ask its administrator",
            Self::SHUTTING_DOWN => "it is shutting down",
            Self::KEEP_ALIVE => "it received nothing from the bridge for too long",
            Self::TAKEN_OVER => "another client connected with the same client id",
            Self::FILTER | Self::TOPIC => "it does not take this topic; check its ACL and its limits on topics",
            Self::TOO_LARGE => "the packet is too large; raise the broker's limit on the size of a packet or message",
            Self::RECEIVE_MAXIMUM | Self::RATE | Self::QUOTA => "its queue or quota is full; raise the broker's limits",
            Self::ADMINISTRATOR => "its administrator ended the connection",
            Self::NO_RETAIN => "it does not retain messages",
            Self::NO_QOS => "it does not take QoS 1",
            Self::OTHER_SERVER | Self::MOVED => "it refers to another server; check `mqtt.url`",
            Self::NO_WILDCARDS => "it takes no wildcard subscriptions; allow them in the broker",
            Self(0) => "it gave no reason; see the broker's log",
            Self(code) => return write!(f, "it gave the reason code {code:#04x}; see the broker's log and its ACL"),
        })
    }
}

/// What an MQTT 5 broker may send beside a reason code.
#[derive(Debug, Default)]
pub struct ReasonDetails {
    /// The broker's own explanation.
    pub text: Option<String>,
    /// The servers to use instead, separated by spaces.
    pub servers: Option<String>,
}

impl fmt::Display for ReasonDetails {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (verb, detail) in [("says", &self.text), ("names", &self.servers)] {
            if let Some(detail) = detail {
                let shortened: String = detail.chars().take(200).collect();
                write!(f, " (it {verb} `{}`)", printable(shortened.as_bytes()))?;
            }
        }
        Ok(())
    }
}

/// Why a connection could not be made, or has ended. In its text, "it" is the broker.
#[derive(Debug)]
pub enum ConnectionError {
    /// The broker's host name could not be resolved.
    Lookup(io::Error),
    Unreachable(io::Error),
    /// The socket was not open within `connect_timeout`.
    ConnectTimeout(Duration),
    /// The socket was open, and CONNECT was not answered within `connect_timeout`.
    ConnAckTimeout(Duration),
    Tls(rustls::Error),
    /// The upgrade to WebSocket has failed. This has the HTTP status, if the answer was HTTP.
    NoWebSocket(Option<u16>),
    NotMqtt,
    /// The broker closed the socket before it had answered CONNECT.
    HungUp,
    /// The broker refused the CONNECT.
    Refused(ReasonCode, ReasonDetails),
    /// The broker sent a DISCONNECT.
    Disconnected(ReasonCode, ReasonDetails),
    /// The broker closed the socket without giving a reason.
    Closed,
    /// The socket has failed in another way.
    Broken(io::Error),
    /// The broker has sent nothing for this long, although an answer was due.
    Silent(Duration),
    /// The broker has left over half of its Receive Maximum unacknowledged, which only a new connection frees.
    Unacknowledged,
}

impl ConnectionError {
    /// Whether the error will recur until somebody changes a setting.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Tls(_) => true,
            Self::Refused(reason, _) => {
                matches!(
                    *reason,
                    ReasonCode::CLIENT_ID | ReasonCode::CREDENTIALS | ReasonCode::NOT_AUTHORIZED | ReasonCode::BANNED
                )
            }
            _ => false,
        }
    }
}

impl From<io::Error> for ConnectionError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        if let Some(tls) = error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            return Self::Tls(tls.clone());
        }
        match error.kind() {
            BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => Self::Closed,
            _ => Self::Broken(error),
        }
    }
}

const CHECK_LISTENER: &str = "check that the scheme and port in `mqtt.url` match the broker's listener";

fn tls_advice(error: &rustls::Error) -> &'static str {
    use CertificateError::{
        BadSignature, Expired, ExpiredContext, NotValidForName, NotValidForNameContext, NotValidYet,
        NotValidYetContext, UnknownIssuer,
    };
    match error {
        rustls::Error::InvalidCertificate(problem) => match problem {
            UnknownIssuer | BadSignature => "its certificate is not from a trusted authority; set `mqtt.ca_file`",
            NotValidForName | NotValidForNameContext { .. } => {
                "its certificate must name this host in its subjectAltName; the common name is not enough"
            }
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
                "renew its certificate, or check this machine's clock"
            }
            _ => "its certificate must be X.509 v3 with a subjectAltName, signed by a separate CA",
        },
        rustls::Error::AlertReceived(AlertDescription::ProtocolVersion) | rustls::Error::PeerIncompatible(_) => {
            "the broker must offer TLS 1.2 or 1.3"
        }
        rustls::Error::AlertReceived(_) => {
            "it may want a client certificate, or another; check `mqtt.cert_file` and `mqtt.key_file`"
        }
        _ => CHECK_LISTENER,
    }
}

impl fmt::Display for ConnectionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lookup(error) => write!(f, "its name was not found ({error}); check `mqtt.url` and the network"),
            Self::Unreachable(error) => write!(f, "{error}; check that it is running, and `mqtt.url`"),
            Self::ConnectTimeout(limit) | Self::ConnAckTimeout(limit) => write!(
                f,
                "no answer within {}; check that it is running, and `mqtt.url`, or raise `mqtt.connect_timeout`",
                HumanDuration(*limit)
            ),
            Self::Tls(error) => write!(f, "{error}; {}", tls_advice(error)),
            Self::NoWebSocket(Some(status)) => {
                write!(f, "it answered HTTP {status} and opened no WebSocket; check the path in `mqtt.url`")
            }
            Self::NoWebSocket(None) => write!(f, "it does not speak WebSocket; {CHECK_LISTENER}"),
            Self::NotMqtt => write!(f, "what it sent is not MQTT; {CHECK_LISTENER}"),
            Self::HungUp => {
                write!(f, "it hung up without an answer; {CHECK_LISTENER}, and whether it wants a client certificate")
            }
            Self::Refused(ReasonCode::NOT_AUTHORIZED, details) => {
                write!(f, "{}, and this user's rights to `bridge/state` in the ACL{details}", ReasonCode::CREDENTIALS)
            }
            Self::Refused(reason, details) | Self::Disconnected(reason, details) => write!(f, "{reason}{details}"),
            Self::Closed => f.write_str("it closed the connection"),
            Self::Broken(error) => error.fmt(f),
            Self::Unacknowledged => f.write_str("it has left too many messages unacknowledged"),
            Self::Silent(limit) => write!(f, "it has not answered for {}", HumanDuration(*limit)),
        }
    }
}
