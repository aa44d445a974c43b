//! Reloads and restarts that change what the devices and outputs are, and the alarms and outages that guards act on.

use std::time::Duration;

use super::Simulation;
use super::guarded::{ALARM_ABOVE, has_alarm};
use super::site::pick;
use super::checker::outputs::Load;
use crate::bridge::Lines;
use crate::util::clock;

/// Longer than any reply can be late.
const CABLE_MOVE_TIME: Duration = Duration::from_secs(10);
const SAVE_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SiteChange {
    Rename,
    MovePort,
    ChangeRoles,
    /// The first device is taken out for a while.
    Remove,
}

impl SiteChange {
    pub const ALL: [Self; 4] = [Self::Rename, Self::MovePort, Self::ChangeRoles, Self::Remove];
}

impl Simulation {
    /// By a reload, or while the bridge is dead.
    async fn apply_layout(&mut self, lines: &mut Lines) {
        if self.random.u8(..3) == 0 { self.crash(lines).await } else { self.load(lines).await }
    }

    pub(super) async fn change_site(&mut self, change: SiteChange, lines: &mut Lines) {
        self.judge.note(format!("the site changes: {change:?}"));
        self.judge.stats_mut().site_changes += 1;
        if matches!(change, SiteChange::MovePort | SiteChange::Remove) {
            [Load::Slow, Load::Valve].into_iter().for_each(|load| self.judge.outputs().record_cause(load, false));
        }
        match change {
            SiteChange::Rename => self.site.layout.is_renamed ^= true,
            SiteChange::ChangeRoles => self.site.layout.has_other_roles ^= true,
            SiteChange::MovePort => {
                self.site.layout.is_on_other_port ^= true;
                self.wire.move_to(self.site.port());
                self.judge.set_reachable(false);
                self.judge.outputs().set_online(false);
                self.pass(CABLE_MOVE_TIME).await;
                self.judge.set_reachable(true);
            }
            SiteChange::Remove => {
                self.site.layout.lacks_first_device = true;
                self.judge.set_reachable(false);
                self.apply_layout(lines).await;
                self.pass(Duration::from_secs(20)).await;
                let result = self.judge.outputs().check_removed();
                self.judge.enforce(result);
                self.site.layout.lacks_first_device = false;
                self.judge.set_reachable(true);
            }
        }
        self.apply_layout(lines).await;
        // Each change is saved before the next comes, since a new id and a new port at once cannot be traced.
        self.pass(SAVE_TIME).await;
    }

    pub(super) fn raise_alarm(&mut self) {
        self.judge.outputs().set_off_pending(true);
        let serial = self.next_serial();
        self.set_input(0, ALARM_ABOVE + serial);
    }

    pub(super) fn begin_outage(&mut self) {
        self.judge.note("an outage of the broker begins".into());
        self.judge.outputs().set_off_pending(true);
        self.has_outage = true;
        self.bridge.begin_broker_outage("it is away", clock::now());
    }

    pub(super) fn end_alarm_and_outage(&mut self) {
        self.has_outage = false;
        self.bridge.set_broker_outage(None);
        if has_alarm(&self.site) {
            self.change_input(0);
        }
    }

    pub(super) async fn inject_guard_fault(&mut self, lines: &mut Lines) {
        match self.random.u8(..6) {
            0 if has_alarm(&self.site) => self.raise_alarm(),
            0 | 1 => self.begin_outage(),
            2 => self.end_alarm_and_outage(),
            _ => {
                let change = pick(&mut self.random, &SiteChange::ALL);
                self.change_site(change, lines).await;
            }
        }
    }
}
