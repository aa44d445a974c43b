//! Sends requests within a broker's limits, and deals with its refusals.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::rate::Rate;
use super::restrictions::{Restrictions, Treatment};
use super::retry_queue::RetryQueue;
use super::window::{Sent, Window};
use crate::model::{Code, printable, quoted};
use crate::mqtt::client::{ConnectionError, Limits, Outgoing, Protocol, ReasonCode, Subscription};
use crate::mqtt::hourly_warnings;
use crate::mqtt::request::{Message, Purpose, Request, Role};
use crate::util::LogThrottle;

/// After "quota exceeded", before an event or a result is offered again.
const RESPITE: Duration = Duration::from_millis(200);
/// What can wait gets a turn after so many of the others.
const URGENT_IN_A_ROW: u32 = 8;

/// What the session must know of.
pub enum SenderEvent {
    /// A subscription is no longer awaited, whatever became of it.
    Subscription(Purpose),
    Granted(Subscription),
    Denied(Subscription, String),
    Online,
    Info {
        sent: Instant,
    },
    ProbeRefused,
    RowAccepted(Arc<str>, u64),
    RowFailed,
    SizeLimitChanged,
    /// The broker may lack any retained topic.
    RepublishAll,
}

pub struct Sender {
    named_limits: Limits,
    limits: Limits,
    restrictions: Restrictions,
    /// When `limits` last took the suspicions in.
    reviewed: Instant,
    window: Window,
    rate: Rate,
    /// The node that the suspicions and the rate are about, and those about the others.
    node: String,
    other_nodes: HashMap<String, (Restrictions, Rate)>,
    /// These go first.
    agenda: VecDeque<Request>,
    /// Events and results that the broker had no room for. Nothing overtakes them.
    again: VecDeque<Message>,
    /// The one in flight is of those, and goes alone so that they stay in order.
    is_retrying: bool,
    respite_until: Instant,
    owed: RetryQueue,
    urgent_in_a_row: u32,
    /// The connection is about to end, and its last word must stay the last.
    is_closing: bool,
    settled: Vec<SenderEvent>,
    warnings: LogThrottle,
}

/// The result without the reply that makes it too large.
fn without_reply(message: &Message) -> Option<String> {
    let mut result: Json = serde_json::from_slice(&message.payload).ok()?;
    result.as_object_mut()?.shift_remove("reply")?;
    result["ok"] = false.into();
    result["error"] = Code::Invalid.name().into();
    result["message"] = "the frame was sent, but its reply is over the broker's limit on the size of a packet".into();
    Some(result.to_string())
}

impl Sender {
    pub fn new(max_rate: Option<f64>, now: Instant) -> Self {
        Self {
            named_limits: Limits::NONE,
            limits: Limits::NONE,
            restrictions: Restrictions::default(),
            reviewed: now,
            window: Window::new(Limits::NONE, now),
            rate: Rate::new(max_rate, now),
            node: String::new(),
            other_nodes: HashMap::new(),
            agenda: VecDeque::new(),
            again: VecDeque::new(),
            is_retrying: false,
            respite_until: now,
            owed: RetryQueue::default(),
            urgent_in_a_row: 0,
            is_closing: false,
            settled: Vec::new(),
            warnings: hourly_warnings(),
        }
    }

    pub fn connected(&mut self, named_limits: Limits, now: Instant) {
        self.named_limits = named_limits;
        self.window = Window::new(named_limits, now);
        self.review_limits(now);
        self.settled.clear();
    }

    /// Gives any guess at the cause, and the messages that the broker may lack.
    pub fn lost(
        &mut self,
        cause: &ConnectionError,
        protocol: Protocol,
        now: Instant,
    ) -> (Option<String>, Vec<Message>) {
        let unanswered = std::mem::replace(&mut self.window, Window::new(self.limits, now)).into_unanswered();
        let guess = self.restrictions.handle_disconnect(cause, protocol, &unanswered, now);
        if let (ConnectionError::Disconnected(reason, _), Some(first)) = (cause, unanswered.first())
            && reason.is_overload()
        {
            self.rate.record_overload(first.at, now);
        }
        // What was never sent, or has reached nobody, can still go on the next connection.
        let (transient, rest): (Vec<_>, Vec<_>) = self
            .agenda
            .drain(..)
            .filter_map(Request::into_message)
            .partition(|it| matches!(it.role, Role::Transient(_)));
        self.again.extend(transient);
        let owed = self.take_retries();
        let requests = unanswered.into_iter().map(|sent| sent.request).chain(owed);
        (guess, requests.filter_map(Request::into_message).chain(rest).collect())
    }

