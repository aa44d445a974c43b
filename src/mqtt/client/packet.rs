//! Packets as the bridge thinks of them, in either version of the protocol.

use std::fmt;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;

use super::error::{ConnectionError, ReasonCode, ReasonDetails};
use super::properties::{self, Fields, Properties};

const KEEP_ALIVE_SECONDS: u16 = 20;
const MAX_PACKET_BYTES: usize = 268_435_455;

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

fn v5_qos(qos_1: bool) -> rumqttc::v5::mqttbytes::QoS {
    if qos_1 { rumqttc::v5::mqttbytes::QoS::AtLeastOnce } else { rumqttc::v5::mqttbytes::QoS::AtMostOnce }
}

fn v4_qos(qos_1: bool) -> rumqttc::QoS {
    if qos_1 { rumqttc::QoS::AtLeastOnce } else { rumqttc::QoS::AtMostOnce }
}

impl Outgoing<'_> {
    pub fn write(self, protocol: Protocol, buffer: &mut BytesMut) {
        let is_written = match protocol {
            Protocol::V5 => self.into_v5().write(buffer, None).is_ok(),
            Protocol::V311 => self.into_v4().write(buffer, MAX_PACKET_BYTES).is_ok(),
        };
        debug_assert!(is_written, "only a packet id of 0, or a size past every limit, cannot be written");
    }

    /// Writes all but the payload of a publish. That is given back to follow as it is, which saves a copy.
    pub fn write_head(id: u16, publication: Publication, protocol: Protocol, buffer: &mut BytesMut) -> Bytes {
        let mut bare = BytesMut::new();
        Outgoing::Publish(id, Publication { payload: &Bytes::new(), ..publication }).write(protocol, &mut bare);
        let length_bytes = 1 + bare[1..].iter().take_while(|byte| **byte >= 0x80).count();
        let fields = &bare[1 + length_bytes..];
        buffer.put_u8(bare[0]);
        let mut length = fields.len() + publication.payload.len();
        while length >= 0x80 {
            buffer.put_u8(length as u8 | 0x80);
            length >>= 7;
        }
        buffer.put_u8(length as u8);
        buffer.put_slice(fields);
        publication.payload.clone()
    }

    fn into_v5(self) -> v5::Packet {
        match self {
            Self::Connect(Connect { client_id, login, will }) => v5::Packet::Connect(
                // No packet size is announced: brokers stall or hang up over a message that is past it.
                v5::Connect {
                    keep_alive: KEEP_ALIVE_SECONDS,
                    client_id: client_id.into(),
                    clean_start: true,
                    properties: None,
                },
                will.map(|will| {
                    v5::LastWill::new(will.topic, will.payload.to_vec(), v5_qos(will.qos_1), will.retain, None)
                }),
                login.map(|(username, password)| v5::Login::new(username, password)),
            ),
            Self::Publish(id, Publication { topic, payload, retain, qos_1, correlation }) => {
                v5::Packet::Publish(v5::Publish {
                    dup: false,
                    qos: v5_qos(qos_1),
                    retain,
                    topic: Bytes::copy_from_slice(topic.as_bytes()),
                    pkid: id,
                    payload: payload.clone(),
                    properties: correlation.map(|data| v5::PublishProperties {
                        correlation_data: Some(Bytes::copy_from_slice(data)),
                        ..Default::default()
                    }),
                })
            }
            Self::Subscribe(id, subscription) => {
                let filter = |path: &String| v5::Filter {
                    path: path.clone(),
                    qos: v5_qos(subscription.qos_1),
                    nolocal: false,
                    preserve_retain: subscription.keeps_retain_flag,
                    retain_forward_rule: v5::RetainForwardRule::OnEverySubscribe,
                };
                let filters = subscription.filters.iter().map(filter).collect();
                v5::Packet::Subscribe(v5::Subscribe { pkid: id, filters, properties: None })
            }
            Self::Unsubscribe(id, filters) => {
                v5::Packet::Unsubscribe(v5::Unsubscribe { pkid: id, filters: filters.to_vec(), properties: None })
            }
            Self::PubAck(id) => v5::Packet::PubAck(v5::PubAck::new(id, None)),
            Self::PingReq => v5::Packet::PingReq(v5::PingReq),
            Self::Disconnect => {
                v5::Packet::Disconnect(v5::Disconnect::new(v5::DisconnectReasonCode::NormalDisconnection))
            }
        }
    }

    fn into_v4(self) -> v4::Packet {
        match self {
            Self::Connect(Connect { client_id, login, will }) => v4::Packet::Connect(v4::Connect {
                protocol: rumqttc::Protocol::V4,
                keep_alive: KEEP_ALIVE_SECONDS,
                client_id: client_id.into(),
                clean_session: true,
                last_will: will
                    .map(|will| v4::LastWill::new(will.topic, will.payload.to_vec(), v4_qos(will.qos_1), will.retain)),
                login: login.map(|(username, password)| v4::Login::new(username, password)),
            }),
            Self::Publish(id, Publication { topic, payload, retain, qos_1, .. }) => v4::Packet::Publish(v4::Publish {
                dup: false,
                qos: v4_qos(qos_1),
                retain,
                topic: topic.into(),
                pkid: id,
                payload: payload.clone(),
            }),
            Self::Subscribe(id, subscription) => {
                let filter =
                    |path: &String| v4::SubscribeFilter { path: path.clone(), qos: v4_qos(subscription.qos_1) };
                v4::Packet::Subscribe(v4::Subscribe {
                    pkid: id,
                    filters: subscription.filters.iter().map(filter).collect(),
                })
            }
            Self::Unsubscribe(id, filters) => {
                v4::Packet::Unsubscribe(v4::Unsubscribe { pkid: id, topics: filters.to_vec() })
            }
            Self::PubAck(id) => v4::Packet::PubAck(v4::PubAck::new(id)),
            Self::PingReq => v4::Packet::PingReq,
            Self::Disconnect => v4::Packet::Disconnect,
        }
    }
}

