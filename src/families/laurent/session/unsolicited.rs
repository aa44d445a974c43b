//! How a session handles the frames that the module sends by itself, and notices when they stop.

use super::Session;
use crate::driver::{Context, Heard};
use crate::families::laurent::Interface;
use crate::families::laurent::setup::schedule::Task;
use crate::families::laurent::wire::{frame, reports};
use crate::model::Update;

impl Session {
    /// A line has come, so this is a good moment to see which have not.
    pub fn record_activity(&mut self, cx: &mut Context) {
        if !self.schedule.record_activity(cx.now) || !self.subscriptions.check_timeouts(cx.now) {
            return;
        }
        self.schedule.enqueue_once(Task::PlanPolls);
        let stopped = self.subscriptions.stopped();
        if stopped.is_empty() {
            return;
        }
        let advice = match self.interface {
            _ if !stopped.contains(&"TIME") => "",
            Interface::Rs232 => "; events are lost too, so check `interface`",
            _ => "; events are lost too. Behind a serial server, set `interface: rs232`",
        };
        cx.tell(Update::Notice(format!(
            "the reports {} do not come, so their points are polled{advice}",
            stopped.join(", ")
        )));
    }

    /// Why reports cannot be taken yet.
    pub fn reason_to_drop_reports(&self) -> Option<&'static str> {
        if !self.is_live {
            Some("came before the module's first replies, so it may have waited in a serial server")
        } else if self.inventory.is_empty() {
            Some("came before it was known what the module has")
        } else {
            None
        }
    }

    /// Takes a line that is not the awaited reply.
    pub fn handle_unsolicited(&mut self, body: &str, cx: &mut Context) -> Heard {
        let report = body.strip_prefix("M,");
        if let Some(reason) = self.reason_to_drop_reports() {
            if let Some(name) = reports::event_name(body).filter(|name| !reports::is_edge(name)) {
                cx.tell(Update::EventDropped(format!("the {name} report {reason}")));
            }
            return Heard::Report;
        }
        self.check_for_reboot(body, cx);
        let Some(report) = report else { return self.readings(cx).handle_stray(body) };
        self.subscriptions.record_received(frame::head(report), cx.now);
        if self.subscriptions.is_cached(report) {
            return Heard::Report;
        }
        let taken = self.readings(cx).handle_report(report);
        self.subscriptions.cache_report(report, taken.is_ok());
        reports::heard(taken)
    }

    fn check_for_reboot(&mut self, body: &str, cx: &mut Context) {
        let Some(uptime) = reports::parse_uptime(body, self.inventory.facts.is_old) else { return };
        if self.last_uptime.replace(uptime).is_some_and(|last| uptime < last) {
            cx.tell(Update::Restarted);
        }
        if self.inventory.facts.number("uptime").is_some_and(|last| uptime < last) {
            cx.tell(Update::Notice("the module has restarted; logging in and reading everything again".into()));
            self.restart(cx.now);
        }
        self.subscriptions.record_uptime(cx.now);
    }
}
