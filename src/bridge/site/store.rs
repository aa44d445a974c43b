//! Holds the record of each piece of hardware in memory, for the next plan and for the writer of the state file.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::Notify;

use super::device_record::DeviceRecord;
use super::plan::Previous;
use crate::behaviour::{HostEvent, Revision};
use crate::bridge::DeviceSettings;
use crate::line::{Key, Line};
use crate::model::{SavedState, Secret, Trust};
use crate::util::clock;

/// Identifies an entry for as long as the process runs.
pub type EntryId = u64;

/// A device as the state file stores it.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredDevice {
    pub record: DeviceRecord,
    /// The settings needed to reach the device. They are stored only while it has a pending OFF.
    pub connection: Option<Secret>,
}

impl StoredDevice {
    /// Returns `None` for a device that has nothing worth storing.
    pub fn of(record: &DeviceRecord, settings: Option<&DeviceSettings>) -> Option<Self> {
        if record.is_empty() {
            return None;
        }
        let mut record = record.clone();
        record.state = record.state.after_downtime();
        let connection = settings.filter(|_| record.has_pending_off()).map(|settings| settings.connection.clone());
        (!record.is_empty()).then_some(Self { record, connection })
    }
}

/// The state that an earlier process saved.
pub struct Restored {
    /// Each record is paired with the settings needed to reach its device, if those are known.
    pub devices: Vec<(DeviceRecord, Option<DeviceSettings>)>,
    pub trust: Trust,
}

/// One piece of hardware, whether it is configured, removed, or known only from the state file.
pub struct Entry {
    pub record: DeviceRecord,
    /// The settings that the device last ran with.
    pub settings: Option<Arc<DeviceSettings>>,
    /// The line and the key of the device's newest station, while that is running.
    pub station: Option<(Arc<Line>, Key)>,
    /// The key of the device's newest station, which is kept after the station has left its line.
    pub last_key: Option<Key>,
    /// If the device was replaced, the entry of the device that has its id now.
    pub successor: Option<EntryId>,
}

/// The stations that are waiting to hear whether their state was stored.
#[derive(Default)]
pub struct Receipts(BTreeMap<Key, (Arc<Line>, Revision)>);

impl Receipts {
    /// Tells each station the result of the write.
    pub fn answer(self, answer: &Result<(), String>) {
        for (key, (line, revision)) in self.0 {
            line.send_event(key, HostEvent::Stored(revision, answer.clone()));
        }
    }
}

/// The entries of all known hardware, and which stations run them.
pub struct StateStore {
    pub entries: BTreeMap<EntryId, Entry>,
    last_id: EntryId,
    /// The entry and the line of each station, including stations that are finishing their last job.
    stations: HashMap<Key, (EntryId, Arc<Line>)>,
    receipts: Receipts,
    /// Wakes the writer of the state file.
    changed: Arc<Notify>,
    pub has_state_file: bool,
    /// How far the records can be trusted. Only records from the state file can be less than fully trusted.
    pub trust: Trust,
}

impl StateStore {
    pub fn new(changed: Arc<Notify>) -> Self {
        Self {
            entries: BTreeMap::new(),
            last_id: 0,
            stations: HashMap::new(),
            receipts: Receipts::default(),
            changed,
            has_state_file: false,
            trust: Trust::Full,
        }
    }

    /// Loads the devices of the state file, which become the old site of the first plan.
    pub fn restore(&mut self, restored: Restored) {
        self.has_state_file = true;
        self.trust = restored.trust;
        for (record, settings) in restored.devices {
            self.insert(record, settings.map(Arc::new));
        }
    }

    fn insert(&mut self, record: DeviceRecord, settings: Option<Arc<DeviceSettings>>) -> EntryId {
        self.last_id += 1;
        self.entries.insert(self.last_id, Entry { record, settings, station: None, last_key: None, successor: None });
        self.last_id
    }

