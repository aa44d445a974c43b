//! Offers the record's rows to the broker, when nothing else waits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bridge::Bridge;
use crate::bridge::record::{Journal, Offer, RECORD};
use crate::mqtt::Topics;
use crate::mqtt::request::{Message, Role};
use crate::util::Backoff;

const MOST_IN_FLIGHT: usize = 64;
const RETRIES: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(30));

pub struct Rows {
    bridge: Arc<Bridge>,
    /// It starts at one, so that no row passes another that a broker is about to refuse.
    window: usize,
    waits: Backoff,
    not_before: Option<Instant>,
}

impl Rows {
    pub fn new(bridge: Arc<Bridge>) -> Self {
        Self { bridge, window: 1, waits: RETRIES, not_before: None }
    }

    /// Half of the broker's `places` stay free for results and live states.
    pub fn next(&mut self, topics: &Topics, places: usize) -> Option<Message> {
        let window = self.window.min(places / 2).max(1);
        let has_room = |journal: &Journal| self.not_before.is_none() && journal.in_flight() < window;
        let Offer { device, seq, payload } =
            self.bridge.with_journal(|journal| has_room(journal).then(|| journal.next_offer()))??;
        let topic = topics.point(&device, RECORD);
        Some(Message::new(Role::Row(device, seq), topic, payload))
    }

    pub fn record_accepted(&mut self, device: &str, seq: u64) {
        self.bridge.with_journal(|journal| journal.note_acknowledged(device, seq));
        self.window = (self.window + 1).min(MOST_IN_FLIGHT);
        if self.not_before.is_none() {
            self.waits.reset();
        }
    }

    pub fn record_failure(&mut self, now: Instant) {
        self.bridge.with_journal(Journal::rewind);
        self.window = 1;
        self.not_before.get_or_insert_with(|| now + self.waits.next());
    }

    pub fn note_connection(&mut self) {
        self.bridge.with_journal(Journal::rewind);
        *self = Self::new(self.bridge.clone());
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.not_before
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.not_before.take_if(|time| *time <= now).is_some() {
            self.window = 1;
        }
    }
}
