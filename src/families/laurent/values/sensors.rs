//! Tracks the DS18B20 sensors: their ROM ids, their indexes in the module's list, and when each last gave a reading.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const MAX_SENSORS: usize = 64;
/// A sensor that has not reported for this long is missing.
const READING_TIMEOUT: Duration = Duration::from_secs(10);
const POWER_ON_CELSIUS: f64 = 85.0;

/// Discards a reading of 85.0, which a sensor gives just after power-on, unless the last reading was near that.
pub fn reject_power_on_value(reading: Option<f64>, last: Option<f64>) -> Option<f64> {
    let was_near = last.is_some_and(|last| (last - POWER_ON_CELSIUS).abs() <= 10.0);
    reading.filter(|celsius| *celsius != POWER_ON_CELSIUS || was_near)
}

/// The DS18B20 sensors of one module.
pub struct Sensors {
    /// The ROM id of every sensor that has been seen or is configured.
    known: Vec<String>,
    /// The ROM ids in the order of the module's list, as last read. The module counts its indexes from 1.
    rom_by_index: Vec<Option<String>>,
    /// When each sensor last gave a reading, by ROM id. A sensor is removed when it times out.
    received_at: BTreeMap<String, Instant>,
}

impl Sensors {
    pub fn new(configured: Vec<String>) -> Self {
        Self { known: configured, rom_by_index: Vec::new(), received_at: BTreeMap::new() }
    }

    pub fn all(&self) -> &[String] {
        &self.known
    }

    pub fn knows(&self, rom: &str) -> bool {
        self.known.iter().any(|known| known == rom)
    }

    /// Adds a sensor if it is new and there is room for it. Returns whether it was added.
    pub fn add(&mut self, rom: &str) -> bool {
        let is_added = self.known.len() < MAX_SENSORS && !self.knows(rom);
        if is_added {
            self.known.push(rom.to_owned());
        }
        is_added
    }

    /// Sets the length of the module's list.
    pub fn set_count(&mut self, count: usize) {
        self.rom_by_index.resize(count, None);
    }

    /// Records that a sensor is at `index` in the module's list, and no longer where it was.
    pub fn set_index(&mut self, rom: String, index: usize) {
        for entry in &mut self.rom_by_index {
            if entry.as_ref() == Some(&rom) {
                *entry = None;
            }
        }
        if let Some(entry) = self.rom_by_index.get_mut(index - 1) {
            *entry = Some(rom);
        }
    }

    pub fn index_of(&self, rom: &str) -> Option<usize> {
        self.rom_by_index.iter().position(|known| known.as_deref() == Some(rom)).map(|position| position + 1)
    }

    pub fn rom_at(&self, index: usize) -> Option<&str> {
        self.rom_by_index.get(index - 1)?.as_deref()
    }

    pub fn record_received(&mut self, rom: &str, now: Instant) {
        self.received_at.insert(rom.to_owned(), now);
    }

    pub fn has_reported(&self, rom: &str) -> bool {
        self.received_at.contains_key(rom)
    }

    pub fn clear_receive_times(&mut self) {
        self.received_at.clear();
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.received_at.values().min().map(|received_at| *received_at + READING_TIMEOUT)
    }

    /// Returns the ROM ids of the sensors that have timed out since the last call.
    pub fn remove_timed_out(&mut self, now: Instant) -> Vec<String> {
        self.received_at
            .extract_if(.., |_, received_at| *received_at + READING_TIMEOUT <= now)
            .map(|(rom, _)| rom)
            .collect()
    }
}
