//! Decides when a device's settings are read and copied to the disk. The daemon does the I/O: it fetches
//! [`CopyTask`]s from the bridge, and reports back.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::file::{Observed, ReadResult};
use super::{SavedSettings, SettingsBackup};
use crate::bridge::state::device::Device;
use crate::bridge::state::replacement::{Offer, Replacement, SavedReplacement};
use crate::bridge::{Bridge, DeviceSettings, State};
use crate::model::{Identity, Point, find_row};
use crate::util::clock;

/// Reading all settings of this many devices at once bounds the memory and the load that it takes.
const MAX_READS_AT_ONCE: usize = 32;

/// What is to be done for one device, in the order of the fields.
pub struct CopyTask {
    pub device: Arc<DeviceSettings>,
    /// What is to be stored, the oldest first.
    pub observed: Vec<Observed>,
    /// A copy is to be chosen for [`Bridge::offer_settings`], and it is of the unit with this identity if there is one.
    pub offer_of: Option<Option<Identity>>,
    /// The replacement has changed, so [`Bridge::saved_replacement`] is to be stored.
    pub stores_replacement: bool,
    /// [`Bridge::read_for_copy`] is to be called.
    pub reads: bool,
}

/// What an earlier process has stored about a device.
#[derive(Default)]
pub struct Recalled {
    pub settings: Option<SavedSettings>,
    pub replacement: Option<SavedReplacement>,
    /// The points whose kind depends on a setting, as the unit had them that is or may turn out to be replaced.
    pub earlier_points: Vec<Point>,
}

impl Device {
    fn is_offer_undecided(&self) -> bool {
        self.replacement.as_ref().is_some_and(|replacement| replacement.saved.offer == Offer::Undecided)
    }

    /// Takes the values of a stored copy, to compare the next readings with.
    fn recall_settings(&mut self, copy: &SavedSettings) {
        for (point, value) in copy.values(&self.settings.catalog).filter(|(point, _)| !point.assumed) {
            self.known_settings.recall(&point.name, value);
        }
    }

    pub(in crate::bridge) fn recall(&mut self, Recalled { settings, replacement, earlier_points }: Recalled) {
        self.earlier_points = earlier_points;
        if let Some(copy) = settings {
            self.recall_settings(&copy);
            self.known_settings.recall_identity(copy.identity);
        }
        self.replacement = replacement.map(|saved| Box::new(Replacement::restored(saved, clock::now())));
    }

    /// Forgets the values of the disabled settings. A large site has no memory for those, and the copy has them.
    fn forget_disabled_settings(&mut self) {
        let DeviceSettings { catalog, options, .. } = &*self.settings;
        let is_needed =
            |name: &str| find_row(catalog, name).is_some_and(|(_, point)| point.assumed || options.is_enabled(&point));
        self.known_settings.retain(is_needed);
    }

    fn copy_task(&mut self, may_read: bool, now: Instant) -> Option<CopyTask> {
        self.copies.retry_if_due(now);
        let offer_of = self.replacement.as_ref().map(|replacement| replacement.saved.old.clone());
        let offer_of = offer_of.filter(|_| self.is_offer_undecided());
        let mut observed = Vec::from_iter(self.copies.take_secured());
        // The old unit's copy is chosen before the new unit gets one.
        if offer_of.is_none() {
            observed.extend(self.copies.take_due(&self.known_settings, self.is_online(), now));
        }
        let stores_replacement = std::mem::take(&mut self.copies.is_replacement_unsaved);
        let reads = may_read && self.is_online() && self.copies.start_read_if_due(now);
        let has_work = !observed.is_empty() || offer_of.is_some() || stores_replacement || reads;
        has_work.then(|| CopyTask { device: self.settings.clone(), observed, offer_of, stores_replacement, reads })
    }
}

impl State {
    fn copy_tasks(&mut self, may_read: bool, now: Instant) -> Vec<CopyTask> {
        // Only one device of a line is read at a time, so that the polls keep most of that line.
        let reading = self.devices.values().filter(|device| device.copies.is_reading());
        let mut busy_lines: HashSet<_> = reading.map(|device| Arc::as_ptr(&device.line)).collect();
        let mut tasks = Vec::new();
        for device in self.devices.values_mut() {
            let line = Arc::as_ptr(&device.line);
            let has_room = busy_lines.len() < MAX_READS_AT_ONCE && !busy_lines.contains(&line);
            let Some(task) = device.copy_task(may_read && has_room, now) else { continue };
            if task.reads {
                busy_lines.insert(line);
            }
            tasks.push(task);
        }
        tasks
    }
}

