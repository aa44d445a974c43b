//! The cleanup that runs at startup, on the bridge's own connection.
//!
//! No filter here may match a command topic, or the broker would send that command twice. So the cleanup reads the
//! previous run's `bridge/info`, and erases by that list. What the list lacks is left to a [`Search`], which runs on
//! another connection.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::leftovers::Leftovers;
use super::previous_info::PreviousInfo;
use super::search::Search;
use crate::bridge::Bridge;
use crate::mqtt::Topics;
use crate::mqtt::client::Delivery;
use crate::mqtt::request::{Message, Purpose, Request, Role};
use crate::mqtt::self_check::DiscoveryOwner;
use crate::mqtt::topics::{AVAILABILITY, OFFLINE};

/// How long a retained message may take to follow the answer to its subscription. If it is later, less is erased.
const RETAINED_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(PartialEq)]
enum Stage {
    /// The previous run's `bridge/info` is awaited.
    ReadingInfo,
    /// The bridge's own discovery under the previous run's prefix is awaited, which shows whose entities those are.
    ReadingDiscovery { topic: String },
    /// The reading is over, and devices can be swept.
    Done,
    /// Nothing is erased, because the broker retains nothing or another bridge has our base topic.
    Abandoned,
}

/// Finds and erases what the previous run left retained.
///
/// The session drives the reading. The `sweep*` methods compare what was read with the bridge's devices.
pub struct Cleanup {
    topics: Topics,
    stage: Stage,
    /// When the present stage ends. It is `None` until that stage's subscription has been answered.
    deadline: Option<Instant>,
    previous: Option<PreviousInfo>,
    /// The broker retains `offline` for this bridge.
    has_run_before: bool,
    /// The discovery under the previous run's prefix is ours.
    was_announced: bool,
    /// The devices that the previous run had from the page's file, if its list says which those are.
    page_devices: Option<BTreeSet<String>>,
    leftovers: Leftovers,
    search: Option<Search>,
}

impl Cleanup {
    pub fn new(topics: Topics) -> Self {
        Self {
            topics,
            stage: Stage::ReadingInfo,
            deadline: None,
            previous: None,
            has_run_before: false,
            was_announced: false,
            page_devices: None,
            leftovers: Leftovers::default(),
            search: None,
        }
    }

    /// Starts a finished cleanup again, because another bridge with our base topic may have left something.
    ///
    /// Returns whether it did. The reading then begins with the next call of [`Self::subscribe`].
    pub fn restart_if_done(&mut self) -> bool {
        let was_done = self.is_done();
        if was_done {
            *self = Self::new(self.topics.clone());
        }
        was_done
    }

