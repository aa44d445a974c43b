//! Carries out a command to an entity as ordinary commands to its members, each after the last has succeeded.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::payload::Payload;
use super::request::{CommandRequest, ReplyTo, Verb};
use crate::bridge::State;
use crate::bridge::site::store::EntryId;
use crate::bridge::state::device::Device;
use crate::model::entity::{Control, Entity, MemberCommand};
use crate::model::{ErrorCode, Origin, Outcome, Ticket, Value};
use crate::util::clock;

/// A command to an entity that has no outcome yet.
pub struct EntityCommand {
    device: Arc<str>,
    /// The hardware that the device was when the command came.
    entry: EntryId,
    entity: Arc<Entity>,
    /// The commands to the members that have not been submitted yet.
    remaining: VecDeque<MemberCommand>,
    /// The member whose command is running.
    running: Option<String>,
    /// Some write could not be confirmed.
    is_unconfirmed: bool,
    /// A later command has come for a member that this one was still to write.
    is_superseded: bool,
    origin: Origin,
    id: Option<Json>,
    /// How long the command may have waited before the bridge read it. This counts for its first part only.
    age: Duration,
    deadline: Option<Instant>,
}

impl EntityCommand {
    pub fn new(
        device: &Device,
        entity: Arc<Entity>,
        request: &CommandRequest,
        deadline: Option<Instant>,
    ) -> Result<Self, String> {
        let commands = match request.verb {
            Verb::Get => entity.members().into_iter().map(|(_, name)| MemberCommand::Read(name.to_owned())).collect(),
            Verb::Set => {
                let last_speed = match &entity.control {
                    Control::Fan(speed) => device.last_speeds.get(&speed.point).map(Value::to_string),
                    Control::Thermostat(_) => None,
                };
                entity.commands(&request.payload.entity_value()?, last_speed.as_deref())?
            }
        };
        Ok(Self {
            device: device.id().clone(),
            entry: device.entry,
            entity,
            remaining: commands.into(),
            running: None,
            is_unconfirmed: false,
            is_superseded: false,
            origin: request.origin.clone(),
            id: request.payload.id(),
            age: request.age,
            deadline,
        })
    }

    /// Whether the command asks nothing of the device, as with the only mode of a thermostat.
    pub fn is_empty(&self) -> bool {
        self.remaining.is_empty()
    }

    /// The next member's command that is still needed. A member that cannot be read is written whatever it shows.
    fn pop_needed(&mut self, device: &Device) -> Option<MemberCommand> {
        let is_assumed = |point: &str| device.slots.get(point).is_some_and(|slot| slot.point.assumed);
        let is_needed = |command: &MemberCommand| match command {
            MemberCommand::Read(point) => !is_assumed(point),
            MemberCommand::Set(..) => true,
            MemberCommand::TurnOn(point, _) => is_assumed(point) || !self.entity.is_on(point, device.state_of(point)),
        };
        std::iter::from_fn(|| self.remaining.pop_front()).find(is_needed)
    }
}

impl State {
    /// Submits the next part of the entity's command that has this ticket, or ends the command.
    pub(super) fn advance_entity_command(&mut self, ticket: Ticket) {
        let Some(command) = self.entity_commands.get_mut(&ticket) else { return };
        let Some(device) = self.devices.get(&command.device).filter(|device| device.entry == command.entry) else {
            let reason = "a reload has removed or replaced the device before the command was complete";
            return self.finish_entity_command(ticket, ErrorCode::Offline.with_message(reason));
        };
        if command.is_superseded {
            let reason = "a later command has come before this one was complete";
            return self.finish_entity_command(ticket, ErrorCode::Superseded.with_message(reason));
        }
        let Some(next) = command.pop_needed(device) else {
            let outcome = if command.is_unconfirmed { Outcome::UNCONFIRMED } else { Outcome::OK };
            return self.finish_entity_command(ticket, outcome);
        };
        let (verb, payload) = match &next {
            MemberCommand::Read(_) => (Verb::Get, json!({})),
            MemberCommand::Set(_, value) | MemberCommand::TurnOn(_, value) => (Verb::Set, json!({"value": value})),
        };
        let payload = with_id(payload, command.id.clone());
        command.running = Some(next.point().to_owned());
        let age = std::mem::take(&mut command.age);
        let lifetime = command.deadline.map(|deadline| deadline.saturating_duration_since(clock::now()) + age);
        let reply = Some(ReplyTo::Entity(ticket));
        let origin = command.origin.clone();
        let device = command.device.clone();
        let request = CommandRequest::new(&device, next.point(), verb, Payload::parse(payload.as_bytes()));
        self.submit(CommandRequest { lifetime, age, reply, origin, ..request }, None);
    }

    /// Handles the outcome of a member's command. An error ends the entity's command too.
    pub(super) fn handle_member_outcome(&mut self, ticket: Ticket, outcome: &Outcome) {
        let Some(command) = self.entity_commands.get_mut(&ticket) else { return };
        let member = command.running.take().unwrap_or_default();
        command.is_unconfirmed |= outcome.unconfirmed;
        match &outcome.error {
            Some((code, reason)) => {
                self.finish_entity_command(ticket, code.with_message(format!("`{member}`: {reason}")))
            }
            None => self.advance_entity_command(ticket),
        }
    }

    fn finish_entity_command(&mut self, ticket: Ticket, outcome: Outcome) {
        self.entity_commands.remove(&ticket);
        self.finish(ticket, outcome);
    }

    /// Keeps earlier commands to entities from undoing this one, as an ON would after an OFF, or after an ON to another
    /// output of its interlock.
    pub(super) fn supersede_entity_commands(
        &mut self,
        request: &CommandRequest,
        reply: Option<&ReplyTo>,
        is_off: bool,
    ) {
        if self.entity_commands.is_empty() || request.verb != Verb::Set {
            return;
        }
        let CommandRequest { device, point, .. } = *request;
        let Some(behaviours) = self.devices.get(device).map(|device| &device.settings.station.behaviours) else {
            return;
        };
        let own_ticket = if let Some(ReplyTo::Entity(ticket)) = reply { *ticket } else { Ticket::MAX };
        let would_undo = |part: &MemberCommand| match part {
            MemberCommand::Read(_) => false,
            _ if is_off => part.point() == point,
            _ => behaviours.must_keep_order(point, part.point()),
        };
        for (ticket, command) in &mut self.entity_commands {
            if *ticket < own_ticket && *command.device == *device && command.remaining.iter().any(would_undo) {
                command.is_superseded = true;
            }
        }
    }
}

fn with_id(mut payload: Json, id: Option<Json>) -> String {
    if let Some(id) = id {
        payload["id"] = id;
    }
    payload.to_string()
}
