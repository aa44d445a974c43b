//! A model of the machine: its clocks, and a disk that holds the real state file's JSON.

use std::time::{Duration, Instant};

use super::checker::Loss;
use crate::bridge::site::store::StoredDevice;
use crate::daemon::state_file::clocks::Clocks;
use crate::daemon::state_file::format::{decode, encode};
use crate::model::Trust;

#[derive(Clone, Debug)]
pub struct Machine {
    /// The time at which the exploration began.
    epoch: Instant,
    boots: u32,
    booted: Instant,
    /// How far the date has been set forward.
    date_error: Duration,
    /// The disk refuses every write that needs space.
    pub is_disk_failing: bool,
    /// What the file holds, and the clocks and the time at which that was written.
    file: Option<(Vec<StoredDevice>, Clocks, Instant)>,
    is_marked_outdated: bool,
}

impl Machine {
    pub fn new(now: Instant) -> Self {
        Self {
            epoch: now,
            boots: 0,
            booted: now,
            date_error: Duration::ZERO,
            is_disk_failing: false,
            file: None,
            is_marked_outdated: false,
        }
    }

    fn clocks(&self, now: Instant) -> Clocks {
        Clocks {
            boot: self.boots.to_string(),
            uptime_ms: (now - self.booted).as_millis() as i64,
            unix_ms: (now - self.epoch + self.date_error).as_millis() as i64,
        }
    }

    pub fn time_since_start(&self, now: Instant) -> Duration {
        now - self.epoch
    }

    /// What the state file lacks at present.
    pub fn loss(&self) -> Loss {
        if self.is_marked_outdated { Loss::FailedWrites } else { Loss::Nothing }
    }

    pub fn reboot(&mut self, now: Instant) {
        self.boots += 1;
        self.booted = now;
    }

    pub fn step_clock(&mut self) {
        self.date_error += Duration::from_secs(3600);
    }

    pub fn store(&mut self, devices: Vec<StoredDevice>, now: Instant) -> Result<(), String> {
        let is_unchanged = self.file.as_ref().map_or(devices.is_empty(), |(stored, ..)| *stored == devices);
        self.is_marked_outdated = self.is_disk_failing && !is_unchanged;
        if self.is_marked_outdated {
            return Err("the disk fails".into());
        }
        if !is_unchanged {
            self.file = (!devices.is_empty()).then(|| (devices, self.clocks(now), now));
        }
        Ok(())
    }

    /// Reads the state file. As a start of the bridge does, this writes the file again to see whether it can.
    pub fn load(&mut self, now: Instant) -> (Vec<StoredDevice>, Trust) {
        let read = |(devices, clocks, at): &(Vec<_>, Clocks, _)| {
            decode(&encode(devices, clocks.clone(), *at), &self.clocks(now), now).unwrap()
        };
        let devices: Vec<_> = self.file.as_ref().map(read).unwrap_or_default();
        self.is_marked_outdated |= self.is_disk_failing;
        if !self.is_disk_failing && !devices.is_empty() {
            self.file = Some((devices.clone(), self.clocks(now), now));
        }
        (devices, if self.is_marked_outdated { Trust::MaybeOutdated } else { Trust::Full })
    }
}
