//! What the session does with each message from the broker.

use std::time::Instant;

use super::connection::{Connection, handle_presence_event};
use super::{Action, Shared};
use crate::bridge::{CommandRequest, Verb};
use crate::mqtt::client::Delivery;
use crate::mqtt::commands::MAX_TOPIC_BYTES;
use crate::mqtt::self_check::{DiscoveryOwner, EchoCheck};
use crate::mqtt::topics::ONLINE;

impl Connection {
    /// Handles a message, and returns the command that it holds, if any.
    ///
    /// `names_device` says whether the first level of its topic below the base topic is one of our devices.
    pub fn handle_message<'a>(
        &mut self,
        shared: &mut Shared,
        message: &'a Delivery,
        names_device: bool,
        now: Instant,
    ) -> Option<CommandRequest<'a>> {
        if let Some(id) = message.id {
            self.pending_acknowledgements.push(id);
            if self.redeliveries.is_repeat(id, message) {
                tracing::debug!("ignored the broker's repeat of a message");
                return None;
            }
        }
        if message.topic.len() > MAX_TOPIC_BYTES {
            let warning = format_args!("ignored a message whose topic is over {MAX_TOPIC_BYTES} bytes");
            shared.warnings.warn("long topic", now, warning);
        } else if EchoCheck::is_probe(message, &shared.topics) {
            self.handle_probe(shared, message);
        } else if !names_device && is_command_to_nested_bridge(shared, message) {
            tracing::debug!("ignored a command for another bridge, whose base topic is under ours");
        } else if let Some(request) = self.inbox.parse_command(message, &shared.topics, &mut shared.warnings, now) {
            // A retained command comes at every connection, and so does not prove that this one works.
            if request.verb == Verb::Set && !request.retained {
                self.stability.record_command();
            }
            return Some(request);
        } else if !self.phase.is_shutting_down() {
            // These messages can start a replay, which would publish `online` in the middle of a shutdown.
            self.handle_status_message(shared, message, names_device, now);
        }
        None
    }

    fn handle_probe(&mut self, shared: &mut Shared, message: &Delivery) {
        let is_from_new_bridge = self.echo.handle_probe(message);
        if !is_from_new_bridge {
            return;
        }
        tracing::warn!(
            "another bridge is running with the base topic `{}`, so both take each command and overwrite each other's \
             states; stop one, or give each its own `mqtt.base_topic`",
            shared.topics.base
        );
        // What looks like a leftover may belong to the other bridge.
        let unsubscribe = shared.cleanup.abandon();
        shared.sender.enqueue(unsubscribe);
        // Our own probe lets the other bridge know of us in turn.
        shared.sender.enqueue([self.echo.probe(&shared.topics)]);
    }

    /// Handles a message that is no command: it is about this bridge, another bridge or Home Assistant.
    fn handle_status_message(&mut self, shared: &mut Shared, message: &Delivery, names_device: bool, now: Instant) {
        if message.retain {
            shared.cleanup.handle_retained(message, now);
        }
        let topics = &shared.topics;
        if message.topic == topics.bridge_state() {
            self.echo.handle_state(message);
            if let Some(event) = self.presence.handle_state(message, now) {
                handle_presence_event(shared, event, now);
            }
        } else if message.topic == topics.own_discovery() && topics.home_assistant.enabled {
            self.handle_own_discovery(shared, message);
        } else if let Some(level) = shared.other_bridges.handle_nested_state(message, topics) {
            if names_device {
                let base = topics.point(level, "");
                let warning = format!(
                    "another bridge has its topics under `{base}`, as the device `{level}` has; give one another name"
                );
                shared.warnings.warn(&warning, now, &warning);
            }
        } else if topics.status_topics().contains(&message.topic) {
            self.handle_home_assistant_status(shared, message, now);
        }
    }

    fn handle_own_discovery(&mut self, shared: &mut Shared, message: &Delivery) {
        if !message.retain {
            self.echo.stop_expecting_discovery();
        }
        let owner = DiscoveryOwner::of(&message.payload, &shared.topics);
        shared.other_bridges.set_discovery_owner(owner, &shared.topics);
        shared.actions.push_back(Action::AllowDiscovery(shared.other_bridges.owns_node_id()));
    }

    fn handle_home_assistant_status(&mut self, shared: &mut Shared, message: &Delivery, now: Instant) {
        let subscription = shared.home_assistant.handle_message(message, &mut self.home_assistant, now);
        shared.sender.enqueue(subscription);
        shared.actions.push_back(Action::SetHomeAssistantOutage(shared.home_assistant.offline_since()));
        if message.payload == ONLINE && !message.retain {
            tracing::info!("Home Assistant has started; publishing everything again");
            shared.actions.push_back(Action::ReplayAll);
        }
    }
}

fn is_command_to_nested_bridge(shared: &Shared, message: &Delivery) -> bool {
    let level = shared.topics.first_level(&message.topic);
    let is_nested = level.is_some_and(|level| shared.other_bridges.is_nested(level));
    is_nested && shared.topics.parse_command(&message.topic).is_some()
}
