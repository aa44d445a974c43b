//! What the bridge knows of one device that must survive a reload and a restart.
//!
//! The state file holds the same types with another kind of time. The names of their fields and variants are therefore
//! the file's format, and must not be changed.

mod output;

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

pub use output::{DeviceTimer, End, RunBy, SavedOutput, Timer};

use super::Outage;

/// Which way to err when it is not known how much time has passed, as after a reboot of the machine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bias {
    /// The time leads to an OFF, so as much time as possible counts as having passed.
    Early,
    /// The time leads to an ON or ends a guard, so only time that has certainly passed counts.
    Late,
}

/// How far a saved state can be trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trust {
    Full,
    /// The state comes from a state file that may have missed later changes.
    MaybeOutdated,
    /// The state may belong to other hardware, so only what keeps outputs off is restored from it.
    MaybeOtherDevice,
}

/// The saved state of one device. The key of each map is a point's name.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct SavedState<Time = Instant> {
    /// The serial number of the unit that the outputs belong to, if it has reported one.
    pub serial: Option<String>,
    pub outputs: BTreeMap<String, SavedOutput<Time>>,
    pub shutters: BTreeMap<String, SavedShutter<Time>>,
    pub gates: BTreeMap<String, SavedGate<Time>>,
    pub alarms: BTreeMap<String, SavedAlarm<Time>>,
    /// The outages that each fail-safe has acted on, with their starts.
    pub fail_safes: BTreeMap<String, Vec<(Outage, Time)>>,
    /// For each `total_increasing` point, a reading that it has reached or passed.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub totals: BTreeMap<String, f64>,
}

/// A shutter's estimated position, and any run that is under way.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedShutter<Time = Instant> {
    /// A description of the outputs and their wiring. Format 1 of the state file did not have this.
    pub wiring: Option<String>,
    /// The position while the motor is idle, or at the start of the run.
    pub position: Option<f64>,
    /// Whether the present or the last run was a closing one.
    pub went_down: Option<bool>,
    pub run: Option<ShutterRun<Time>>,
    pub second_run: Option<SecondRun<Time>>,
}

/// A run of a shutter's motor that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct ShutterRun<Time = Instant> {
    pub is_down: bool,
    pub since: Time,
    /// When the motor is to stop, if that is short of the end.
    pub planned_stop: Option<Time>,
}

/// The run to a requested position, which follows a first run to an end when the position was unknown.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct SecondRun<Time = Instant> {
    pub to: f64,
    /// The run is dropped if it has not started by this time.
    pub latest_start: Time,
}

/// A gate's contact, and any run that is under way.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedGate<Time = Instant> {
    pub contact: String,
    /// What the device last read at that contact.
    pub contact_level: Option<bool>,
    pub run: Option<GateRun<Time>>,
}

/// The time during which a gate counts as moving.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct GateRun<Time = Instant> {
    pub since: Time,
    /// The contact has shown the gate leaving the closed position.
    pub is_opening: bool,
}

/// An alarm, and the times that it counts from.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedAlarm<Time = Instant> {
    pub is_raised: bool,
    /// Since when the number has been past its bound, or the gate open.
    pub since: Option<Time>,
    /// Whether a gate is to be open, and by when.
    pub expected: Option<(bool, Time)>,
}

impl<Time> SavedAlarm<Time> {
    /// Whether there is nothing to save.
    pub fn is_idle(&self) -> bool {
        !self.is_raised && self.since.is_none() && self.expected.is_none()
    }

    /// The part that can be relied on. The times in an outdated state could raise the alarm, and run its rules, at once.
    pub fn trusted(self, trust: Trust) -> Self {
        if trust == Trust::MaybeOutdated { Self { since: None, expected: None, ..self } } else { self }
    }
}

impl<Time> Default for SavedState<Time> {
    fn default() -> Self {
        Self {
            serial: None,
            outputs: BTreeMap::new(),
            shutters: BTreeMap::new(),
            gates: BTreeMap::new(),
            alarms: BTreeMap::new(),
            fail_safes: BTreeMap::new(),
            totals: BTreeMap::new(),
        }
    }
}

