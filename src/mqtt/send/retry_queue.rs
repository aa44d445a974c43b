//! A retained topic is done when the broker has acknowledged its latest value, and a subscription when it is granted.
//! Until then it is kept here, and offered again at growing intervals.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use crate::mqtt::request::{Message, Request};
use crate::util::Backoff;

const ROUND_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
const MAX_BYTES: usize = 4 << 20;
const OVERHEAD_BYTES: usize = 200;

pub struct RetryQueue {
    /// Both in the order in which they came.
    ready: BTreeMap<u64, Request>,
    waiting: BTreeMap<u64, Request>,
    by_subject: HashMap<String, u64>,
    last_number: u64,
    bytes: usize,
    has_overflowed: bool,
    next_round: Option<Instant>,
    backoff: Backoff,
    /// How many were offered in the last round.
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

    /// Has it offered at the first chance.
    pub fn push_ready(&mut self, request: Request) {
        let number = self.register(&request);
        self.ready.insert(number, request);
    }

    /// Has it offered in the next round.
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

    fn register(&mut self, request: &Request) -> u64 {
        self.remove_superseded(request);
        self.last_number += 1;
        self.bytes += size(request);
        self.by_subject.insert(request.subject().into_owned(), self.last_number);
        self.last_number
    }

    /// A newer request takes the place of any with its subject.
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

    /// Lets the next round come no later than this.
    pub fn retry_by(&mut self, at: Instant) {
        self.next_round = self.next_round.map(|round| round.min(at));
    }

    /// Begins a round if one is due. True if some were too many to keep, so that everything must be published again.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        if self.next_round.take_if(|round| *round <= now).is_none() {
            return false;
        }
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
    fn a_refused_state_is_offered_ever_more_rarely_and_never_after_a_newer_one() {
        let state = |topic: &str| Request::Publish(Message::new(Role::State, topic.into(), "1"));
        let (mut queue, mut now) = (RetryQueue::default(), Instant::now());
        queue.push_delayed(state("outdated"), now);
        queue.remove_superseded(&state("outdated"));
        let mut request = state("refused");
        for seconds in [1, 1, 2, 4, 8, 16, 30, 30] {
            queue.push_delayed(request, now);
            now += Duration::from_secs(seconds);
            assert_eq!(queue.deadline(), Some(now));
            assert!(queue.next().is_none() && !queue.handle_timeout(now));
            request = queue.next().unwrap();
            assert!(request.subject() == "refused" && queue.next().is_none() && queue.bytes == 0);
        }
    }
}
