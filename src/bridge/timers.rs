//! The bridge's own timers: the retries of alarms' commands, and how long a removed device is remembered.

use std::sync::Arc;

use super::Bridge;
use crate::util::clock;

impl Bridge {
    /// It never ends.
    pub(super) async fn serve_timers(self: Arc<Self>) {
        let changed = self.state().timers_changed.clone();
        loop {
            let next = {
                let (state, now) = (&mut *self.state(), clock::now());
                state.store.forget_removed(now);
                state.send_owed_commands(now);
                state.store.next_to_forget().into_iter().chain(state.next_owed_command()).min()
            };
            tokio::select! {
                () = changed.notified() => {}
                () = clock::sleep_until(next) => {}
            }
        }
    }
}