fn map_values<A, B>(map: BTreeMap<String, A>, convert: impl Fn(A) -> B) -> BTreeMap<String, B> {
    map.into_iter().map(|(point, value)| (point, convert(value))).collect()
}

impl<Time> SavedState<Time> {
    /// Converts each time, for the state file or from it. `convert` is told which way to err for that time.
    pub fn map_times<Other>(self, convert: &impl Fn(Time, Bias) -> Other) -> SavedState<Other> {
        let late = |time| convert(time, Bias::Late);
        let shutter = |SavedShutter { wiring, position, went_down, run, second_run }| SavedShutter {
            wiring,
            position,
            went_down,
            run: run.map(|ShutterRun { is_down, since, planned_stop }| ShutterRun {
                is_down,
                since: late(since),
                planned_stop: planned_stop.map(late),
            }),
            second_run: second_run.map(|SecondRun { to, latest_start }| SecondRun {
                to,
                latest_start: convert(latest_start, Bias::Early),
            }),
        };
        let gate = |SavedGate { contact, contact_level, run }| SavedGate {
            contact,
            contact_level,
            run: run.map(|GateRun { since, is_opening }| GateRun { since: late(since), is_opening }),
        };
        let alarm = |SavedAlarm { is_raised, since, expected }| SavedAlarm {
            is_raised,
            since: since.map(late),
            expected: expected.map(|(is_open, by)| (is_open, late(by))),
        };
        let handled = |outages: Vec<_>| outages.into_iter().map(|(outage, since)| (outage, late(since))).collect();
        SavedState {
            serial: self.serial,
            outputs: map_values(self.outputs, |output| output.map_times(convert)),
            shutters: map_values(self.shutters, shutter),
            gates: map_values(self.gates, gate),
            alarms: map_values(self.alarms, alarm),
            fail_safes: map_values(self.fail_safes, handled),
            totals: self.totals,
        }
    }

    /// What still holds after a time in which the bridge was not running. A motor is switched off at once, and a
    /// shutter that may have moved loses its position.
    pub fn after_downtime(mut self) -> Self {
        for (name, shutter) in &mut self.shutters {
            let is_about_to_run =
                |output: &SavedOutput<Time>| output.shutter.as_ref() == Some(name) && output.has_pending_off();
            if shutter.run.is_some() || self.outputs.values().any(is_about_to_run) {
                shutter.position = None;
            }
            shutter.run = None;
            shutter.second_run = None;
        }
        let motors = self.outputs.values_mut().filter(|output| output.shutter.is_some());
        for timer in motors.filter_map(|motor| motor.timer.as_mut()) {
            timer.end = End::CutShort;
        }
        // Nobody has seen whether a number stayed past its bound. A raised alarm stays raised until a reading ends it.
        for (subject, alarm) in &mut self.alarms {
            if !self.gates.contains_key(subject) {
                alarm.since = None;
            }
        }
        self.alarms.retain(|_, alarm| !alarm.is_idle());
        self.fail_safes.clear();
        self
    }
}

impl SavedState {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The end of each timer that the bridge runs.
    pub fn bridge_timers(&self) -> impl Iterator<Item = Instant> {
        let timers = self.outputs.values().filter_map(|output| output.timer);
        timers.filter(|timer| timer.run_by != RunBy::Device).map(|timer| timer.at)
    }

    /// The outputs that are in a timed OFF.
    pub fn outputs_in_timed_off(&self) -> impl Iterator<Item = &str> {
        let timed_off = self.outputs.iter().filter(|(_, output)| output.timer.is_some_and(|timer| timer.end.is_on()));
        timed_off.map(|(name, _)| name.as_str())
    }

    /// The outputs that have a pending OFF.
    pub fn pending_offs(&self) -> impl Iterator<Item = &str> {
        self.outputs.iter().filter(|(_, output)| output.has_pending_off()).map(|(name, _)| name.as_str())
    }
}
