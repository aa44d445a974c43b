//! Works out since when Home Assistant has been offline, from the messages on its status topics.
//!
//! Home Assistant may retain its birth message, its will, both or neither. So a retained status may be older than the
//! last live one, and counts only if it differs from what was retained before.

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

/// The last live status that has arrived on one connection.
#[derive(Default)]
pub struct LiveStatus(Option<Status>);

/// What is known of Home Assistant across connections.
#[derive(Default)]
pub struct HomeAssistantStatus {
    offline_since: Option<Instant>,
    /// The status that the broker was last found to retain, by topic.
    retained: HashMap<String, Status>,
}

impl HomeAssistantStatus {
    pub fn offline_since(&self) -> Option<Instant> {
        self.offline_since
    }

    /// Handles a status. After a live change it returns a subscription, which shows whether the change was retained.
    pub fn handle_message(&mut self, message: &Delivery, live: &mut LiveStatus, now: Instant) -> Option<Request> {
        let status = match &message.payload {
            payload if payload == ONLINE => Status::Online,
            payload if payload == OFFLINE => Status::Offline,
            _ => return None,
        };
        if message.retain {
            self.handle_retained(&message.topic, status, live, now);
            return None;
        }
        if live.0 == Some(status) {
            return None;
        }
        live.0 = Some(status);
        // A will shows that Home Assistant was connected. So this is a new outage, even if its birth was missed.
        self.offline_since = (status == Status::Offline).then_some(now);
        Some(Request::subscribe_qos_0(Purpose::Listening, vec![message.topic.clone()]))
    }

    fn handle_retained(&mut self, topic: &str, status: Status, live: &LiveStatus, now: Instant) {
        let previous = self.retained.insert(topic.to_owned(), status);
        if previous == Some(status) || live.0.is_some() {
            return;
        }
        self.offline_since = match status {
            Status::Online => None,
            Status::Offline => self.offline_since.or(Some(now)),
        };
    }
}
