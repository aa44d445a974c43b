//! The bridge's own timers, which retry the commands of alarms, expire the records of removed devices, keep
//! each device's share of failed requests up to date, and end the day after a replacement.

use std::sync::Arc;
use std::time::Duration;

use super::Bridge;
use crate::util::clock;

/// How often each device is looked at for what changes with time alone.
const DEVICE_CHECK_INTERVAL: Duration = Duration::from_secs(10);

impl Bridge {
    /// Runs until its task is aborted.
    pub(super) async fn run_timers(self: Arc<Self>) {
        let changed = self.state().timers_changed.clone();
        let mut next_check = clock::now() + DEVICE_CHECK_INTERVAL;
        loop {
            let next_wake_up = {
                let state = &mut *self.state();
                let now = clock::now();
                state.store.expire_removed(now);
                state.send_due_alarm_commands(now);
                if next_check <= now {
                    next_check = now + DEVICE_CHECK_INTERVAL;
                    for device in state.devices.values_mut() {
                        device.update_line_health(now, &mut state.changes);
                        device.expire_replacement(next_check, &mut state.changes);
                    }
                }
                let deadlines = [Some(next_check), state.store.next_expiry(), state.next_alarm_command_time()];
                deadlines.into_iter().flatten().min()
            };
            tokio::select! {
                () = changed.notified() => {}
                () = clock::sleep_until(next_wake_up) => {}
            }
        }
    }
}
