//! Validates each command, passes it to its device's line, and sends its one result back.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value as Json, json};

use super::accept::accept_replacement;
use super::batch;
use super::entity::EntityCommand;
use super::once::{OnceKey, OnceStatus};
use super::payload::{Payload, parse_configured_command};
use super::request::{CommandRequest, ReplyTo, Verb};
use crate::behaviour::HostEvent;
use crate::bridge::queue::change::Change;
use crate::bridge::state::device::Device;
use crate::bridge::{BATCH_POINT, Bridge, OWN_ID, RELOAD, State};
use crate::model::{
    Action, AutoCommand, Cause, Command, ErrorCode, Origin, Outcome, PointOptions, Ticket, closest_match, printable,
    quoted,
};
use crate::util::clock;

/// The most commands that one device may have queued or running.
const MAX_PENDING_PER_DEVICE: usize = 256;
/// Extra places in the queue for OFF and STOP, so that a flood of other commands cannot keep them out.
const RESERVED_FOR_OFF: usize = 256;

/// The sender of a command, with all that is needed to send it the result.
struct Requester {
    device: Arc<str>,
    point: String,
    verb: Verb,
    /// This has the command's `id`, which is echoed in its result.
    origin: Arc<Origin>,
    reply: Option<ReplyTo>,
    /// Identifies the batch, if the command came together with others. Their results may share a response topic, so
    /// each names its point.
    batch: Option<Ticket>,
}

/// A command that has been queued. The fields become those of its [`PendingCommand`].
struct AcceptedCommand {
    ticket: Ticket,
    publications: Option<u32>,
    is_off: bool,
}

/// A command that is queued or running, and has no outcome yet.
pub struct PendingCommand {
    requester: Requester,
    /// How often the point had been published when the command came.
    publications: Option<u32>,
    is_off: bool,
    once: Option<OnceKey>,
    /// The senders of later commands with the same `once`, who get this command's outcome.
    duplicates: Vec<Requester>,
}

fn result_json(outcome: &Outcome, id: Option<Json>) -> Json {
    let mut result = match &outcome.error {
        None => json!({"ok": true}),
        Some((code, message)) => json!({"ok": false, "error": code.name(), "message": message}),
    };
    if outcome.unconfirmed {
        result["confirmed"] = false.into();
    }
    if outcome.is_timed_by_bridge {
        result["timer"] = "bridge".into();
    }
    if let Some(reply) = &outcome.reply {
        result["reply"] = reply.as_str().into();
    }
    if let Some(id) = id {
        result["id"] = id;
    }
    result
}

fn unknown_point(device: &Device, name: &str) -> Outcome {
    let advice = if crate::model::find_row(&device.settings.catalog, name).is_none() {
        match closest_match(name, device.slots.keys()) {
            Some(similar) => format!("did you mean `{similar}`?"),
            None => "see `bridge/info`".into(),
        }
    } else if device.enabled_point(name).is_none() {
        "it is off; give it `enabled: true` under `points:`".into()
    } else {
        "this unit does not have the point, or does not use it".into()
    };
    ErrorCode::UnknownPoint.with_message(format!("`{}` has no point {}; {advice}", device.id(), quoted(name)))
}

fn offline(device: &Device) -> Outcome {
    let cause = device.offline_reason.as_deref().unwrap_or("it has not answered yet");
    ErrorCode::Offline.with_message(format!("`{}` is offline, so nothing was sent: {cause}", device.id()))
}

fn busy() -> Outcome {
    ErrorCode::Busy.with_message(format!(
        "{MAX_PENDING_PER_DEVICE} commands are already waiting for this device; send more slowly"
    ))
}

