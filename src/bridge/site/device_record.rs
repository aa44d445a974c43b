//! Everything that is saved about one piece of hardware. The names of the fields are the state file's format.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::identity::DeviceIdentity;
use crate::bridge::DeviceSettings;
use crate::model::{Bias, SavedOutput, SavedState, Trust};

/// The saved state of one piece of hardware, with what identifies it. In the state file, `Time` is in milliseconds.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct DeviceRecord<Time = Instant> {
    /// The id that the device last had in the configuration.
    pub id: String,
    /// This is `None` for a record from format 1 of the state file, which knew a device only by its id.
    pub identity: Option<DeviceIdentity>,
    /// The address on the device of each output in `state`. An edit of the device's description can change these.
    pub output_addresses: BTreeMap<String, String>,
    pub state: SavedState<Time>,
    /// By name, the alarms that are raised, or that are cleared but still have a pending command.
    pub alarm_commands: BTreeMap<String, AlarmCommands>,
    pub removal: Option<Removal<Time>>,
}

/// The progress of an alarm's rules since the alarm was last raised or cleared.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct AlarmCommands {
    pub is_raised: bool,
    /// The device, point and payload of each command that is no longer pending.
    pub done: Vec<[String; 3]>,
}

/// Marks a device that has left the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Removal<Time = Instant> {
    pub since: Time,
    /// Whether the device's pending OFFs were also forwarded to the device that has its id now.
    pub is_passed_on: bool,
}

impl<Time> DeviceRecord<Time> {
    /// Creates a record for a device that is known only by its id.
    pub fn new(id: String, state: SavedState<Time>) -> Self {
        let (output_addresses, alarm_commands) = (BTreeMap::new(), BTreeMap::new());
        Self { id, identity: None, output_addresses, state, alarm_commands, removal: None }
    }

    /// Converts each time in the record. The [`Bias`] says in which direction an uncertain time must err.
    pub fn map_times<Other>(self, convert: &impl Fn(Time, Bias) -> Other) -> DeviceRecord<Other> {
        let Self { id, identity, output_addresses, state, alarm_commands, removal } = self;
        let removal =
            removal.map(|Removal { since, is_passed_on }| Removal { since: convert(since, Bias::Late), is_passed_on });
        DeviceRecord { id, identity, output_addresses, state: state.map_times(convert), alarm_commands, removal }
    }
}

impl DeviceRecord {
    pub fn is_empty(&self) -> bool {
        self.state.is_empty() && self.alarm_commands.is_empty()
    }

    /// Whether any output has a pending OFF.
    pub fn has_pending_off(&self) -> bool {
        self.state.pending_offs().next().is_some()
    }

    /// Makes this the record of a configured device.
    pub fn assign_to(&mut self, device: &DeviceSettings) {
        self.id = device.station.id.to_string();
        self.identity = Some(DeviceIdentity::of(device));
        self.removal = None;
        let has_alarm = |name: &String| device.station.behaviours.all_alarms().any(|alarm| alarm.point == *name);
        self.alarm_commands.retain(|name, _| has_alarm(name));
        self.update_output_addresses(device);
    }

    /// Stores the state that the station of `device` has reported.
    pub fn set_state(&mut self, state: SavedState, device: &DeviceSettings) {
        match self.removal {
            // The station of a removed device tracks only its outputs.
            Some(_) => self.state.outputs = state.outputs,
            None => self.state = state,
        }
        self.update_output_addresses(device);
    }

    fn update_output_addresses(&mut self, device: &DeviceSettings) {
        let addressed = |name: &String| Some((name.clone(), device.output_address(name)?));
        self.output_addresses = self.state.outputs.keys().filter_map(addressed).collect();
    }

    fn is_same_output(&self, name: &str, device: &DeviceSettings) -> bool {
        self.output_addresses.get(name).is_none_or(|address| device.output_address(name).as_ref() == Some(address))
    }

    /// Whether these settings give each saved output the same name and address.
    pub fn has_outputs_of(&self, device: &DeviceSettings) -> bool {
        self.output_addresses.keys().all(|name| self.is_same_output(name, device))
    }

    /// Marks the device as removed, makes every pending OFF due now, and cancels every pending ON.
    pub fn mark_removed(&mut self, trust: Trust, now: Instant) {
        // The state file may have missed an OFF, after which the device's own timer must not switch the output on.
        if trust == Trust::MaybeOutdated {
            for output in self.state.outputs.values_mut() {
                output.cancel_on(now);
            }
        }
        self.removal.get_or_insert(Removal { since: now, is_passed_on: false });
        for output in self.state.outputs.values_mut() {
            output.prepare_removal(now);
        }
        self.state.outputs.retain(|_, output| output.is_worth_saving());
        for shutter in self.state.shutters.values_mut() {
            shutter.second_run = None;
        }
    }

    /// The part of the state that can only hold a command back. It does no harm to a successor that turns out to be
    /// other hardware.
    pub fn restrictions(&self, now: Instant) -> SavedState {
        let mut state = self.state.clone();
        for output in state.outputs.values_mut() {
            // An output that was on may have gone off only just now.
            let went_off = if output.on_since.is_some() { Some(now) } else { output.went_off };
            let device_timer = output.device_timer.filter(|_| !output.has_pending_off());
            *output = SavedOutput { is_inverted: output.is_inverted, went_off, device_timer, ..Default::default() };
        }
        state.outputs.retain(|_, output| output.is_worth_saving());
        state
    }

    /// Returns the pending OFFs for `device`, which may be this hardware at another port or address, and marks them as
    /// forwarded.
    pub fn forward_pending_offs(&mut self, device: &DeviceSettings) -> SavedState {
        if let Some(removal) = &mut self.removal {
            removal.is_passed_on = true;
        }
        let mut outputs = self.state.outputs.clone();
        outputs.retain(|name, output| output.has_pending_off() && self.is_same_output(name, device));
        SavedState { serial: self.state.serial.clone(), outputs, ..SavedState::default() }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::{End, RunBy, Timer};

    #[test]
    fn a_removed_devices_own_timed_off_is_cancelled_if_the_file_may_have_missed_an_off() {
        let now = Instant::now();
        for (trust, run_by, expected) in [
            (Trust::MaybeOutdated, RunBy::Device, Some((End::CancelOn, now))),
            (Trust::MaybeOutdated, RunBy::BridgeWithBackstop, Some((End::CancelOn, now))),
            (Trust::MaybeOutdated, RunBy::Bridge, None),
            (Trust::Full, RunBy::Device, None),
        ] {
            let timer = Timer { at: now + Duration::from_secs(60), end: End::On { drives: None }, run_by };
            let outputs = [("relay_1".into(), SavedOutput { timer: Some(timer), ..Default::default() })].into();
            let mut record = DeviceRecord::new("barn".into(), SavedState { outputs, ..Default::default() });
            record.mark_removed(trust, now);
            let remaining = record.state.outputs.get("relay_1").and_then(|output| output.timer);
            assert_eq!(remaining.map(|timer| (timer.end, timer.at)), expected, "{trust:?}, {run_by:?}");
            assert_eq!(record.has_pending_off(), expected.is_some());
        }
    }
}
