//! Plans the change from the old site to the new one. Planning does no I/O.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::device_record::DeviceRecord;
use super::identity::{Aliases, DeviceIdentity};
use crate::bridge::DeviceSettings;
use crate::line::Port;

/// A device of the old site.
pub struct Previous<'a> {
    pub record: &'a DeviceRecord,
    /// The device's settings, if it is configured and running. That is not so after a restart, nor once it was removed.
    pub running: Option<&'a DeviceSettings>,
}

/// What happens to one device. `old` and `new` are indices into the lists of old and new devices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Nothing has changed that affects the device's station.
    Keep { old: usize, new: usize },
    /// The device's station takes the new settings while it keeps running.
    Retune { old: usize, new: usize },
    /// The same hardware gets a new station, perhaps under another id, and keeps its saved state.
    Move { old: usize, new: usize },
    /// The id now refers to what may be other hardware. The old device is removed, and the new one starts afresh as its
    /// successor.
    Replace { old: usize, new: usize },
    /// The old device is removed. It has a `successor` if the device with its id has returned to a port or address that
    /// it had earlier. The successor has a step of its own, but may be this same hardware.
    Remove { old: usize, successor: Option<usize> },
    /// The device is new, and has no saved state.
    Add { new: usize },
}

impl Step {
    /// The index of the new device that this step sets up.
    pub fn new_device(self) -> Option<usize> {
        match self {
            Self::Keep { new, .. }
            | Self::Retune { new, .. }
            | Self::Move { new, .. }
            | Self::Replace { new, .. }
            | Self::Add { new } => Some(new),
            Self::Remove { .. } => None,
        }
    }

    /// The index of the old device that is the same hardware as the new one.
    pub fn same_hardware(self) -> Option<usize> {
        match self {
            Self::Keep { old, .. } | Self::Retune { old, .. } | Self::Move { old, .. } => Some(old),
            Self::Replace { .. } | Self::Remove { .. } | Self::Add { .. } => None,
        }
    }

    /// The index of the old device that this step removes, and that of its successor if it has one.
    pub fn removal(self) -> Option<(usize, Option<usize>)> {
        match self {
            Self::Replace { old, new } => Some((old, Some(new))),
            Self::Remove { old, successor } => Some((old, successor)),
            Self::Keep { .. } | Self::Retune { .. } | Self::Move { .. } | Self::Add { .. } => None,
        }
    }
}

/// Returns the ports whose aliases could change the plan.
pub fn ports_to_look_up(old: &[Previous], new: &[Arc<DeviceSettings>]) -> Vec<Port> {
    let old: HashSet<_> = old.iter().filter_map(|previous| previous.record.identity.clone()).collect();
    let new: HashSet<_> = new.iter().map(|device| DeviceIdentity::of(device)).collect();
    if old.is_subset(&new) || new.is_subset(&old) {
        return Vec::new();
    }
    old.symmetric_difference(&new).map(|identity| identity.port.clone()).collect()
}

/// The pairs of old and new devices that have been found so far.
struct Pairing<'a> {
    old: &'a [Previous<'a>],
    new: &'a [Arc<DeviceSettings>],
    /// For each new device, the index of the old device that it was paired with.
    partners: Vec<Option<usize>>,
    paired_old: HashSet<usize>,
}

