//! How a session handles the frames that the module sends by itself, and notices when they stop.

use super::{Connection, Session};
use crate::driver::{Context, FrameKind};
use crate::families::laurent::Interface;
use crate::families::laurent::setup::schedule::Task;
use crate::families::laurent::values::readings::Origin;
use crate::families::laurent::wire::{frame, reports};
use crate::model::Update;

/// A module's clock runs at least at this rate.
const MIN_CLOCK_RATE: f64 = 0.98;
/// By this many seconds an uptime may lag, since it is rounded down and takes time to arrive.
const MAX_REPORT_DELAY: f64 = 5.0;

impl Session {
    /// Records that a frame has arrived. The link works, so this is also the time to look for reports that have
    /// stopped.
    pub fn record_activity(&mut self, cx: &mut Context) {
        // The reports are checked as often as the heartbeat is postponed, and not for every frame.
        let was_postponed = self.schedule.postpone_heartbeat(cx.now);
        if !was_postponed {
            return;
        }
        let has_changed = self.subscriptions.check_timeouts(cx.now);
        if has_changed {
            self.schedule.enqueue_once(Task::PlanPolls);
            self.log_stopped_reports(cx);
        }
    }

    fn log_stopped_reports(&self, cx: &mut Context) {
        let stopped = self.subscriptions.stopped();
        if stopped.is_empty() {
            return;
        }
        let advice = match self.interface {
            _ if !stopped.contains(&"TIME") => "",
            Interface::Rs232 => "; events are lost too, so check `interface`",
            _ => "; events are lost too. Behind a serial server, set `interface: rs232`",
        };
        let names = stopped.join(", ");
        cx.emit(Update::Warning(format!("the reports {names} do not come, so their points are polled{advice}")));
    }

    /// Why reports cannot be used yet, as the end of a sentence about a report. Returns `None` once they can.
    pub fn reason_to_drop_reports(&self) -> Option<&'static str> {
        if self.connection != Connection::Live {
            Some("came before the module's first replies, so it may have waited in a serial server")
        } else if self.inventory.is_empty() {
            Some("came before the module's points had been detected")
        } else {
            None
        }
    }

    /// Handles a frame that is not the awaited reply.
    pub fn handle_unsolicited(&mut self, body: &str, cx: &mut Context) -> FrameKind {
        if let Some(reason) = self.reason_to_drop_reports() {
            if let Some(name) = reports::event_name(body).filter(|name| !reports::is_edge(name)) {
                cx.emit(Update::EventDropped(format!("the {name} report {reason}")));
            }
            return FrameKind::Report;
        }
        self.check_for_reboot(body, cx);
        let Some(report) = body.strip_prefix("M,") else { return self.readings(Origin::Report, cx).handle_stray(body) };
        self.subscriptions.record_received(frame::head(report), cx.now);
        if self.subscriptions.is_cached(report) {
            return FrameKind::Report;
        }
        let result = self.readings(Origin::Report, cx).handle_report(report);
        self.subscriptions.cache_report(report, result.is_ok());
        reports::to_frame_kind(result)
    }

    /// Holds back changed outputs until the next uptime shows whether the module has rebooted.
    pub fn suspect_reboot(&mut self) {
        if self.last_uptime.is_some() {
            self.inventory.restart_check.open();
        }
    }

    /// Detects a reboot from the uptime, if `body` has one.
    fn check_for_reboot(&mut self, body: &str, cx: &mut Context) {
        let Some(uptime) = reports::parse_uptime(body, self.inventory.facts.is_old) else { return };
        let read_at = cx.now - cx.input_age;
        let uptime_in_session = self.inventory.facts.number("uptime");
        let has_rebooted = self.last_uptime.replace((uptime, cx.now)).is_some_and(|(previous, seen_at)| {
            // After a long outage, the uptime may have passed the previous one although it began again.
            let expected = previous + read_at.saturating_duration_since(seen_at).as_secs_f64() * MIN_CLOCK_RATE;
            uptime < previous || (uptime_in_session.is_none() && uptime + MAX_REPORT_DELAY < expected)
        });
        if has_rebooted {
            cx.emit(Update::Restarted);
            // The restart explains each output's next reading, so that must come now.
            self.clear_report_cache();
            self.schedule.read_all_again(cx.now);
        }
        // A restart of the session clears the point's value, so one reboot does not restart the session twice.
        if has_rebooted && uptime_in_session.is_some() {
            self.restart(cx.now);
        }
        self.inventory.settle_restart_check(cx);
        self.subscriptions.record_uptime(cx.now);
    }
}
