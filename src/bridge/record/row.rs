//! One row of the record.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::bridge::timestamp;

/// The last millisecond of the year 9999. A later time cannot be written in RFC 3339.
const MAX_UNIX_MS: u64 = 253_402_300_799_999;

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub device: Arc<str>,
    pub seq: u64,
    pub unix_ms: u64,
    /// The payload's further keys, as JSON without the braces.
    pub keys: String,
}

/// A row on its way to the broker, which must be answered for.
pub struct Offer {
    pub device: Arc<str>,
    pub seq: u64,
    pub payload: String,
}

impl Row {
    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.unix_ms.min(MAX_UNIX_MS))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.keys.len()
    }

    /// `lost` is the JSON that marks a hole before it.
    pub(super) fn to_outgoing(&self, lost: Option<String>) -> Offer {
        let Self { device, seq, keys, .. } = self;
        let lost = lost.map(|count| format!(r#""lost":{count},"#)).unwrap_or_default();
        let payload = format!(r#"{{"time":"{}","seq":{seq},{lost}{keys}}}"#, timestamp(self.time()));
        Offer { device: device.clone(), seq: *seq, payload }
    }
}