impl Pairing<'_> {
    /// Pairs the unpaired devices that share a key and for which `fits` holds. Among several old devices, a configured
    /// one is preferred to a removed one.
    fn pair_by<K: Eq + std::hash::Hash>(
        &mut self,
        keys_of_old: impl Fn(&DeviceRecord) -> Vec<K>,
        keys_of_new: impl Fn(&DeviceSettings) -> Vec<K>,
        fits: impl Fn(&DeviceRecord, &DeviceSettings) -> bool,
    ) {
        let mut candidates: HashMap<K, Vec<usize>> = HashMap::new();
        for (old_index, previous) in self.old.iter().enumerate() {
            if self.paired_old.contains(&old_index) {
                continue;
            }
            for key in keys_of_old(previous.record) {
                candidates.entry(key).or_default().push(old_index);
            }
        }
        for (partner, device) in self.partners.iter_mut().zip(self.new) {
            if partner.is_some() {
                continue;
            }
            let keys = keys_of_new(device);
            let with_same_key = keys.iter().filter_map(|key| candidates.get(key)).flatten().copied();
            let is_eligible = |index: &usize| !self.paired_old.contains(index) && fits(self.old[*index].record, device);
            *partner = with_same_key.filter(is_eligible).min_by_key(|index| self.old[*index].record.removal.is_some());
            self.paired_old.extend(*partner);
        }
    }
}

fn step_for_same_hardware(previous: &Previous, device: &DeviceSettings, old: usize, new: usize) -> Step {
    let Some(running) = previous.running else { return Step::Move { old, new } };
    if running.line != device.line || !running.station.can_retune_to(&device.station) {
        Step::Move { old, new }
    } else if running.station.has_same_timing(&device.station) && running.options == device.options {
        Step::Keep { old, new }
    } else {
        Step::Retune { old, new }
    }
}

/// Whether `device`, which has the id of `record`, may be the same hardware at another port or address.
fn may_be_same_device(record: &DeviceRecord, device: &DeviceSettings) -> bool {
    let is_of_family = record.identity.as_ref().is_some_and(|identity| identity.family == device.family);
    is_of_family && record.removal.is_none_or(|removal| !removal.is_passed_on)
}