const CONNACK: u8 = 2;
pub const PUBLISH: u8 = 3;
const PUBACK: u8 = 4;
const SUBACK: u8 = 9;
const UNSUBACK: u8 = 11;
const PINGRESP: u8 = 13;
const DISCONNECT: u8 = 14;

fn first_failure(codes: &[u8]) -> Option<ReasonCode> {
    codes.iter().find(|code| **code >= 0x80).map(|code| ReasonCode(*code))
}

fn connack_reason(code: u8) -> ReasonCode {
    match code {
        1 => ReasonCode::VERSION,
        2 => ReasonCode::CLIENT_ID,
        3 => ReasonCode::UNAVAILABLE,
        4 => ReasonCode::CREDENTIALS,
        5 => ReasonCode::NOT_AUTHORIZED,
        code => ReasonCode(code),
    }
}

fn parse_details(properties: &[u8]) -> ReasonDetails {
    let given = Fields(properties).properties().unwrap_or_default();
    ReasonDetails { text: given.text(properties::REASON_STRING), servers: given.text(properties::SERVER_REFERENCE) }
}

impl Incoming {
    /// Reads a whole packet. rumqttc's codec fails on short forms, on reason codes that brokers do send, and on text
    /// that they pass on unchecked.
    pub fn parse(protocol: Protocol, header: u8, body: Bytes) -> Result<Self, ConnectionError> {
        let ack = |high: u8, low: u8, refusal| Ok(Self::Ack { id: u16::from_be_bytes([high, low]), refusal });
        match (header >> 4, &body[..]) {
            (PUBLISH, _) => Delivery::parse(protocol, header, &body).map(Self::Message),
            (CONNACK, [_, 0]) => Ok(Self::ConnAck(Limits::NONE, None)),
            (CONNACK, [_, 0, rest @ ..]) => Ok(Self::parse_connack(&Fields(rest).properties()?)),
            (CONNACK, [_, code, rest @ ..]) => {
                Err(ConnectionError::Refused(connack_reason(*code), parse_details(rest)))
            }
            (PUBACK, &[high, low, code, ..]) => ack(high, low, first_failure(&[code])),
            (PUBACK | UNSUBACK, &[high, low, ..]) => ack(high, low, None),
            (SUBACK, [high, low, rest @ ..]) => {
                let mut codes = Fields(rest);
                if protocol == Protocol::V5 {
                    codes.properties()?;
                }
                ack(*high, *low, first_failure(codes.0))
            }
            (PINGRESP, []) => Ok(Self::PingResp),
            (DISCONNECT, []) => Err(ConnectionError::Disconnected(ReasonCode(0), ReasonDetails::default())),
            (DISCONNECT, [code, rest @ ..]) => {
                Err(ConnectionError::Disconnected(ReasonCode(*code), parse_details(rest)))
            }
            _ => Err(ConnectionError::NotMqtt),
        }
    }

