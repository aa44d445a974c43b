//! Watches `bridge/state`, which shows when somebody has overwritten what we hold on the broker, or it has lost it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::mqtt::client::Delivery;
use crate::mqtt::topics::ONLINE;

const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// How long a stored message may come after its subscription was granted.
const RETAINED_TIMEOUT: Duration = Duration::from_secs(5);
const WILDCARD_TIMEOUT: Duration = Duration::from_secs(2);

/// Whether the broker shows this bridge as online.
#[derive(Clone, Default)]
pub struct OnlineFlag(Arc<AtomicBool>);

impl OnlineFlag {
    pub fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, online: bool) {
        self.0.store(online, Ordering::Relaxed);
    }
}

#[derive(Debug, PartialEq)]
pub enum PresenceEvent {
    /// It is time to subscribe again, which brings the stored state.
    LookAgain,
    /// The first look goes by a wildcard, to which some brokers give nothing stored.
    LookByWildcard,
    /// That look is over.
    WildcardTried,
    Overwritten,
    /// After `Overwritten`, on the same connection. So it was not the broker's own stop that sent our will.
    Restored,
    Forgotten,
}

#[derive(Clone, Copy, PartialEq)]
enum Check {
    None,
    Due(Instant),
    Asked,
    AwaitedUntil(Instant),
}

pub struct Presence {
    flag: OnlineFlag,
    has_said_online: bool,
    /// The broker has given back a stored `online`, so its absence means something.
    has_seen_stored: bool,
    was_overwritten: bool,
    /// Whether a wildcard has brought the stored state, once that was tried.
    is_stored_for_wildcards: Option<bool>,
    check: Check,
}

impl Presence {
    pub fn new(flag: OnlineFlag) -> Self {
        flag.set(false);
        let check = Check::None;
        Self {
            flag,
            has_said_online: false,
            has_seen_stored: false,
            was_overwritten: false,
            is_stored_for_wildcards: None,
            check,
        }
    }

    /// Whether somebody who subscribes later may get nothing stored.
    pub fn withholds_retained_from_wildcards(&self) -> bool {
        self.is_stored_for_wildcards == Some(false)
    }

    pub fn mark_online_sent(&mut self) {
        self.has_said_online = true;
    }

    pub fn handle_online_accepted(&mut self, now: Instant) {
        self.check = Check::Due(now);
    }

    pub fn handle_granted(&mut self, now: Instant) {
        if self.check == Check::Asked {
            self.check = Check::AwaitedUntil(
                now + if self.is_stored_for_wildcards.is_some() { RETAINED_TIMEOUT } else { WILDCARD_TIMEOUT },
            );
        }
    }

    pub fn handle_state(&mut self, message: &Delivery, now: Instant) -> Option<PresenceEvent> {
        let is_awaited = matches!(self.check, Check::Asked | Check::AwaitedUntil(_));
        if !self.has_said_online || message.retain && !is_awaited {
            return None;
        }
        if message.payload == ONLINE {
            self.flag.set(true);
            if message.retain {
                self.has_seen_stored = true;
                self.check = Check::Due(now + CHECK_INTERVAL);
            }
            if message.retain && self.is_stored_for_wildcards.is_none() {
                self.is_stored_for_wildcards = Some(true);
                return Some(PresenceEvent::WildcardTried);
            }
            return std::mem::take(&mut self.was_overwritten).then_some(PresenceEvent::Restored);
        }
        // If ours was never stored, this is an earlier run's, and saying `online` again would not help.
        if message.retain && !self.has_seen_stored {
            return None;
        }
        self.lose();
        self.was_overwritten = true;
        Some(PresenceEvent::Overwritten)
    }

    pub fn lose(&mut self) {
        self.flag.set(false);
        self.has_said_online = false;
        self.has_seen_stored = false;
        self.check = Check::None;
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.check {
            Check::Due(at) | Check::AwaitedUntil(at) => Some(at),
            Check::None | Check::Asked => None,
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Option<PresenceEvent> {
        match self.check {
            Check::Due(at) if at <= now => {
                self.check = Check::Asked;
                Some(if self.is_stored_for_wildcards.is_some() {
                    PresenceEvent::LookAgain
                } else {
                    PresenceEvent::LookByWildcard
                })
            }
            Check::AwaitedUntil(at) if at <= now && self.is_stored_for_wildcards.is_none() => {
                self.is_stored_for_wildcards = Some(false);
                self.check = Check::Due(now);
                Some(PresenceEvent::WildcardTried)
            }
            Check::AwaitedUntil(at) if at <= now && self.has_seen_stored => {
                self.lose();
                Some(PresenceEvent::Forgotten)
            }
            Check::AwaitedUntil(at) if at <= now => {
                self.check = Check::Due(now + CHECK_INTERVAL);
                None
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn retained(payload: &'static str) -> Delivery {
        Delivery { payload: payload.into(), retain: true, ..Delivery::default() }
    }

    fn awaiting_retained(now: Instant) -> Presence {
        let mut presence = Presence::new(OnlineFlag::default());
        presence.is_stored_for_wildcards = Some(true);
        presence.mark_online_sent();
        presence.handle_online_accepted(now);
        assert_eq!(presence.handle_timeout(now), Some(PresenceEvent::LookAgain));
        presence.handle_granted(now);
        presence
    }

    #[test]
    fn a_broker_that_lets_retained_messages_expire_is_found_out_within_a_minute() {
        let now = Instant::now();
        let mut presence = awaiting_retained(now);
        assert!(presence.handle_state(&retained("online"), now).is_none() && presence.flag.get());
        assert_eq!(presence.handle_timeout(now + CHECK_INTERVAL), Some(PresenceEvent::LookAgain));
        presence.handle_granted(now + CHECK_INTERVAL);
        assert_eq!(presence.handle_timeout(now + CHECK_INTERVAL + RETAINED_TIMEOUT), Some(PresenceEvent::Forgotten));
        assert!(!presence.flag.get());
    }

    #[test]
    fn a_broker_that_drops_our_state_in_silence_is_not_sent_everything_over_and_over() {
        let now = Instant::now();
        let mut presence = awaiting_retained(now);
        assert_eq!(presence.handle_state(&retained("offline"), now), None);
        assert_eq!(presence.handle_timeout(now + RETAINED_TIMEOUT), None);
    }
}
