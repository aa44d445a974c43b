//! Asks the broker for all that a bridge has stored there, on a connection that takes no commands.
//!
//! A broker queues only so many messages for a client and drops the rest, so a large site is asked a little at a time.

use std::collections::BTreeSet;

use super::leftovers::Leftovers;
use super::previous_info::PreviousInfo;
use crate::bridge::OWN_ID;
use crate::model::is_name;
use crate::mqtt::Topics;
use crate::mqtt::watcher::Watcher;

/// Their points have no state topic to be found by.
const STATELESS_PLATFORMS: [&str; 4] = ["button", "event", "notify", "tag"];
const MAX_DEVICES_PER_WILDCARD: usize = 7;

pub struct Search {
    topics: Topics,
    prefixes: BTreeSet<String>,
    /// The devices whose points an earlier run has listed, and those that it only names.
    listed: BTreeSet<String>,
    named: BTreeSet<String>,
    is_incomplete: bool,
}

impl Search {
    pub fn new(topics: &Topics, previous: Option<&PreviousInfo>) -> Self {
        let prefixes =
            [topics.home_assistant.discovery_prefix.as_str()].into_iter().chain(previous.map(PreviousInfo::prefix));
        let devices = || previous.into_iter().flat_map(|previous| &previous.devices);
        Self {
            topics: topics.clone(),
            prefixes: prefixes.map(str::to_owned).collect(),
            listed: devices().filter(|(_, device)| !device.points.is_empty()).map(|(id, _)| id.clone()).collect(),
            named: devices().map(|(id, _)| id.clone()).collect(),
            is_incomplete: previous.is_some_and(PreviousInfo::is_incomplete),
        }
    }

    /// On a large site, does not look at the `configured` devices.
    pub fn without_list(topics: &Topics, configured: impl Iterator<Item = String>, has_run_before: bool) -> Self {
        Self { listed: configured.collect(), is_incomplete: has_run_before, ..Self::new(topics, None) }
    }

    /// Whether leftovers are likely to stay without it.
    pub fn is_needed(&self) -> bool {
        self.is_incomplete
    }

    pub fn is_worthwhile(&self) -> bool {
        self.is_incomplete || self.named.len() <= MAX_DEVICES_PER_WILDCARD
    }

    fn discovery_filters(&self, platform: &str, object: &str) -> Vec<String> {
        self.prefixes.iter().map(|prefix| self.topics.discovery_under(prefix, platform, object)).collect()
    }

    /// Finds what the list lacks. A broker that gives a wildcard nothing stored shows none of it.
    pub async fn run(&self, watcher: &mut Watcher) -> Result<Leftovers, String> {
        let topics = &self.topics;
        let mut found = Leftovers::default();
        let note = |found: &mut Leftovers, topic: &str, payload: &[u8]| found.note(topics, topic, payload);
        // Each device has an error count.
        watcher.read_retained([topics.point(OWN_ID, "+")], |topic, payload| note(&mut found, topic, payload)).await?;
        let devices: BTreeSet<_> =
            found.devices().into_iter().filter(|id| is_name(id)).chain(self.named.clone()).collect();
        if devices.len() <= MAX_DEVICES_PER_WILDCARD {
            for filter in [topics.point("+", "+")].into_iter().chain(self.discovery_filters("+", "+")) {
                watcher.read_retained([filter], |topic, payload| note(&mut found, topic, payload)).await?;
            }
            return Ok(found);
        }
        let unlisted: Vec<_> = devices.difference(&self.listed).collect();
        let states = unlisted.iter().map(|device| topics.point(device, "+"));
        watcher.read_retained(states, |topic, payload| note(&mut found, topic, payload)).await?;
        if unlisted.is_empty() && self.named.is_empty() {
            return Ok(found);
        }
        // A discovery topic has its device and point in one level, so no wildcard picks out a device.
        let mut filters = BTreeSet::new();
        for device in &unlisted {
            let objects = found.found_points(device).filter(|point| is_name(point)).map(|it| format!("{device}-{it}"));
            let objects = objects.chain([format!("{OWN_ID}-{}", crate::mqtt::topics::errors_point(device))]);
            filters.extend(objects.flat_map(|object| self.discovery_filters("+", &object)));
        }
        filters.extend(STATELESS_PLATFORMS.iter().flat_map(|platform| self.discovery_filters(platform, "+")));
        filters.extend(self.discovery_filters("+", &format!("{OWN_ID}-state")));
        watcher.read_retained(filters, |topic, payload| note(&mut found, topic, payload)).await?;
        Ok(found)
    }
}