/// The time after which the command must not be sent, from its `until` and its lifetime. Fails if that has passed.
fn deadline(request: &CommandRequest) -> Result<Option<Instant>, Outcome> {
    let until = match request.verb {
        Verb::Set => request.payload.until().map_err(|reason| ErrorCode::Invalid.with_message(reason))?,
        Verb::Get => None,
    };
    let left_by_until = until.map(|until| until.duration_since(SystemTime::now()).unwrap_or_default());
    let left_by_lifetime = request.lifetime.map(|lifetime| lifetime.saturating_sub(request.age));
    match [left_by_until, left_by_lifetime].into_iter().flatten().min() {
        Some(Duration::ZERO) => Err(Outcome::past_deadline()),
        Some(remaining) => Ok(clock::now().checked_add(remaining)),
        None => Ok(None),
    }
}

/// Builds a command for a backup or restore of settings, to which the point's options do not apply.
fn backup_command(device: &Device, request: &CommandRequest) -> Result<Command, Outcome> {
    let point = device.setting(request.point).ok_or_else(|| unknown_point(device, request.point))?;
    match request.verb {
        Verb::Get => Ok(Command::new(request.point, Action::Read)),
        Verb::Set => request
            .payload
            .command(&point, &PointOptions::default())
            .map_err(|reason| ErrorCode::Invalid.with_message(reason)),
    }
}

/// Whether the command is an OFF or a STOP. This also works for a device that has not reported its points yet.
fn is_off(device: &Device, request: &CommandRequest) -> bool {
    if request.verb != Verb::Set {
        return false;
    }
    let Some((_, point)) = device.enabled_point(request.point) else { return false };
    let options = device.settings.options.merged(&point).unwrap_or_default();
    parse_configured_command(&point, &options, &request.payload.value()).is_ok_and(|command| command.is_off)
}

/// Builds the command for a point, in the device's own units.
fn point_command(device: &Device, request: &CommandRequest) -> Result<Command, Outcome> {
    let payload = &request.payload;
    let invalid = |reason: String| ErrorCode::Invalid.with_message(reason);
    match (device.slots.get(request.point), request.verb) {
        // Only a batch that could not be split gets here as a whole.
        (None, _) if request.point == BATCH_POINT => Err(invalid(batch::split(payload).err().unwrap_or_default())),
        (None, Verb::Set) if request.point == "raw" && device.settings.raw => payload.raw_command().map_err(invalid),
        (None, Verb::Set) if request.point == "raw" => {
            Err(ErrorCode::UnknownPoint.with_message("raw access is off; give the device `raw: true`"))
        }
        (None, _) if !device.is_online() && device.enabled_point(request.point).is_some() => Err(offline(device)),
        (None, _) => Err(unknown_point(device, request.point)),
        (Some(slot), Verb::Get) if slot.point.kind.has_state() => Ok(Command::new(request.point, Action::Read)),
        (Some(_), Verb::Get) => Err(invalid(format!("`{}` has no state to read", request.point))),
        (Some(slot), Verb::Set) if slot.shown.is_writable() => {
            payload.command(&slot.point, slot.options()).map_err(invalid)
        }
        (Some(_), Verb::Set) => Err(ErrorCode::ReadOnly.with_message(format!("`{}` is read-only", request.point))),
    }
}

/// Returns the command to give to the line, or the outcome that refuses it.
fn validate(device: &Device, request: &CommandRequest) -> Result<Command, Outcome> {
    let deadline = deadline(request)?;
    let command = if request.origin.cause == Cause::Restore {
        backup_command(device, request)?
    } else {
        point_command(device, request)?
    };
    if !device.accepts_commands() && !command.can_wake {
        return Err(offline(device));
    }
    let limit =
        if command.is_untimed_off() { MAX_PENDING_PER_DEVICE + RESERVED_FOR_OFF } else { MAX_PENDING_PER_DEVICE };
    if device.pending_commands >= limit {
        return Err(busy());
    }
    Ok(Command { deadline, received_at: clock::now().checked_sub(request.age), ..command })
}

