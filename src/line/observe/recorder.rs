//! Records what passes on a line, for the status page and for transcripts. No secret gets in.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use crate::driver::{EchoMask, Framer, Framing, Profile};
use crate::line::StationSettings;
use crate::model::Command;

const MAX_RECENT_ENTRIES: usize = 200;
/// The bytes that one device's set-up may take in memory.
const MAX_SETUP_BYTES: usize = 256 << 10;
/// Bytes that make no frame are recorded in parts of this size.
const MAX_ENTRY_BYTES: usize = 9000;

#[derive(Clone, Debug, PartialEq)]
pub enum Happening {
    Opened,
    Closed,
    Sent(Vec<u8>),
    /// A frame with its end and whatever came before it, or bytes that made none.
    Received(Vec<u8>),
    Command(Box<Command>),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub at: Instant,
    /// The one that was last spoken to.
    pub device: Arc<str>,
    pub what: Happening,
}

pub type Sink = Arc<dyn Fn(&Entry, &dyn Profile) + Send + Sync>;

/// Where a device stood when something was recorded.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// A job begins with an offline device that has not answered.
    Probing,
    SettingUp,
    /// Online, and at a place from which a replay can go on.
    BetweenJobs,
    WithinJob,
}

/// What it took to bring a device online, or has taken so far.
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
            && let Happening::Sent(bytes) | Happening::Received(bytes) = &entry.what
        {
            self.size += size_of::<(u64, Entry)>() + bytes.len();
            self.entries.push((number, entry));
        }
    }

    /// What came before the first request stays, since a greeting is not given twice.
    fn restart(&mut self) {
        let earlier = std::mem::take(self).entries.into_iter();
        for (number, entry) in earlier.take_while(|(_, entry)| matches!(entry.what, Happening::Received(_))) {
            self.add(number, entry, Stage::SettingUp);
        }
    }
}

/// A line's last entries, each with a number that counts up, and those earlier ones that a replay of them needs.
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

/// A device that closes an idle connection stays online, and is not set up again on the next.
fn starts_new_session(entry: &Entry, stage: Stage) -> bool {
    entry.what == Happening::Opened && matches!(stage, Stage::Probing | Stage::SettingUp)
}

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

    pub fn record(&self, station: &StationSettings, stage: Stage, at: Instant, what: Happening) {
        let what = match what {
            Happening::Sent(bytes) => Happening::Sent(station.profile.hide_secrets(&bytes)),
            Happening::Received(bytes) => Happening::Received(station.profile.hide_secrets(&bytes)),
            other => other,
        };
        let entry = Entry { at, device: station.id.clone(), what };
        if let Some(sink) = self.sink.as_ref() {
            sink(&entry, &*station.profile);
        }
        if let Some(mut history) = self.history() {
            history.add(entry, stage);
        }
    }

    /// The last entries, each with a number that counts up.
    pub fn recent(&self) -> Vec<(u64, Entry)> {
        let Some(history) = self.history() else { return Vec::new() };
        history.recent.iter().map(|(number, entry, _)| (*number, entry.clone())).collect()
    }

    /// The same, after the opening of the port and each device's set-up.
    pub fn replayable(&self) -> Vec<(u64, Entry)> {
        self.history().map(|history| history.replayable()).unwrap_or_default()
    }
}

/// Gathers the bytes that come into whole frames, since only those can be masked. It drops none.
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

    pub fn take_rest(&mut self) -> Option<Vec<u8>> {
        self.framer.clear();
        let rest = self.take();
        (!rest.is_empty()).then_some(rest)
    }

    fn take(&mut self) -> Vec<u8> {
        self.echo_mask.apply(&std::mem::take(&mut self.bytes)).into()
    }
}
