//! The quiet phase of a run, in which it is not enough that nothing wrong happens.
//!
//! The bridge must recover from the fault phase and be of use again. On a guarded device, timers must end on time and
//! guards must act, also through one isolated fault.

use std::time::Duration;

use tokio::time::Instant;

use super::checker::outputs::{Load, MAX_ON, TIMED_RUN};
use super::guarded::{has_alarm, timed};
use super::site::pick;
use super::site_changes::SiteChange;
use super::{RECOVERY_TIME, Simulation};
use crate::bridge::Lines;

/// Beside a dead device, a device that is offline may wait this many timeouts for its next probe.
const MAX_TIMEOUTS_BETWEEN_PROBES: u32 = 200;
/// The bridge's default. The probe of a dead device holds the line for two timeouts, which may be longer than this.
const COMMAND_EXPIRY: Duration = Duration::from_secs(5);
/// This is long enough for a command to get past the probe of a dead neighbour.
const SETTLING_TIME: Duration = Duration::from_secs(12);

impl Simulation {
    pub(super) async fn run_quiet_phase(&mut self, fault_phase_length: Duration, lines: &mut Lines) {
        self.end_network_faults(fault_phase_length).await;
        self.wait_for_recovery().await;
        self.checker.check_recovered(&self.site);
        self.check_retained();
        self.check_command_and_tag().await;
        if self.site.is_guarded {
            self.checker.outputs().set_quiet(true);
            self.checker.outputs().set_off_pending(false);
            self.check_timers(lines).await;
            self.check_one_guard(lines).await;
            self.checker.outputs().set_quiet(false);
        }
    }

    async fn wait_for_recovery(&mut self) {
        self.run_for(RECOVERY_TIME + self.site.poll * 3).await;
        let is_slow_to_probe = self.site.has_dead_neighbour || self.site.timeout * 50 > RECOVERY_TIME;
        if is_slow_to_probe && !self.checker.are_all_online(&self.site) {
            self.run_for(self.site.timeout * MAX_TIMEOUTS_BETWEEN_PROBES).await;
        }
    }

    /// Checks that a command succeeds and that a tag is published.
    async fn check_command_and_tag(&mut self) {
        let before = self.checker.stats();
        self.send_random_command();
        if self.site.reads_tags {
            self.read_tag();
        }
        self.run_for(Duration::from_secs(10)).await;
        let may_expire_behind_probe = self.site.has_dead_neighbour && self.site.timeout * 2 >= COMMAND_EXPIRY;
        if may_expire_behind_probe && self.checker.stats().commands_ok == before.commands_ok {
            self.send_random_command();
            self.run_for(Duration::from_secs(10)).await;
        }
        self.checker.check_progress(before, self.site.reads_tags);
    }

    /// Injects one reload, crash, hang-up or change of the site. Returns the change of the site, if it was one.
    async fn inject_one_fault(&mut self, lines: &mut Lines) -> Option<SiteChange> {
        match self.random.u8(..6) {
            0 => self.reload(lines).await,
            1 => self.crash(lines).await,
            2 => self.wire.hang_up(),
            _ => return Some(self.change_site_at_random(lines).await),
        }
        None
    }

    fn is_on(&mut self, load: Load) -> bool {
        self.checker.outputs().is_on(load)
    }

    fn require_level(&mut self, load: Load, expected: bool, message: &str) {
        let is_on = self.is_on(load);
        self.checker.require(is_on == expected, || message.into());
    }

    /// Checks that timers end on time, first without a fault and then through one.
    async fn check_timers(&mut self, lines: &mut Lines) {
        for _ in 0..3 {
            self.send_random_guarded_command();
            self.run_for_up_to(10_000).await;
        }
        self.run_for(MAX_ON + Duration::from_secs(10)).await;
        self.checker.check_deadlines();

        self.command_load(Load::Valve, "ON");
        let shutter_command = pick(&mut self.random, &["OPEN", "CLOSE"]);
        self.command_load(Load::Up, shutter_command);
        self.command_load(Load::Slow, &timed("ON"));
        self.wait_for_moment_of_fault().await;
        if self.site.has_direction && self.is_on(Load::Up) {
            let should_point_down = shutter_command == "CLOSE";
            let points_down = self.checker.outputs().points_down();
            self.checker.require(points_down == should_point_down, || "the motor runs the wrong way".into());
            self.checker.stats_mut().runs_by_direction += 1;
        }
        if self.random.u8(..6) == 0 {
            // A second ON must not renew `max_on`.
            self.command_load(Load::Valve, "ON");
        } else {
            self.inject_one_fault(lines).await;
        }
        self.run_for(RECOVERY_TIME).await;
        self.checker.check_deadlines();
    }

    /// Waits until the timed output has just gone on, or else until half of its run is over.
    async fn wait_for_moment_of_fault(&mut self) {
        let ends_when_on = self.random.bool();
        let half_way = Instant::now() + TIMED_RUN / 2;
        while Instant::now() < half_way {
            if ends_when_on && self.is_on(Load::Slow) {
                break;
            }
            self.run_for(Duration::from_millis(20)).await;
        }
    }

    async fn check_one_guard(&mut self, lines: &mut Lines) {
        match self.random.u8(..3) {
            0 => self.check_timed_off(lines).await,
            1 if has_alarm(&self.site) => self.check_alarm(lines).await,
            _ => self.check_fail_safe(lines).await,
        }
    }

    /// A timed OFF must end in ON if the hardware and its role are as they were, and must not do so otherwise.
    async fn check_timed_off(&mut self, lines: &mut Lines) {
        self.checker.outputs().cancel_timed_offs();
        self.command_load(Load::Pump, &timed("OFF"));
        self.run_for(SETTLING_TIME).await;
        let site_change = self.inject_one_fault(lines).await;
        let should_be_on = matches!(site_change, None | Some(SiteChange::Rename));
        self.run_for(RECOVERY_TIME).await;
        self.require_level(Load::Pump, should_be_on, "a timed OFF has ended wrongly");
    }

    async fn switch_fan_on(&mut self) {
        // The first command may expire behind a probe.
        for _ in 0..2 {
            self.command_load(Load::Fast, "ON");
            self.run_for(SETTLING_TIME).await;
            if self.is_on(Load::Fast) {
                break;
            }
        }
        self.require_level(Load::Fast, true, "the fan has not gone on");
    }

    async fn check_fail_safe(&mut self, lines: &mut Lines) {
        self.switch_fan_on().await;
        self.begin_outage();
        self.inject_one_fault(lines).await;
        self.run_for(RECOVERY_TIME).await;
        self.require_level(Load::Fast, false, "the fail-safe has not acted");
        self.checker.stats_mut().fail_safes += 1;
        self.end_alarm_and_outage();
    }

    /// An alarm's command must run exactly once: a fault may neither lose it nor repeat it.
    async fn check_alarm(&mut self, lines: &mut Lines) {
        self.switch_fan_on().await;
        self.raise_alarm();
        self.inject_one_fault(lines).await;
        self.run_for(RECOVERY_TIME + self.site.poll).await;
        self.require_level(Load::Fast, false, "the alarm's command is lost");
        self.switch_fan_on().await;
        self.inject_one_fault(lines).await;
        self.run_for(RECOVERY_TIME + self.site.poll).await;
        self.require_level(Load::Fast, true, "the alarm's command was repeated");
        self.checker.stats_mut().alarms += 1;
        self.end_alarm_and_outage();
    }
}