    /// The requests that the broker has not taken. They are no longer offered.
    pub fn take_retries(&mut self) -> impl Iterator<Item = Request> + use<> {
        std::mem::take(&mut self.owed).into_requests()
    }

    /// Each node keeps its own guesses, so that none is held against another, and none is lost by going round.
    pub fn switch_node(&mut self, node: String) {
        let left = std::mem::replace(&mut self.node, node);
        self.other_nodes.insert(left, (std::mem::take(&mut self.restrictions), self.rate.clone()));
        match self.other_nodes.remove(&self.node) {
            Some(known) => (self.restrictions, self.rate) = known,
            None => self.rate.clear_guess(),
        }
    }

    /// For a broker that may have changed.
    pub fn clear_guesses(&mut self) {
        self.other_nodes.clear();
        self.restrictions = Restrictions::default();
        self.rate.clear_guess();
    }

    pub fn begin_closing(&mut self) {
        self.is_closing = true;
    }

    pub fn drop_waiting(&mut self, description: &str) {
        self.again.drain(..).for_each(|message| message.dropped(description));
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    fn review_limits(&mut self, now: Instant) {
        let before = std::mem::replace(&mut self.limits, self.restrictions.apply(self.named_limits, now));
        self.reviewed = now;
        self.window.set_limits(self.limits);
        if self.limits.retain && !before.retain {
            self.settled.push(SenderEvent::RepublishAll);
        } else if self.limits.packet_bytes != before.packet_bytes {
            self.settled.push(SenderEvent::SizeLimitChanged);
        }
    }

    /// For [`Self::handle_timeout`]: one that need not be exact, and one that must.
    pub fn deadlines(&self) -> (Instant, Option<Instant>) {
        (
            self.window.deadline(),
            self.owed.deadline().into_iter().chain(self.restrictions.next_expiry(self.reviewed)).min(),
        )
    }

    /// Until when nothing is sent although the window has room.
    pub fn pause(&self, now: Instant) -> Option<Instant> {
        let respite = Some(self.respite_until).filter(|until| now < *until);
        [self.window.pause(now), self.rate.next_turn(now), respite].into_iter().flatten().max()
    }

    pub fn ask(&mut self, requests: impl IntoIterator<Item = Request>) {
        self.agenda.extend(requests);
    }

    pub fn wants_more(&self) -> bool {
        self.window.has_room() && self.agenda.is_empty()
    }

    pub fn is_idle(&self, now: Instant) -> bool {
        self.window.is_empty() && self.agenda.is_empty() && self.again.is_empty() && self.pause(now).is_none()
    }

    pub fn in_flight(&self) -> usize {
        self.window.len()
    }

    pub fn record_input(&mut self, now: Instant) {
        self.window.record_input(now);
    }

    pub fn take_events(&mut self) -> Vec<SenderEvent> {
        std::mem::take(&mut self.settled)
    }

    /// Gives `send` all that the window and the rate have room for. `spare` is asked when nothing else waits.
    pub fn fill(
        &mut self,
        now: Instant,
        send: &mut impl FnMut(Outgoing),
        mut source: impl FnMut() -> Option<Message>,
        mut spare: impl FnMut() -> Option<Message>,
    ) {
        while self.window.has_room() && self.rate.next_turn(now).is_none() && self.respite_until <= now {
            if (self.is_retrying || !self.again.is_empty()) && !self.window.is_empty() {
                break;
            }
            self.is_retrying = self.agenda.is_empty() && !self.again.is_empty();
            let request = self.agenda.pop_front().or_else(|| self.next(&mut source, now));
            let Some(request) = request.or_else(|| spare().map(Request::Publish)) else { break };
            self.owed.remove_superseded(&request);
            let Some(request) = self.fit(request, now) else { continue };
            let is_alone = self.restrictions.treatment(&request, now) == Treatment::SendAlone;
            if is_alone && !self.window.is_empty() {
                self.agenda.push_front(request);
                break;
            }
            if let Some(message) = request.message() {
                self.rate.record_sent(now);
                if message.is_erasure() {
                    tracing::info!("erasing {}, which is no longer in use", printable(message.topic.as_bytes()));
                }
            }
            send(self.window.send(request, is_alone, now));
        }
    }

    /// No pause holds it back.
    pub fn ping_if_due(&mut self, now: Instant, send: &mut impl FnMut(Outgoing)) {
        if self.window.poll_ping(now) {
            send(Outgoing::PingReq);
        }
    }

    /// Where the rate is limited, what can wait is set aside, so that results, events and changes go ahead of it.
    fn next(&mut self, source: &mut impl FnMut() -> Option<Message>, now: Instant) -> Option<Request> {
        while let Some(message) = self.again.pop_front() {
            if !message.has_expired(now) {
                return Some(Request::Publish(message));
            }
            message.dropped("it expired before the broker had room for it");
        }
        let is_limited = self.rate.per_second().is_some();
        loop {
            let is_owed_first = !is_limited || self.owed.is_full() || self.urgent_in_a_row >= URGENT_IN_A_ROW;
            let may_offer = self.owed.has_ready() && !self.is_closing;
            match if is_owed_first && may_offer { None } else { source() } {
                Some(message) if is_limited && message.can_wait() && !self.owed.is_full() => {
                    self.owed.push_ready(Request::Publish(message));
                }
                Some(message) => {
                    self.urgent_in_a_row = self.urgent_in_a_row.saturating_add(1);
                    return Some(Request::Publish(message));
                }
                None => {
                    self.urgent_in_a_row = 0;
                    return if may_offer { self.owed.next() } else { None };
                }
            }
        }
    }

    /// The request as the broker will take it, if it will.
    fn fit(&mut self, mut request: Request, now: Instant) -> Option<Request> {
        if self.restrictions.treatment(&request, now) == Treatment::Withhold {
            self.put_off(request, "the broker may hang up on it", now, now);
            return None;
        }
        let limit = self.limits.packet_bytes;
        let Request::Publish(message) = &mut request else { return Some(request) };
        if message.packet_bytes() <= limit {
            return Some(request);
        }
        let (kind, topic, bytes) = (message.kind(), quoted(&message.topic), message.packet_bytes());
        let excess = format!("{bytes} bytes, over the broker's limit of {limit} on the size of a packet");
        self.warnings.warn(kind, now, format_args!("{kind} for {topic} is {excess}; raise that limit"));
        if let Some(shorter) = without_reply(message) {
            message.payload = shorter.into();
            return self.fit(request, now);
        }
        self.put_off(request, "it is too large for the broker", now, now);
        None
    }

    /// For a request that the broker has not taken. An event or a result is lost, and the rest is owed.
    fn put_off(&mut self, mut request: Request, description: &str, sent: Instant, now: Instant) {
        self.settle(&request, sent);
        match &mut request {
            Request::Publish(Message { role: Role::Probe, .. }) => return self.settled.push(SenderEvent::ProbeRefused),
            Request::Publish(Message { role: Role::Row(..), .. }) => return self.settled.push(SenderEvent::RowFailed),
            Request::Publish(message) if !message.is_retained() => return message.dropped(description),
            Request::Subscribe(Purpose::Commands, wanted) => {
                self.settled.push(SenderEvent::Denied(wanted.clone(), description.into()))
            }
            Request::Subscribe(purpose @ Purpose::Listening, _) => *purpose = Purpose::ListeningLate,
            Request::Subscribe(Purpose::Cleanup | Purpose::Presence, _) | Request::Unsubscribe(_) => return,
            _ => {}
        }
        self.owed.push_delayed(request, now);
    }

    fn settle(&mut self, request: &Request, sent: Instant) {
        match request {
            Request::Subscribe(purpose, _) => self.settled.push(SenderEvent::Subscription(*purpose)),
            Request::Publish(Message { role: Role::Info, .. }) => self.settled.push(SenderEvent::Info { sent }),
            _ => {}
        }
    }

    pub fn handle_ack(&mut self, id: u16, refusal: Option<ReasonCode>, now: Instant) {
        let Some(sent) = self.window.take_answered(id) else { return };
        match refusal {
            None => self.accept(sent),
            Some(reason) => self.refuse(sent, reason, now),
        }
    }

    pub fn handle_ping_response(&mut self, now: Instant) {
        self.window.handle_ping_response(now).into_iter().for_each(|sent| self.accept(sent));
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), ConnectionError> {
        if self.restrictions.next_expiry(self.reviewed).is_some_and(|lapse| lapse <= now) {
            self.review_limits(now);
            self.owed.retry_by(now);
        }
        if self.owed.handle_timeout(now) {
            self.settled.push(SenderEvent::RepublishAll);
        }
        for sent in self.window.expire_unanswered(now) {
            let warning = "the broker has left messages unacknowledged, as it does past a quota or when its queue for the \
                           bridge is full. It may have dropped commands too; set `mqtt.max_rate`, or raise its limit \
                           (`max_queued_messages` in mosquitto)";
            self.warnings.warn("unacknowledged", now, warning);
            if sent.request.message().is_some() {
                self.rate.record_overload(sent.at, now);
            }
            self.fail(sent, "the broker did not acknowledge it", now);
        }
        self.window.check_alive(now)
    }

    fn accept(&mut self, Sent { request, at, .. }: Sent) {
        self.restrictions.record_accepted(&request, at);
        self.settle(&request, at);
        match request {
            Request::Subscribe(Purpose::Commands, subscription) => {
                self.settled.push(SenderEvent::Granted(subscription))
            }
            Request::Subscribe(Purpose::ListeningLate, _) => self.settled.push(SenderEvent::RepublishAll),
            Request::Publish(Message { role: Role::Online, .. }) => self.settled.push(SenderEvent::Online),
            Request::Publish(Message { role: Role::Row(device, seq), .. }) => {
                self.settled.push(SenderEvent::RowAccepted(device, seq))
            }
            _ => {}
        }
    }

    fn fail(&mut self, sent: Sent, description: &str, now: Instant) {
        let subject = sent.request.subject();
        let is_replaced = self.window.has_newer(&sent) || self.agenda.iter().any(|next| next.subject() == subject);
        if (is_replaced || self.owed.contains(&subject)) && sent.request.message().is_some_and(Message::is_retained) {
            return self.settle(&sent.request, sent.at);
        }
        self.put_off(sent.request, description, sent.at, now);
    }

    fn refuse(&mut self, sent: Sent, reason: ReasonCode, now: Instant) {
        self.warn_of_refusal(&sent.request, reason, now);
        if let Some(message) = sent.request.message() {
            if reason == ReasonCode::TOO_LARGE {
                self.restrictions.handle_too_large(message, now);
                self.review_limits(now);
            } else if reason.is_overload() {
                self.rate.record_overload(sent.at, now);
            }
            // It has reached nobody, so sending it again, or its shorter form, makes no second one.
            let is_too_large = message.packet_bytes() > self.limits.packet_bytes;
            if matches!(message.role, Role::Transient(_)) && (is_too_large || reason.is_overload()) {
                self.respite_until = now + RESPITE;
                let place = if self.is_retrying { 0 } else { self.again.len() };
                return sent.request.into_message().into_iter().for_each(|message| self.again.insert(place, message));
            }
        }
        self.fail(sent, &format!("the broker refused it: {reason}"), now);
    }

    fn warn_of_refusal(&mut self, request: &Request, reason: ReasonCode, now: Instant) {
        let (kind, what) = match request {
            Request::Publish(Message { role: Role::Probe, .. }) | Request::Unsubscribe(_) => return,
            Request::Publish(message) => (message.kind(), format!("{} for {}", message.kind(), quoted(&message.topic))),
            Request::Subscribe(purpose, Subscription { filters, .. }) => {
                let filter = filters.first().map_or("", String::as_str);
                let (kind, harm) = match purpose {
                    Purpose::Cleanup | Purpose::Reading => ("cleanup", "the leftovers of earlier runs may stay"),
                    _ => (filter, "nothing sent there reaches the bridge until it is granted"),
                };
                (kind, format!("a subscription to `{filter}`, so {harm}"))
            }
        };
        self.warnings.warn(&format!("{kind} {}", reason.0), now, format_args!("the broker refused {what}: {reason}"));
    }
}
