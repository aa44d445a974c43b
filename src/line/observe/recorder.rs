//! Records the traffic of a line, for the status page and for transcripts. Secrets are masked before they are recorded.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use smol_str::SmolStr;

use crate::driver::{EchoMask, Framer, Framing, Profile};
use crate::line::StationSettings;
use crate::model::{Action, Command};

const MAX_RECENT_ENTRIES: usize = 200;
/// How much memory the entries of one device's setup may take.
const MAX_SETUP_BYTES: usize = 256 << 10;
/// Bytes that make no frame are recorded in parts of this size.
const MAX_ENTRY_BYTES: usize = 9000;

/// What an entry records.
#[derive(Clone, Debug, PartialEq)]
pub enum RecordedEvent {
    Opened,
    Closed,
    Sent(Vec<u8>),
    /// A frame with its delimiter and whatever came before it, or bytes that made no frame.
    Received(Vec<u8>),
    Command(Box<Command>),
    /// A command that only reads this point. A read of all settings has hundreds, and this form takes no more memory.
    Read(SmolStr),
}

impl RecordedEvent {
    pub fn of_command(command: &Command) -> Self {
        match command.action {
            Action::Read => Self::Read(command.point.as_str().into()),
            _ => Self::Command(Box::new(command.clone())),
        }
    }
}

/// One recorded event on a line.
#[derive(Clone, Debug)]
pub struct Entry {
    pub at: Instant,
    /// The device that was last addressed.
    pub device: Arc<str>,
    pub event: RecordedEvent,
}

/// A callback that gets each entry as it is recorded.
pub type Sink = Arc<dyn Fn(&Entry, &dyn Profile) + Send + Sync>;

/// What a device was doing when an entry was recorded.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// A job begins with an offline device that has not answered.
    Probing,
    SettingUp,
    /// The device is online and a job begins, so a replay can start here.
    BetweenJobs,
    WithinJob,
}

/// The frames that brought a device online, or those so far if it is not online yet.
#[derive(Default)]
struct SetupEntries {
    entries: Vec<(u64, Entry)>,
    size: usize,
    is_complete: bool,
}

impl SetupEntries {
    fn add(&mut self, number: u64, entry: Entry, stage: Stage) {
        if self.size > MAX_SETUP_BYTES {
            *self = Self::default();
        } else if stage == Stage::Probing || (stage == Stage::SettingUp && self.is_complete) {
            self.restart();
        }
        self.is_complete |= stage == Stage::BetweenJobs;
        if !self.is_complete
            && let RecordedEvent::Sent(bytes) | RecordedEvent::Received(bytes) = &entry.event
        {
            self.size += size_of::<(u64, Entry)>() + bytes.len();
            self.entries.push((number, entry));
        }
    }

    /// Starts a new setup. What came before the first request is kept, since a device does not send its greeting twice.
    fn restart(&mut self) {
        let earlier = std::mem::take(self).entries.into_iter();
        for (number, entry) in earlier.take_while(|(_, entry)| matches!(entry.event, RecordedEvent::Received(_))) {
            self.add(number, entry, Stage::SettingUp);
        }
    }
}

/// A line's most recent entries, each with a sequence number, and the earlier entries that a replay of them needs.
#[derive(Default)]
struct History {
    recent: VecDeque<(u64, Entry, Stage)>,
    opening: Option<(u64, Entry)>,
    setups: HashMap<Arc<str>, SetupEntries>,
}

impl History {
    fn add(&mut self, entry: Entry, stage: Stage) {
        let number = self.recent.back().map_or(1, |(last, ..)| last + 1);
        if self.recent.len() == MAX_RECENT_ENTRIES {
            self.evict_oldest();
        }
        self.recent.push_back((number, entry, stage));
    }

    fn evict_oldest(&mut self) {
        let Some((number, entry, stage)) = self.recent.pop_front() else { return };
        if starts_new_session(&entry, stage) {
            self.setups.clear();
            self.opening = Some((number, entry));
        } else {
            self.setups.entry(entry.device.clone()).or_default().add(number, entry, stage);
        }
    }

