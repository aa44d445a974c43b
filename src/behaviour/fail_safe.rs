//! Sets an output to a safe value when the broker or Home Assistant has been unreachable for some time, or when the
//! bridge stops.

use std::time::Instant;

use super::retry::Retry;
use super::{
    Behaviour, CommandStatus, Context, Event, FailSafeSettings, HostEvent, JobEvent, NextStep, ShutdownReason, Wakeup,
};
use crate::model::{Action, AutoCommand, Cause, Command, ErrorCode, Outage, Outcome, SavedState, Trust, Update};

/// The outages that are going on, each with its start.
pub type Outages = Vec<(Outage, Instant)>;

#[derive(Clone, Debug)]
pub struct FailSafe {
    settings: FailSafeSettings,
    outages: Outages,
    /// The outages for which the value has been set, or a user's command has taken its place.
    handled: Outages,
    retry: Retry,
    /// The bridge is stopping, and changes to the other outages no longer count.
    is_stopping: bool,
    /// Whether the device has the point. A pattern in the configuration may name outputs that this unit lacks.
    has_point: bool,
}

impl FailSafe {
    pub fn new(settings: FailSafeSettings) -> Self {
        Self {
            settings,
            outages: Vec::new(),
            handled: Vec::new(),
            retry: Retry::default(),
            is_stopping: false,
            has_point: false,
        }
    }

    /// When the fail-safe is due, going by the outages that it has not handled yet.
    fn first_due(&self) -> Option<Instant> {
        let is_cause = |(outage, _): &&(Outage, Instant)| self.settings.causes.contains(outage);
        let unhandled = self.outages.iter().filter(is_cause).filter(|outage| !self.handled.contains(outage));
        let due = |(outage, since): &(Outage, Instant)| match outage {
            Outage::Stop => *since,
            _ => *since + self.settings.after,
        };
        unhandled.map(due).min()
    }

    /// A command for the same point cancels a fail-safe that is due and has not succeeded yet: somebody is still in
    /// control.
    fn give_way_to_command(&mut self, point: &str, now: Instant) {
        if point == self.settings.command.point && self.first_due().is_some_and(|due| due <= now) {
            self.handled = self.outages.clone();
        }
    }

    fn finish(&mut self, outcome: &Outcome, cx: &mut Context) {
        let should_report = self.retry.record_outcome(outcome, cx.now);
        if should_report {
            let FailSafeSettings { command, value, .. } = &self.settings;
            cx.emit(Update::Acted(AutoCommand::new(Cause::FailSafe, &command.point, value, outcome)));
        }
        if outcome.error.is_none() {
            self.handled = self.outages.clone();
        }
    }

    fn handle_host_event(&mut self, event: &HostEvent, now: Instant) {
        match event {
            HostEvent::Outages(outages) if !self.is_stopping => self.outages = outages.clone(),
            HostEvent::Shutdown(ShutdownReason::Stop) if !self.is_stopping => {
                self.is_stopping = true;
                self.outages = vec![(Outage::Stop, now)];
                self.retry.set_earliest(now);
            }
            // Each of these may have removed the cause of a failure, so the retry need not wait.
            HostEvent::Shutdown(ShutdownReason::Stop) | HostEvent::Online | HostEvent::Stored(..) => {
                self.retry.set_earliest(now)
            }
            HostEvent::OffQueued(point) | HostEvent::OffFailed(point) if !self.settings.command.is_off => {
                self.give_way_to_command(point, now)
            }
            _ => {}
        }
    }
}

