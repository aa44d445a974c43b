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

// These are the flags in the first byte of a PUBLISH.
pub const RETAIN_FLAG: u8 = 0b0001;
pub const QOS_FLAGS: u8 = 0b0110;
const DUP_FLAG: u8 = 0b1000;

fn first_failure(codes: &[u8]) -> Option<ReasonCode> {
    codes.iter().find(|code| **code >= 0x80).map(|code| ReasonCode(*code))
}

/// Translates the return code of a 3.1.1 CONNACK into an MQTT 5 reason code.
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
    let given = Fields(properties).read_properties().unwrap_or_default();
    ReasonDetails { text: given.text(properties::REASON_STRING), servers: given.text(properties::SERVER_REFERENCE) }
}

impl Incoming {
    /// Parses a whole packet. A CONNACK that refuses the connection and a DISCONNECT are returned as errors.
    pub fn parse(protocol: Protocol, header: u8, body: Bytes) -> Result<Self, ConnectionError> {
        let ack = |high: u8, low: u8, refusal| Ok(Self::Ack { id: u16::from_be_bytes([high, low]), refusal });
        match (header >> 4, &body[..]) {
            (PUBLISH, _) => Delivery::parse(protocol, header, &body).map(Self::Message),
            (CONNACK, [_, 0]) => Ok(Self::ConnAck(Limits::NONE, None)),
            (CONNACK, [_, 0, rest @ ..]) => Ok(Self::parse_connack(&Fields(rest).read_properties()?)),
            (CONNACK, [_, code, rest @ ..]) => {
                Err(ConnectionError::Refused(connack_reason(*code), parse_details(rest)))
            }
            (PUBACK, &[high, low, code, ..]) => ack(high, low, first_failure(&[code])),
            (PUBACK | UNSUBACK, &[high, low, ..]) => ack(high, low, None),
            (SUBACK, [high, low, rest @ ..]) => {
                let mut codes = Fields(rest);
                if protocol == Protocol::V5 {
                    codes.read_properties()?;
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
        let receive_maximum = announced.number(properties::RECEIVE_MAXIMUM);
        let maximum_packet_size = announced.number(properties::MAXIMUM_PACKET_SIZE);
        let keep_alive = match announced.number(properties::KEEP_ALIVE) {
            None | Some(0) => default.keep_alive,
            Some(seconds) => Duration::from_secs(seconds.into()).min(default.keep_alive),
        };
        let limits = Limits {
            in_flight: receive_maximum.map_or(default.in_flight, |count| count.max(1) as usize),
            packet_bytes: maximum_packet_size.map_or(default.packet_bytes, |bytes| bytes as usize),
            retain: announced.number(properties::RETAIN_AVAILABLE) != Some(0),
            qos_1: announced.number(properties::MAXIMUM_QOS) != Some(0),
            keep_alive,
        };
        Self::ConnAck(limits, announced.text(properties::ASSIGNED_CLIENT_ID))
    }
}

impl Delivery {
    /// Parses a PUBLISH. `body` may stop right after the packet id, or anywhere in the payload.
    pub(super) fn parse(protocol: Protocol, header: u8, body: &Bytes) -> Result<Self, ConnectionError> {
        let mut fields = Fields(body);
        let topic = String::from_utf8_lossy(fields.read_prefixed()?).into_owned();
        let id = if header & QOS_FLAGS == 0 { 0 } else { fields.read_u16()? };
        let properties = if protocol == Protocol::V5 { fields.read_properties()? } else { Properties::default() };
        let expiry_seconds = properties.number(properties::MESSAGE_EXPIRY);
        Ok(Self {
            topic,
            size: fields.0.len(),
            payload: body.slice_ref(fields.0),
            id: Some(id).filter(|id| *id != 0),
            duplicate: header & DUP_FLAG != 0,
            retain: header & RETAIN_FLAG != 0,
            // Brokers round the remaining time down to whole seconds, so 0 does not mean that it has run out.
            expiry: expiry_seconds.map(|seconds| Duration::from_secs(seconds.max(1).into())),
            response_topic: properties.text(properties::RESPONSE_TOPIC),
            correlation: properties.bytes(properties::CORRELATION).map(|data| body.slice_ref(data)),
        })
    }
}
