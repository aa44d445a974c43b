//! The bridge's own timers, which retry the commands of alarms and expire the records of removed devices.

use std::sync::Arc;

use super::Bridge;
use crate::util::clock;

impl Bridge {
    /// Runs until its task is aborted.
    pub(super) async fn run_timers(self: Arc<Self>) {
        let changed = self.state().timers_changed.clone();
        loop {
            let next_wake_up = {
                let state = &mut *self.state();
                let now = clock::now();
                state.store.expire_removed(now);
                state.send_due_alarm_commands(now);
                let deadlines = [state.store.next_expiry(), state.next_alarm_command_time()];
                deadlines.into_iter().flatten().min()
            };
            tokio::select! {
                () = changed.notified() => {}
                () = clock::sleep_until(next_wake_up) => {}
            }
        }
    }
}