impl Behaviour for FailSafe {
    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        let own_point = &self.settings.command.point;
        match event {
            Event::Points(points) => {
                self.has_point = points.iter().any(|point| point.name == *own_point && point.is_writable());
            }
            Event::Host(event) => self.handle_host_event(event, cx.now),
            Event::Command(CommandStatus::Postponed(until)) => self.retry.set_earliest(until),
            Event::Command(CommandStatus::Unanswered) => {
                self.finish(&ErrorCode::Timeout.with_message("the device did not answer"), cx);
            }
            Event::Restore(saved, Trust::Full) => {
                self.handled = saved.fail_safes.get(own_point).cloned().unwrap_or_default();
            }
            Event::Tick | Event::Command(_) | Event::Restore(..) => {}
        }
    }

    fn handle_command(&mut self, command: &Command, cx: &mut Context) -> Option<NextStep> {
        // A user's OFF does not cancel a fail-safe that switches off, because that command may still fail.
        let are_both_off = command.is_off && self.settings.command.is_off;
        if command.action != Action::Read && !are_both_off {
            self.give_way_to_command(&command.point, cx.now);
        }
        None
    }

    fn handle_job(&mut self, event: JobEvent, cx: &mut Context) -> NextStep {
        match event {
            JobEvent::Due => {
                NextStep::Run(Command { origin: Some(Cause::FailSafe.into()), ..self.settings.command.clone() })
            }
            JobEvent::CommandDone(outcome) => {
                self.finish(&outcome, cx);
                NextStep::Done(outcome)
            }
        }
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        match kind {
            Wakeup::UrgentJob if self.has_point => self.first_due().map(|due| self.retry.next_attempt(due)),
            _ => None,
        }
    }

    fn has_pending_shutdown(&self, reason: ShutdownReason) -> bool {
        let is_handled = self.handled.iter().any(|(outage, _)| *outage == Outage::Stop);
        reason == ShutdownReason::Stop && self.settings.causes.contains(&Outage::Stop) && !is_handled && self.has_point
    }

    fn save(&self, state: &mut SavedState) {
        if !self.handled.is_empty() {
            state.fail_safes.insert(self.settings.command.point.clone(), self.handled.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::{Rig, config};

    fn module(points: &str) -> Rig {
        let mut rig = Rig::new("laurent", &format!("password: Laurent, points: {{{points}}}"), &["equip"]);
        assert_eq!([rig.set("relay_1", "ON"), rig.set("relay_2", "ON"), rig.set("pwm_4", "80")], ["ok"; 3]);
        rig
    }

    fn start_outage(rig: &mut Rig, outage: Outage) -> &mut Rig {
        rig.send_event(HostEvent::Outages(vec![(outage, rig.now)]))
    }

    #[test]
    fn a_fail_safe_acts_once_for_an_outage_that_lasts_and_is_one_of_its_causes() {
        let heater = "relay_1: {fail_safe: {value: 'OFF', after: 10s}}";
        let mut rig = module(&format!("{heater}, pwm_4: {{fail_safe: {{value: 20, after: 5s, causes: broker}}}}"));
        start_outage(&mut rig, Outage::HomeAssistant).run(9000).send_event(HostEvent::Outages(Vec::new()));
        assert!(rig.run(60_000).acted_events().is_empty());
        assert_eq!(start_outage(&mut rig, Outage::Broker).run(9900).acted_events(), ["fail_safe pwm_4 20 ok"]);
        assert_eq!(rig.run(200).values("relay_1 relay_2 pwm_4"), "OFF ON 20");
        rig.set("relay_1", "ON");
        assert_eq!((rig.run(60_000).value("relay_1"), rig.acted_events().len()), ("ON".into(), 2));
        assert_eq!(start_outage(&mut rig, Outage::HomeAssistant).run(10_100).values("relay_1 pwm_4"), "OFF 20");
    }

    #[test]
    fn a_fail_safe_that_falls_due_while_the_device_is_offline_acts_when_it_reconnects() {
        let mut rig = module("relay_1: {fail_safe: {value: 'OFF', after: 1s}}");
        start_outage(&mut rig, Outage::Broker).unplug();
        rig.run(30_000).plug_in();
        assert_eq!(rig.run(2000).acted_events(), ["fail_safe relay_1 OFF ok"]);
    }

    #[test]
    fn a_clean_stop_gives_each_of_many_outputs_its_value_and_a_reload_none() {
        let settings = "password: Laurent, points: {'relay_*': {fail_safe: {value: 'ON', causes: [stop]}}}";
        let mut rig = Rig::new("laurent", settings, &["model 112"]);
        rig.reload();
        assert_eq!(rig.run(2000).sent("KE,REL"), 0);
        rig.stop();
        assert_eq!((rig.run(1000).sent("KE,REL"), rig.scheduler.is_empty(), rig.log()), (12, true, String::new()));
    }

    #[test]
    fn check_refuses_what_would_not_be_safe_to_repeat() {
        for (points, cause) in [
            ("relay_1: {fail_safe: {value: TOGGLE, after: 1s}}", "a level"),
            ("relay_1: {as: button, fail_safe: {value: PRESS, after: 1s}}", "a level"),
            ("relay_1: {as: gate, contact: input_1, fail_safe: {value: CLOSE, after: 1s}}", "a gate"),
            ("relay_1: {fail_safe: {value: 7, after: 1s}}", "not ON, OFF"),
            ("relay_1: {fail_safe: {value: 'OFF'}}", "`after`"),
            ("relay_1: {fail_safe: {value: 'OFF', causes: [brocker]}}", "is not one of"),
            ("relay_1: {read_only: true, fail_safe: {value: 'OFF', after: 1s}}", "read-only"),
            ("input_1: {fail_safe: {value: 'OFF', after: 1s}}", "does not apply"),
        ] {
            let yaml = format!("devices: {{d: {{type: laurent, port: /dev/line, points: {{{points}}}}}}}");
            let error = config(yaml.as_bytes()).unwrap_err();
            assert!(error.contains(cause), "{points}: {error}");
        }
    }
}
