//! A retained topic is done when the broker has acknowledged its latest value, and a subscription when it is granted.
//! Until then it is kept here, and offered again at growing intervals.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use crate::mqtt::request::{Message, Request};
use crate::util::Backoff;

const ROUNDS: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
const MOST_BYTES: usize = 4 << 20;
const BYTES_BESIDE_PACKET: usize = 200;

pub struct Owed {
    /// Both in the order in which they came.
    offered: BTreeMap<u64, Request>,
    waiting: BTreeMap<u64, Request>,
    by_subject: HashMap<String, u64>,
    count: u64,
    bytes: usize,
    has_overflowed: bool,
    next_round: Option<Instant>,
    waits: Backoff,
    /// How many were offered in the last round.
    last_round: usize,
}

impl Default for Owed {
    fn default() -> Self {
        Self {
            offered: BTreeMap::new(),
            waiting: BTreeMap::new(),
            by_subject: HashMap::new(),
            count: 0,
            bytes: 0,
            has_overflowed: false,
            next_round: None,
            waits: ROUNDS,
            last_round: usize::MAX,
        }
    }
}

fn size(request: &Request) -> usize {
    BYTES_BESIDE_PACKET + request.message().map_or(0, Message::packet_bytes)
}

impl Owed {
    pub fn is_full(&self) -> bool {
        self.bytes >= MOST_BYTES
    }

    /// Has it offered at the first chance.
    pub fn queue(&mut self, request: Request) {
        let number = self.enter(&request);
        self.offered.insert(number, request);
    }

    /// Has it offered in the next round.
    pub fn keep(&mut self, request: Request, now: Instant) {
        if self.next_round.is_none() {
            self.next_round = Some(now + self.waits.next());
        }
        if self.is_full() && request.message().is_some() {
            self.has_overflowed = true;
            return;
        }
        let number = self.enter(&request);
        self.waiting.insert(number, request);
    }

    fn enter(&mut self, request: &Request) -> u64 {
        self.outdate(request);
        self.count += 1;
        self.bytes += size(request);
        self.by_subject.insert(request.subject().into_owned(), self.count);
        self.count
    }

    /// A newer request takes the place of any with its subject.
    pub fn outdate(&mut self, newer: &Request) {
        if !self.by_subject.is_empty()
            && let Some(number) = self.by_subject.remove(&*newer.subject())
        {
            let older = self.waiting.remove(&number).or_else(|| self.offered.remove(&number));
            self.bytes -= older.as_ref().map_or(0, size);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_round
    }

    /// Lets the next round come no later than this.
    pub fn hasten(&mut self, at: Instant) {
        self.next_round = self.next_round.map(|round| round.min(at));
    }

    /// Begins a round if one is due. True if some were too many to keep, so that everything must be published again.
    pub fn take_time(&mut self, now: Instant) -> bool {
        if self.next_round.take_if(|round| *round <= now).is_none() {
            return false;
        }
        if self.waiting.len() < self.last_round && !self.has_overflowed {
            self.waits.reset();
        }
        self.last_round = self.waiting.len();
        self.offered.append(&mut self.waiting);
        std::mem::take(&mut self.has_overflowed)
    }

    pub fn has(&self, subject: &str) -> bool {
        self.by_subject.contains_key(subject)
    }

    pub fn has_offer(&self) -> bool {
        !self.offered.is_empty()
    }

    pub fn next(&mut self) -> Option<Request> {
        let (_, request) = self.offered.pop_first()?;
        self.by_subject.remove(&*request.subject());
        self.bytes -= size(&request);
        Some(request)
    }

    pub fn into_requests(self) -> impl Iterator<Item = Request> {
        self.offered.into_values().chain(self.waiting.into_values())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mqtt::request::Role;

    #[test]
    fn a_refused_state_is_offered_ever_more_rarely_and_never_after_a_newer_one() {
        let state = |topic: &str| Request::Publish(Message::new(Role::State, topic.into(), "1"));
        let (mut owed, mut now) = (Owed::default(), Instant::now());
        owed.keep(state("outdated"), now);
        owed.outdate(&state("outdated"));
        let mut request = state("refused");
        for seconds in [1, 1, 2, 4, 8, 16, 30, 30] {
            owed.keep(request, now);
            now += Duration::from_secs(seconds);
            assert_eq!(owed.deadline(), Some(now));
            assert!(owed.next().is_none() && !owed.take_time(now));
            request = owed.next().unwrap();
            assert!(request.subject() == "refused" && owed.next().is_none() && owed.bytes == 0);
        }
    }
}