    /// Whether the reading is over. Until then a new `bridge/info` would replace the only list of what is to be erased.
    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done | Stage::Abandoned)
    }

    /// Whether the retained `bridge/info` is still the only record of an old discovery prefix.
    pub fn needs_previous_info(&self) -> bool {
        let current_prefix = &self.topics.home_assistant.discovery_prefix;
        self.previous.as_ref().is_some_and(|previous| previous.prefix() != current_prefix)
    }

    /// Returns the topic that the present stage reads.
    fn topic(&self) -> Option<String> {
        match &self.stage {
            Stage::ReadingInfo => Some(self.topics.bridge_info()),
            Stage::ReadingDiscovery { topic } => Some(topic.clone()),
            Stage::Done | Stage::Abandoned => None,
        }
    }

    /// Begins the present stage, or begins it again on a new connection. Returns its subscription.
    pub fn subscribe(&mut self) -> Option<Request> {
        self.deadline = None;
        Some(Request::subscribe_qos_0(Purpose::Cleanup, vec![self.topic()?]))
    }

    /// Gives up, so that nothing is erased. Returns the request that ends the present subscription, if there is one.
    pub fn abandon(&mut self) -> Vec<Request> {
        self.leftovers = Leftovers::default();
        self.search = None;
        self.enter(Stage::Abandoned)
    }

    /// Returns the requests that end the old stage's subscription and begin the new one's.
    fn enter(&mut self, stage: Stage) -> Vec<Request> {
        let mut requests = Vec::new();
        if let Some(topic) = self.topic() {
            let is_needed_by_session = self.topics.home_assistant.enabled && topic == self.topics.own_discovery();
            if !is_needed_by_session {
                requests.push(Request::Unsubscribe(vec![topic]));
            }
        }
        self.stage = stage;
        requests.extend(self.subscribe());
        requests
    }

    /// Starts the wait for the retained message, unless that has arrived already.
    pub fn handle_subscribe_finished(&mut self, now: Instant) {
        let has_arrived = match self.stage {
            Stage::ReadingInfo => self.previous.is_some(),
            Stage::ReadingDiscovery { .. } => self.was_announced,
            Stage::Done | Stage::Abandoned => return,
        };
        self.deadline = Some(if has_arrived { now } else { now + RETAINED_TIMEOUT });
    }

    pub fn handle_retained(&mut self, message: &Delivery, now: Instant) {
        if message.topic == self.topics.bridge_state() && message.payload == OFFLINE {
            self.has_run_before = true;
        }
        match &self.stage {
            Stage::ReadingInfo if message.topic == self.topics.bridge_info() => {
                self.previous = Some(PreviousInfo::parse(&message.payload));
            }
            Stage::ReadingDiscovery { topic } if message.topic == *topic => {
                self.was_announced = DiscoveryOwner::of(&message.payload, &self.topics) == DiscoveryOwner::Us;
            }
            _ => return,
        }
        if self.deadline.is_some() {
            self.deadline = Some(now);
        }
    }

    /// Returns when [`Self::advance`] is to be called.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Moves on to the next stage, and returns the requests for that.
    /// After the last, call [`Self::sweep_previous_run`].
    pub fn advance(&mut self) -> Vec<Request> {
        let next = match (&self.stage, &self.previous) {
            (Stage::ReadingInfo, Some(previous)) => {
                Stage::ReadingDiscovery { topic: self.topics.own_discovery_under(previous.prefix()) }
            }
            _ => Stage::Done,
        };
        self.enter(next)
    }

    /// Returns the erasures that follow from the previous run's list, and prepares a search for what that may lack.
    pub fn sweep_previous_run(&mut self, bridge: &Bridge) -> Vec<Message> {
        if let Some(previous) = self.previous.take() {
            let search = Search::new(&self.topics, Some(&previous));
            self.search = search.is_worthwhile().then_some(search);
            if self.was_announced {
                self.leftovers.set_listed_prefix(previous.prefix());
            }
            self.page_devices = previous.page_devices;
            self.leftovers.add_listed(previous.devices);
        } else {
            let configured = bridge.device_infos().into_iter().map(|device| device.id.to_string());
            self.search = Some(Search::without_list(&self.topics, configured, self.has_run_before));
        }
        self.sweep_all(bridge)
    }

    /// Takes the search that is to be run. Its result goes to [`Self::sweep_search_result`].
    pub fn take_search(&mut self) -> Option<Search> {
        self.search.take()
    }

    /// Returns the erasures that follow from what a search has found.
    pub fn sweep_search_result(&mut self, found: Leftovers, bridge: &Bridge) -> Vec<Message> {
        if self.stage != Stage::Abandoned {
            self.leftovers.merge(found);
        }
        self.sweep_all(bridge)
    }

    /// Keeps the devices that may be in a page's file that is missing. Returns the messages that make them unavailable,
    /// since their last states would otherwise pass for readings.
    fn keep_page_devices(&self, bridge: &Bridge) -> Vec<Message> {
        let Some(file) = bridge.missing_page_file().filter(|_| self.stage == Stage::Done) else { return Vec::new() };
        let mut kept: Vec<_> = match &self.page_devices {
            Some(listed) => listed.iter().cloned().collect(),
            None if file.is_editable => self.leftovers.own_devices().cloned().collect(),
            None => Vec::new(),
        };
        kept.retain(|id| !bridge.has_device(id) && !bridge.is_page_device_awaited(id));
        bridge.await_page_devices(&kept);
        kept.iter().map(|id| Message::new(Role::State, self.topics.point(id, AVAILABILITY), OFFLINE)).collect()
    }

    fn sweep_all(&mut self, bridge: &Bridge) -> Vec<Message> {
        let mut erasures = self.keep_page_devices(bridge);
        for device in self.leftovers.devices() {
            erasures.extend(self.sweep(&device, bridge));
        }
        self.leftovers.mark_swept(&self.topics);
        erasures
    }

    /// Returns the erasures for one device. Call it again when the device has reported its points or was removed.
    pub fn sweep(&mut self, device: &str, bridge: &Bridge) -> Vec<Message> {
        let may_erase = self.is_done() && !bridge.is_page_device_awaited(device);
        if may_erase { self.leftovers.sweep(device, &self.topics, bridge) } else { Vec::new() }
    }
}
