//! Applies the plan: starts, changes and stops lines and stations so that they match the configuration.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::cleanup;
use super::device_record::DeviceRecord;
use super::identity::Aliases;
use super::plan::{Step, plan, ports_to_look_up};
use super::store::{Entry, EntryId};
use crate::behaviour::HostEvent;
use crate::bridge::queue::change::Change;
use crate::bridge::state::device::{Device, DeviceSettings};
use crate::bridge::state::repeats::RepeatTimers;
use crate::bridge::{Bridge, State};
use crate::line::{
    Handover, Key, Line, LineMeters, LineSettings, LineTask, Recorder, RetireReason, Shared, Sink, Station,
};
use crate::line::{StationMeters, StationSettings};
use crate::model::{SavedState, Trust, find_row, format_list};
use crate::util::{clock, critical_task};

/// How long a device may take to be set up again.
const SETUP_TIME: Duration = Duration::from_secs(3);
/// How long a device may take to accept the write that ends a timer.
const TIMER_WRITE_TIME: Duration = Duration::from_secs(1);
const TIMER_WAIT_TIMEOUT: Duration = Duration::from_secs(6);
const STATION_WAIT_TIMEOUT: Duration = Duration::from_secs(4);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// After setting up devices with this many rows in their tables of points, a reload lets the running lines have a turn.
const ROWS_PER_YIELD: usize = 1000;

/// Each line with its task, by the line's name.
type RunningLines = HashMap<String, (Arc<Line>, LineTask)>;

/// What a line is started for.
#[derive(Clone, Copy)]
enum LinePurpose {
    /// The line has configured devices. If it is traced, it keeps its recent frames for the status page.
    Configured { is_traced: bool },
    /// The line only sends the pending OFFs of removed devices.
    Cleanup,
}

/// Owns the tasks of all lines.
pub struct Lines {
    bridge: Arc<Bridge>,
    running: RunningLines,
    /// The lines that have only removed devices. Each ends with its last station.
    cleanup_lines: RunningLines,
    /// The stopped lines on which a reply may still arrive, each with the time until which it may.
    late_replies: Vec<(LineSettings, Instant)>,
    shared: Shared,
    repeats: RepeatTimers,
    /// The task that runs the bridge's own timers.
    timers: JoinSet<()>,
    /// Receives all frames while a transcript is being written.
    sink: Option<Sink>,
    last_key: Key,
}

/// A plan, together with everything that its steps refer to.
struct Transition {
    steps: Vec<Step>,
    old: Vec<EntryId>,
    new: Vec<Arc<DeviceSettings>>,
    aliases: Aliases,
    /// The stations of the lines that were stopped for this plan.
    stopped: HashMap<Key, Station>,
}

impl Transition {
    /// The entries of the devices that leave the configuration now, or have left it earlier.
    fn removed(&self) -> impl Iterator<Item = EntryId> {
        self.steps.iter().filter_map(|step| step.removal()).map(|(old, _)| self.old[old])
    }

    /// The entries of the devices that are set up again, each with its new settings.
    fn moved(&self) -> impl Iterator<Item = (EntryId, &DeviceSettings)> {
        self.steps.iter().filter_map(|step| match step {
            Step::Move { old, new } => Some((self.old[*old], &*self.new[*new])),
            _ => None,
        })
    }
}

impl Lines {
    pub fn new(bridge: Arc<Bridge>) -> Self {
        Self {
            shared: Shared::new(bridge.clone()),
            bridge,
            running: HashMap::new(),
            cleanup_lines: HashMap::new(),
            late_replies: Vec::new(),
            repeats: RepeatTimers::default(),
            timers: JoinSet::new(),
            sink: None,
            last_key: 0,
        }
    }

    /// Makes the lines that start from now on pass all their frames to `sink`.
    pub fn set_transcript_sink(&mut self, sink: Option<Sink>) {
        self.sink = sink;
    }

