//! Holds the retained messages and subscriptions that the broker has not accepted, and retries them with backoff.
//!
//! A retained topic is done when the broker has acknowledged its latest value, and a subscription when it is granted.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use crate::mqtt::request::{Message, Request};
use crate::util::Backoff;

const ROUND_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
const MAX_BYTES: usize = 4 << 20;
/// An estimate of the memory that an entry takes beside its packet.
const OVERHEAD_BYTES: usize = 200;

/// Requests that wait to be sent again, at most one for each subject. They are numbered in the order of their arrival.
pub struct RetryQueue {
    /// The requests that may be sent now, by number.
    ready: BTreeMap<u64, Request>,
    /// The requests that wait for the next round, by number.
    waiting: BTreeMap<u64, Request>,
    by_subject: HashMap<String, u64>,
    last_number: u64,
    bytes: usize,
    /// A message was dropped because the queue was full.
    has_overflowed: bool,
    next_round: Option<Instant>,
    backoff: Backoff,
    /// How many requests the last round retried. A smaller round shows progress, and resets the backoff.
    last_round_size: usize,
}

impl Default for RetryQueue {
    fn default() -> Self {
        Self {
            ready: BTreeMap::new(),
            waiting: BTreeMap::new(),
            by_subject: HashMap::new(),
            last_number: 0,
            bytes: 0,
            has_overflowed: false,
            next_round: None,
            backoff: ROUND_BACKOFF,
            last_round_size: usize::MAX,
        }
    }
}

fn size(request: &Request) -> usize {
    OVERHEAD_BYTES + request.message().map_or(0, Message::packet_bytes)
}

impl RetryQueue {
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    /// Adds a request that may be sent at the first chance.
    pub fn push_ready(&mut self, request: Request) {
        let number = self.register(&request);
        self.ready.insert(number, request);
    }

    /// Adds a request for the next round.
    /// If the queue is full, a message is dropped instead, but a subscription is not.
    pub fn push_delayed(&mut self, request: Request, now: Instant) {
        if self.next_round.is_none() {
            self.next_round = Some(now + self.backoff.next());
        }
        if self.is_full() && request.message().is_some() {
            self.has_overflowed = true;
            return;
        }
        let number = self.register(&request);
        self.waiting.insert(number, request);
    }

    /// Accounts for a new request, and returns its number.
    fn register(&mut self, request: &Request) -> u64 {
        self.remove_superseded(request);
        self.last_number += 1;
        self.bytes += size(request);
        self.by_subject.insert(request.subject().into_owned(), self.last_number);
        self.last_number
    }

    /// Removes the request that has the same subject as a newer one.
    pub fn remove_superseded(&mut self, newer: &Request) {
        if !self.by_subject.is_empty()
            && let Some(number) = self.by_subject.remove(&*newer.subject())
        {
            let older = self.waiting.remove(&number).or_else(|| self.ready.remove(&number));
            self.bytes -= older.as_ref().map_or(0, size);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_round
    }

    /// Brings the next round forward to this time, if it was planned for later.
    pub fn retry_by(&mut self, at: Instant) {
        self.next_round = self.next_round.map(|round| round.min(at));
    }

    /// Begins a round if one is due. Returns true if messages were dropped, so that everything must be published again.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        if self.next_round.is_none_or(|round| now < round) {
            return false;
        }
        self.next_round = None;
        if self.waiting.len() < self.last_round_size && !self.has_overflowed {
            self.backoff.reset();
        }
        self.last_round_size = self.waiting.len();
        self.ready.append(&mut self.waiting);
        std::mem::take(&mut self.has_overflowed)
    }

    pub fn contains(&self, subject: &str) -> bool {
        self.by_subject.contains_key(subject)
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Removes and returns the oldest request that may be sent now.
    pub fn next(&mut self) -> Option<Request> {
        let (_, request) = self.ready.pop_first()?;
        self.by_subject.remove(&*request.subject());
        self.bytes -= size(&request);
        Some(request)
    }

    pub fn into_requests(self) -> impl Iterator<Item = Request> {
        self.ready.into_values().chain(self.waiting.into_values())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mqtt::request::Role;

    #[test]
    fn a_refused_state_is_retried_with_backoff_and_never_after_a_newer_one() {
        let state = |topic: &str| Request::Publish(Message::new(Role::State, topic.into(), "1"));
        let (mut queue, mut now) = (RetryQueue::default(), Instant::now());
        queue.push_delayed(state("outdated"), now);
        queue.remove_superseded(&state("outdated"));
        let mut request = state("refused");
        for seconds in [1, 1, 2, 4, 8, 16, 30, 30] {
            queue.push_delayed(request, now);
            now += Duration::from_secs(seconds);
            assert_eq!(queue.deadline(), Some(now));
            assert!(queue.next().is_none());
            assert!(!queue.handle_timeout(now));
            request = queue.next().unwrap();
            assert_eq!(request.subject(), "refused");
            assert!(queue.next().is_none());
            assert_eq!(queue.bytes, 0);
        }
    }
}