    fn parse_connack(announced: &Properties) -> Self {
        let default = Limits::NONE;
        let keep_alive = announced.number(properties::KEEP_ALIVE).map(|seconds| Duration::from_secs(seconds.into()));
        let limits = Limits {
            in_flight: announced
                .number(properties::RECEIVE_MAXIMUM)
                .map_or(default.in_flight, |max| max.max(1) as usize),
            packet_bytes: announced
                .number(properties::MAXIMUM_PACKET_SIZE)
                .map_or(default.packet_bytes, |max| max as usize),
            retain: announced.number(properties::RETAIN_AVAILABLE) != Some(0),
            qos_1: announced.number(properties::MAXIMUM_QOS) != Some(0),
            keep_alive: keep_alive
                .filter(|announced| !announced.is_zero())
                .unwrap_or(Duration::MAX)
                .min(default.keep_alive),
        };
        Self::ConnAck(limits, announced.text(properties::ASSIGNED_CLIENT_ID))
    }
}

impl Delivery {
    /// `body` may end anywhere after the packet id.
    pub(super) fn parse(protocol: Protocol, header: u8, body: &Bytes) -> Result<Self, ConnectionError> {
        let mut fields = Fields(body);
        let topic = String::from_utf8_lossy(fields.counted()?).into_owned();
        let id = if header & 0b110 == 0 { 0 } else { fields.two_bytes()? };
        let properties = if protocol == Protocol::V5 { fields.properties()? } else { Properties::default() };
        Ok(Self {
            topic,
            size: fields.0.len(),
            payload: body.slice_ref(fields.0),
            id: Some(id).filter(|id| *id != 0),
            duplicate: header & 0b1000 != 0,
            retain: header & 1 != 0,
            // Brokers round what is left down to whole seconds.
            expiry: properties
                .number(properties::MESSAGE_EXPIRY)
                .map(|seconds| Duration::from_secs(seconds.max(1).into())),
            response_topic: properties.text(properties::RESPONSE_TOPIC),
            correlation: properties.bytes(properties::CORRELATION).map(|data| body.slice_ref(data)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_and_its_payload_are_the_packet_that_the_codec_writes() {
        for (protocol, topic, size) in [(Protocol::V5, 1, 0), (Protocol::V5, 200, 16_181), (Protocol::V311, 9, 3 << 20)]
        {
            let (topic, payload) = ("t".repeat(topic), Bytes::from(vec![7; size]));
            let publication =
                Publication { topic: &topic, payload: &payload, retain: true, qos_1: true, correlation: Some(b"c") };
            let (mut whole, mut head) = (BytesMut::new(), BytesMut::new());
            Outgoing::Publish(5, publication).write(protocol, &mut whole);
            let rest = Outgoing::write_head(5, publication, protocol, &mut head);
            assert!(whole == [&head[..], &rest].concat());
        }
    }
}
