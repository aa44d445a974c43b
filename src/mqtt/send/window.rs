//! The requests that await the broker's answer, and whether the broker is still there.
//!
//! A broker reads in order, so the answer to a ping shows that it has read all that went before. That stands in for
//! acknowledgements where there are none: at QoS 0, and when a full queue has dropped them.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use crate::mqtt::client::{ConnectionError, Limits, Outgoing};
use crate::mqtt::request::Request;

const MAX_IN_FLIGHT: usize = 128;
/// A broker with Nagle's algorithm on holds its further acknowledgements back until it is sent something.
const MAX_BATCHING_PAUSE: Duration = Duration::from_micros(600);
/// A broker that says nothing for this long while it owes an answer is gone.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// A message's time on the slowest link that is allowed for is added to that, up to a limit.
const MIN_BYTES_PER_SECOND: usize = 1000;
const MAX_TRANSFER_TIME: Duration = Duration::from_secs(600);
/// A request that has waited this long is followed by a ping.
const PING_AFTER: Duration = Duration::from_secs(4);
/// Some brokers answer a ping ahead of what they are still storing.
const ACK_TIMEOUT_AFTER_PING: Duration = Duration::from_secs(4);

pub struct Sent {
    pub request: Request,
    pub at: Instant,
    /// A later request with its subject has left the window.
    is_superseded: bool,
    /// `None` at QoS 0.
    id: Option<u16>,
    number: u64,
}

/// All requests up to a number, and a time that matters for them.
#[derive(Clone, Copy)]
struct Mark {
    number: u64,
    at: Instant,
}

pub struct Window {
    limits: Limits,
    /// Oldest first.
    sent: VecDeque<Sent>,
    last_number: u64,
    /// The one in flight is to stay the only one.
    is_exclusive: bool,
    /// The last request took the last place.
    was_full: bool,
    ping: Option<Mark>,
    /// The broker has read these, and will not acknowledge them after this time.
    overdue: Option<Mark>,
    /// The ids of publishes that were given up. The broker's Receive Maximum still counts them.
    unacknowledged: Vec<u16>,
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
        self.is_empty() || !self.is_exclusive && self.sent.len() < self.size()
    }

    /// Until when free places are saved up, since filling each at once would cost a write for every message.
    pub fn paused_until(&self, now: Instant) -> Option<Instant> {
        let is_batching = self.was_full && self.has_room() && self.sent.len() > self.size() / 2;
        Some(self.last_sent + MAX_BATCHING_PAUSE).filter(|until| is_batching && now < *until)
    }

    fn size(&self) -> usize {
        (self.limits.in_flight - self.unacknowledged.len()).min(MAX_IN_FLIGHT)
    }

    /// Whether a later request has taken this one's place.
    pub fn has_newer(&self, older: &Sent) -> bool {
        let subject = older.request.subject();
        older.is_superseded
            || self.sent.iter().any(|sent| sent.number > older.number && sent.request.subject() == subject)
    }

    pub fn into_unanswered(self) -> Vec<Sent> {
        self.sent.into()
    }

    /// Takes a request in, and gives its packet.
    pub fn send(&mut self, request: Request, alone: bool, now: Instant) -> Outgoing<'_> {
        self.record_sending(now);
        self.last_number += 1;
        self.is_exclusive = alone;
        let id = (self.last_number % u64::from(u16::MAX)) as u16 + 1;
        let expects_ack = self.limits.qos_1 || request.message().is_none();
        self.sent.push_back(Sent {
            request,
            at: now,
            is_superseded: false,
            id: expects_ack.then_some(id),
            number: self.last_number,
        });
        self.was_full = self.sent.len() >= self.size();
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

    pub fn handle_ack(&mut self, id: u16) -> Option<Sent> {
        self.unacknowledged.retain(|given_up| *given_up != id);
        let position = self.sent.iter().position(|sent| sent.id == Some(id))?;
        let answered = self.sent.remove(position)?;
        for earlier in self.sent.range_mut(..position) {
            earlier.is_superseded |= earlier.request.subject() == answered.request.subject();
        }
        Some(answered)
    }

    /// The QoS 0 publishes that this pong confirms.
    pub fn handle_ping_response(&mut self, now: Instant) -> Vec<Sent> {
        let Some(ping) = self.ping.take() else { return Vec::new() };
        let confirmed = self.take_where(|sent| sent.id.is_none() && sent.number <= ping.number);
        if self.sent.front().is_some_and(|oldest| oldest.number <= ping.number) {
            self.overdue.get_or_insert(Mark { number: ping.number, at: now + ACK_TIMEOUT_AFTER_PING });
        }
        confirmed
    }

    /// The requests that the broker has read and is no longer expected to answer.
    pub fn expire_unanswered(&mut self, now: Instant) -> Vec<Sent> {
        let Some(mark) = self.overdue.take_if(|mark| mark.at <= now) else { return Vec::new() };
        let mut overdue = self.take_where(|sent| sent.number <= mark.number);
        let mut later = HashSet::new();
        for sent in overdue.iter_mut().rev() {
            sent.is_superseded |= !later.insert(sent.request.subject().into_owned());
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

    /// Whether to send a ping now. If so, it counts as sent.
    pub fn poll_ping(&mut self, now: Instant) -> bool {
        if now < self.ping_due() {
            return false;
        }
        self.record_sending(now);
        // A repeat keeps the first one's mark, since either may be the one that is answered.
        self.ping = Some(Mark { number: self.ping.map_or(self.last_number, |ping| ping.number), at: now });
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

    fn answer_timeout(&self) -> Duration {
        let ahead_of_answer = if self.limits.qos_1 { 1 } else { self.sent.len() };
        let messages = self.sent.iter().take(ahead_of_answer).filter_map(|sent| sent.request.message());
        let bytes: usize = messages.map(|message| message.payload.len()).sum();
        ANSWER_TIMEOUT + Duration::from_secs((bytes / MIN_BYTES_PER_SECOND) as u64).min(MAX_TRANSFER_TIME)
    }

    pub fn check_alive(&self, now: Instant) -> Result<(), ConnectionError> {
        if self.unacknowledged.len() * 2 > self.limits.in_flight {
            return Err(ConnectionError::Unacknowledged);
        }
        if self.is_awaiting_answer() && now >= self.last_input + self.answer_timeout() {
            return Err(ConnectionError::Silent(self.answer_timeout()));
        }
        Ok(())
    }

    pub fn deadline(&self) -> Instant {
        let give_up = self.is_awaiting_answer().then(|| self.last_input + self.answer_timeout());
        give_up.into_iter().chain(self.overdue.map(|mark| mark.at)).fold(self.ping_due(), Instant::min)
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
        assert!(window.handle_ack(first).is_some() && window.has_room());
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
        assert!(!window.poll_ping(after(start, 3)) && window.poll_ping(after(start, 4)));
        window.send(state(1), false, after(start, 4));
        assert!(window.handle_ping_response(after(start, 4)).is_empty());
        assert_eq!(
            (window.expire_unanswered(after(start, 7)).len(), window.expire_unanswered(after(start, 8)).len()),
            (0, 1)
        );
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
