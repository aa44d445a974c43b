//! Reloads, restarts and crashes of the simulated bridge.

use std::sync::Arc;

use super::site::VERSIONS_TO_REOPEN;
use super::storage::RecordStoreTask;
use super::{Simulation, new_bridge};
use crate::bridge::{Bridge, Lines};
use crate::test_support::config;

/// The longest time between the end of one bridge and the start of the next.
const MAX_DOWNTIME_MILLIS: u64 = 20_000;

impl Simulation {
    /// Loads a new version of the configuration, which differs from the last in settings chosen at random.
    pub(super) async fn reload(&mut self, lines: &mut Lines) {
        let version = self.next_serial();
        self.load_config_version(version, lines).await;
    }

    /// Loads a configuration that makes the bridge reopen the line.
    pub(super) async fn reload_and_reopen(&mut self, lines: &mut Lines) {
        self.load_config_version(self.config_version + VERSIONS_TO_REOPEN, lines).await;
    }

    async fn load_config_version(&mut self, version: u32, lines: &mut Lines) {
        self.config_version = version;
        let devices = config(self.site.yaml(version).as_bytes()).unwrap().devices;
        self.checker.log("the configuration is loaded".into());
        self.run_until(lines.apply(devices)).await;
    }

    /// Shuts the bridge down in order, and starts a new one.
    pub(super) async fn restart(&mut self, lines: &mut Lines) {
        self.checker.log("the bridge is stopped".into());
        let next_bridge = new_bridge();
        let old_lines = std::mem::replace(lines, Lines::new(next_bridge.clone()));
        self.run_until(old_lines.stop()).await;
        self.stop_uplink().await;
        if let Some(store) = self.record_store.take() {
            store.stop().await;
        }
        self.start_after_downtime(next_bridge, lines).await;
    }

    /// Ends the bridge without any shutdown, and starts a new one.
    pub(super) async fn crash(&mut self, lines: &mut Lines) {
        self.checker.log("the bridge crashes".into());
        let next_bridge = new_bridge();
        let old_lines = std::mem::replace(lines, Lines::new(next_bridge.clone()));
        old_lines.abort();
        self.abort_state_file_task();
        self.feed_checker();
        self.checker.record_crash();
        self.start_after_downtime(next_bridge, lines).await;
    }

    async fn start_after_downtime(&mut self, bridge: Arc<Bridge>, lines: &mut Lines) {
        self.checker.set_reachable(false);
        self.run_for_up_to(MAX_DOWNTIME_MILLIS).await;
        self.bridge = bridge;
        self.start_storage();
        self.checker.record_restart();
        self.checker.set_reachable(true);
        self.reload(lines).await;
        self.start_uplink();
    }

    /// Connects a new bridge to the record's store and to the state file, where the run has those.
    pub(super) fn start_storage(&mut self) {
        if self.site.is_recorded {
            self.record_store = Some(RecordStoreTask::start(self.folder.path(), self.bridge.clone()));
        }
        self.abort_state_file_task();
        if self.site.is_guarded {
            self.state_file_task = Some(self.state_file.serve(self.bridge.clone(), self.random.fork()));
        }
    }

    fn abort_state_file_task(&mut self) {
        if let Some(task) = self.state_file_task.take() {
            task.abort();
        }
    }
}
