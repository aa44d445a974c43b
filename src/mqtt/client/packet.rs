//! The MQTT packets that the bridge uses, in a form that is the same for both versions of the protocol.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::error::ReasonCode;

pub const KEEP_ALIVE_SECONDS: u16 = 20;
/// The largest remaining length that an MQTT packet can have.
pub const MAX_PACKET_BYTES: usize = 268_435_455;

/// The version of MQTT that a connection speaks.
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
    /// How many publishes may await their acknowledgement. MQTT 5 calls this the Receive Maximum.
    pub in_flight: usize,
    pub packet_bytes: usize,
    pub retain: bool,
    pub qos_1: bool,
    pub keep_alive: Duration,
}

impl Limits {
    /// The limits of a broker that announces none.
    pub const NONE: Self = Self {
        in_flight: u16::MAX as usize,
        packet_bytes: MAX_PACKET_BYTES,
        retain: true,
        qos_1: true,
        keep_alive: Duration::from_secs(KEEP_ALIVE_SECONDS as u64),
    };
}

/// The contents of a CONNECT.
pub struct Connect<'a> {
    pub client_id: &'a str,
    /// The user name and the password.
    pub login: Option<(&'a str, &'a str)>,
    pub will: Option<Publication<'a>>,
}

/// The contents of an outgoing PUBLISH, or of a will.
#[derive(Clone, Copy)]
pub struct Publication<'a> {
    pub topic: &'a str,
    pub payload: &'a Bytes,
    pub retain: bool,
    pub qos_1: bool,
    /// MQTT 5's correlation data, by which the sender of a command recognises the response.
    pub correlation: Option<&'a [u8]>,
}

impl Publication<'_> {
    /// Returns the size of the PUBLISH packet. The estimate may be up to four bytes too high.
    pub fn packet_bytes(&self) -> usize {
        10 + self.topic.len() + self.payload.len() + self.correlation.map_or(0, |data| 4 + data.len())
    }
}

/// The contents of a SUBSCRIBE. Only the filters and the QoS reach a 3.1.1 broker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Subscription {
    pub filters: Vec<String>,
    pub qos_1: bool,
    /// MQTT 5's Retain As Published: live messages keep the retain flag that their sender gave them.
    pub keeps_retain_flag: bool,
}

/// A packet to the broker. Each `u16` is a packet id.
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
    /// The payload, which is empty if it was too large to keep.
    pub payload: Bytes,
    /// The size of the payload as it was sent, even if the payload was not kept.
    pub size: usize,
    /// The packet id, if the message needs a PUBACK.
    pub id: Option<u16>,
    /// The DUP flag, which says that the broker may have sent this message before.
    pub duplicate: bool,
    pub retain: bool,
    /// What is left of MQTT 5's message expiry interval.
    pub expiry: Option<Duration>,
    pub response_topic: Option<String>,
    pub correlation: Option<Bytes>,
}

/// A packet from the broker.
#[derive(Debug, PartialEq)]
pub enum Incoming {
    /// The broker has accepted the connection. This has its limits, and the client id if it has assigned one.
    ConnAck(Limits, Option<String>),
    Message(Delivery),
    /// A PUBACK, a SUBACK or an UNSUBACK.
    Ack {
        id: u16,
        refusal: Option<ReasonCode>,
    },
    PingResp,
}
