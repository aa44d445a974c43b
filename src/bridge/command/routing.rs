//! The path of a command, from whoever sent it to its one result.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value as Json, json};

use super::batch;
use super::once::{OnceKey, OnceStatus};
use super::order::{Order, ReplyTo, Source, Verb};
use super::payload::{Payload, command_for};
use crate::bridge::queue::change::Change;
use crate::bridge::state::device::Device;
use crate::bridge::state::known_settings::Request;
use crate::bridge::{Bridge, OWN_ID, RELOAD, SEVERAL_POINTS, State};
use crate::model::{Act, Action, Cause, Code, Command, Outcome, PointOptions, Ticket, nearest, printable, quoted};
use crate::util::clock;

/// Commands that one device may have queued or running.
const MAX_PENDING_PER_DEVICE: usize = 256;
/// Further places in the queue for OFF and STOP, so that a flood of other commands cannot keep those out.
const RESERVED_FOR_OFF: usize = 256;

/// Somebody who is owed a result.
struct Requester {
    device: Arc<str>,
    point: String,
    verb: Verb,
    id: Option<Json>,
    reply: Option<ReplyTo>,
    /// The message that it came in with others. Their results may share a response topic, so they name the point.
    batch: Option<Ticket>,
}

/// A command that its line has taken.
struct Accepted {
    ticket: Ticket,
    publications: Option<u32>,
    is_off: bool,
}

/// A command that is on its line.
pub struct PendingCommand {
    requester: Requester,
    /// How often the point had been published when the command came.
    publications: Option<u32>,
    is_off: bool,
    once: Option<OnceKey>,
    duplicates: Vec<Requester>,
}

fn result_json(outcome: &Outcome, id: Option<Json>) -> Json {
    let mut result = match &outcome.error {
        None => json!({"ok": true}),
        Some((code, message)) => json!({"ok": false, "error": code.name(), "message": message}),
    };
    let reply = outcome.reply.as_deref().map(Json::from);
    let confirmed = outcome.unconfirmed.then_some(Json::Bool(false));
    let timer = outcome.is_timed_by_bridge.then(|| "bridge".into());
    for (key, value) in [("confirmed", confirmed), ("timer", timer), ("reply", reply), ("id", id)] {
        if let Some(value) = value {
            result[key] = value;
        }
    }
    result
}

fn unknown_point(device: &Device, name: &str) -> Outcome {
    let advice = if crate::model::find_row(&device.settings.catalog, name).is_none() {
        nearest(name, device.slots.keys()).map_or("see `bridge/info`".into(), |near| format!("did you mean `{near}`?"))
    } else if device.allowed(name).is_none() {
        "it is off; give it `enabled: true` under `points:`".into()
    } else {
        "this unit lacks it or does not have it in use".into()
    };
    Code::UnknownPoint.because(format!("`{}` has no point {}; {advice}", device.id(), quoted(name)))
}

fn offline(device: &Device) -> Outcome {
    let cause = device.outage.as_deref().unwrap_or("it has not answered yet");
    Code::Offline.because(format!("`{}` is offline, so nothing was sent: {cause}", device.id()))
}

fn busy() -> Outcome {
    Code::Busy
        .because(format!("{MAX_PENDING_PER_DEVICE} commands are already waiting for this device; send more slowly"))
}

fn deadline(order: &Order) -> Result<Option<Instant>, Outcome> {
    let until = match order.verb {
        Verb::Set => order.payload.until().map_err(|reason| Code::Invalid.because(reason))?,
        Verb::Get => None,
    };
    let remaining = until.map(|until| until.duration_since(SystemTime::now()).unwrap_or_default());
    match remaining.into_iter().chain(order.lifetime.map(|lifetime| lifetime.saturating_sub(order.age))).min() {
        Some(Duration::ZERO) => Err(Outcome::past_deadline()),
        Some(remaining) => Ok(clock::now().checked_add(remaining)),
        None => Ok(None),
    }
}

