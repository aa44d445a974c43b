//! Starts, changes and stops lines so that they match the configuration.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use crate::behaviour::News;
use crate::bridge::queue::change::Change;
use crate::bridge::state::device::{Device, DeviceSettings};
use crate::bridge::state::repeats::Repeats;
use crate::bridge::succession::Succession;
use crate::bridge::{Bridge, State};
use crate::line::{Handover, Key, Leaving, Line, LineMeters, LineTask, Recorder, Shared, Sink, Station};
use crate::model::Kept;
use crate::util::clock;

/// What a device may take to be set up anew, and to take the write that ends a timer.
const SETTING_UP: Duration = Duration::from_secs(3);
const ENDING: Duration = Duration::from_secs(1);
const LONGEST_WAIT_FOR_TIMERS: Duration = Duration::from_secs(6);
const LOOK_EVERY: Duration = Duration::from_millis(20);

pub struct Lines {
    bridge: Arc<Bridge>,
    running: HashMap<String, (Arc<Line>, LineTask)>,
    shared: Shared,
    repeats: Repeats,
    succession: Succession,
    sink: Option<Sink>,
    last_key: Key,
}

impl Lines {
    pub fn new(bridge: Arc<Bridge>) -> Self {
        Self {
            shared: Shared::new(bridge.clone()),
            bridge,
            running: HashMap::new(),
            repeats: Repeats::default(),
            succession: Succession::default(),
            sink: None,
            last_key: 0,
        }
    }

    /// The lines that start from now on pass all their frames to this.
    pub fn record_to(&mut self, sink: Option<Sink>) {
        self.sink = sink;
    }

    /// Makes these the devices. A line whose own settings are as before keeps its connection.
    pub async fn apply(&mut self, devices: Vec<DeviceSettings>) {
        self.let_timers_end(&devices).await;
        let wanted: HashMap<String, _> = devices.iter().map(|device| (device.line.name(), &device.line)).collect();
        let is_outdated = |name: &str, line: &Line| wanted.get(name).is_none_or(|settings| **settings != line.settings);
        self.retire_removed(&devices);
        let stopped = self.stop_lines(is_outdated, Leaving::Reopening).await;
        let starting = wanted.iter().filter(|(name, _)| !self.running.contains_key(*name));
        self.succession.prepare(stopped, starting.map(|(_, line)| *line).collect()).await;
        self.repeats.apply(&self.bridge, &devices);
        let bridge = self.bridge.clone();
        let State { devices: known, positions, changes, settings: own, keeping, outages, .. } = &mut *bridge.state();
        let ids: HashSet<_> = devices.iter().map(|device| &device.station.id).collect();
        known.retain(|id, device| {
            if !ids.contains(id) {
                device.line.retire(device.key);
                device.record_outage(changes);
                changes.shares.remove(id);
                changes.push(Change::Removed(id.clone()));
            }
            ids.contains(id)
        });
        let is_first = known.is_empty() && self.last_key == 0;
        let timed = keeping.as_mut().map(|keeping| keeping.retain(|id| ids.iter().any(|it| ***it == *id)));
        for id in timed.into_iter().flatten().filter(|_| is_first) {
            tracing::warn!("`{id}` had a running timer and has left the configuration; check its outputs");
        }
        for settings in devices {
            let id = settings.station.id.clone();
            let line = self.line_for(&settings, own.watched);
            let is_new = !known.contains_key(&id);
            let device = known.entry(id.clone()).or_insert_with(|| Device::new(settings.clone(), 0, line.clone()));
            if !is_new && Arc::ptr_eq(&device.line, &line) && device.settings.station.can_become(&settings.station) {
                line.retune(device.key, settings.station.clone());
            } else {
                self.last_key += 1;
                let (key, meters) = (self.last_key, device.meters.clone());
                let mut station = Station::new(key, settings.station.clone(), meters, bridge.clone(), clock::now());
                station.prepare(News::Outages(outages.clone()), clock::now());
                if let Some(keeping) = keeping {
                    // A device that is already running hands over what it knows.
                    let kept = if is_new { keeping.of(&id) } else { Kept::new() };
                    station.prepare(News::Restored(kept), clock::now());
                }
                self.succession.hand_over(&mut station, &line);
                device.replace_station(station, line, settings.family, changes);
            }
            device.reconfigure(settings, changes);
            if is_new {
                changes.push(Change::Errors(id.clone(), 0));
                changes.push(Change::Availability(id, false));
            }
        }
        positions.clear();
        for (position, device) in known.values().enumerate() {
            positions.extend([device.key].into_iter().chain(device.leaving_key).map(|key| (key, position)));
        }
    }

    /// A pulse or a shutter's run that ended while its device is being set up anew would end late.
    async fn let_timers_end(&self, wanted: &[DeviceSettings]) {
        let latest = clock::now() + LONGEST_WAIT_FOR_TIMERS;
        while clock::now() < latest && self.would_delay_timer(wanted) {
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    fn would_delay_timer(&self, wanted: &[DeviceSettings]) -> bool {
        let State { devices, keeping: Some(keeping), .. } = &*self.bridge.state() else { return false };
        let soon = clock::now() - ENDING..clock::now() + SETTING_UP;
        let runs_on = |old: &DeviceSettings| {
            wanted.iter().any(|new| old.line == new.line && old.station.can_become(&new.station))
        };
        devices.values().any(|it| it.online && keeping.has_timer_ending(it.id(), &soon) && !runs_on(&it.settings))
    }

    /// Those that are gone for good must know it before their line is closed. One may only have got a new id.
    fn retire_removed(&self, wanted: &[DeviceSettings]) {
        let known = &self.bridge.state().devices;
        let ids: HashSet<_> = wanted.iter().map(|device| &device.station.id).collect();
        let kind = |device: &DeviceSettings| (device.family, device.station.profile.address());
        let new: HashSet<_> = wanted.iter().filter(|it| !known.contains_key(&it.station.id)).map(kind).collect();
        let removed = known.values().filter(|it| !ids.contains(it.id()) && !new.contains(&kind(&it.settings)));
        removed.for_each(|device| device.line.retire(device.key));
    }

    fn line_for(&mut self, device: &DeviceSettings, traced: bool) -> Arc<Line> {
        let (line, _) = self.running.entry(device.line.name()).or_insert_with(|| {
            let meters = LineMeters::new(Recorder::new(traced, self.sink.clone()));
            Line::start(device.line.clone(), &device.station, meters, &self.shared)
        });
        line.clone()
    }

    async fn stop_lines(&mut self, chosen: impl Fn(&str, &Line) -> bool, why: Leaving) -> Vec<Handover> {
        let chosen = self.running.extract_if(|name, (line, _)| chosen(name, line));
        let stopping: Vec<_> = chosen.map(|(_, (line, task))| line.stop(task, why)).collect();
        let mut handovers = Vec::new();
        for stopped in stopping {
            handovers.extend(stopped.await);
        }
        handovers
    }

    /// As the end of the process does.
    #[cfg(test)]
    pub fn abort(self) {
        self.running.values().for_each(|(_, task)| task.abort());
    }

    /// Answers every command, closes every port, and marks every device offline.
    pub async fn stop(mut self) {
        self.stop_lines(|_, _| true, Leaving::Stop).await;
        let State { devices, changes, .. } = &mut *self.bridge.state();
        devices.values_mut().for_each(|device| device.go_offline(changes));
    }
}
