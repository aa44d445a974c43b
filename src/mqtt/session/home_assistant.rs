//! Since when Home Assistant has been offline, from the messages on its status topics.
//!
//! It retains its birth and its will separately, or neither. So a stored status may be older than the last live one,
//! and counts only if it differs from what was stored before.

use std::collections::HashMap;
use std::time::Instant;

use crate::mqtt::client::Delivery;
use crate::mqtt::request::{Purpose, Request};
use crate::mqtt::topics::{OFFLINE, ONLINE};

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Online,
    Offline,
}

#[derive(Default)]
pub struct HomeAssistantStatus {
    offline_since: Option<Instant>,
    /// What the broker was last found to hold, by topic.
    stored: HashMap<String, Status>,
    /// The last live status on this connection.
    live: Option<Status>,
}

impl HomeAssistantStatus {
    pub fn offline_since(&self) -> Option<Instant> {
        self.offline_since
    }

    pub fn note_connection(&mut self) {
        self.live = None;
    }

    /// After a live change it gives a look-up, which shows whether the broker has stored that change.
    pub fn handle(&mut self, message: &Delivery, now: Instant) -> Option<Request> {
        let status = match &message.payload {
            payload if payload == ONLINE => Status::Online,
            payload if payload == OFFLINE => Status::Offline,
            _ => return None,
        };
        if message.retain {
            self.handle_stored(&message.topic, status, now);
            return None;
        }
        if self.live.replace(status) == Some(status) {
            return None;
        }
        // A will shows that it had been connected. If its birth was missed, this is a new outage all the same.
        self.offline_since = (status == Status::Offline).then_some(now);
        Some(Request::subscribe_qos_0(Purpose::Listening, vec![message.topic.clone()]))
    }

    fn handle_stored(&mut self, topic: &str, status: Status, now: Instant) {
        let previous = self.stored.insert(topic.to_owned(), status);
        if previous == Some(status) || self.live.is_some() {
            return;
        }
        self.offline_since = match status {
            Status::Online => None,
            Status::Offline => self.offline_since.or(Some(now)),
        };
    }
}