    fn replayable(&self) -> Vec<(u64, Entry)> {
        let mut entries = Vec::new();
        if self.recent.front().is_some_and(|(_, entry, stage)| !starts_new_session(entry, *stage)) {
            entries.extend(self.opening.clone());
            entries.extend(self.setups.values().flat_map(|setup| setup.entries.iter().cloned()));
            entries.sort_by_key(|(number, _)| *number);
        }
        let first_whole_job = self.recent.iter().position(|(.., stage)| *stage != Stage::WithinJob).unwrap_or(0);
        entries.extend(self.recent.range(first_whole_job..).map(|(number, entry, _)| (*number, entry.clone())));
        entries
    }
}

/// Whether the port opens for a device that is offline. A device that closes an idle connection stays online, and is
/// not set up again on the next connection.
fn starts_new_session(entry: &Entry, stage: Stage) -> bool {
    entry.event == RecordedEvent::Opened && matches!(stage, Stage::Probing | Stage::SettingUp)
}

/// Keeps a line's recent entries, passes them to a sink, or both. By default it does neither.
#[derive(Default)]
pub struct Recorder {
    history: Option<Mutex<History>>,
    sink: Option<Sink>,
}

impl Recorder {
    pub fn new(keeps_recent: bool, sink: Option<Sink>) -> Self {
        Self { history: keeps_recent.then(Mutex::default), sink }
    }

    pub fn is_on(&self) -> bool {
        self.history.is_some() || self.sink.is_some()
    }

    fn history(&self) -> Option<MutexGuard<'_, History>> {
        Some(self.history.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn record(&self, station: &StationSettings, stage: Stage, at: Instant, event: RecordedEvent) {
        let event = match event {
            RecordedEvent::Sent(bytes) => RecordedEvent::Sent(station.profile.hide_secrets(&bytes)),
            RecordedEvent::Received(bytes) => RecordedEvent::Received(station.profile.hide_secrets(&bytes)),
            other => other,
        };
        let entry = Entry { at, device: station.id.clone(), event };
        if let Some(sink) = self.sink.as_ref() {
            sink(&entry, &*station.profile);
        }
        if let Some(mut history) = self.history() {
            history.add(entry, stage);
        }
    }

    /// The most recent entries, each with its sequence number.
    pub fn recent(&self) -> Vec<(u64, Entry)> {
        let Some(history) = self.history() else { return Vec::new() };
        history.recent.iter().map(|(number, entry, _)| (*number, entry.clone())).collect()
    }

    /// The most recent entries, preceded by the opening of the port and each device's setup.
    pub fn replayable(&self) -> Vec<(u64, Entry)> {
        self.history().map(|history| history.replayable()).unwrap_or_default()
    }
}

/// Collects incoming bytes into whole frames, since only those can be masked. No byte is dropped.
pub struct FrameCollector {
    framer: Framer,
    bytes: Vec<u8>,
    pub echo_mask: EchoMask,
}

impl FrameCollector {
    pub fn new(framing: Framing) -> Self {
        Self { framer: Framer::new(framing), bytes: Vec::new(), echo_mask: EchoMask::default() }
    }

    pub fn push(&mut self, byte: u8) -> Option<Vec<u8>> {
        self.bytes.push(byte);
        let is_whole = self.framer.push(byte).is_some() || self.bytes.len() >= MAX_ENTRY_BYTES;
        if is_whole { Some(self.take()) } else { None }
    }

    /// Takes the bytes that have made no frame.
    pub fn take_rest(&mut self) -> Option<Vec<u8>> {
        self.framer.clear();
        let rest = self.take();
        (!rest.is_empty()).then_some(rest)
    }

    fn take(&mut self) -> Vec<u8> {
        self.echo_mask.apply(&std::mem::take(&mut self.bytes)).into()
    }
}
