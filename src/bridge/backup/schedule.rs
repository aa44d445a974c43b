//! When one device's settings are next read in full, and when what is known of them is next stored.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::file::{Observed, ReadResult};
use crate::bridge::state::known_settings::KnownSettings;

/// A change is stored after this time, so that those of one visit to the keypad make one copy.
const STORE_DELAY: Duration = Duration::from_secs(30);
/// A read that is under way, or waits for its turn, will make a whole copy, so a change waits this much longer for it.
const WAIT_FOR_READ: Duration = Duration::from_secs(20);
/// A device is read this long after it has come online or changed.
const READ_DELAY: Duration = Duration::from_secs(10);
/// A disabled setting is not polled, so only such a read shows that it was changed at the device.
const READ_INTERVAL: Duration = Duration::from_secs(3600);
/// A setting that is changed all the time must not keep the line busy with reads of all others.
const MIN_READ_INTERVAL: Duration = Duration::from_secs(300);
const RETRY_DELAY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default, PartialEq)]
enum ReadState {
    #[default]
    Unplanned,
    Due(Instant),
    /// The flag says that something has changed since the read began.
    Running {
        is_outdated: bool,
    },
}

#[derive(Default)]
pub struct CopySchedule {
    read: ReadState,
    last_read: Option<Instant>,
    result: Option<Box<ReadResult>>,
    store_at: Option<Instant>,
    retry_at: Option<Instant>,
    /// What was known of a unit that has gone, and was not stored by then.
    secured: Option<Box<Observed>>,
    pub is_replacement_unsaved: bool,
    /// Each backup or restore that is under way has a clone of this.
    pub users: Arc<()>,
}

impl CopySchedule {
    /// Handles a setting that has changed or may have, which can change others too.
    pub fn handle_change(&mut self, now: Instant) {
        self.store_at.get_or_insert(now + STORE_DELAY);
        self.plan_read(now);
    }

    fn plan_read(&mut self, now: Instant) {
        let soonest = (now + READ_DELAY).max(self.last_read.map_or(now, |last| last + MIN_READ_INTERVAL));
        self.read = match self.read {
            ReadState::Unplanned => ReadState::Due(soonest),
            ReadState::Due(at) => ReadState::Due(at.min(soonest)),
            ReadState::Running { .. } => ReadState::Running { is_outdated: true },
        };
    }

    /// Handles another unit, which is read at once however recently its predecessor was.
    pub fn handle_other_unit(&mut self, now: Instant) {
        self.last_read = None;
        if matches!(self.read, ReadState::Due(_)) {
            self.read = ReadState::Unplanned;
        }
        self.handle_change(now);
    }

    pub fn handle_failed_write(&mut self, now: Instant) {
        self.retry_at = Some(now + RETRY_DELAY);
    }

    /// Makes everything due again that a failed write may have lost, once it is time to retry.
    pub fn retry_if_due(&mut self, now: Instant) {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.is_replacement_unsaved = true;
            self.store_at = Some(now);
        }
    }

    pub fn is_reading(&self) -> bool {
        matches!(self.read, ReadState::Running { .. })
    }

    /// Whether all that is known has been handed out for storing, and nobody is reading more.
    pub fn is_idle(&self) -> bool {
        !self.is_reading() && self.store_at.is_none() && Arc::strong_count(&self.users) == 1
    }

    pub fn start_read_if_due(&mut self, now: Instant) -> bool {
        let is_due = matches!(self.read, ReadState::Due(at) if at <= now);
        if is_due {
            self.read = ReadState::Running { is_outdated: false };
        }
        is_due
    }

    /// Ends a read. It has no result if the device has gone offline or been replaced meanwhile.
    pub fn finish_read(&mut self, result: Option<ReadResult>, now: Instant) {
        let is_outdated = self.read == ReadState::Running { is_outdated: true };
        self.read = ReadState::Due(now + READ_INTERVAL);
        if result.is_some() {
            self.last_read = Some(now);
            self.store_at = Some(now);
        }
        if is_outdated || result.is_none() {
            self.plan_read(now);
        }
        self.result = result.map(Box::new);
    }

    fn observe(&mut self, known: &KnownSettings) -> Observed {
        self.store_at = None;
        let values = known.values().map(|(name, value)| (name.clone(), value.clone())).collect();
        Observed { identity: known.identity().clone(), read: self.result.take(), values }
    }

    /// Sets aside what has not been stored yet, because the next readings may be another unit's.
    pub fn secure(&mut self, known: &KnownSettings) {
        if self.store_at.is_some() && self.secured.is_none() {
            self.secured = Some(Box::new(self.observe(known)));
        }
    }

    pub fn take_secured(&mut self) -> Option<Observed> {
        self.secured.take().map(|secured| *secured)
    }

    pub fn take_due(&mut self, known: &KnownSettings, may_read: bool, now: Instant) -> Option<Observed> {
        let is_read_coming = self.is_reading() || (may_read && matches!(self.read, ReadState::Due(at) if at <= now));
        let wait = if is_read_coming { WAIT_FOR_READ } else { Duration::ZERO };
        (self.store_at? + wait <= now).then(|| self.observe(known))
    }
}