    /// Gives a configured device the `known` entry of its hardware, or else a new entry.
    pub fn assign(&mut self, known: Option<EntryId>, device: &Arc<DeviceSettings>) -> EntryId {
        let id = match known {
            Some(id) if self.entries.contains_key(&id) => id,
            _ => self.insert(DeviceRecord::new(String::new(), SavedState::default()), None),
        };
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.record.assign_to(device);
            entry.settings = Some(device.clone());
            entry.successor = None;
        }
        id
    }

    /// Makes `new` the successor of `old`. It may be other hardware, so it inherits only what cannot do harm.
    pub fn replace(&mut self, old: EntryId, new: EntryId) {
        let Some(replaced) = self.entries.get_mut(&old) else { return };
        replaced.successor = Some(new);
        let restrictions = replaced.record.restrictions(clock::now());
        let alarm_commands = std::mem::take(&mut replaced.record.alarm_commands);
        if let Some(Entry { record, settings: Some(settings), station: Some((line, key)), .. }) =
            self.entries.get_mut(&new)
        {
            record.alarm_commands.extend(alarm_commands);
            record.assign_to(settings);
            line.send_event(*key, HostEvent::Inherited(Box::new(restrictions)));
        }
    }

    /// The old site, in the order of [`Self::entries`].
    pub fn previous(&self) -> Vec<Previous<'_>> {
        fn previous(entry: &Entry) -> Previous<'_> {
            let is_running = entry.station.is_some() && entry.record.removal.is_none();
            Previous { record: &entry.record, running: entry.settings.as_deref().filter(|_| is_running) }
        }
        self.entries.values().map(previous).collect()
    }

    /// Records that a new station runs the entry's hardware.
    pub fn attach(&mut self, id: EntryId, line: Arc<Line>, key: Key) {
        self.stations.insert(key, (id, line.clone()));
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.station = Some((line, key));
            entry.last_key = Some(key);
        }
    }

    /// Records that a station has left its line.
    pub fn detach(&mut self, key: Key) {
        if let Some(entry) = self.entry_of(key) {
            entry.station.take_if(|(_, newest)| *newest == key);
        }
        self.stations.remove(&key);
    }

    pub fn entry_id_of(&self, key: Key) -> Option<EntryId> {
        self.stations.get(&key).map(|(id, _)| *id)
    }

    pub fn entry_of(&mut self, key: Key) -> Option<&mut Entry> {
        self.entries.get_mut(&self.entry_id_of(key)?)
    }

    /// Asks for the state file to be written, after a change to a record.
    pub fn mark_changed(&self) {
        self.changed.notify_one();
    }

    /// Stores a station's new state. If there is a state file, the station gets a receipt after the next write.
    pub fn handle_save(&mut self, key: Key, state: SavedState, revision: Revision) {
        let Some((_, line)) = self.stations.get(&key) else { return };
        if self.has_state_file {
            self.receipts.0.insert(key, (line.clone(), revision));
        }
        if let Some(Entry { record, settings: Some(settings), .. }) = self.entry_of(key) {
            record.set_state(state, settings);
        }
        self.mark_changed();
    }

    /// Cancels whatever would switch an output on. An OFF that could not be sent is still the latest command, so no
    /// earlier timer may switch the output on after it.
    pub fn handle_failed_off(&mut self, id: EntryId, point: &str, now: Instant) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        if let Some((line, key)) = &entry.station {
            return line.send_event(*key, HostEvent::OffFailed(point.to_owned()));
        }
        if let Some(shutter) = entry.record.state.shutters.get_mut(point) {
            shutter.second_run = None;
        }
        if let Some(output) = entry.record.state.outputs.get_mut(point) {
            output.cancel_on(now);
        }
        self.mark_changed();
    }

    /// Returns what the state file should hold, and the stations that wait for it to be written.
    pub fn take_snapshot(&mut self) -> (Vec<StoredDevice>, Receipts) {
        let stored = |entry: &Entry| StoredDevice::of(&entry.record, entry.settings.as_deref());
        let devices = self.entries.values().filter_map(stored).collect();
        (devices, std::mem::take(&mut self.receipts))
    }
}
