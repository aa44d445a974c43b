//! What a CONNECT asks for, and what to ask for next when that fails.

use super::{ConnectionError, Protocol, ReasonCode};
use crate::mqtt::settings::Version;

/// A broker without retain or QoS 1 refuses a will that has them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ConnectOptions {
    pub protocol: Protocol,
    pub retain: bool,
    pub qos_1: bool,
}

impl ConnectOptions {
    pub fn best(version: Version) -> Self {
        let protocol = if version == Version::V311 { Protocol::V311 } else { Protocol::V5 };
        Self { protocol, retain: true, qos_1: true }
    }

    pub fn fallback(self, error: &ConnectionError, version: Version, has_will: bool) -> Option<Self> {
        let may_fall_back = self.protocol == Protocol::V5 && version == Version::Auto;
        match error {
            ConnectionError::Refused(ReasonCode::NO_RETAIN, _) if self.retain => Some(Self { retain: false, ..self }),
            ConnectionError::Refused(ReasonCode::NO_QOS, _) if self.qos_1 => Some(Self { qos_1: false, ..self }),
            // An old broker may refuse MQTT 5, misread it, hang up or wait for more.
            ConnectionError::Refused(
                ReasonCode::VERSION
                | ReasonCode::UNSPECIFIED
                | ReasonCode::MALFORMED
                | ReasonCode::PROTOCOL_ERROR
                | ReasonCode::IMPLEMENTATION
                | ReasonCode::CLIENT_ID,
                _,
            )
            | ConnectionError::HungUp
            | ConnectionError::NotMqtt
            | ConnectionError::ConnAckTimeout(_)
                if may_fall_back =>
            {
                Some(Self { protocol: Protocol::V311, ..self })
            }
            // 3.1.1 has no way to say what is wrong with a will.
            ConnectionError::HungUp if self.protocol == Protocol::V311 && has_will => match self {
                Self { qos_1: true, .. } => Some(Self { qos_1: false, ..self }),
                Self { retain: true, .. } => Some(Self { retain: false, qos_1: true, ..self }),
                _ => None,
            },
            _ => None,
        }
    }
}
