//! What a simulated bridge has in place of the daemon's storage tasks: the state file and the record's store.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::site::pick;
use crate::bridge::Bridge;
use crate::bridge::site::store::{Restored, StoredDevice};
use crate::config::read_connection;
use crate::daemon::record_store::RecordStore;
use crate::model::Trust;
use crate::util::clock;

/// How long a write of the state file may take. An SD card is slow at times.
const WRITE_MILLIS: [u64; 4] = [1, 1, 30, 400];
const RECORD_LIMIT: u64 = 64 << 20;

/// A state file in memory, which outlives the bridges that use it.
#[derive(Default)]
pub struct MockStateFile(Arc<Mutex<Vec<StoredDevice>>>);

impl MockStateFile {
    /// Restores a new bridge from the file, and returns the task that stores the bridge's state from then on.
    pub fn serve(&self, bridge: Arc<Bridge>, mut random: Rng) -> JoinHandle<()> {
        let content = self.0.clone();
        let with_settings = |StoredDevice { record, connection }: StoredDevice| {
            let settings = connection.map(|keys| read_connection(&record, &keys, "bridge.yaml".as_ref()).unwrap());
            (record, settings)
        };
        let devices = content.lock().unwrap().iter().cloned().map(with_settings).collect();
        bridge.restore(Restored { devices, trust: Trust::Full });
        tokio::spawn(async move {
            loop {
                bridge.saved_state_changed().await;
                let (devices, receipts) = bridge.snapshot_saved_state();
                let write_time = Duration::from_millis(pick(&mut random, &WRITE_MILLIS));
                tokio::time::sleep(write_time).await;
                *content.lock().unwrap() = devices;
                receipts.answer(&Ok(()));
            }
        })
    }
}

/// Runs the real store of the record on the simulation's own thread. The paused clock would jump ahead while another
/// thread was at work.
pub struct RecordStoreTask {
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl RecordStoreTask {
    pub fn start(folder: &Path, bridge: Arc<Bridge>) -> Self {
        let (mut store, ledger) = RecordStore::open(&folder.join("state.json"), RECORD_LIMIT);
        let wake_up = store.attach(ledger, &bridge);
        let (stop, mut stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mut is_final = false;
            loop {
                while let Some(task) = bridge.with_journal(|journal| journal.next_store_task(is_final, clock::now())) {
                    let result = store.run_task(&task, is_final);
                    if is_final {
                        return;
                    }
                    bridge.with_journal(|journal| journal.handle_store_result(&task, result, clock::now()));
                }
                tokio::select! {
                    biased;
                    _ = &mut stopped => is_final = true,
                    () = wake_up.notified() => {}
                    () = clock::sleep_until(bridge.with_journal(|journal| journal.next_store_time())) => {}
                }
            }
        });
        Self { stop, task }
    }

    /// Stores the remaining rows, and waits for the task to end.
    pub async fn stop(self) {
        drop(self.stop);
        self.task.await.unwrap();
    }
}
