//! The faults that only guarded runs have: changes to what the devices and outputs are, alarms, and broker outages.

use std::time::Duration;

use super::Simulation;
use super::checker::outputs::Load;
use super::guarded::{ALARM_ABOVE, has_alarm};
use super::site::pick;
use crate::bridge::Lines;
use crate::util::clock;

/// Moving a cable takes longer than any reply can be late.
const CABLE_MOVE_TIME: Duration = Duration::from_secs(10);
const REMOVAL_TIME: Duration = Duration::from_secs(20);
/// The state file is written within this time.
const SAVE_TIME: Duration = Duration::from_secs(2);

/// A change to the configuration after which the bridge must work out which device is which.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SiteChange {
    Rename,
    MovePort,
    ChangeRoles,
    /// The first device is removed for a while, and then added again.
    Remove,
}

impl SiteChange {
    const ALL: [Self; 4] = [Self::Rename, Self::MovePort, Self::ChangeRoles, Self::Remove];
}

impl Simulation {
    pub(super) async fn inject_guard_fault(&mut self, lines: &mut Lines) {
        match self.random.u8(..6) {
            0 if has_alarm(&self.site) => self.raise_alarm(),
            0 | 1 => self.begin_outage(),
            2 => self.end_alarm_and_outage(),
            _ => {
                self.change_site_at_random(lines).await;
            }
        }
    }

    /// Makes one change to the site, and returns which it was.
    pub(super) async fn change_site_at_random(&mut self, lines: &mut Lines) -> SiteChange {
        let change = pick(&mut self.random, &SiteChange::ALL);
        self.checker.log(format!("the site changes: {change:?}"));
        self.checker.stats_mut().site_changes += 1;
        if matches!(change, SiteChange::MovePort | SiteChange::Remove) {
            // The bridge may end the timers of such a device early.
            self.checker.outputs().record_cause(Load::Slow, false);
            self.checker.outputs().record_cause(Load::Valve, false);
        }
        match change {
            SiteChange::Rename => self.site.layout.is_renamed ^= true,
            SiteChange::ChangeRoles => self.site.layout.has_other_roles ^= true,
            SiteChange::MovePort => self.move_cable().await,
            SiteChange::Remove => self.remove_first_device_for_a_while(lines).await,
        }
        self.apply_layout(lines).await;
        // Each change is saved before the next one comes, because a device that gets a new id and a new port at once
        // cannot be recognised.
        self.run_for(SAVE_TIME).await;
        change
    }

    /// Gives the bridge the site's current layout, either by a reload or by a start after a crash.
    async fn apply_layout(&mut self, lines: &mut Lines) {
        if self.random.u8(..3) == 0 {
            self.crash(lines).await;
        } else {
            self.reload(lines).await;
        }
    }

    async fn move_cable(&mut self) {
        self.site.layout.is_on_other_port ^= true;
        self.wire.move_to(self.site.port());
        self.checker.set_reachable(false);
        self.checker.outputs().set_online(false);
        self.run_for(CABLE_MOVE_TIME).await;
        self.checker.set_reachable(true);
    }

    async fn remove_first_device_for_a_while(&mut self, lines: &mut Lines) {
        self.site.layout.lacks_first_device = true;
        self.checker.set_reachable(false);
        self.apply_layout(lines).await;
        self.run_for(REMOVAL_TIME).await;
        let result = self.checker.outputs().check_removed();
        self.checker.enforce(result);
        self.site.layout.lacks_first_device = false;
        self.checker.set_reachable(true);
    }

    pub(super) fn raise_alarm(&mut self) {
        self.checker.outputs().set_off_pending(true);
        let serial = self.next_serial();
        self.set_input(0, ALARM_ABOVE + serial);
    }

    pub(super) fn begin_outage(&mut self) {
        self.checker.log("an outage of the broker begins".into());
        self.checker.outputs().set_off_pending(true);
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
}