/// Returns a step for each new device, in their order, followed by a step for each old device that was not paired.
pub fn plan(old: &[Previous], new: &[Arc<DeviceSettings>], aliases: &Aliases) -> Vec<Step> {
    let mut pairing = Pairing { old, new, partners: vec![None; new.len()], paired_old: HashSet::new() };
    let id_of_old = |record: &DeviceRecord| vec![record.id.clone()];
    let id_of_new = |device: &DeviceSettings| vec![device.station.id.to_string()];

    // Exact spellings are paired first, because a name may now resolve to another host or port than it did.
    for aliases in [&Aliases::default(), aliases] {
        pairing.pair_by(
            |record| record.identity.iter().flat_map(|identity| aliases.spellings(identity)).collect(),
            |device| aliases.spellings(&DeviceIdentity::of(device)).collect(),
            DeviceRecord::has_outputs_of,
        );
    }
    // A record from format 1 of the state file has no identity, so its id has to do.
    pairing.pair_by(id_of_old, id_of_new, |record, _| record.identity.is_none());
    let same_hardware = pairing.paired_old.clone();

    pairing.pair_by(id_of_old, id_of_new, may_be_same_device);

    let mut steps = Vec::new();
    // By id, the new devices that were paired with the record of a device that an earlier plan removed.
    let mut returned = HashMap::new();
    for (new_index, (device, partner)) in new.iter().zip(&pairing.partners).enumerate() {
        let Some(old_index) = *partner else {
            steps.push(Step::Add { new: new_index });
            continue;
        };
        if old[old_index].record.removal.is_some() {
            returned.insert(&*device.station.id, new_index);
        }
        if same_hardware.contains(&old_index) {
            steps.push(step_for_same_hardware(&old[old_index], device, old_index, new_index));
        } else {
            steps.push(Step::Replace { old: old_index, new: new_index });
        }
    }
    for (old_index, Previous { record, .. }) in old.iter().enumerate() {
        if pairing.paired_old.contains(&old_index) {
            continue;
        }
        let has_state_to_pass_on = record.removal.is_none() || record.has_pending_off();
        let successor = returned.get(record.id.as_str()).copied();
        let successor = successor.filter(|index| has_state_to_pass_on && may_be_same_device(record, &new[*index]));
        steps.push(Step::Remove { old: old_index, successor });
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::SavedState;
    use crate::test_support::config;

    fn site(devices: &str) -> Vec<Arc<DeviceSettings>> {
        let devices = config(format!("devices: {{{devices}}}").as_bytes()).unwrap().devices;
        devices.into_iter().map(Arc::new).collect()
    }

    /// Returns the plan as text, for old devices that each have saved state for `relay_2`.
    async fn describe_plan(old: &str, new: &str, is_restart: bool) -> String {
        let (old, new) = (site(old), site(new));
        let record_of = |device: &Arc<DeviceSettings>| {
            let state = SavedState { outputs: [("relay_2".into(), Default::default())].into(), ..Default::default() };
            let mut record = DeviceRecord::new(String::new(), state);
            record.assign_to(device);
            record
        };
        let records: Vec<_> = old.iter().map(record_of).collect();
        let previous = records.iter().zip(&old);
        let previous: Vec<_> =
            previous.map(|(record, device)| Previous { record, running: (!is_restart).then_some(&**device) }).collect();
        let aliases = Aliases::look_up(ports_to_look_up(&previous, &new)).await;
        let words: Vec<_> = plan(&previous, &new, &aliases).iter().map(|step| format!("{step:?}")).collect();
        let words = words.join(", ").replace(", successor: None", "");
        words.replace(" { ", " ").replace(" }", "").replace(": ", " ").replace(", new", " new")
    }

    fn laurent(id: &str, port: u16, more: &str) -> String {
        format!("{id}: {{type: laurent, port: 'tcp://127.0.0.1:{port}', {more}}},")
    }

    #[tokio::test]
    async fn state_belongs_to_the_hardware_and_an_id_alone_proves_nothing() {
        let a = &laurent("a", 1, "");
        for (new, expected) in [
            (laurent("a", 1, "name: Barn"), "Keep old 0 new 0"),
            (laurent("a", 1, "poll: 3s"), "Retune old 0 new 0"),
            (laurent("a", 1, "points: {relay_1: {invert: true}}"), "Retune old 0 new 0"),
            (laurent("a", 1, "points: {relay_1: {max_on: 1m}}"), "Move old 0 new 0"),
            (laurent("b", 1, "gap: 1ms").replace("127.0.0.1", "localhost"), "Move old 0 new 0"),
            (laurent("a", 2, ""), "Replace old 0 new 0"),
            (laurent("b", 2, ""), "Add new 0, Remove old 0"),
            (laurent("a", 2, "") + &laurent("b", 1, ""), "Add new 0, Move old 0 new 1"),
            ("a: {type: swse, port: 'tcp://127.0.0.1:1'}".into(), "Add new 0, Remove old 0"),
        ] {
            assert_eq!(describe_plan(a, &new, false).await, expected, "{new}");
            let after_restart = expected.replace("Keep", "Move").replace("Retune", "Move");
            assert_eq!(describe_plan(a, &new, true).await, after_restart, "{new}");
        }
        let swapped = laurent("a", 2, "") + &laurent("b", 1, "");
        assert_eq!(
            describe_plan(&(a.clone() + &laurent("b", 2, "")), &swapped, false).await,
            "Move old 1 new 0, Move old 0 new 1"
        );
    }

    #[tokio::test]
    async fn another_address_or_the_loss_of_a_saved_output_replaces_a_device() {
        let module = |address: u8, relays: u8| {
            format!("a: {{type: gsnet, port: /dev/line, address: {address}, relays: {relays}}}")
        };
        assert_eq!(describe_plan(&module(1, 2), &module(1, 3), false).await, "Move old 0 new 0");
        assert_eq!(describe_plan(&module(1, 2), &module(1, 1), false).await, "Replace old 0 new 0");
        assert_eq!(describe_plan(&module(1, 2), &module(2, 2), false).await, "Replace old 0 new 0");
    }
}