    /// Changes the running site to have exactly these devices. A line whose own settings are unchanged keeps its
    /// connection.
    pub async fn apply(&mut self, devices: Vec<DeviceSettings>) {
        if self.timers.is_empty() {
            self.timers.spawn(critical_task("the bridge's own timers", self.bridge.clone().run_timers()));
        }
        self.repeats.apply(&self.bridge, &devices);
        let mut transition = self.plan(devices).await;
        self.retire_removed_stations(&transition).await;
        self.wait_for_ending_timers(&transition).await;
        self.stop_outdated_lines(&mut transition).await;
        self.bridge.state().drop_devices_other_than(&transition.new);
        let mut rows = 0;
        for step in &transition.steps {
            rows += self.apply_step(*step, &transition);
            if rows >= ROWS_PER_YIELD {
                rows = 0;
                tokio::task::yield_now().await;
            }
        }
        for entry in transition.removed() {
            self.start_cleanup(entry, &transition.aliases);
        }
        for (line, _) in self.cleanup_lines.values() {
            line.end_with_last_station();
        }
        self.bridge.state().finish_transition();
    }

    async fn plan(&self, devices: Vec<DeviceSettings>) -> Transition {
        let new: Vec<_> = devices.into_iter().map(Arc::new).collect();
        let ports = ports_to_look_up(&self.bridge.state().store.previous(), &new);
        let aliases = Aliases::look_up(ports).await;
        let store = &self.bridge.state().store;
        let steps = plan(&store.previous(), &new, &aliases);
        Transition { steps, old: store.entries.keys().copied().collect(), new, aliases, stopped: HashMap::new() }
    }

    /// Lets the removed devices switch off what they must, while all other devices are still running.
    async fn retire_removed_stations(&self, transition: &Transition) {
        for id in transition.removed() {
            let state = self.bridge.state();
            let Some(entry) = state.store.entries.get(&id) else { continue };
            let is_newly_removed = entry.record.removal.is_none();
            if is_newly_removed {
                warn_of_removal(&entry.record);
            }
            if let Some((line, key)) = &entry.station {
                line.retire(*key, if is_newly_removed { RetireReason::Removal } else { RetireReason::Handover });
            }
        }
        self.wait_for_stations(transition.removed().collect()).await;
    }

    /// Waits, up to a timeout, until the stations of these entries have left their lines.
    async fn wait_for_stations(&self, leaving: Vec<EntryId>) {
        let has_station = |state: &State, id| state.store.entries.get(id).is_some_and(|entry| entry.station.is_some());
        self.wait_while(STATION_WAIT_TIMEOUT, |state| leaving.iter().any(|id| has_station(state, id))).await;
    }

