//! The one ordered queue of everything that is to be published.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::Description;
use crate::link::Counter;
use crate::model::{Event, Point};

/// Past this many changes the lines stop reading until the broker has caught up.
const CONGESTED_AT: usize = 2048;
/// Events and results that may wait for an absent broker.
const MOST_WAITING: usize = 4096;
/// Results that may wait for a slow one. Commands keep coming then, so only this bounds them.
const MOST_QUEUED: usize = 65_536;

pub enum Change {
    /// With `replay`, publish it even if it is as before.
    Described {
        description: Arc<Description>,
        replay: bool,
    },
    Removed(Arc<str>),
    /// The end of a device's replay.
    Replayed,
    Availability(Arc<str>, bool),
    Errors(Arc<str>, u64),
    State {
        device: Arc<str>,
        point: Arc<Point>,
        text: String,
    },
    Event {
        device: Arc<str>,
        event: Event,
        time: SystemTime,
        expires: Instant,
        dropped: Arc<Counter>,
    },
    Result {
        device: Arc<str>,
        point: String,
        json: String,
        expires: Instant,
    },
}

impl Change {
    fn expires(&self) -> Option<Instant> {
        match self {
            Self::Event { expires, .. } | Self::Result { expires, .. } => Some(*expires),
            _ => None,
        }
    }

    /// Logs and counts an event or result that will never be published.
    pub fn dropped(&self, why: &str) {
        match self {
            Self::Event { device, event, dropped, .. } => {
                dropped.add(1);
                tracing::warn!(device = &**device, "dropped an event of `{}`: {why}", event.point);
            }
            Self::Result { device, point, .. } => {
                tracing::warn!(
                    device = &**device,
                    "dropped the result of a command to {}: {why}",
                    crate::model::quoted(point)
                );
            }
            _ => {}
        }
    }

    fn drop_if_expired(&self) -> bool {
        let expired = self.expires().is_some_and(|expires| expires < Instant::now());
        if expired {
            self.dropped("it expired before the broker could take it");
        }
        expired
    }
}

pub struct Changes {
    queue: VecDeque<Change>,
    connected: bool,
    congested: bool,
    changed: Arc<Notify>,
    congestion: watch::Sender<bool>,
}

impl Changes {
    pub fn new(changed: Arc<Notify>, congestion: watch::Sender<bool>) -> Self {
        Self { queue: VecDeque::new(), connected: false, congested: false, changed, congestion }
    }

    pub fn is_connected(&self) -> bool {
        self.connected
    }

    pub fn set_connected(&mut self, connected: bool) {
        self.connected = connected;
        // States are sent afresh on the next connection, so these would only be stale.
        self.queue.retain(|change| change.expires().is_some());
        self.set_congested(false);
    }

    pub fn expire(&mut self) {
        self.queue.retain(|change| !change.drop_if_expired());
    }

    pub fn push(&mut self, change: Change) {
        match (&change, self.queue.back()) {
            _ if !self.connected && change.expires().is_none() => return,
            (Change::Errors(device, _), Some(Change::Errors(last, _))) if device == last => _ = self.queue.pop_back(),
            _ if !self.connected && self.queue.len() >= MOST_WAITING => {
                self.queue.pop_front().inspect(|oldest| oldest.dropped("too many were waiting for the broker"));
            }
            (Change::Result { .. }, _) if self.queue.len() >= MOST_QUEUED => {
                return change.dropped("commands are coming faster than the broker takes their results");
            }
            _ => {}
        }
        self.queue.push_back(change);
        self.changed.notify_one();
        if self.connected && self.queue.len() >= CONGESTED_AT {
            self.set_congested(true);
        }
    }

    pub fn pop(&mut self) -> Option<Change> {
        if self.queue.len() <= CONGESTED_AT / 2 {
            self.set_congested(false);
        }
        std::iter::from_fn(|| self.queue.pop_front()).find(|change| !change.drop_if_expired())
    }

    fn set_congested(&mut self, congested: bool) {
        if std::mem::replace(&mut self.congested, congested) != congested {
            self.congestion.send_replace(congested);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn event(point: &'static str, seconds: u64, dropped: &Arc<Counter>) -> Change {
        let (event, expires) =
            (Event { point, kind: "x", details: Vec::new() }, Instant::now() + Duration::from_secs(seconds));
        Change::Event { device: "d".into(), event, time: SystemTime::now(), expires, dropped: dropped.clone() }
    }

    fn changes() -> (Changes, watch::Receiver<bool>) {
        let (congestion, congested) = watch::channel(false);
        (Changes::new(Arc::default(), congestion), congested)
    }

    #[tokio::test(start_paused = true)]
    async fn through_an_outage_states_are_dropped_and_events_wait_until_they_expire() {
        let (mut changes, dropped) = (changes().0, Arc::default());
        changes.push(event("rfid", 5, &dropped));
        changes.push(Change::Availability("d".into(), true));
        changes.push(event("sms", 60, &dropped));
        tokio::time::advance(Duration::from_secs(6)).await;
        changes.set_connected(true);
        assert!(matches!(changes.pop(), Some(Change::Event { event, .. }) if event.point == "sms"));
        assert!(changes.pop().is_none());
        assert_eq!(dropped.get(), 1);
    }

    #[tokio::test]
    async fn waiting_events_are_bounded_and_each_one_dropped_is_counted() {
        let (mut changes, dropped) = (changes().0, Arc::default());
        (0..MOST_WAITING + 7).for_each(|_| changes.push(event("sms", 60, &dropped)));
        assert_eq!((changes.queue.len(), dropped.get()), (MOST_WAITING, 7));
    }

    #[test]
    fn a_slow_broker_holds_the_lines_back_and_an_absent_one_does_not() {
        let (mut changes, congested) = changes();
        changes.set_connected(true);
        (0..CONGESTED_AT).for_each(|_| changes.push(Change::Availability("d".into(), true)));
        assert!(*congested.borrow());
        changes.set_connected(false);
        assert!(!*congested.borrow());
    }
}