impl Bridge {
    /// Validates and queues a command, or a batch of them. A command that is refused is answered at once.
    pub fn submit(&self, request: CommandRequest) {
        let state = &mut *self.state();
        if request.point != BATCH_POINT {
            return state.submit(request, None);
        }
        let commands = match batch::split(&request.payload) {
            Ok(commands) => commands,
            Err(reason) => return state.submit(CommandRequest { payload: Payload::Invalid(reason), ..request }, None),
        };
        let batch = state.next_ticket();
        for (point, payload) in &commands {
            let reply = match &request.reply {
                Some(ReplyTo::Address(address)) => Some(ReplyTo::Address(address.clone())),
                _ => None,
            };
            state.submit(
                CommandRequest {
                    point,
                    payload: Payload::parse(payload.as_bytes()),
                    reply,
                    origin: request.origin.clone(),
                    ..request
                },
                Some(batch),
            );
        }
    }
}

impl State {
    pub(super) fn submit(&mut self, mut request: CommandRequest, batch: Option<Ticket>) {
        let device = self.devices.get(request.device);
        if !device.is_some_and(|device| device.takes_text(request.point)) {
            request.payload.accept_state_as_value();
        }
        let known_id = device.map(|device| device.id().clone());
        let requester = Requester {
            device: known_id.unwrap_or_else(|| request.device.into()),
            point: request.point.to_owned(),
            verb: request.verb,
            origin: Arc::new(Origin { id: request.payload.id().map(Box::new), ..request.origin.clone() }),
            reply: request.reply.take(),
            batch,
        };
        match (request.verb, request.payload.once()) {
            (Verb::Get, _) if request.retained => {}
            _ if request.retained => {
                let reason = "a retained command would run again at every connection, so it is not run; \
                           publish it without retain, and clear this one with an empty retained message";
                self.complete(requester, &ErrorCode::Retained.with_message(reason));
            }
            (Verb::Get, _) | (_, Ok(None)) => self.start(&request, requester, None),
            (_, Ok(Some(key))) => {
                self.start_once(&request, requester, OnceKey::new(request.device, request.point, &key))
            }
            (_, Err(reason)) => self.complete(requester, &ErrorCode::Invalid.with_message(reason)),
        }
    }

