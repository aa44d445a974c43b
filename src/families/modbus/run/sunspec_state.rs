//! What the driver knows of a SunSpec device: which points it has shown, and when its chain is walked next.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::families::modbus::format::description::Description;
use crate::families::modbus::sunspec::Walk;
use crate::families::modbus::wire::pdu::Table;
use crate::util::Backoff;

/// The waits between the walks that look for new models, such as a meter that has started after its inverter.
const RECHECK_BACKOFF: Backoff = Backoff::new(Duration::from_secs(30), Duration::from_secs(3600));
/// The waits between walks for a failing read, while each finds the chain as it was.
const SUSPICION_BACKOFF: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(600));
/// The waits before a device without a usable chain is asked again.
const FAILURE_BACKOFF: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(60));

/// How far the description that the driver follows can be trusted.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// The chain has not been walked since the device came back.
    Unknown,
    Current,
    /// A read has failed as it would if the chain had moved.
    Suspect,
    /// A walk has found that such a failure had another cause.
    Confirmed,
    /// A read has failed again since that walk, probably for the same cause.
    StillFailing,
}

impl Layout {
    /// Whether no read has failed since the last walk.
    pub fn is_working(self) -> bool {
        matches!(self, Self::Current | Self::Confirmed)
    }
}

pub struct SunSpecState {
    /// Has every point that such a device may have.
    pub catalog: Arc<Description>,
    pub layout: Layout,
    /// The points that have had a value. They stay, since many have none at night.
    pub offered: HashSet<String>,
    /// The walk that is under way, while none of its reads is on the line.
    pub walk: Option<Walk>,
    /// Where the next walk looks first. It moves on while the device is silent, which may only ignore that address.
    pub base: usize,
    next_walk_at: Option<Instant>,
    /// A failing read leads to no walk before this time.
    suspicion_ignored_until: Option<Instant>,
    recheck_backoff: Backoff,
    suspicion_backoff: Backoff,
    failure_backoff: Backoff,
}

impl SunSpecState {
    pub fn new(catalog: Arc<Description>) -> Self {
        Self {
            catalog,
            layout: Layout::Unknown,
            offered: HashSet::new(),
            walk: None,
            base: 0,
            next_walk_at: None,
            suspicion_ignored_until: None,
            recheck_backoff: RECHECK_BACKOFF,
            suspicion_backoff: SUSPICION_BACKOFF,
            failure_backoff: FAILURE_BACKOFF,
        }
    }

    /// Forgets the chain, because the device has gone offline.
    pub fn reset(&mut self) {
        self.layout = Layout::Unknown;
        self.walk = None;
        self.next_walk_at = None;
    }

    /// When the next read of a walk is due, for a device whose chain is known.
    pub fn next_walk_at(&self) -> Option<Instant> {
        self.next_walk_at
    }

    /// The walk that is under way, or else a new one.
    pub fn take_walk(&mut self) -> Walk {
        let max_read = self.catalog.max_read_quantity(Table::Holding) as u16;
        self.walk.take().unwrap_or_else(|| Walk::new(self.base, max_read))
    }

    /// Records a read that has failed as it would if the chain had moved. Returns whether a walk is yet to show that.
    pub fn suspect_move(&mut self, now: Instant) -> bool {
        let walk_at = self.suspicion_ignored_until.map_or(now, |until| until.max(now));
        self.next_walk_at = Some(self.next_walk_at.map_or(walk_at, |planned| planned.min(walk_at)));
        match self.layout {
            Layout::Current => {
                self.layout = Layout::Suspect;
                // What a walk has read so far may be from before the move.
                self.walk = None;
            }
            Layout::Confirmed => self.layout = Layout::StillFailing,
            Layout::Unknown | Layout::Suspect | Layout::StillFailing => {}
        }
        self.layout == Layout::Suspect
    }

    /// Plans the next walk, after one that has given a description.
    pub fn finish_walk(&mut self, has_changed: bool, now: Instant) {
        self.failure_backoff.reset();
        let was_suspect = matches!(self.layout, Layout::Suspect | Layout::StillFailing);
        if was_suspect && !has_changed {
            self.layout = Layout::Confirmed;
            self.suspicion_ignored_until = Some(now + self.suspicion_backoff.next());
        } else {
            self.layout = Layout::Current;
            self.suspicion_ignored_until = None;
            self.suspicion_backoff.reset();
        }
        if has_changed {
            self.recheck_backoff.reset();
        }
        self.next_walk_at = Some(now + self.recheck_backoff.next());
    }

    /// Returns how long to wait after a walk that has given no description.
    pub fn fail_walk(&mut self) -> Duration {
        self.failure_backoff.next()
    }
}
