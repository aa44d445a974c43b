//! Watches `bridge/state`, which shows when somebody has overwritten our retained messages, or the broker has
//! lost them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::mqtt::client::Delivery;
use crate::mqtt::topics::ONLINE;

const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// How long the retained state may take to arrive after its subscription was answered.
const RETAINED_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the retained state may take to arrive in the first check, which subscribes by a wildcard.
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

/// What the watch needs the session to do or to know.
#[derive(Debug, PartialEq)]
pub enum PresenceEvent {
    /// It is time to subscribe to `bridge/state` again, which brings its retained message.
    Subscribe,
    /// The first check subscribes by a wildcard, to learn whether the broker gives those any retained messages.
    SubscribeByWildcard,
    /// The first check is over.
    UnsubscribeWildcard,
    /// Something other than `online` has appeared on `bridge/state`.
    Overwritten,
    /// `online` is back after `Overwritten`, on the same connection. So no shutdown of the broker sent our will.
    Restored,
    /// The broker retained `online`, and no longer does.
    RetainedLost,
}

/// How far the periodic check of the retained state has come.
#[derive(Clone, Copy, PartialEq)]
enum Check {
    /// No check is planned until the broker accepts `online`.
    Idle,
    Due(Instant),
    Subscribing,
    AwaitingRetained {
        until: Instant,
    },
}

/// What has become of the `online` that this bridge publishes.
#[derive(Clone, Copy, PartialEq)]
enum Online {
    Unsent,
    Sent,
    /// The broker has given it back as a retained message, so its later absence means that it was lost.
    Retained,
}

/// Whether the broker gives retained messages to a subscription with a wildcard.
#[derive(Clone, Copy, PartialEq)]
enum Wildcards {
    Untested,
    GetRetained,
    GetNothing,
}

/// The watch on `bridge/state` during one connection.
pub struct Presence {
    flag: OnlineFlag,
    online: Online,
    check: Check,
    wildcards: Wildcards,
    was_overwritten: bool,
}

impl Presence {
    pub fn new(flag: OnlineFlag) -> Self {
        flag.set(false);
        Self {
            flag,
            online: Online::Unsent,
            check: Check::Idle,
            wildcards: Wildcards::Untested,
            was_overwritten: false,
        }
    }

    /// Whether a client that subscribes later by a wildcard may get no retained messages.
    pub fn withholds_retained_from_wildcards(&self) -> bool {
        self.wildcards == Wildcards::GetNothing
    }

    pub fn mark_online_sent(&mut self) {
        if self.online == Online::Unsent {
            self.online = Online::Sent;
        }
    }

    /// Records that the broker no longer shows the bridge as online. No check runs until `online` is sent again.
    pub fn mark_offline(&mut self) {
        self.flag.set(false);
        self.online = Online::Unsent;
        self.check = Check::Idle;
    }

    pub fn handle_online_accepted(&mut self, now: Instant) {
        self.check = Check::Due(now);
    }

    /// Starts the wait for the retained state.
    pub fn handle_subscribe_finished(&mut self, now: Instant) {
        if self.check == Check::Subscribing {
            let timeout = if self.wildcards == Wildcards::Untested { WILDCARD_TIMEOUT } else { RETAINED_TIMEOUT };
            self.check = Check::AwaitingRetained { until: now + timeout };
        }
    }

    /// Handles a message on `bridge/state`.
    pub fn handle_state(&mut self, message: &Delivery, now: Instant) -> Option<PresenceEvent> {
        let is_checking = matches!(self.check, Check::Subscribing | Check::AwaitingRetained { .. });
        if self.online == Online::Unsent || (message.retain && !is_checking) {
            return None;
        }
        if message.payload == ONLINE {
            return self.handle_online(message.retain, now);
        }
        // If our `online` was never retained, this is an earlier run's state, and publishing again would not help.
        if message.retain && self.online != Online::Retained {
            return None;
        }
        self.mark_offline();
        self.was_overwritten = true;
        Some(PresenceEvent::Overwritten)
    }

    fn handle_online(&mut self, is_retained: bool, now: Instant) -> Option<PresenceEvent> {
        self.flag.set(true);
        if is_retained {
            self.online = Online::Retained;
            self.check = Check::Due(now + CHECK_INTERVAL);
            if self.wildcards == Wildcards::Untested {
                self.wildcards = Wildcards::GetRetained;
                return Some(PresenceEvent::UnsubscribeWildcard);
            }
        }
        let was_overwritten = std::mem::take(&mut self.was_overwritten);
        was_overwritten.then_some(PresenceEvent::Restored)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.check {
            Check::Due(at) | Check::AwaitingRetained { until: at } => Some(at),
            Check::Idle | Check::Subscribing => None,
        }
    }

    /// Starts a check that is due, or ends one whose retained message has not arrived.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<PresenceEvent> {
        match self.check {
            Check::Due(at) if at <= now => {
                self.check = Check::Subscribing;
                let is_first = self.wildcards == Wildcards::Untested;
                Some(if is_first { PresenceEvent::SubscribeByWildcard } else { PresenceEvent::Subscribe })
            }
            Check::AwaitingRetained { until } if until <= now => self.handle_missing_retained(now),
            _ => None,
        }
    }

    fn handle_missing_retained(&mut self, now: Instant) -> Option<PresenceEvent> {
        if self.wildcards == Wildcards::Untested {
            self.wildcards = Wildcards::GetNothing;
            self.check = Check::Due(now);
            Some(PresenceEvent::UnsubscribeWildcard)
        } else if self.online == Online::Retained {
            self.mark_offline();
            Some(PresenceEvent::RetainedLost)
        } else {
            self.check = Check::Due(now + CHECK_INTERVAL);
            None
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
        presence.wildcards = Wildcards::GetRetained;
        presence.mark_online_sent();
        presence.handle_online_accepted(now);
        assert_eq!(presence.handle_timeout(now), Some(PresenceEvent::Subscribe));
        presence.handle_subscribe_finished(now);
        presence
    }

    #[test]
    fn a_broker_that_lets_retained_messages_expire_is_found_out_within_a_minute() {
        let now = Instant::now();
        let mut presence = awaiting_retained(now);
        assert_eq!(presence.handle_state(&retained("online"), now), None);
        assert!(presence.flag.get());
        assert_eq!(presence.handle_timeout(now + CHECK_INTERVAL), Some(PresenceEvent::Subscribe));
        presence.handle_subscribe_finished(now + CHECK_INTERVAL);
        assert_eq!(presence.handle_timeout(now + CHECK_INTERVAL + RETAINED_TIMEOUT), Some(PresenceEvent::RetainedLost));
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
