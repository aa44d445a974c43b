//! What a CONNECT asks for, and what to fall back to when the broker does not accept that.

use super::{ConnectionError, Protocol, ReasonCode};
use crate::mqtt::settings::Version;

/// The protocol version of a CONNECT, and the flags of its will.
///
/// A broker that lacks retain or QoS 1 refuses a will that has them, so the flags also show what the broker supports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ConnectOptions {
    pub protocol: Protocol,
    pub retain: bool,
    pub qos_1: bool,
}

impl ConnectOptions {
    /// Returns the options that are tried first.
    pub fn best(version: Version) -> Self {
        let protocol = if version == Version::V311 { Protocol::V311 } else { Protocol::V5 };
        Self { protocol, retain: true, qos_1: true }
    }

    /// Returns the options to try after these have failed with `error`, if any others could help.
    pub fn fallback(self, error: &ConnectionError, version: Version, has_will: bool) -> Option<Self> {
        let may_use_v311 = self.protocol == Protocol::V5 && version == Version::Auto;
        match error {
            ConnectionError::Refused(ReasonCode::NO_RETAIN, _) if self.retain => Some(Self { retain: false, ..self }),
            ConnectionError::Refused(ReasonCode::NO_QOS, _) if self.qos_1 => Some(Self { qos_1: false, ..self }),
            _ if may_use_v311 && may_mean_no_v5(error) => Some(Self { protocol: Protocol::V311, ..self }),
            // MQTT 3.1.1 has no way to say what is wrong with a will, so each combination is tried.
            ConnectionError::HungUp if self.protocol == Protocol::V311 && has_will => match self {
                Self { qos_1: true, .. } => Some(Self { qos_1: false, ..self }),
                Self { retain: true, .. } => Some(Self { retain: false, qos_1: true, ..self }),
                _ => None,
            },
            _ => None,
        }
    }
}

/// Whether a broker without MQTT 5 could cause this error. It may refuse the CONNECT, misread it, hang up or wait.
fn may_mean_no_v5(error: &ConnectionError) -> bool {
    match error {
        ConnectionError::Refused(reason, _) => matches!(
            *reason,
            ReasonCode::VERSION
                | ReasonCode::UNSPECIFIED
                | ReasonCode::MALFORMED
                | ReasonCode::PROTOCOL_ERROR
                | ReasonCode::IMPLEMENTATION
                | ReasonCode::CLIENT_ID
        ),
        ConnectionError::HungUp | ConnectionError::NotMqtt | ConnectionError::ConnAckTimeout(_) => true,
        _ => false,
    }
}
