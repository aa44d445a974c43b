//! An entry in the queue of what is to be published.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use crate::bridge::DeviceInfo;
use crate::line::Counter;
use crate::model::{Event, Point, quoted};
use crate::util::clock;

/// Where the sender of a command wants its result.
#[derive(Clone)]
pub struct ReturnAddress {
    /// The response topic.
    pub topic: String,
    /// The data by which the sender recognises the result.
    pub correlation: Option<Vec<u8>>,
}

/// Something that is to be published. The MQTT layer chooses its topic.
pub enum Change {
    /// A device is new, or its name, identity or points have changed.
    DeviceInfo(Arc<DeviceInfo>),
    /// A device has left the configuration.
    Removed(Arc<str>),
    /// Marks the end of a device's replay.
    Replayed(Arc<str>),
    /// A device is online (`true`) or offline.
    Availability(Arc<str>, bool),
    /// A device's total count of errors.
    Errors(Arc<str>, u64),
    /// The per cent of a device's requests that have failed in the last hour, if it has had any.
    FailedRequests(Arc<str>, Option<f64>),
    State {
        device: Arc<str>,
        point: Arc<Point>,
        text: String,
        /// The state is the same as when it was last published.
        is_repeat: bool,
    },
    Event {
        device: Arc<str>,
        event: Box<Event>,
        time: SystemTime,
        expires: Instant,
        /// The device's counter of dropped events.
        dropped: Arc<Counter>,
    },
    Result {
        device: Arc<str>,
        point: String,
        json: String,
        /// Where to publish the result instead of the point's result topic.
        to: Option<Box<ReturnAddress>>,
        expires: Instant,
    },
}

impl Change {
    pub fn device(&self) -> &Arc<str> {
        match self {
            Self::DeviceInfo(info) => &info.id,
            Self::Replayed(device)
            | Self::Removed(device)
            | Self::Availability(device, _)
            | Self::Errors(device, _)
            | Self::FailedRequests(device, _)
            | Self::State { device, .. }
            | Self::Event { device, .. }
            | Self::Result { device, .. } => device,
        }
    }

    /// When an event or a result is too old to be published. Other changes do not expire.
    pub fn expires(&self) -> Option<Instant> {
        match self {
            Self::Event { expires, .. } | Self::Result { expires, .. } => Some(*expires),
            _ => None,
        }
    }

    pub fn return_address(&self) -> Option<&ReturnAddress> {
        if let Self::Result { to, .. } = self { to.as_deref() } else { None }
    }

    /// The memory that a result takes in the queue, or 0 for any other change.
    pub(super) fn result_bytes(&self) -> usize {
        let Self::Result { device, point, json, to, .. } = self else { return 0 };
        let address_bytes = match to {
            Some(address) => address.topic.len() + address.correlation.as_ref().map_or(0, Vec::len),
            None => 0,
        };
        size_of::<Self>() + device.len() + point.len() + json.len() + address_bytes
    }

    /// Logs and counts an event or result that will never be published.
    pub fn report_dropped(&self, reason: &str) {
        match self {
            Self::Event { device, event, dropped, .. } => {
                dropped.add(1);
                tracing::warn!(device = &**device, "dropped an event of `{}`: {reason}", event.point);
            }
            Self::Result { device, point, .. } => {
                tracing::warn!(device = &**device, "dropped the result of a command to {}: {reason}", quoted(point));
            }
            _ => {}
        }
    }

    /// Returns whether the change has expired, and if so logs it as dropped.
    pub(super) fn report_if_expired(&self) -> bool {
        let expired = self.expires().is_some_and(|expires| expires < clock::now());
        if expired {
            self.report_dropped("it expired before the broker could take it");
        }
        expired
    }
}