fn backup_command(device: &Device, order: &Order) -> Result<Command, Outcome> {
    let point = device.setting(order.point).ok_or_else(|| unknown_point(device, order.point))?;
    match order.verb {
        Verb::Get => Ok(Command::new(order.point, Action::Read)),
        Verb::Set => {
            order.payload.command(&point, &PointOptions::default()).map_err(|reason| Code::Invalid.because(reason))
        }
    }
}

/// Whether the order is an OFF or a STOP, also for a device that has not said yet which points it has.
fn is_off(device: &Device, order: &Order) -> bool {
    let Some((_, point)) = device.allowed(order.point).filter(|_| order.verb == Verb::Set) else { return false };
    let options = device.settings.options.of(&point).unwrap_or_default();
    command_for(&point, &options, &order.payload.value()).is_ok_and(|command| command.is_off)
}

fn validate(device: &Device, order: &Order, source: Source) -> Result<Command, Outcome> {
    let payload = &order.payload;
    let deadline = deadline(order)?;
    let invalid = |reason: String| Code::Invalid.because(reason);
    let command = match (device.slots.get(order.point), order.verb) {
        _ if source == Source::Restore => backup_command(device, order)?,
        (None, _) if order.point == SEVERAL_POINTS => {
            return Err(invalid(batch::split(payload).err().unwrap_or_default()));
        }
        (None, Verb::Set) if order.point == "raw" && device.settings.raw => payload.raw_command().map_err(invalid)?,
        (None, Verb::Set) if order.point == "raw" => {
            return Err(Code::UnknownPoint.because("raw access is off; give the device `raw: true`"));
        }
        (None, _) if !device.online && device.allowed(order.point).is_some() => return Err(offline(device)),
        (None, _) => return Err(unknown_point(device, order.point)),
        (Some(slot), Verb::Get) if slot.point.kind.has_state() => Command::new(order.point, Action::Read),
        (Some(_), Verb::Get) => return Err(invalid(format!("`{}` has no state to read", order.point))),
        (Some(slot), Verb::Set) if slot.shown.writable() => {
            payload.command(&slot.point, slot.options()).map_err(invalid)?
        }
        (Some(_), Verb::Set) => return Err(Code::ReadOnly.because(format!("`{}` is read-only", order.point))),
    };
    if !device.takes_commands() && !command.wakes {
        return Err(offline(device));
    }
    let limit = if command.stops() { MAX_PENDING_PER_DEVICE + RESERVED_FOR_OFF } else { MAX_PENDING_PER_DEVICE };
    if device.commands_under_way >= limit {
        return Err(busy());
    }
    Ok(Command { deadline, asked_at: clock::now().checked_sub(order.age), ..command })
}

impl Bridge {
    pub fn submit(&self, order: Order) {
        let state = &mut *self.state();
        if order.point != SEVERAL_POINTS {
            return state.submit(order, None);
        }
        let commands = match batch::split(&order.payload) {
            Ok(commands) => commands,
            Err(reason) => return state.submit(Order { payload: Payload::Unreadable(reason), ..order }, None),
        };
        let batch = state.next_ticket();
        for (point, payload) in &commands {
            let reply = match &order.reply {
                Some(ReplyTo::Address(address)) => Some(ReplyTo::Address(address.clone())),
                _ => None,
            };
            state.submit(Order { point, payload: Payload::parse(payload.as_bytes()), reply, ..order }, Some(batch));
        }
    }
}

impl State {
    pub(super) fn submit(&mut self, mut order: Order, batch: Option<Ticket>) {
        let device = self.devices.get(order.device);
        if !device.is_some_and(|device| device.takes_text(order.point)) {
            order.payload.read_state_as_value();
        }
        let known_id = device.map(|device| device.id().clone());
        let requester = Requester {
            device: known_id.unwrap_or_else(|| order.device.into()),
            point: order.point.to_owned(),
            verb: order.verb,
            id: order.payload.id(),
            reply: order.reply.take(),
            batch,
        };
        match (order.verb, order.payload.once()) {
            (Verb::Get, _) if order.retained => {}
            _ if order.retained => {
                let reason = "a retained command would run again at every connection, so it is not run; \
                           publish it without retain, and clear this one with an empty retained message";
                self.complete(requester, &Code::Retained.because(reason));
            }
            (Verb::Get, _) | (_, Ok(None)) => self.start(&order, requester, None),
            (_, Ok(Some(key))) => self.start_once(&order, requester, OnceKey::new(order.device, order.point, &key)),
            (_, Err(reason)) => self.complete(requester, &Code::Invalid.because(reason)),
        }
    }