impl Bridge {
    fn with_device<T>(&self, id: &str, call: impl FnOnce(&mut Device) -> T) -> Option<T> {
        self.state().devices.get_mut(id).map(call)
    }

    /// Gives the bridge what is stored about a device that it is about to set up.
    pub fn recall(&self, device: &DeviceSettings, mut recalled: Recalled) {
        if let Some(copy) = &mut recalled.settings {
            let is_enabled = |name: &str| {
                find_row(&device.catalog, name).is_some_and(|(_, point)| device.options.is_enabled(&point))
            };
            let enabled = copy.settings.drain(..).filter(|(name, _)| is_enabled(name)).collect();
            *copy =
                SavedSettings { identity: std::mem::take(&mut copy.identity), settings: enabled, ..Default::default() };
        }
        self.state().recalled.insert(device.station.id.clone(), recalled);
    }

    /// The tasks that are due. While the bridge is stopping, `may_read` is false.
    pub fn copy_tasks(&self, may_read: bool) -> Vec<CopyTask> {
        self.state().copy_tasks(may_read, clock::now())
    }

    /// Handles the end of a task's writes. After a failure they are tried again later.
    pub fn finish_copy(&self, id: &str, has_failed: bool) {
        self.with_device(id, |device| {
            if has_failed {
                device.copies.handle_failed_write(clock::now());
            }
            if device.copies.is_idle() {
                device.forget_disabled_settings();
            }
        });
    }

    /// Reads all of a device's settings, slowly, for its next copy. `latest` is its last one.
    pub async fn read_for_copy(&self, id: &str, latest: Option<SavedSettings>) {
        if let Some(latest) = latest {
            self.with_device(id, |device| device.recall_settings(&latest));
        }
        let result = match SettingsBackup::new(self, id) {
            Ok(backup) => backup.read_in_background().await.ok(),
            Err(_) => None,
        };
        self.with_device(id, |device| {
            let is_of_this_unit =
                |read: &ReadResult| !read.file.identity.is_other_unit_than(device.known_settings.identity());
            let result = result.filter(is_of_this_unit);
            if result.is_some() {
                device.known_settings.mark_all_read();
            }
            device.copies.finish_read(result, clock::now());
        });
    }

    /// Offers the stored copy at this path as the old unit's settings, or records that there is none.
    pub fn offer_settings(&self, id: &str, copy: Option<&Path>) {
        self.with_device(id, |device| {
            let Some(replacement) = &mut device.replacement else { return };
            let name = copy.and_then(Path::file_name).map(|name| name.to_string_lossy().into_owned());
            replacement.saved.offer = name.map_or(Offer::Closed, Offer::Open);
            device.copies.is_replacement_unsaved = true;
            let Some(copy) = copy else { return };
            let start = match replacement.saved.old {
                Some(_) => "the old unit's settings are kept. To write them to the new one",
                None => {
                    "its settings are not as they were before it was offline. If it is a new unit, and is to have them"
                }
            };
            let command = format!("fieldbridge settings restore {id} {} --yes", copy.display());
            device.warn(format!("{start}, use the status page or run `{command}`"));
        });
    }

    /// Ends the offer of the old unit's settings, because the owner has restored settings.
    pub(super) fn close_offer(&self, id: &str) {
        self.with_device(id, |device| {
            if let Some(replacement) = &mut device.replacement {
                replacement.saved.offer = Offer::Closed;
                device.copies.is_replacement_unsaved = true;
            }
        });
    }

    pub fn saved_replacement(&self, id: &str) -> Option<SavedReplacement> {
        self.with_device(id, |device| device.replacement.as_ref().map(|replacement| replacement.saved.clone()))?
    }

    /// The name of the stored copy that is offered as the old unit's settings.
    pub fn offered_copy(&self, id: &str) -> Option<String> {
        if let Offer::Open(name) = self.saved_replacement(id)?.offer { Some(name) } else { None }
    }
}
