//! Packets as the bridge thinks of them, in either version of the protocol.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::error::ReasonCode;

pub const KEEP_ALIVE_SECONDS: u16 = 20;
pub const MAX_PACKET_BYTES: usize = 268_435_455;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    V5,
    V311,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::V5 { "MQTT 5" } else { "MQTT 3.1.1" })
    }
}

/// What a broker allows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// Publishes that may await their acknowledgement.
    pub in_flight: usize,
    pub packet_bytes: usize,
    pub retain: bool,
    pub qos_1: bool,
    pub keep_alive: Duration,
}

impl Limits {
    /// For a broker that names none.
    pub const NONE: Self = Self {
        in_flight: u16::MAX as usize,
        packet_bytes: MAX_PACKET_BYTES,
        retain: true,
        qos_1: true,
        keep_alive: Duration::from_secs(KEEP_ALIVE_SECONDS as u64),
    };
}

pub struct Connect<'a> {
    pub client_id: &'a str,
    /// The user name and the password.
    pub login: Option<(&'a str, &'a str)>,
    pub will: Option<Publication<'a>>,
}

#[derive(Clone, Copy)]
pub struct Publication<'a> {
    pub topic: &'a str,
    pub payload: &'a Bytes,
    pub retain: bool,
    pub qos_1: bool,
    pub correlation: Option<&'a [u8]>,
}

impl Publication<'_> {
    /// The size of its packet, or up to four bytes more.
    pub fn packet_bytes(&self) -> usize {
        10 + self.topic.len() + self.payload.len() + self.correlation.map_or(0, |data| 4 + data.len())
    }
}

/// Only the filters and the QoS reach a 3.1.1 broker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Subscription {
    pub filters: Vec<String>,
    pub qos_1: bool,
    /// Live messages keep the retain flag that their sender gave them.
    pub keeps_retain_flag: bool,
}

/// The numbers are packet ids.
pub enum Outgoing<'a> {
    Connect(Connect<'a>),
    Publish(u16, Publication<'a>),
    Subscribe(u16, &'a Subscription),
    Unsubscribe(u16, &'a [String]),
    PubAck(u16),
    PingReq,
    Disconnect,
}

/// A message from the broker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Delivery {
    pub topic: String,
    /// Empty if it was too large to keep; `size` is still what it was.
    pub payload: Bytes,
    pub size: usize,
    /// Set if it wants an acknowledgement.
    pub id: Option<u16>,
    pub duplicate: bool,
    pub retain: bool,
    pub expiry: Option<Duration>,
    pub response_topic: Option<String>,
    pub correlation: Option<Bytes>,
}

#[derive(Debug, PartialEq)]
pub enum Incoming {
    /// With the client id, if the broker has chosen one.
    ConnAck(Limits, Option<String>),
    Message(Delivery),
    /// To a publish, a subscription or its end.
    Ack {
        id: u16,
        refusal: Option<ReasonCode>,
    },
    PingResp,
}
