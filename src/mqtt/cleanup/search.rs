//! Searches the broker for a bridge's retained messages, on a connection that takes no commands.
//!
//! A broker queues only so many messages for a client and drops the rest, so a large site is read a part at a time.

use std::collections::BTreeSet;

use super::leftovers::{Leftovers, STATELESS_PLATFORMS};
use super::previous_info::PreviousInfo;
use crate::bridge::OWN_ID;
use crate::model::is_valid_name;
use crate::mqtt::Topics;
use crate::mqtt::topics::Statistic;
use crate::mqtt::watcher::Watcher;

/// A site with up to so many devices is small enough to be read with one wildcard for all of them.
const MAX_DEVICES_PER_WILDCARD: usize = 7;

/// A search for the leftovers that the previous run's `bridge/info` does not list.
pub struct Search {
    topics: Topics,
    /// The discovery prefixes to search: the present one and the previous run's.
    prefixes: BTreeSet<String>,
    /// The devices that need not be searched one by one, because their points are known.
    skipped_devices: BTreeSet<String>,
    /// The devices that the previous run's list names, with or without their points.
    previous_devices: BTreeSet<String>,
    is_list_incomplete: bool,
}

impl Search {
    pub fn new(topics: &Topics, previous: Option<&PreviousInfo>) -> Self {
        let mut search = Self {
            topics: topics.clone(),
            prefixes: BTreeSet::from([topics.home_assistant.discovery_prefix.clone()]),
            skipped_devices: BTreeSet::new(),
            previous_devices: BTreeSet::new(),
            is_list_incomplete: false,
        };
        if let Some(previous) = previous {
            search.prefixes.insert(previous.prefix().to_owned());
            search.is_list_incomplete = previous.is_incomplete();
            for (id, device) in &previous.devices {
                search.previous_devices.insert(id.clone());
                if !device.points.is_empty() {
                    search.skipped_devices.insert(id.clone());
                }
            }
        }
        search
    }

    /// Makes a search for a broker that has no `bridge/info`. On a large site it skips the `configured` devices.
    pub fn without_list(topics: &Topics, configured: impl Iterator<Item = String>, has_run_before: bool) -> Self {
        Self { skipped_devices: configured.collect(), is_list_incomplete: has_run_before, ..Self::new(topics, None) }
    }

    /// Whether leftovers are likely to stay if the search is not run.
    pub fn is_needed(&self) -> bool {
        self.is_list_incomplete
    }

    /// Whether the search is needed, or the site is so small that it costs little.
    pub fn is_worthwhile(&self) -> bool {
        self.is_needed() || self.previous_devices.len() <= MAX_DEVICES_PER_WILDCARD
    }

    /// Runs the search. It finds nothing on a broker that gives no retained messages to wildcard subscriptions.
    pub async fn run(&self, watcher: &mut Watcher) -> Result<Leftovers, String> {
        let topics = &self.topics;
        let mut found = Leftovers::default();
        // Each device has an error count under the bridge's own id, so this finds the ids of all devices.
        self.read(watcher, [topics.point(OWN_ID, "+")], &mut found).await?;
        let mut devices = found.devices();
        devices.retain(|id| is_valid_name(id));
        devices.extend(self.previous_devices.iter().cloned());
        if devices.len() <= MAX_DEVICES_PER_WILDCARD {
            self.read(watcher, [topics.point("+", "+")], &mut found).await?;
            for filter in self.discovery_filters("+", "+") {
                self.read(watcher, [filter], &mut found).await?;
            }
            return Ok(found);
        }
        let unlisted: Vec<_> = devices.difference(&self.skipped_devices).collect();
        let state_filters: Vec<_> = unlisted.iter().map(|device| topics.point(device, "+")).collect();
        self.read(watcher, state_filters, &mut found).await?;
        if unlisted.is_empty() && self.previous_devices.is_empty() {
            return Ok(found);
        }
        let filters = self.discovery_filters_for(&unlisted, &found);
        self.read(watcher, filters, &mut found).await?;
        Ok(found)
    }

    async fn read(
        &self,
        watcher: &mut Watcher,
        filters: impl IntoIterator<Item = String>,
        found: &mut Leftovers,
    ) -> Result<(), String> {
        watcher.read_retained(filters, |topic, payload| found.add_retained(&self.topics, topic, payload)).await
    }

    /// Returns the filters for the discovery of these devices, whose states have been `found`.
    ///
    /// A discovery topic has its device and its point in one level, so no wildcard can select a device.
    fn discovery_filters_for(&self, devices: &[&String], found: &Leftovers) -> BTreeSet<String> {
        let mut filters = BTreeSet::new();
        for device in devices {
            for point in found.found_points(device).filter(|point| is_valid_name(point)) {
                filters.extend(self.discovery_filters("+", &format!("{device}-{point}")));
            }
            for statistic in Statistic::ALL {
                filters.extend(self.discovery_filters("+", &format!("{OWN_ID}-{}", statistic.point(device))));
            }
        }
        // These points have no state by which they could have been found.
        for platform in STATELESS_PLATFORMS {
            filters.extend(self.discovery_filters(platform, "+"));
        }
        filters.extend(self.discovery_filters("+", &format!("{OWN_ID}-state")));
        filters
    }

    /// Returns one filter for each discovery prefix.
    fn discovery_filters(&self, platform: &str, object: &str) -> Vec<String> {
        self.prefixes.iter().map(|prefix| self.topics.discovery_under(prefix, platform, object)).collect()
    }
}
