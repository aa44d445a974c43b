//! What each calm demands of a guarded device. There it is not enough that nothing wrong happens.

use std::time::Duration;

use tokio::time::Instant;

use super::guarded::{has_alarm, timed};
use super::site::pick;
use super::site_changes::SiteChange;
use super::checker::outputs::{Load, MAX_ON, TIMED_RUN};
use super::{RECOVERY_TIME, Simulation};
use crate::bridge::Lines;

/// Long enough for a command to get past a dead neighbour's probe.
const SETTLING_TIME: Duration = Duration::from_secs(12);

impl Simulation {
    /// One reload, crash, break or change of the site. Returns that change.
    async fn inject_one_fault(&mut self, lines: &mut Lines) -> Option<SiteChange> {
        match self.random.u8(..6) {
            0 => self.load(lines).await,
            1 => self.crash(lines).await,
            2 => self.wire.hang_up(),
            _ => {
                let change = pick(&mut self.random, &SiteChange::ALL);
                self.change_site(change, lines).await;
                return Some(change);
            }
        }
        None
    }

    fn require_level(&mut self, load: Load, is_on: bool, message: &str) {
        let holds = self.judge.outputs().is_on(load) == is_on;
        self.judge.require(holds, || message.into());
    }

    /// Times are kept to the second on a calm line, also through one upset.
    pub(super) async fn check_timers(&mut self, lines: &mut Lines) {
        self.judge.outputs().set_quiet(true);
        self.judge.outputs().set_off_pending(false);
        for _ in 0..3 {
            self.command_guarded();
            self.pass_up_to(10_000).await;
        }
        self.pass(MAX_ON + Duration::from_secs(10)).await;
        self.judge.check_deadlines();

        self.command_load(Load::Valve, "ON");
        let way = pick(&mut self.random, &["OPEN", "CLOSE"]);
        self.command_load(Load::Up, way);
        self.command_load(Load::Slow, &timed("ON"));
        // The upset comes just as the timed output has gone on, or else half way through its run.
        let (is_at_once, half_way) = (self.random.bool(), Instant::now() + TIMED_RUN / 2);
        while Instant::now() < half_way && !(is_at_once && self.judge.outputs().is_on(Load::Slow)) {
            self.pass(Duration::from_millis(20)).await;
        }
        if self.site.has_direction && self.judge.outputs().is_on(Load::Up) {
            let is_right = self.judge.outputs().points_down() == (way == "CLOSE");
            self.judge.require(is_right, || "the motor runs the wrong way".into());
            self.judge.stats_mut().runs_by_direction += 1;
        }
        if self.random.u8(..6) == 0 {
            self.command_load(Load::Valve, "ON");
        } else {
            self.inject_one_fault(lines).await;
        }
        self.pass(RECOVERY_TIME).await;
        self.judge.check_deadlines();
    }

    pub(super) async fn check_one_guard(&mut self, lines: &mut Lines) {
        match self.random.u8(..3) {
            0 => self.check_timed_off(lines).await,
            1 if has_alarm(&self.site) => self.check_alarm(lines).await,
            _ => self.check_fail_safe(lines).await,
        }
        self.judge.outputs().set_quiet(false);
    }

    /// It ends if the hardware and its role are as they were, and not otherwise.
    async fn check_timed_off(&mut self, lines: &mut Lines) {
        self.judge.outputs().cancel_timed_offs();
        self.command_load(Load::Pump, &timed("OFF"));
        self.pass(SETTLING_TIME).await;
        let still_holds = self.inject_one_fault(lines).await.is_none_or(|change| change == SiteChange::Rename);
        self.pass(RECOVERY_TIME).await;
        self.require_level(Load::Pump, still_holds, "a timed OFF has ended wrongly");
    }

    async fn switch_fan_on(&mut self) {
        // The first may expire behind a probe.
        for _ in 0..2 {
            self.command_load(Load::Fast, "ON");
            self.pass(SETTLING_TIME).await;
            if self.judge.outputs().is_on(Load::Fast) {
                break;
            }
        }
        self.require_level(Load::Fast, true, "the fan has not gone on");
    }

    async fn check_fail_safe(&mut self, lines: &mut Lines) {
        self.switch_fan_on().await;
        self.begin_outage();
        self.inject_one_fault(lines).await;
        self.pass(RECOVERY_TIME).await;
        self.require_level(Load::Fast, false, "the fail-safe has not acted");
        self.judge.stats_mut().fail_safes += 1;
        self.end_alarm_and_outage();
    }

    async fn check_alarm(&mut self, lines: &mut Lines) {
        self.switch_fan_on().await;
        self.raise_alarm();
        self.inject_one_fault(lines).await;
        self.pass(RECOVERY_TIME + self.site.poll).await;
        self.require_level(Load::Fast, false, "the alarm's command is lost");
        self.switch_fan_on().await;
        self.inject_one_fault(lines).await;
        self.pass(RECOVERY_TIME + self.site.poll).await;
        self.require_level(Load::Fast, true, "the alarm's command was repeated");
        self.judge.stats_mut().alarms += 1;
        self.end_alarm_and_outage();
    }
}
