//! Keeps the last ten different sets of each device's settings, so that they are there when the device has died.

mod folder;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinSet;

pub use folder::{SettingsFolder, is_own_file};

use crate::bridge::backup::{CopyTask, SavedSettings, SettingsOutcome, SettingsTask};
use crate::bridge::{Bridge, DeviceSettings};
use crate::config::DataPaths;
use crate::util::{LogThrottle, clock, critical_task, run_blocking};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(3600);

impl SettingsFolder {
    /// Gives the bridge what is stored about those of these devices that it does not have yet. This blocks.
    pub fn recall_new_devices(&self, devices: &[DeviceSettings], bridge: &Bridge) {
        for device in devices {
            if bridge.settings_of(&device.station.id).is_none_or(|running| running.family != device.family) {
                bridge.recall(device, self.recall(device));
            }
        }
    }
}

/// Passes on the result of a task. A `settings save` that has failed gets the last stored copy instead, if there is one.
pub async fn or_stored_copy(
    task: &SettingsTask,
    result: Result<SettingsOutcome, String>,
    data: Option<&DataPaths>,
    device: Option<DeviceSettings>,
) -> Result<SettingsOutcome, String> {
    let (SettingsTask::Save, Err(reason), Some(data), Some(device)) = (task, &result, data, device) else {
        return result;
    };
    let folder = SettingsFolder::of(data);
    match run_blocking(move || folder.latest_with_values(&device)).await {
        Some(copy) => Ok(SettingsOutcome::Stored { copy: Box::new(copy), reason: reason.clone() }),
        None => result,
    }
}

struct Keeper {
    folder: SettingsFolder,
    bridge: Arc<Bridge>,
    reads: JoinSet<()>,
    warnings: LogThrottle,
}

/// Does the I/O of one task. Returns the result of its writes, and the copy that a read is to be compared with.
fn run_task(task: CopyTask, folder: &SettingsFolder, bridge: &Bridge) -> (std::io::Result<()>, Option<SavedSettings>) {
    let CopyTask { device, observed, offer_of, stores_replacement, reads } = task;
    let id = &device.station.id;
    let offered = bridge.offered_copy(id);
    // The replacement goes first. With only the new unit's copy, a crash would leave no trace of it.
    let store_replacement = || folder.store_replacement(id, bridge.saved_replacement(id));
    let mut result = if stores_replacement { store_replacement() } else { Ok(()) };
    for observed in observed {
        result = result.and_then(|()| folder.store(&device, observed, offered.as_deref()));
    }
    if let Some(unit) = offer_of {
        bridge.offer_settings(id, folder.latest_of_unit(&device, unit.as_ref()).as_deref());
    }
    let latest = reads.then(|| folder.latest(&device)).flatten();
    (result, latest.map(|(_, latest)| latest))
}

impl Keeper {
    /// Returns whether there were any.
    async fn run_due_tasks(&mut self, may_read: bool) -> bool {
        let tasks = self.bridge.copy_tasks(may_read);
        let has_tasks = !tasks.is_empty();
        for task in tasks {
            let (id, reads) = (task.device.station.id.clone(), task.reads);
            let (folder, bridge) = (self.folder.clone(), self.bridge.clone());
            let (result, latest) = run_blocking(move || run_task(task, &folder, &bridge)).await;
            self.bridge.finish_copy(&id, result.is_err());
            if let Err(error) = result {
                let (folder, advice) =
                    (self.folder.0.display(), "make room or the folder writable, or name another with `state_file`");
                let warning = format!("cannot keep a copy of the settings of `{id}` in {folder}: {error}; {advice}");
                self.warnings.warn("write", clock::now(), warning);
            }
            if reads {
                let bridge = self.bridge.clone();
                self.reads.spawn(critical_task("the read of settings", async move {
                    bridge.read_for_copy(&id, latest).await
                }));
            }
        }
        has_tasks
    }
}

/// Reads and stores the settings when that is due. When `stop` completes, stores what is known and returns.
pub async fn serve(folder: SettingsFolder, bridge: Arc<Bridge>, mut stop: oneshot::Receiver<()>) {
    let mut keeper = Keeper { folder, bridge, reads: JoinSet::new(), warnings: LogThrottle::new(WARNING_INTERVAL, 1) };
    loop {
        tokio::select! {
            () = tokio::time::sleep(CHECK_INTERVAL) => {}
            Some(_) = keeper.reads.join_next() => {}
            _ = &mut stop => break,
        }
        keeper.run_due_tasks(true).await;
    }
    // An offer that is chosen in the first round is stored in the second.
    if keeper.run_due_tasks(false).await {
        keeper.run_due_tasks(false).await;
    }
}
