//! Remembers the commands that carry `once`, so that a duplicate gets the first one's result and is not run again.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Outcome, Ticket};

/// How long a command is remembered after it has finished.
const RETENTION: Duration = Duration::from_secs(600);
const MAX_BYTES: usize = 8 << 20;
/// The estimated size of an entry without its strings.
const ENTRY_OVERHEAD_BYTES: usize = 128;

/// A command's `once` value, together with its device and its point.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct OnceKey(Arc<str>);

impl OnceKey {
    pub fn new(device: &str, point: &str, key: &str) -> Self {
        Self([device, point, key].join("/").into())
    }
}

/// What the cache knows about a key.
#[derive(Clone, Debug, PartialEq)]
pub enum OnceStatus {
    New,
    /// The key is new, but there is no room for it. Evicting another key early could let that command run twice.
    CacheFull,
    Running(Ticket),
    Finished(Arc<Outcome>),
}

#[derive(Default)]
pub struct OnceCache {
    statuses: HashMap<OnceKey, OnceStatus>,
    /// The expiry, key and size in bytes of each finished command, oldest first.
    expiries: VecDeque<(Instant, OnceKey, usize)>,
    bytes: usize,
}

impl OnceCache {
    /// Drops the expired entries, and then looks the key up.
    pub fn status(&mut self, key: &OnceKey) -> OnceStatus {
        let now = Instant::now();
        while let Some((_, expired_key, bytes)) = self.expiries.pop_front_if(|(expiry, ..)| *expiry <= now) {
            self.statuses.remove(&expired_key);
            self.bytes -= bytes;
        }
        match self.statuses.get(key) {
            Some(status) => status.clone(),
            None if self.bytes >= MAX_BYTES => OnceStatus::CacheFull,
            None => OnceStatus::New,
        }
    }

    pub fn mark_running(&mut self, key: OnceKey, ticket: Ticket) {
        self.statuses.insert(key, OnceStatus::Running(ticket));
    }

    /// Stores a command's outcome. A full cache stores it without the device's reply, which may be large.
    pub fn mark_finished(&mut self, key: OnceKey, outcome: &Outcome) {
        let mut outcome = outcome.clone();
        if self.bytes >= MAX_BYTES {
            outcome.reply = None;
        }
        let message_bytes = outcome.error.as_ref().map_or(0, |(_, message)| message.len());
        let reply_bytes = outcome.reply.as_ref().map_or(0, String::len);
        let bytes = ENTRY_OVERHEAD_BYTES + key.0.len() + message_bytes + reply_bytes;
        self.bytes += bytes;
        self.expiries.push_back((Instant::now() + RETENTION, key.clone(), bytes));
        self.statuses.insert(key, OnceStatus::Finished(Arc::new(outcome)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> OnceKey {
        OnceKey::new("garage", "relay_1", &number.to_string())
    }

    #[tokio::test(start_paused = true)]
    async fn a_key_is_remembered_for_ten_minutes_after_its_command_has_ended() {
        let mut cache = OnceCache::default();
        cache.mark_running(key(1), 7);
        tokio::time::advance(Duration::from_secs(900)).await;
        assert_eq!(cache.status(&key(1)), OnceStatus::Running(7));
        cache.mark_finished(key(1), &Outcome::UNCONFIRMED);
        tokio::time::advance(Duration::from_secs(599)).await;
        assert_eq!(cache.status(&key(1)), OnceStatus::Finished(Arc::new(Outcome::UNCONFIRMED)));
        assert_eq!(cache.status(&OnceKey::new("garage", "relay_2", "1")), OnceStatus::New);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(cache.status(&key(1)), OnceStatus::New);
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_cache_refuses_new_keys_and_evicts_no_old_one() {
        let mut cache = OnceCache::default();
        let mut count = 0;
        while cache.status(&key(count)) == OnceStatus::New {
            cache.mark_finished(key(count), &Outcome::OK);
            count += 1;
        }
        assert!((50_000..66_000).contains(&count), "{count}");
        assert_eq!(cache.status(&key(0)), OnceStatus::Finished(Arc::new(Outcome::OK)));
        tokio::time::advance(RETENTION).await;
        assert_eq!(cache.status(&key(count)), OnceStatus::New);
    }
}
