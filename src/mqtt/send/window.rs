//! Tracks the requests that are in flight, and whether the broker is still alive.
//!
//! A broker reads in order, so the answer to a ping shows that it has read everything that was sent before the ping.
//! That replaces the acknowledgements where there are none: at QoS 0, and when a full queue has dropped them.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use crate::mqtt::client::{ConnectionError, Limits, Outgoing};
use crate::mqtt::request::Request;

const MAX_IN_FLIGHT: usize = 128;
/// The limit on saving up free places. A broker with Nagle's algorithm on holds its further acknowledgements back until
/// it is sent something, so they cannot be waited for.
const MAX_BATCHING_PAUSE: Duration = Duration::from_micros(600);
/// A broker that sends nothing for this long while an answer is due counts as lost.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The speed of the slowest link that is allowed for. A message's transfer time at this speed is added to the timeout.
const MIN_BYTES_PER_SECOND: usize = 1000;
const MAX_TRANSFER_TIME: Duration = Duration::from_secs(600);
/// A request that has waited this long is followed by a ping.
const PING_AFTER: Duration = Duration::from_secs(4);
/// How long an acknowledgement may follow the answer to a later ping. Some brokers answer pings while still storing.
const ACK_TIMEOUT_AFTER_PING: Duration = Duration::from_secs(4);

/// A request that has been sent and not yet answered.
pub struct Sent {
    pub request: Request,
    pub at: Instant,
    /// A later request with the same subject has already left the window.
    is_superseded: bool,
    /// The packet id, or `None` at QoS 0.
    id: Option<u16>,
    /// The request's position among all that were sent on this connection.
    number: u64,
}

/// Stands for all requests up to and including `number`, together with a time that applies to them.
#[derive(Clone, Copy)]
struct Mark {
    number: u64,
    at: Instant,
}

/// The requests that are in flight on one connection.
pub struct Window {
    limits: Limits,
    /// The requests in flight, oldest first.
    sent: VecDeque<Sent>,
    last_number: u64,
    /// The request in flight must stay the only one.
    is_exclusive: bool,
    /// The last request filled the window.
    was_full: bool,
    /// The requests that were sent before the unanswered ping, and when that ping was sent.
    ping: Option<Mark>,
    /// The requests that the broker is known to have read, and when their acknowledgements are given up.
    overdue: Option<Mark>,
    /// The ids of publishes that were given up. The broker's Receive Maximum still counts them.
    unacknowledged: Vec<u16>,
    /// When the broker last sent something, or when the present wait for an answer began if that is later.
    last_input: Instant,
    last_sent: Instant,
}