    pub(super) fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        self.last_ticket
    }

    fn start_once(&mut self, request: &CommandRequest, requester: Requester, key: OnceKey) {
        match self.once.status(&key) {
            OnceStatus::New => self.start(request, requester, Some(key)),
            OnceStatus::Running(ticket) => self.add_duplicate(ticket, requester),
            OnceStatus::Finished(outcome) => self.send_result(requester, &outcome),
            OnceStatus::CacheFull => {
                let reason = "the memory for `once` is full with the commands of the last 10 minutes; send more slowly";
                self.complete(requester, &ErrorCode::Busy.with_message(reason));
            }
        }
    }

    /// Lets a duplicate wait for the outcome of the running command that has the same `once`.
    fn add_duplicate(&mut self, ticket: Ticket, duplicate: Requester) {
        match (self.pending.get_mut(&ticket), self.devices.get_mut(&duplicate.device)) {
            (Some(first), Some(device)) if device.pending_commands < MAX_PENDING_PER_DEVICE => {
                device.pending_commands += 1;
                first.duplicates.push(duplicate);
            }
            // A `busy` result would wrongly say that nothing happens, and the first command's own result is still to
            // come.
            _ => tracing::debug!(
                device = &*duplicate.device,
                "ignored a duplicate command; the result of the first one answers it"
            ),
        }
    }

    fn start(&mut self, request: &CommandRequest, requester: Requester, once: Option<OnceKey>) {
        if let Some(device) = self.devices.get_mut(request.device)
            && let Some(outcome) = accept_replacement(device, request, &mut self.changes)
        {
            return self.complete(requester, &outcome);
        }
        let is_alarm_command = matches!(requester.reply, Some(ReplyTo::Rule { attempt: Some(_), .. }));
        if request.verb == Verb::Set && !is_alarm_command {
            self.supersede_alarm_commands(request.device, request.point);
        }
        match self.submit_to_line(request, &requester) {
            Ok(AcceptedCommand { ticket, publications, is_off }) => {
                if let Some(key) = &once {
                    self.once.mark_running(key.clone(), ticket);
                }
                self.supersede_entity_commands(request, requester.reply.as_ref(), is_off);
                self.pending
                    .insert(ticket, PendingCommand { requester, publications, is_off, once, duplicates: Vec::new() });
                self.advance_entity_command(ticket);
            }
            Err(refusal) => {
                if let Some(key) = once {
                    self.once.mark_finished(key, &refusal);
                }
                if self.devices.get(request.device).is_some_and(|device| is_off(device, request)) {
                    self.supersede_entity_commands(request, requester.reply.as_ref(), true);
                    self.handle_failed_off(&requester, &refusal);
                }
                self.end_outdated_rewrite(&requester, &refusal);
                self.complete(requester, &refusal);
            }
        }
    }

    /// Records an OFF that never reached the device, so that no earlier timer switches the output on afterwards.
    fn handle_failed_off(&mut self, requester: &Requester, outcome: &Outcome) {
        if outcome.was_not_sent()
            && let Some(device) = self.devices.get(&requester.device)
        {
            self.store.handle_failed_off(device.entry, &requester.point, clock::now());
        }
    }

    /// A command that never reached the device still shows that the value before it is no longer wanted.
    fn end_outdated_rewrite(&mut self, requester: &Requester, outcome: &Outcome) {
        if requester.verb != Verb::Set || !outcome.was_not_sent() {
            return;
        }
        let Some(device) = self.devices.get(&requester.device) else { return };
        if device.settings.station.behaviours.rewrites.iter().any(|rewrite| rewrite.point == requester.point) {
            device.line.send_event(device.key, HostEvent::RewriteOutdated(requester.point.clone()));
        }
    }

    /// Validates a command and queues it on its line. The bridge's own `reload` goes to the daemon instead, and a
    /// command to an entity is kept until its members have had theirs.
    fn submit_to_line(&mut self, request: &CommandRequest, requester: &Requester) -> Result<AcceptedCommand, Outcome> {
        let ticket = self.next_ticket();
        if (request.device, request.point) == (OWN_ID, RELOAD) {
            deadline(request)?;
            self.reload_queue.request(request, ticket)?;
            return Ok(AcceptedCommand { ticket, publications: None, is_off: false });
        }
        let Some(device) = self.devices.get_mut(request.device) else {
            let reason = format!("there is no device {}; see `bridge/info`", quoted(request.device));
            return Err(ErrorCode::UnknownPoint.with_message(reason));
        };
        if let Some(entity) = device.settings.entity(request.point).cloned() {
            let command = EntityCommand::new(device, entity, request, deadline(request)?)
                .map_err(|reason| ErrorCode::Invalid.with_message(reason))?;
            if command.is_empty() && !device.is_online() {
                return Err(offline(device));
            }
            self.entity_commands.insert(ticket, command);
            device.pending_commands += 1;
            let publications = device.slots.get(request.point).map(|slot| slot.publications);
            return Ok(AcceptedCommand { ticket, publications, is_off: false });
        }
        let origin = Some(requester.origin.clone());
        let command = Command { batch: requester.batch, origin, ..validate(device, request)? };
        let is_off = command.is_off;
        if !device.line.submit(device.key, ticket, command) {
            return Err(offline(device));
        }
        device.pending_commands += 1;
        let publications = device.slots.get(request.point).map(|slot| slot.publications);
        Ok(AcceptedCommand { ticket, publications, is_off })
    }

    /// Handles the outcome of a pending command, and answers its sender and the senders of its duplicates.
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some(PendingCommand { requester, publications, is_off, once, duplicates }) = self.pending.remove(&ticket)
        else {
            return;
        };
        if is_off {
            self.handle_failed_off(&requester, &outcome);
        }
        self.end_outdated_rewrite(&requester, &outcome);
        if let Some(device) = self.devices.get_mut(&requester.device) {
            device.pending_commands = device.pending_commands.saturating_sub(1 + duplicates.len());
            if requester.verb == Verb::Set && outcome.error.is_none() {
                device.handle_loaded_total(&requester.point, &mut self.changes);
            }
            // The sender is always shown the state, even if the change is within the deadband or there is none.
            let has_state = matches!(outcome.code(), None | Some(ErrorCode::Mismatch));
            let is_backup_read = requester.verb == Verb::Get && matches!(requester.reply, Some(ReplyTo::Backup(_)));
            if has_state
                && !is_backup_read
                && let Some(slot) = device.slots.get_mut(requester.point.as_str())
            {
                let is_unpublished = publications == Some(slot.publications);
                slot.publish_if(&requester.device, &mut self.changes, |last, new, _| is_unpublished || last != new);
                device.record_state(&requester.point, &mut self.changes);
            }
            device.end_frame(&mut self.changes);
        }
        if let Some(key) = once {
            self.once.mark_finished(key, &outcome);
        }
        self.complete(requester, &outcome);
        for duplicate in duplicates {
            self.send_result(duplicate, &outcome);
        }
    }

    /// Logs, counts and answers a command.
    fn complete(&mut self, requester: Requester, outcome: &Outcome) {
        let Requester { device, point, verb, .. } = &requester;
        let failure = outcome.error.as_ref().filter(|(code, _)| ErrorCode::FAILURES.contains(code));
        match (self.devices.get_mut(device), verb, failure) {
            // A rule reports on `acted`, and an entity reports its members' failures as its own.
            _ if matches!(requester.reply, Some(ReplyTo::Rule { .. } | ReplyTo::Entity(_))) => {}
            (Some(device), Verb::Set, _) => {
                let outcome_name = outcome.code().map_or("ok", ErrorCode::name);
                *device.outcomes.entry(outcome_name).or_default() += 1;
                if let Some((code, message)) = failure {
                    device.report_failure(point, *code, message, &self.settings, &mut self.changes);
                }
            }
            (None, Verb::Set, Some((code, message))) => {
                self.unknown_device_failures.record(&printable(device.as_bytes()), point, *code, message);
            }
            (_, _, Some((_, message))) => tracing::debug!(device = &**device, "{}: {message}", quoted(point)),
            (_, _, None) => {}
        }
        self.send_result(requester, outcome);
    }

    fn send_result(&mut self, requester: Requester, outcome: &Outcome) {
        let Requester { device, point, verb, origin, reply, batch } = requester;
        if let Some(ReplyTo::Backup(backup)) = reply {
            _ = backup.send(outcome.clone());
            return;
        }
        if let Some(ReplyTo::Rule { payload, attempt }) = &reply {
            let should_report = match attempt {
                Some(attempt) => self.handle_alarm_attempt(*attempt, outcome),
                None => true,
            };
            if should_report && let Some(target) = self.devices.get_mut(&device) {
                let auto_command = AutoCommand::new(origin, &point, payload, outcome);
                target.report_auto_command(&auto_command, &self.settings, &mut self.changes);
            }
            return;
        }
        let mut result = result_json(outcome, origin.id.as_deref().cloned());
        if batch.is_some() {
            result["point"] = point.as_str().into();
        }
        let expires = clock::now() + self.settings.event_expiry;
        let result_change =
            |to| Change::Result { device: device.clone(), point: point.clone(), json: result.to_string(), to, expires };
        // A successful read needs no result, because the published state answers it.
        if verb == Verb::Set || outcome.error.is_some() {
            self.changes.push(result_change(None));
        }
        match reply {
            Some(ReplyTo::Address(address)) => self.changes.push(result_change(Some(address))),
            Some(ReplyTo::Page(caller)) => _ = caller.send(result),
            Some(ReplyTo::Entity(ticket)) => self.handle_member_outcome(ticket, outcome),
            Some(ReplyTo::Rule { .. } | ReplyTo::Backup(_)) | None => {}
        }
    }
}
