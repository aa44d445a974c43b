//! One thing that is to be published.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use crate::bridge::Outline;
use crate::line::Counter;
use crate::model::{Event, Point, quoted};
use crate::util::clock;

/// Where a sender wants its result, and what it will know it by.
#[derive(Clone)]
pub struct ReturnAddress {
    pub place: String,
    pub correlation: Option<Vec<u8>>,
}

pub enum Change {
    Described(Arc<Outline>),
    Removed(Arc<str>),
    /// The end of a device's replay.
    Replayed(Arc<str>),
    Availability(Arc<str>, bool),
    Errors(Arc<str>, u64),
    State {
        device: Arc<str>,
        point: Arc<Point>,
        text: String,
        /// It is as it was last published.
        is_repeat: bool,
    },
    Event {
        device: Arc<str>,
        event: Box<Event>,
        time: SystemTime,
        expires: Instant,
        dropped: Arc<Counter>,
    },
    Result {
        device: Arc<str>,
        point: String,
        json: String,
        /// Instead of the point's own place for results.
        to: Option<Box<ReturnAddress>>,
        expires: Instant,
    },
}

impl Change {
    pub fn device(&self) -> &str {
        match self {
            Self::Described(description) => &description.id,
            Self::Replayed(device)
            | Self::Removed(device)
            | Self::Availability(device, _)
            | Self::Errors(device, _)
            | Self::State { device, .. }
            | Self::Event { device, .. }
            | Self::Result { device, .. } => device,
        }
    }

    pub fn expires(&self) -> Option<Instant> {
        match self {
            Self::Event { expires, .. } | Self::Result { expires, .. } => Some(*expires),
            _ => None,
        }
    }

    pub fn return_address(&self) -> Option<&ReturnAddress> {
        if let Self::Result { to, .. } = self { to.as_deref() } else { None }
    }

    /// What a result takes in the queue; nothing for another change.
    pub(super) fn result_bytes(&self) -> usize {
        let Self::Result { device, point, json, to, .. } = self else { return 0 };
        let address_bytes = match to {
            Some(address) => address.place.len() + address.correlation.as_ref().map_or(0, Vec::len),
            None => 0,
        };
        size_of::<Self>() + device.len() + point.len() + json.len() + address_bytes
    }

    /// Logs and counts an event or result that will never be published.
    pub fn dropped(&self, reason: &str) {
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

    pub(super) fn report_if_expired(&self) -> bool {
        let expired = self.expires().is_some_and(|expires| expires < clock::now());
        if expired {
            self.dropped("it expired before the broker could take it");
        }
        expired
    }
}
