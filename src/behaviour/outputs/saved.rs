//! What an output saves, and how it restores that after a reload or a restart.

use super::output::{ExpectedEnd, Output, PendingTimer, safer_timer};
use super::roles::Roles;
use crate::behaviour::Context;
use crate::model::{End, RunBy, SavedOutput, Timer};

impl Output {
    /// The state to save, if there is any. A pending timer is saved as if its write had already been made.
    pub fn save(&self) -> Option<SavedOutput> {
        let with_pending =
            |pending: &PendingTimer| safer_timer([self.state.timer, Some(pending.timer)], pending.write.started);
        let running = self.state.device_timer.filter(|_| self.has_lasting_device_timer());
        let about_to_go_on = self.pending.as_ref().map(|pending| pending.write.started);
        let saved = SavedOutput {
            timer: self.pending.as_ref().map_or(self.state.timer, with_pending),
            device_timer: self.pending_device_timer().or(running),
            needs_renewal: self.renew_at.is_some(),
            on_since: self.state.on_since.or(about_to_go_on).filter(|_| self.has_time_guard()),
            max_on_end: self.max_on_end(),
            ..self.state.clone()
        };
        saved.is_worth_saving().then_some(saved)
    }

    pub fn restore(&mut self, saved: &SavedOutput, roles: &Roles, cx: &mut Context) {
        let shutter = self.settings.kind.shutter().map(str::to_owned);
        self.state = SavedOutput { shutter, max_on_end: None, ..saved.clone() };
        // The output was switched on under `max_on`, so that limit still ends this run even if the option has been
        // removed.
        if let Some(at) = saved.max_on_end.filter(|_| self.settings.max_on.is_none()) {
            let limit = Timer { at, end: End::Off, run_by: RunBy::Bridge };
            self.state.timer = safer_timer([saved.timer, Some(limit)], cx.now);
        }
        let in_device = saved.timer.filter(|timer| timer.run_by != RunBy::Bridge);
        self.expected_end = in_device.map(|timer| {
            let remaining = timer.at.saturating_duration_since(cx.now);
            ExpectedEnd::new(self.level_for(timer.end.is_on()), cx.now, remaining, cx.now)
        });
        self.is_just_restored = true;
        self.renew_at = saved.needs_renewal.then_some(cx.now);
        self.apply_role(roles, cx);
        // A motor must not run on in another role, nor another load as a motor.
        let has_other_motor = saved.shutter != self.state.shutter;
        if has_other_motor || saved.timer.is_some_and(|timer| timer.end == End::CutShort) {
            self.cut_short(cx.now);
        }
    }

    /// Errs towards OFF, after a restore from a state file that may have missed later changes.
    pub fn distrust_saved_state(&mut self, cx: &mut Context) {
        self.cancel_on("the state file may have missed a later command", cx);
        self.state.went_off = self.settings.min_off.map(|_| cx.now);
        // The output may be on, which only a reading can rule out.
        if self.settings.max_on.is_some() {
            self.state.on_since.get_or_insert(cx.now);
        }
        if self.is_momentary() {
            self.state.cut_short(cx.now);
        }
    }

    /// Merges in the pending OFFs and the `min_off` time of an output that may be this one. No ON is taken over.
    pub fn inherit(&mut self, other: &SavedOutput, roles: &Roles, cx: &mut Context) {
        let own = self.state.clone();
        let renew_at = self.renew_at;
        self.restore(&SavedOutput { max_on_end: None, ..other.clone() }, roles, cx);
        let pending_off = self.state.timer.filter(|timer| !timer.end.is_on());
        self.renew_at = renew_at;
        self.state = SavedOutput {
            timer: safer_timer([own.timer, pending_off], cx.now),
            device_timer: self.state.device_timer.or(own.device_timer),
            on_since: own.on_since.into_iter().chain(self.state.on_since).min(),
            went_off: self.state.went_off.max(own.went_off),
            ..own
        };
    }
}
