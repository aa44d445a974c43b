//! What the bridge remembers after another unit has taken a device's place.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use crate::model::{Identity, Value};

/// For how long a total stays unknown if the owner does nothing.
pub const MAX_HOLD: Duration = Duration::from_secs(24 * 3600);

/// Whether the owner is offered the settings of the unit that was there before.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Offer {
    /// The stored copies have not been looked through yet.
    Undecided,
    /// The name of the stored copy that is offered.
    Open(String),
    /// There is no such copy, or the owner has restored settings.
    Closed,
}

/// The part of a replacement that outlives a restart. The names of the fields are its file's format.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedReplacement {
    /// When it was noticed, in seconds since 1970.
    pub since: u64,
    /// The identity of the unit that was there. Without one, only changed settings suggest that the unit is another.
    pub old: Option<Identity>,
    pub offer: Offer,
    /// The totals that the owner has loaded.
    pub loaded: BTreeSet<String>,
    /// The day is over, and no total is held back any more.
    pub is_expired: bool,
}

/// A total's last reading while it is published as unknown.
pub struct Withheld {
    pub value: Value,
    /// The reading has followed a write to the total.
    pub is_written: bool,
}

pub struct Replacement {
    pub saved: SavedReplacement,
    pub expires: Instant,
    pub withheld: HashMap<String, Withheld>,
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Replacement {
    pub fn new(old: Option<Identity>, now: Instant) -> Self {
        let saved = SavedReplacement {
            since: unix_seconds(),
            old,
            offer: Offer::Undecided,
            loaded: BTreeSet::new(),
            is_expired: false,
        };
        Self::restored(saved, now)
    }

    /// If the date has gone back, as on a machine without a clock, the day counts from now.
    pub fn restored(saved: SavedReplacement, now: Instant) -> Self {
        let age = Duration::from_secs(unix_seconds().saturating_sub(saved.since));
        Self { saved, expires: now + MAX_HOLD.saturating_sub(age), withheld: HashMap::new() }
    }

    /// The old unit's identity, while it is certain that another has taken its place and the day is not over.
    pub fn recently_replaced(&self) -> Option<&Identity> {
        self.saved.old.as_ref().filter(|_| !self.saved.is_expired)
    }

    /// Whether this total is to be published as unknown, on the unit that has the identity `new`.
    pub fn holds(&self, total: &str, new: &Identity) -> bool {
        let is_replaced = self.recently_replaced().is_some_and(|old| old.has_other_source_than(new, total));
        is_replaced && !self.saved.loaded.contains(total)
    }
}
