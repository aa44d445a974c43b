//! The bridge's own timers: the retries of alarms' commands, and how long a removed device is remembered.

use std::sync::Arc;

use super::Bridge;
use crate::util::clock;

impl Bridge {
    /// It never ends.
    pub(super) async fn run_timers(self: Arc<Self>) {
        let changed = self.state().timers_changed.clone();
        loop {
            let next = {
                let (state, now) = (&mut *self.state(), clock::now());
                state.store.expire_removed(now);
                state.send_due_alarm_commands(now);
                state.store.next_expiry().into_iter().chain(state.next_alarm_command_time()).min()
            };
            tokio::select! {
                () = changed.notified() => {}
                () = clock::sleep_until(next) => {}
            }
        }
    }
}
