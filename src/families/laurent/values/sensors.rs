//! The DS18B20s: which there are, where the module lists them, and when each last gave a reading.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const MAX_SENSORS: usize = 64;
/// One that has not reported for this long is missing.
const READING_TIMEOUT: Duration = Duration::from_secs(10);
const POWER_ON_CELSIUS: f64 = 85.0;

/// A sensor that has just had power gives 85.0, so that is believed only on the way through.
pub fn reject_power_on_value(reading: Option<f64>, last: Option<f64>) -> Option<f64> {
    let was_near = last.is_some_and(|last| (last - POWER_ON_CELSIUS).abs() <= 10.0);
    reading.filter(|celsius| *celsius != POWER_ON_CELSIUS || was_near)
}

pub struct Sensors {
    /// The ROM id of every one seen or configured.
    known: Vec<String>,
    /// The ROM id at each index from 1, as last read.
    indexes: Vec<Option<String>>,
    heard: BTreeMap<String, Instant>,
}

impl Sensors {
    pub fn new(configured: Vec<String>) -> Self {
        Self { known: configured, indexes: Vec::new(), heard: BTreeMap::new() }
    }

    pub fn all(&self) -> &[String] {
        &self.known
    }

    pub fn knows(&self, rom: &str) -> bool {
        self.known.iter().any(|known| known == rom)
    }

    /// True if it is new and there is room for it.
    pub fn add(&mut self, rom: &str) -> bool {
        let is_added = self.known.len() < MAX_SENSORS && !self.knows(rom);
        if is_added {
            self.known.push(rom.to_owned());
        }
        is_added
    }

    pub fn set_count(&mut self, count: usize) {
        self.indexes.resize(count, None);
    }

    pub fn place(&mut self, rom: String, index: usize) {
        self.indexes.iter_mut().filter(|known| known.as_ref() == Some(&rom)).for_each(|known| *known = None);
        if let Some(known) = self.indexes.get_mut(index - 1) {
            *known = Some(rom);
        }
    }

    pub fn index_of(&self, rom: &str) -> Option<usize> {
        self.indexes.iter().position(|known| known.as_deref() == Some(rom)).map(|position| position + 1)
    }

    pub fn at(&self, index: usize) -> Option<&str> {
        self.indexes.get(index - 1)?.as_deref()
    }

    pub fn record_received(&mut self, rom: &str, now: Instant) {
        self.heard.insert(rom.to_owned(), now);
    }

    pub fn has_reported(&self, rom: &str) -> bool {
        self.heard.contains_key(rom)
    }

    pub fn clear_receive_times(&mut self) {
        self.heard.clear();
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.heard.values().min().map(|heard| *heard + READING_TIMEOUT)
    }

    pub fn remove_timed_out(&mut self, now: Instant) -> Vec<String> {
        self.heard.extract_if(.., |_, heard| *heard + READING_TIMEOUT <= now).map(|(rom, _)| rom).collect()
    }
}