    async fn wait_while(&self, timeout: Duration, condition: impl Fn(&State) -> bool) {
        let deadline = clock::now() + timeout;
        while clock::now() < deadline && condition(&self.bridge.state()) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits for the timers that are about to end. A pulse or a shutter's run would end late if its device were being
    /// set up again at that moment.
    async fn wait_for_ending_timers(&self, transition: &Transition) {
        let would_end_late = |state: &State, id: EntryId| {
            let Some(entry) = state.store.entries.get(&id).filter(|entry| entry.station.is_some()) else {
                return false;
            };
            let soon = clock::now() - TIMER_WRITE_TIME..clock::now() + SETUP_TIME;
            let is_online = state.devices.get(entry.record.id.as_str()).is_some_and(|device| device.is_online());
            is_online && entry.record.state.bridge_timers().any(|end| soon.contains(&end))
        };
        self.wait_while(TIMER_WAIT_TIMEOUT, |state| transition.moved().any(|(id, _)| would_end_late(state, id))).await;
    }

    /// Stops the lines that are no longer wanted or whose settings have changed, and keeps what their successors need.
    async fn stop_outdated_lines(&mut self, transition: &mut Transition) {
        let wanted: HashMap<String, _> =
            transition.new.iter().map(|device| (device.line.name(), &device.line)).collect();
        let is_outdated =
            |name: &String, line: &Line| wanted.get(name).is_none_or(|settings| **settings != line.settings);
        let mut outdated: Vec<_> = self.running.extract_if(|name, (line, _)| is_outdated(name, line)).collect();
        outdated.extend(self.cleanup_lines.drain());
        // A device can also leave a line that keeps running, when it moves to another spelling of the same port.
        let mut changing_lines = Vec::new();
        for (id, device) in transition.moved() {
            let station = self.bridge.state().store.entries.get(&id).and_then(|entry| entry.station.clone());
            if let Some((line, key)) = station.filter(|(line, _)| line.settings != device.line) {
                line.retire(key, RetireReason::Handover);
                changing_lines.push(id);
            }
        }
        let handovers = stop_lines(outdated, RetireReason::Handover).await;
        self.wait_for_stations(changing_lines).await;
        for Handover { settings, late_until, stations } in handovers {
            self.late_replies.push((settings, late_until));
            transition.stopped.extend(stations.into_iter().map(|station| (station.key, station)));
        }
        self.late_replies.retain(|(_, until)| clock::now() < *until);
    }

    /// Applies one step. Returns the number of rows in the table of points that it has set up, as a measure of the
    /// work.
    fn apply_step(&mut self, step: Step, transition: &Transition) -> usize {
        let bridge = self.bridge.clone();
        let state = &mut *bridge.state();
        let mut rows = 0;
        if let Some(new) = step.new_device() {
            let settings = &transition.new[new];
            self.set_up_device(state, step, settings, transition);
            rows = settings.catalog.row_count();
        }
        if let Some((old, Some(successor))) = step.removal() {
            let successor_entry = state.devices[&transition.new[successor].station.id].entry;
            state.store.replace(transition.old[old], successor_entry);
        }
        rows
    }

    fn set_up_device(
        &mut self,
        state: &mut State,
        step: Step,
        settings: &Arc<DeviceSettings>,
        transition: &Transition,
    ) {
        let known_entry = step.same_hardware().map(|old| transition.old[old]);
        let entry = state.store.assign(known_entry, settings);
        let is_new = !state.devices.contains_key(&settings.station.id);
        match step {
            Step::Keep { .. } => {}
            Step::Retune { .. } => {
                let device = &state.devices[&settings.station.id];
                device.line.retune(device.key, settings.station.clone());
            }
            _ => self.start_device(state, entry, settings, transition),
        }
        state.reconfigure_device(settings.clone(), is_new);
    }

    /// Starts a new station for a configured device, in place of any that the device had.
    fn start_device(
        &mut self,
        state: &mut State,
        entry: EntryId,
        settings: &Arc<DeviceSettings>,
        transition: &Transition,
    ) {
        let id = &settings.station.id;
        let purpose = LinePurpose::Configured { is_traced: state.settings.has_status_page };
        let line = self.line_for(settings, purpose, &transition.aliases);
        let map_entry = state.devices.entry(id.clone());
        let position = map_entry.index();
        let device = map_entry.or_insert_with(|| Device::new(settings.clone(), line.clone()));
        let meters = device.meters.clone();
        let station = self.new_station(state, entry, settings.station.clone(), settings, meters);
        let last_key = state.store.entries.get(&entry).and_then(|entry| entry.last_key);
        let predecessor = last_key.and_then(|key| transition.stopped.get(&key));
        let key = launch_station(state, entry, station, predecessor, &line);
        let device = &mut state.devices[position];
        for previous_key in station_keys(device) {
            state.positions.remove(&previous_key);
        }
        device.replace_station(entry, line, key, &mut state.changes);
        state.positions.extend(station_keys(device).map(|key| (key, position)));
    }

    fn new_station(
        &mut self,
        state: &State,
        entry: EntryId,
        mut settings: StationSettings,
        device: &DeviceSettings,
        meters: Arc<StationMeters>,
    ) -> Station {
        if let Some(entry) = state.store.entries.get(&entry) {
            hide_disabled_outputs(&mut settings, &entry.record.state, device);
        }
        self.last_key += 1;
        let mut station = Station::new(self.last_key, settings, meters, self.bridge.clone(), clock::now());
        if state.store.has_state_file {
            station.use_state_file();
        }
        station.prepare(HostEvent::Outages(state.outages.clone()), clock::now());
        station
    }

    /// Marks a device as removed. If it has pending OFFs, starts a station that keeps trying to send them.
    fn start_cleanup(&mut self, id: EntryId, aliases: &Aliases) {
        let bridge = self.bridge.clone();
        let state = &mut *bridge.state();
        let Some(entry) = state.store.entries.get_mut(&id) else { return };
        entry.record.mark_removed(state.store.trust, clock::now());
        if !entry.record.has_pending_off() {
            return;
        }
        let (name, outputs) = (entry.record.id.clone(), entry.list_pending_offs());
        let device = entry.settings.clone().filter(|device| entry.record.has_outputs_of(device));
        let line = device.as_ref().and_then(|device| self.line_for_cleanup(device, aliases));
        let Some((device, line)) = device.zip(line) else {
            tracing::error!(
                "cannot reach `{name}` as it was configured, and {outputs} may still be on there; check it"
            );
            return state.store.forward_pending_offs(id);
        };
        tracing::warn!("{outputs} may still be on at {}, where `{name}` was; trying to switch off", device.line.port);
        let station = self.new_station(state, id, cleanup::station_settings(&device), &device, Arc::default());
        launch_station(state, id, station, None, &line);
    }

    /// Returns `None` if the configuration now uses the same port for another protocol.
    fn line_for_cleanup(&mut self, device: &DeviceSettings, aliases: &Aliases) -> Option<Arc<Line>> {
        let mut configured = self.running.values().map(|(line, _)| line);
        match configured.find(|line| aliases.are_same_wire(&line.settings, &device.line)) {
            Some(line) => (line.settings.framing == device.line.framing).then(|| line.clone()),
            None => Some(self.line_for(device, LinePurpose::Cleanup, aliases)),
        }
    }

    /// Returns the device's line, and starts it if it is not running yet.
    fn line_for(&mut self, device: &DeviceSettings, purpose: LinePurpose, aliases: &Aliases) -> Arc<Line> {
        let (lines, is_traced, sink) = match purpose {
            LinePurpose::Configured { is_traced } => (&mut self.running, is_traced, self.sink.clone()),
            LinePurpose::Cleanup => (&mut self.cleanup_lines, false, None),
        };
        let (line, _) = lines.entry(device.line.name()).or_insert_with(|| {
            let meters = LineMeters::new(Recorder::new(is_traced, sink));
            let (line, task) = Line::start(device.line.clone(), &device.station, meters, &self.shared);
            for (stopped_line, until) in &self.late_replies {
                if aliases.are_same_wire(stopped_line, &device.line) {
                    line.expect_late_reply(*until);
                }
            }
            (line, task)
        });
        line.clone()
    }

    /// Ends all lines abruptly, as a crash of the process would.
    #[cfg(test)]
    pub fn abort(self) {
        for (_, task) in self.running.values().chain(self.cleanup_lines.values()) {
            task.abort();
        }
    }

    /// Answers every command, closes every port, and marks every device offline.
    pub async fn stop(mut self) {
        self.timers.abort_all();
        let all_lines = self.running.drain().chain(self.cleanup_lines.drain()).collect();
        stop_lines(all_lines, RetireReason::Stop).await;
        let State { devices, changes, .. } = &mut *self.bridge.state();
        for device in devices.values_mut() {
            device.go_offline(changes);
        }
    }
}

/// The keys of the device's station, and of its previous station while that is finishing its last job.
fn station_keys(device: &Device) -> impl Iterator<Item = Key> + use<> {
    std::iter::once(device.key).chain(device.previous_key)
}

fn warn_of_removal(record: &DeviceRecord) {
    let prefix = format!("`{}` has left the configuration, or now stands for other hardware", record.id);
    if record.has_pending_off() {
        tracing::warn!("{prefix}; switching off its {}", format_list(record.state.pending_offs()));
    }
    let paused: Vec<_> = record.state.outputs_in_timed_off().collect();
    if !paused.is_empty() {
        tracing::warn!("{prefix}; the bridge will not end the timed OFF of its {}", format_list(paused));
    }
}

/// Keeps the disabled outputs that have saved state working as hidden points, because a timer must end even if its
/// output was disabled while it ran.
pub fn hide_disabled_outputs(station: &mut StationSettings, saved: &SavedState, device: &DeviceSettings) {
    let points = saved.outputs.keys().filter_map(|name| find_row(&device.catalog, name));
    let disabled: Vec<_> =
        points.filter(|(_, point)| !station.setup.wants(point)).map(|(_, point)| point.name).collect();
    station.setup.hidden.extend(disabled);
}

/// Gives a station the saved state of its hardware, and puts it on its line. `predecessor` is the hardware's previous
/// station, if that was on a line which has stopped.
fn launch_station(
    state: &mut State,
    id: EntryId,
    mut station: Station,
    predecessor: Option<&Station>,
    line: &Arc<Line>,
) -> Key {
    let (key, now) = (station.key, clock::now());
    match state.store.entries.get_mut(&id) {
        // The previous station may be in the middle of a job, so it hands its state over when it leaves.
        Some(Entry { station: Some((previous_line, previous_key)), .. }) if Arc::ptr_eq(previous_line, line) => {
            station.set_predecessor(*previous_key)
        }
        Some(Entry { record, settings: Some(settings), .. }) => {
            station.restore(&record.state, state.store.trust, now);
            record.set_state(station.saved_state(), settings);
        }
        _ => {}
    }
    if let Some(predecessor) = predecessor {
        station.inherit_unsaved_state(predecessor, now);
    }
    state.store.attach(id, line.clone(), key);
    line.add(station);
    key
}

async fn stop_lines(lines: Vec<(String, (Arc<Line>, LineTask))>, reason: RetireReason) -> Vec<Handover> {
    let stopping: Vec<_> = lines.into_iter().map(|(_, (line, task))| line.stop(task, reason)).collect();
    let mut handovers = Vec::new();
    for stopped in stopping {
        handovers.extend(stopped.await);
    }
    handovers
}

impl State {
    /// Removes the devices that are no longer configured, and rebuilds the index of the others.
    fn drop_devices_other_than(&mut self, wanted: &[Arc<DeviceSettings>]) {
        let Self { devices, positions, changes, .. } = self;
        let ids: HashSet<_> = wanted.iter().map(|device| &device.station.id).collect();
        devices.retain(|id, device| {
            let is_wanted = ids.contains(id);
            if !is_wanted {
                device.record_outage(changes);
                changes.backpressure.remove(id);
                changes.push(Change::Removed(id.clone()));
            }
            is_wanted
        });
        positions.clear();
        for (position, device) in devices.values().enumerate() {
            positions.extend(station_keys(device).map(|key| (key, position)));
        }
    }

    fn reconfigure_device(&mut self, settings: Arc<DeviceSettings>, is_new: bool) {
        let id = settings.station.id.clone();
        self.devices[&id].reconfigure(settings, &mut self.changes);
        self.page_devices.handle_configured(&id);
        if let Some(recalled) = self.recalled.remove(&id) {
            self.devices[&id].recall(recalled);
        }
        if is_new {
            self.changes.push(Change::Errors(id.clone(), 0));
            self.changes.push(Change::FailedRequests(id.clone(), None));
            self.changes.push(Change::Availability(id, false));
        }
    }

    fn finish_transition(&mut self) {
        self.store.trust = Trust::Full;
        self.store.entries.retain(|_, entry| entry.record.removal.is_none() || !entry.record.is_empty());
        self.store.mark_changed();
        self.recalled = HashMap::new();
        self.reload_rules();
        self.limit_cause_lists();
        self.timers_changed.notify_one();
    }
}
