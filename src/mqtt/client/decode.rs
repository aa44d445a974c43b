//! Parses incoming packets.
//!
//! rumqttc's codec is not used for these. It fails on the short forms of packets, on reason codes that brokers do send,
//! and on text that they pass on unchecked.

use std::time::Duration;

use bytes::Bytes;

use super::error::{ConnectionError, ReasonCode, ReasonDetails};
use super::packet::{Delivery, Incoming, Limits, Protocol};
use super::properties::{self, Fields, Properties};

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