impl Window {
    pub fn new(limits: Limits, now: Instant) -> Self {
        Self {
            limits,
            sent: VecDeque::new(),
            last_number: 0,
            is_exclusive: false,
            was_full: false,
            ping: None,
            overdue: None,
            unacknowledged: Vec::new(),
            last_input: now,
            last_sent: now,
        }
    }

    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
    }

    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    pub fn len(&self) -> usize {
        self.sent.len()
    }

    pub fn has_room(&self) -> bool {
        self.is_empty() || (!self.is_exclusive && self.sent.len() < self.capacity())
    }

    /// Returns until when free places are saved up. Filling each place at once would cost a write for every message.
    pub fn paused_until(&self, now: Instant) -> Option<Instant> {
        let is_batching = self.was_full && self.has_room() && self.sent.len() > self.capacity() / 2;
        Some(self.last_sent + MAX_BATCHING_PAUSE).filter(|until| is_batching && now < *until)
    }

    fn capacity(&self) -> usize {
        (self.limits.in_flight - self.unacknowledged.len()).min(MAX_IN_FLIGHT)
    }

    /// Whether a later request with the same subject has been sent.
    pub fn has_newer(&self, older: &Sent) -> bool {
        let subject = older.request.subject();
        older.is_superseded
            || self.sent.iter().any(|sent| sent.number > older.number && sent.request.subject() == subject)
    }

    pub fn into_unanswered(self) -> Vec<Sent> {
        self.sent.into()
    }

    /// Adds a request to the window, and returns its packet. While an exclusive request is in flight there is no room.
    pub fn send(&mut self, request: Request, is_exclusive: bool, now: Instant) -> Outgoing<'_> {
        self.record_sending(now);
        self.last_number += 1;
        self.is_exclusive = is_exclusive;
        let id = (self.last_number % u64::from(u16::MAX)) as u16 + 1;
        let expects_ack = self.limits.qos_1 || request.message().is_none();
        self.sent.push_back(Sent {
            request,
            at: now,
            is_superseded: false,
            id: expects_ack.then_some(id),
            number: self.last_number,
        });
        self.was_full = self.sent.len() >= self.capacity();
        match &self.sent[self.sent.len() - 1].request {
            Request::Publish(message) => Outgoing::Publish(id, message.publication(&self.limits)),
            Request::Subscribe(_, subscription) => Outgoing::Subscribe(id, subscription),
            Request::Unsubscribe(filters) => Outgoing::Unsubscribe(id, filters),
        }
    }

    fn record_sending(&mut self, now: Instant) {
        if !self.is_awaiting_answer() {
            self.last_input = now;
        }
        self.last_sent = now;
    }

    fn is_awaiting_answer(&self) -> bool {
        self.ping.is_some() || !self.is_empty()
    }

    pub fn record_input(&mut self, now: Instant) {
        self.last_input = now;
    }

    /// Removes and returns the request that has this packet id.
    pub fn handle_ack(&mut self, id: u16) -> Option<Sent> {
        self.unacknowledged.retain(|given_up| *given_up != id);
        let position = self.sent.iter().position(|sent| sent.id == Some(id))?;
        let answered = self.sent.remove(position)?;
        for earlier in self.sent.range_mut(..position) {
            earlier.is_superseded |= earlier.request.subject() == answered.request.subject();
        }
        Some(answered)
    }

    /// Removes and returns the QoS 0 publishes that the answer to a ping confirms.
    pub fn handle_ping_response(&mut self, now: Instant) -> Vec<Sent> {
        let Some(ping) = self.ping.take() else { return Vec::new() };
        let confirmed = self.take_where(|sent| sent.id.is_none() && sent.number <= ping.number);
        let has_overtaken_ack = self.sent.front().is_some_and(|oldest| oldest.number <= ping.number);
        if has_overtaken_ack && self.overdue.is_none() {
            self.overdue = Some(Mark { number: ping.number, at: now + ACK_TIMEOUT_AFTER_PING });
        }
        confirmed
    }

    /// Removes and returns the requests that the broker has read and is no longer expected to answer.
    pub fn expire_unanswered(&mut self, now: Instant) -> Vec<Sent> {
        let Some(mark) = self.overdue.take_if(|mark| mark.at <= now) else { return Vec::new() };
        let mut overdue = self.take_where(|sent| sent.number <= mark.number);
        let mut later_subjects = HashSet::new();
        for sent in overdue.iter_mut().rev() {
            let is_latest = later_subjects.insert(sent.request.subject().into_owned());
            sent.is_superseded |= !is_latest;
        }
        if self.limits.in_flight < Limits::NONE.in_flight {
            let publishes = overdue.iter().filter(|sent| sent.request.message().is_some());
            self.unacknowledged.extend(publishes.filter_map(|sent| sent.id));
        }
        overdue
    }

    fn take_where(&mut self, predicate: impl Fn(&Sent) -> bool) -> Vec<Sent> {
        let (taken, kept): (Vec<_>, Vec<_>) = self.sent.drain(..).partition(predicate);
        self.sent.extend(kept);
        taken
    }

    /// Returns whether a ping is due. If so, the caller must send it, because it now counts as sent.
    pub fn poll_ping(&mut self, now: Instant) -> bool {
        if now < self.ping_due() {
            return false;
        }
        self.record_sending(now);
        // A repeated ping keeps the number of the first, because the answer may be to either of them.
        let number = self.ping.map_or(self.last_number, |ping| ping.number);
        self.ping = Some(Mark { number, at: now });
        true
    }

    fn ping_due(&self) -> Instant {
        let ping_interval = self.limits.keep_alive / 2;
        if let Some(ping) = self.ping {
            return ping.at + ping_interval;
        }
        if !self.limits.qos_1
            && let Some(unconfirmed) = self.sent.iter().find(|sent| sent.id.is_none())
        {
            return unconfirmed.at;
        }
        match self.sent.front() {
            Some(oldest) if self.overdue.is_none() => oldest.at + PING_AFTER.min(ping_interval),
            _ => self.last_sent + ping_interval,
        }
    }

    /// Returns how long the broker may stay silent, allowing for the transfer of what it must read before it answers.
    fn answer_timeout(&self) -> Duration {
        let ahead_of_answer = if self.limits.qos_1 { 1 } else { self.sent.len() };
        let messages = self.sent.iter().take(ahead_of_answer).filter_map(|sent| sent.request.message());
        let bytes: usize = messages.map(|message| message.payload.len()).sum();
        ANSWER_TIMEOUT + Duration::from_secs((bytes / MIN_BYTES_PER_SECOND) as u64).min(MAX_TRANSFER_TIME)
    }

    /// Fails if the broker has been silent for too long, or has left too much of the window unacknowledged.
    pub fn check_alive(&self, now: Instant) -> Result<(), ConnectionError> {
        if self.unacknowledged.len() * 2 > self.limits.in_flight {
            return Err(ConnectionError::Unacknowledged);
        }
        if self.is_awaiting_answer() && now >= self.last_input + self.answer_timeout() {
            return Err(ConnectionError::Silent(self.answer_timeout()));
        }
        Ok(())
    }

    /// Returns when a ping is due, an acknowledgement is given up or the broker counts as lost, whichever is first.
    pub fn deadline(&self) -> Instant {
        let answer_deadline = self.is_awaiting_answer().then(|| self.last_input + self.answer_timeout());
        let ack_deadline = self.overdue.map(|mark| mark.at);
        [answer_deadline, ack_deadline].into_iter().flatten().fold(self.ping_due(), Instant::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mqtt::request::{Message, Role};

    fn state(bytes: usize) -> Request {
        Request::Publish(Message::new(Role::State, "t".into(), vec![b'x'; bytes]))
    }

    fn after(start: Instant, seconds: u64) -> Instant {
        start + Duration::from_secs(seconds)
    }

    #[test]
    fn the_brokers_receive_maximum_is_never_passed() {
        let now = Instant::now();
        let mut window = Window::new(Limits { in_flight: 2, ..Limits::NONE }, now);
        let Outgoing::Publish(first, _) = window.send(state(1), false, now) else { panic!() };
        window.send(state(1), false, now);
        assert!(!window.has_room());
        assert!(window.handle_ack(first).is_some());
        assert!(window.has_room());
    }

    #[test]
    fn a_full_window_is_filled_again_once_half_of_it_is_free_or_after_a_moment() {
        let now = Instant::now();
        let mut window = Window::new(Limits { in_flight: 4, ..Limits::NONE }, now);
        let ids = [(); 4].map(|()| match window.send(state(1), false, now) {
            Outgoing::Publish(id, _) => id,
            _ => panic!(),
        });
        window.handle_ack(ids[0]);
        assert_eq!(
            (window.paused_until(now), window.paused_until(now + MAX_BATCHING_PAUSE)),
            (Some(now + MAX_BATCHING_PAUSE), None)
        );
        window.handle_ack(ids[1]);
        assert_eq!(window.paused_until(now), None);
    }

    #[test]
    fn a_silent_broker_gets_ten_seconds_and_more_for_a_large_message() {
        let start = Instant::now();
        for (bytes, seconds) in [(10, 10), (50_000, 60), (5_000_000, 610)] {
            let mut window = Window::new(Limits::NONE, start);
            window.send(state(bytes), false, start);
            assert!(window.check_alive(after(start, seconds - 1)).is_ok());
            assert!(window.check_alive(after(start, seconds)).is_err());
        }
    }

    #[test]
    fn a_dropped_acknowledgement_frees_its_place_once_a_later_ping_is_answered() {
        let start = Instant::now();
        let mut window = Window::new(Limits::NONE, start);
        window.send(state(1), false, start);
        assert!(!window.poll_ping(after(start, 3)));
        assert!(window.poll_ping(after(start, 4)));
        window.send(state(1), false, after(start, 4));
        assert!(window.handle_ping_response(after(start, 4)).is_empty());
        assert_eq!(window.expire_unanswered(after(start, 7)).len(), 0);
        assert_eq!(window.expire_unanswered(after(start, 8)).len(), 1);
    }

    #[test]
    fn what_was_never_acknowledged_still_counts_against_the_receive_maximum() {
        let start = Instant::now();
        let mut window = Window::new(Limits { in_flight: 2, ..Limits::NONE }, start);
        for (second, is_alive) in [(0, true), (10, false)] {
            window.send(state(1), false, after(start, second));
            assert!(window.poll_ping(after(start, second + 4)));
            window.handle_ping_response(after(start, second + 4));
            assert_eq!(window.expire_unanswered(after(start, second + 8)).len(), 1);
            assert_eq!(window.check_alive(after(start, second + 8)).is_ok(), is_alive);
        }
    }

    #[test]
    fn at_qos_0_a_ping_confirms_what_went_before_it() {
        let now = Instant::now();
        let mut window = Window::new(Limits { qos_1: false, ..Limits::NONE }, now);
        window.send(state(1), false, now);
        assert!(window.poll_ping(now));
        window.send(state(1), false, now);
        assert!(!window.poll_ping(now));
        assert_eq!(window.handle_ping_response(now).len(), 1);
        assert!(window.poll_ping(now));
    }
}
