//! What the session does with each packet from the broker.

use std::time::{Duration, Instant};

use super::Session;
use crate::bridge::{Order, Verb};
use crate::mqtt::client::{ConnectionError, Delivery, Incoming};
use crate::mqtt::commands::MAX_TOPIC_BYTES;
use crate::mqtt::self_check::{DiscoveryOwner, EchoCheck};
use crate::mqtt::topics::ONLINE;

impl Session {
    /// Bytes have come, whether or not they complete a packet.
    pub fn record_input(&mut self, now: Instant) {
        self.sender.record_input(now);
        self.stability.record_input(now);
    }

    /// `age` is how long it may have waited to be read. True if it was a command.
    pub fn take_packet(&mut self, packet: Incoming, age: Duration, now: Instant) -> Result<bool, ConnectionError> {
        match packet {
            Incoming::Message(message) => return Ok(self.take_message(&message, age, now)),
            Incoming::Ack { id, refusal } => self.sender.handle_ack(id, refusal, now),
            Incoming::PingResp => self.sender.handle_ping_response(now),
            Incoming::ConnAck(..) => return Err(ConnectionError::NotMqtt),
        }
        self.settle_all(now);
        Ok(false)
    }

    fn take_message(&mut self, message: &Delivery, age: Duration, now: Instant) -> bool {
        if let Some(id) = message.id {
            self.acknowledgements.push(id);
            if self.redeliveries.is_repeat(id, message) {
                tracing::debug!("ignored the broker's repeat of a message");
                return false;
            }
        }
        if message.topic.len() > MAX_TOPIC_BYTES {
            let warning = format_args!("ignored a message whose topic is over {MAX_TOPIC_BYTES} bytes");
            self.warnings.warn("long topic", now, warning);
        } else if EchoCheck::is_probe(message, &self.topics) {
            self.take_probe(message);
        } else if self.is_for_nested_bridge(message) {
            tracing::debug!("left a command to the bridge under ours");
        } else if let Some(order) = self.inbox.take(message, &self.topics, &mut self.warnings, now) {
            // A stored command comes at every connection, and so proves nothing.
            if order.verb == Verb::Set && !order.retained {
                self.stability.record_command();
            }
            self.bridge.submit(Order { age, ..order });
            return true;
        } else if !self.is_stopping() {
            // During a stop, a replay would end by saying `online`.
            self.take_news(message, now);
        }
        false
    }

    fn is_for_nested_bridge(&self, message: &Delivery) -> bool {
        let level = self.topics.levels(&message.topic).and_then(|mut levels| levels.next());
        let is_theirs =
            level.is_some_and(|level| self.other_bridges.is_nested(level) && !self.bridge.has_device(level));
        is_theirs && self.topics.command(&message.topic).is_some()
    }

    fn take_probe(&mut self, message: &Delivery) {
        if !self.echo.handle_probe(message) {
            return;
        }
        tracing::warn!(
            "another bridge is running with the base topic `{}`, so both take each command and overwrite each other's \
             states; stop one, or give each its own `mqtt.base_topic`",
            self.topics.base
        );
        // What looks like a leftover may be the other's. Our own probe lets it know of us in turn.
        self.sender.ask(self.cleanup.abandon());
        self.sender.ask([self.echo.probe(&self.topics)]);
    }

    fn take_news(&mut self, message: &Delivery, now: Instant) {
        if message.retain {
            self.cleanup.note(message, now);
        }
        if message.topic == self.topics.bridge_state() {
            self.echo.handle_state(message);
            if let Some(finding) = self.presence.handle_state(message, now) {
                self.take_finding(finding, now);
            }
        } else if message.topic == self.topics.own_discovery() && self.topics.home_assistant.enabled {
            if !message.retain {
                self.echo.stop_expecting_discovery();
            }
            self.other_bridges.set_discovery_owner(DiscoveryOwner::of(&message.payload, &self.topics), &self.topics);
            self.publisher.set_may_announce(self.other_bridges.owns_node_id());
        } else if let Some(level) = self.other_bridges.handle_nested_state(message, &self.topics) {
            if self.bridge.has_device(level) {
                let base = self.topics.point(level, "");
                let warning = format!(
                    "another bridge has its topics under `{base}`, as the device `{level}` has; give one another name"
                );
                self.warnings.warn(&warning, now, &warning);
            }
        } else if self.topics.status_topics().contains(&message.topic) {
            self.take_home_assistants_status(message, now);
        }
    }

    fn take_home_assistants_status(&mut self, message: &Delivery, now: Instant) {
        self.sender.ask(self.home_assistant.handle(message, now));
        self.bridge.set_home_assistant_outage(self.home_assistant.offline_since());
        if message.payload == ONLINE && !message.retain {
            tracing::info!("Home Assistant has started; publishing everything again");
            self.publisher.replay_all();
        }
    }
}