    pub(super) fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        self.last_ticket
    }

    fn start_once(&mut self, order: &Order, requester: Requester, key: OnceKey) {
        match self.once.status(&key) {
            OnceStatus::New => self.start(order, requester, Some(key)),
            OnceStatus::Running(ticket) => self.add_duplicate(ticket, requester),
            OnceStatus::Finished(outcome) => self.send_result(requester, &outcome),
            OnceStatus::CacheFull => {
                let reason = "the memory for `once` is full with the last 10 minutes' commands; send more slowly";
                self.complete(requester, &Code::Busy.because(reason));
            }
        }
    }

    fn add_duplicate(&mut self, ticket: Ticket, duplicate: Requester) {
        match (self.pending.get_mut(&ticket), self.devices.get_mut(&duplicate.device)) {
            (Some(first), Some(device)) if device.commands_under_way < MAX_PENDING_PER_DEVICE => {
                device.commands_under_way += 1;
                first.duplicates.push(duplicate);
            }
            // A refusal would deny what the first may yet do, and the first's own result is on its way.
            _ => tracing::debug!(device = &*duplicate.device, "left a repeat to the result of its first command"),
        }
    }

    fn start(&mut self, order: &Order, requester: Requester, once: Option<OnceKey>) {
        if order.verb == Verb::Set && !matches!(requester.reply, Some(ReplyTo::Rule { attempt: Some(_), .. })) {
            self.supersede_alarm_commands(order.device, order.point);
        }
        match self.submit_to_line(order, &requester) {
            Ok(Accepted { ticket, publications, is_off }) => {
                if let Some(key) = &once {
                    self.once.mark_running(key.clone(), ticket);
                }
                self.pending
                    .insert(ticket, PendingCommand { requester, publications, is_off, once, duplicates: Vec::new() });
            }
            Err(refusal) => {
                if let Some(key) = once {
                    self.once.mark_finished(key, &refusal);
                }
                if self.devices.get(order.device).is_some_and(|device| is_off(device, order)) {
                    self.handle_failed_off(&requester, &refusal);
                }
                self.complete(requester, &refusal);
            }
        }
    }

    /// Tells the device of an OFF that it has not been given, so that no earlier timer switches the output on.
    fn handle_failed_off(&mut self, requester: &Requester, outcome: &Outcome) {
        if let (Some(device), Some(Code::Offline | Code::Expired)) =
            (self.devices.get(&requester.device), outcome.code())
        {
            self.store.handle_failed_off(device.entry, &requester.point, clock::now());
        }
    }

    fn submit_to_line(&mut self, order: &Order, requester: &Requester) -> Result<Accepted, Outcome> {
        let ticket = self.next_ticket();
        if (order.device, order.point) == (OWN_ID, RELOAD) {
            deadline(order)?;
            return self.reload_queue.request(order, ticket).map(|()| Accepted {
                ticket,
                publications: None,
                is_off: false,
            });
        }
        let Some(device) = self.devices.get_mut(order.device) else {
            let reason = format!("there is no device {}; see `bridge/info`", quoted(order.device));
            return Err(Code::UnknownPoint.because(reason));
        };
        let source = Source::of(requester.reply.as_ref());
        let command = Command { batch: requester.batch, ..validate(device, order, source)? };
        let is_change = order.verb == Verb::Set && device.setting(order.point).is_some();
        let request = is_change.then(|| Request {
            ticket,
            point: command.point.clone(),
            action: command.action.clone(),
            source,
            id: requester.id.clone(),
        });
        let is_off = command.is_off;
        if !device.line.submit(device.key, ticket, command) {
            return Err(offline(device));
        }
        request.into_iter().for_each(|request| device.known_settings.note_request(request));
        device.commands_under_way += 1;
        Ok(Accepted { ticket, publications: device.slots.get(order.point).map(|slot| slot.publications), is_off })
    }

    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some(PendingCommand { requester, publications, is_off, once, duplicates }) = self.pending.remove(&ticket)
        else {
            return;
        };
        if is_off {
            self.handle_failed_off(&requester, &outcome);
        }
        if let Some(device) = self.devices.get_mut(&requester.device) {
            device.commands_under_way = device.commands_under_way.saturating_sub(1 + duplicates.len());
            device.known_settings.note_outcome(ticket, &outcome);
            // Whoever asked is shown the state, whatever the deadband and even if it is as it was.
            if let (Some(slot), None | Some(Code::Mismatch)) =
                (device.slots.get_mut(requester.point.as_str()), outcome.code())
            {
                let unpublished = publications == Some(slot.publications);
                slot.publish_if(&requester.device, &mut self.changes, |last, new, _| unpublished || last != new);
                device.record_state(&requester.point, &mut self.changes);
            }
            device.end_frame(&mut self.changes);
        }
        if let Some(key) = once {
            self.once.mark_finished(key, &outcome);
        }
        self.complete(requester, &outcome);
        duplicates.into_iter().for_each(|duplicate| self.send_result(duplicate, &outcome));
    }

    /// Logs, counts and answers a command.
    fn complete(&mut self, requester: Requester, outcome: &Outcome) {
        let Requester { device, point, verb, .. } = &requester;
        let failure = outcome.error.as_ref().filter(|(code, _)| Code::FAILURES.contains(code));
        match (self.devices.get_mut(device), verb, failure) {
            _ if matches!(requester.reply, Some(ReplyTo::Rule { .. })) => {}
            (Some(device), Verb::Set, _) => {
                *device.outcomes.entry(outcome.code().map_or("ok", Code::name)).or_default() += 1;
                if let Some((code, message)) = failure {
                    device.note_failure(point, *code, message, &self.settings, &mut self.changes);
                }
            }
            (None, Verb::Set, Some((code, message))) => {
                self.unknown_device_failures.note(&printable(device.as_bytes()), point, *code, message);
            }
            (_, _, Some((_, message))) => tracing::debug!(device = &**device, "{}: {message}", quoted(point)),
            (_, _, None) => {}
        }
        self.send_result(requester, outcome);
    }

    fn send_result(&mut self, requester: Requester, outcome: &Outcome) {
        let Requester { device, point, verb, id, reply, batch } = requester;
        if let Some(ReplyTo::Backup(backup)) = reply {
            _ = backup.send(outcome.clone());
            return;
        }
        if let Some(ReplyTo::Rule { payload, attempt }) = &reply {
            if attempt.is_some_and(|attempt| !self.handle_alarm_attempt(attempt, outcome)) {
                return;
            }
            let act = Act::new(Cause::Rule, &point, payload, outcome);
            let target = self.devices.get_mut(&device);
            return target.into_iter().for_each(|target| target.note_act(&act, &self.settings, &mut self.changes));
        }
        let mut result = result_json(outcome, id);
        if batch.is_some() {
            result["point"] = point.as_str().into();
        }
        let expires = clock::now() + self.settings.event_expiry;
        let result_change =
            |to| Change::Result { device: device.clone(), point: point.clone(), json: result.to_string(), to, expires };
        // A read that works is answered by the state itself.
        if verb == Verb::Set || outcome.error.is_some() {
            self.changes.push(result_change(None));
        }
        match reply {
            Some(ReplyTo::Address(address)) => self.changes.push(result_change(Some(address))),
            Some(ReplyTo::Caller(caller)) => _ = caller.send(result),
            Some(ReplyTo::Rule { .. } | ReplyTo::Backup(_)) | None => {}
        }
    }
}
