//! The look for leftovers on the bridge's own connection.
//!
//! No filter here may match a command topic, or the broker would send that command twice. So it reads the earlier run's
//! `bridge/info` and erases by that list. What the list lacks is left to a [`Search`], on another connection.

use std::time::{Duration, Instant};

use super::leftovers::Leftovers;
use super::previous_info::PreviousInfo;
use super::search::Search;
use crate::bridge::Bridge;
use crate::mqtt::Topics;
use crate::mqtt::client::Delivery;
use crate::mqtt::request::{Message, Purpose, Request};
use crate::mqtt::self_check::DiscoveryOwner;
use crate::mqtt::topics::OFFLINE;

/// How long a stored message may follow the grant of its subscription. If it is later, less is erased.
const QUIET: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Info,
    Discovery,
    Done,
}

pub struct Cleanup {
    topics: Topics,
    stage: Stage,
    filters: Vec<String>,
    ungranted: usize,
    quiet_at: Option<Instant>,
    previous: Option<PreviousInfo>,
    has_run_before: bool,
    /// Our own discovery is stored under the earlier prefix.
    was_announced: bool,
    is_abandoned: bool,
    leftovers: Leftovers,
    search: Option<Search>,
}

impl Cleanup {
    pub fn new(topics: Topics) -> Self {
        Self {
            filters: vec![topics.bridge_info()],
            topics,
            stage: Stage::Info,
            ungranted: 0,
            quiet_at: None,
            previous: None,
            has_run_before: false,
            was_announced: false,
            is_abandoned: false,
            leftovers: Leftovers::default(),
            search: None,
        }
    }

    /// Our own `bridge/info` must wait until this is so, or it would replace the only record of what is to go.
    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    /// Whether the stored list is still the only record of an old prefix.
    pub fn needs_previous_info(&self) -> bool {
        self.previous.as_ref().is_some_and(|previous| previous.prefix() != self.topics.home_assistant.discovery_prefix)
    }

    /// The look-ups in hand, as for a new connection.
    pub fn ask(&mut self) -> Vec<Request> {
        self.ungranted = self.filters.len();
        self.quiet_at = None;
        self.filters.iter().map(|filter| Request::subscribe_qos_0(Purpose::Cleanup, vec![filter.clone()])).collect()
    }

    /// Erases nothing after all.
    pub fn abandon(&mut self) -> Vec<Request> {
        self.leftovers = Leftovers::default();
        self.search = None;
        self.is_abandoned = true;
        self.enter(Stage::Done, Vec::new())
    }

    fn enter(&mut self, stage: Stage, filters: Vec<String>) -> Vec<Request> {
        self.stage = stage;
        let mut previous = std::mem::replace(&mut self.filters, filters);
        // The session listens to that one for good.
        previous.retain(|filter| *filter != self.topics.own_discovery() || !self.topics.home_assistant.enabled);
        let unsubscribe = (!previous.is_empty()).then_some(Request::Unsubscribe(previous));
        unsubscribe.into_iter().chain(self.ask()).collect()
    }

    pub fn handle_granted(&mut self, now: Instant) {
        self.ungranted = self.ungranted.saturating_sub(1);
        if self.ungranted == 0 && !self.is_done() {
            let has_come = if self.stage == Stage::Info { self.previous.is_some() } else { self.was_announced };
            self.quiet_at = Some(if has_come { now } else { now + QUIET });
        }
    }

    /// Takes a stored message.
    pub fn note(&mut self, message: &Delivery, now: Instant) {
        let topics = &self.topics;
        self.has_run_before |= message.topic == topics.bridge_state() && message.payload == OFFLINE;
        if self.stage == Stage::Info && message.topic == topics.bridge_info() {
            self.previous = Some(PreviousInfo::parse(&message.payload));
        } else if self.stage == Stage::Discovery && self.filters.contains(&message.topic) {
            self.was_announced = DiscoveryOwner::of(&message.payload, topics) == DiscoveryOwner::Us;
        } else {
            return;
        }
        self.quiet_at = self.quiet_at.map(|_| now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.quiet_at
    }

    /// What to ask next, and what to erase.
    pub fn handle_timeout(&mut self, bridge: &Bridge, now: Instant) -> (Vec<Request>, Vec<Message>) {
        if self.quiet_at.take_if(|at| *at <= now).is_none() {
            return Default::default();
        }
        if let (Stage::Info, Some(previous)) = (self.stage, &self.previous) {
            let own_discovery = self.topics.own_discovery_under(previous.prefix());
            return (self.enter(Stage::Discovery, vec![own_discovery]), Vec::new());
        }
        self.take_list(bridge);
        (self.enter(Stage::Done, Vec::new()), self.sweep_all(bridge))
    }

    fn take_list(&mut self, bridge: &Bridge) {
        let Some(previous) = self.previous.take() else {
            let configured = bridge.descriptions().into_iter().map(|device| device.id.to_string());
            self.search = Some(Search::without_list(&self.topics, configured, self.has_run_before));
            return;
        };
        self.search = Some(Search::new(&self.topics, Some(&previous))).filter(Search::is_worthwhile);
        if self.was_announced {
            self.leftovers.set_listed_prefix(previous.prefix());
        }
        self.leftovers.list(previous.devices);
    }

    fn sweep_all(&mut self, bridge: &Bridge) -> Vec<Message> {
        let erasures = self.leftovers.devices().iter().flat_map(|device| self.sweep(device, bridge)).collect();
        self.leftovers.mark_swept(&self.topics);
        erasures
    }

    /// For a device that has said more of what it has, or has gone.
    pub fn sweep(&mut self, device: &str, bridge: &Bridge) -> Vec<Message> {
        if self.is_done() { self.leftovers.sweep(device, &self.topics, bridge) } else { Vec::new() }
    }

    pub fn take_search(&mut self) -> Option<Search> {
        self.search.take()
    }

    pub fn take_found(&mut self, found: Leftovers, bridge: &Bridge) -> Vec<Message> {
        if !self.is_abandoned {
            self.leftovers.merge(found);
        }
        self.sweep_all(bridge)
    }
}
