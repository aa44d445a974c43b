//! The path of a command, from whoever sent it to its one result.

use std::sync::Arc;

use serde_json::{Value as Json, json};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::changes::Change;
use super::device::Device;
use super::payload::Payload;
use super::{Bridge, State};
use crate::model::{Action, Code, Command, Outcome, Ticket, nearest, quoted};

/// Commands that one device may have queued or running.
const MOST_UNDER_WAY: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Set,
    Get,
}

impl Verb {
    pub fn named(name: &str) -> Option<Self> {
        [("set", Self::Set), ("get", Self::Get)].into_iter().find(|(known, _)| *known == name).map(|(_, verb)| verb)
    }
}

/// A command as it arrived.
pub struct Order<'a> {
    pub device: &'a str,
    pub point: &'a str,
    pub verb: Verb,
    pub payload: &'a [u8],
    /// The broker had stored it, so nobody is asking for it now.
    pub retained: bool,
    /// Gets the result too.
    pub reply: Option<oneshot::Sender<Json>>,
}

pub struct Pending {
    device: Arc<str>,
    point: String,
    verb: Verb,
    id: Option<Json>,
    reply: Option<oneshot::Sender<Json>>,
    /// How often the point had been published when the command came.
    publications: Option<u32>,
}

fn result_json(outcome: &Outcome, id: Option<Json>) -> Json {
    let mut result = match &outcome.error {
        None => json!({"ok": true}),
        Some((code, message)) => json!({"ok": false, "error": code.name(), "message": message}),
    };
    let reply = outcome.reply.as_deref().map(Json::from);
    for (key, value) in [("confirmed", outcome.unconfirmed.then_some(Json::Bool(false))), ("reply", reply), ("id", id)]
    {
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
    let cause = device.last_error.as_ref().map_or("it has not answered yet", |(_, error)| error);
    Code::Offline.because(format!("`{}` is offline, so nothing was sent: {cause}", device.id()))
}

fn check(device: &Device, order: &Order, payload: &Payload) -> Result<Command, Outcome> {
    let invalid = |why: String| Code::Invalid.because(why);
    let command = match (device.slots.get(order.point), order.verb) {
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
    if !device.online {
        return Err(offline(device));
    }
    if device.commands_under_way >= MOST_UNDER_WAY {
        return Err(Code::Busy
            .because(format!("{MOST_UNDER_WAY} commands are already waiting for this device; send more slowly")));
    }
    Ok(command)
}

impl Bridge {
    pub fn submit(&self, mut order: Order) {
        let payload = Payload::parse(order.payload);
        let state = &mut *self.state();
        let device = state.devices.get_mut(order.device);
        let pending = Pending {
            device: device.as_ref().map_or_else(|| order.device.into(), |device| device.id().clone()),
            point: order.point.to_owned(),
            verb: order.verb,
            id: payload.id(),
            reply: order.reply.take(),
            publications: device.as_ref().and_then(|device| Some(device.slots.get(order.point)?.publications)),
        };
        let refusal = match device {
            _ if order.retained && order.verb == Verb::Get => return,
            _ if order.retained => Code::Retained.because(
                "a retained command would run at every start, so it is not run; clear it with an empty retained message",
            ),
            None => Code::UnknownPoint.because(format!("there is no device {}; see `bridge/info`", quoted(order.device))),
            Some(device) => match check(device, &order, &payload) {
                Err(refusal) => refusal,
                Ok(command) => {
                    state.last_ticket += 1;
                    if device.line.submit(device.key, state.last_ticket, command) {
                        device.commands_under_way += 1;
                        state.pending.insert(state.last_ticket, pending);
                        return;
                    }
                    offline(device)
                }
            },
        };
        state.answer(pending, &refusal);
    }
}

impl State {
    pub(super) fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let Some(pending) = self.pending.remove(&ticket) else { return };
        if let Some(device) = self.devices.get_mut(&pending.device) {
            device.commands_under_way = device.commands_under_way.saturating_sub(1);
            // Whoever asked is shown the state, whatever the deadband and even if it is as it was.
            if let (Some(slot), None | Some(Code::Mismatch)) = (device.slots.get_mut(&pending.point), outcome.code()) {
                let unpublished = pending.publications == Some(slot.publications);
                slot.publish_if(&pending.device, &mut self.changes, |last, new, _| unpublished || last != new);
            }
        }
        self.answer(pending, &outcome);
    }

    fn answer(&mut self, pending: Pending, outcome: &Outcome) {
        let Pending { device, point, verb, id, reply, .. } = pending;
        if let Some((code, message)) = &outcome.error {
            // Every result is published, so only the slip that repeats at each start is worth a warning.
            match code {
                Code::Retained => tracing::warn!(device = &*device, "{}: {message}", quoted(&point)),
                _ => tracing::debug!(device = &*device, "{}: {}: {message}", quoted(&point), code.name()),
            }
        }
        if let (Some(device), Verb::Set) = (self.devices.get_mut(&device), verb) {
            *device.outcomes.entry(outcome.code().map_or("ok", Code::name)).or_default() += 1;
        }
        let result = result_json(outcome, id);
        // A read that works is answered by the state itself.
        if verb == Verb::Set || outcome.error.is_some() {
            let expires = Instant::now() + self.settings.event_expiry;
            self.changes.push(Change::Result { device, point, json: result.to_string(), expires });
        }
        if let Some(reply) = reply {
            _ = reply.send(result);
        }
    }
}
