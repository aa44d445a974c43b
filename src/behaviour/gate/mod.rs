//! A gate that is moved by one pulse and watched by one contact.
//!
//! Many drives stop when they get a pulse during a run, so no pulse is given while the gate may be moving.

#[cfg(test)]
mod tests;
mod travel;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::alarm::GateAlarm;
use super::saving::{BEST_EFFORT_SAVE_TIMEOUT, SaveProgress, WriteAhead};
use super::{Behaviour, CommandStatus, Context, Event, GateSettings, HostEvent, JobEvent, NextStep, Trigger, Wakeup};
use crate::model::{
    Action, Command, ErrorCode, GateRun, Kind, Origin, Outcome, Point, SavedGate, SavedState, Trust, Value,
};
use travel::Travel;

/// How often the contact is read while the gate may be moving.
const CONTACT_POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A planned pulse is dropped after this time, since its command has expired by then.
const PLANNED_PULSE_TIMEOUT: Duration = Duration::from_secs(5);
/// A gate that arrives up to this long after its `travel_time` has still been moved by the pulse.
const ARRIVAL_MARGIN: Duration = Duration::from_secs(5);

/// The change of the contact that a pulse is to bring about.
#[derive(Clone, Debug)]
struct ExpectedMove {
    opens: bool,
    until: Instant,
    origin: Arc<Origin>,
}

/// What the command on the line is for.
#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Reads the contact only to update the state.
    ReadingContact,
    /// Reads the contact, to decide whether the gate needs a pulse.
    CheckingPosition {
        /// Whether the gate is asked to open. It is `None` for a toggle.
        open: Option<bool>,
        /// The reading may be old, as after a pause of the process, and must be repeated.
        is_stale: bool,
    },
    /// Gives the pulse. The flag says whether that should open the gate, if the contact is known.
    Pulsing(Option<bool>),
}

#[derive(Clone, Debug)]
pub struct Gate {
    settings: GateSettings,
    travel: Travel,
    is_open: Option<bool>,
    /// Whether the gate is pulsed by a relay, and the device has that relay as an output.
    has_relay: bool,
    was_energised: Option<bool>,
    last_poll: Option<Instant>,
    stage: Stage,
    /// A pulse is saved before it is given, so that the gate counts as moving after a crash too.
    planned_pulse: Option<WriteAhead>,
    alarm: GateAlarm,
    has_read_contact: bool,
    /// Where the last command came from.
    command_origin: Option<Arc<Origin>>,
    expected_move: Option<ExpectedMove>,
}

impl Gate {
    pub fn new(settings: GateSettings) -> Self {
        Self {
            travel: Travel::new(settings.travel_time),
            settings,
            is_open: None,
            has_relay: false,
            was_energised: None,
            last_poll: None,
            stage: Stage::ReadingContact,
            planned_pulse: None,
            alarm: GateAlarm::default(),
            has_read_contact: false,
            command_origin: None,
            expected_move: None,
        }
    }

    fn is_button(&self, point: &str) -> bool {
        matches!(&self.settings.trigger, Trigger::Button(button) if button == point)
    }

    fn read_contact(&mut self, stage: Stage) -> Command {
        self.stage = stage;
        Command::new(&self.settings.contact, Action::Read)
    }

    fn emit_state(&mut self, cx: &mut Context) {
        if self.has_relay {
            let origin = self.is_open.and_then(|is_open| self.explain_position(is_open, cx.now));
            cx.emit_explained(&self.settings.point, self.is_open, origin);
        }
    }

    /// The origin of the pulse that has moved the gate to this position, if one has.
    fn explain_position(&mut self, is_open: bool, now: Instant) -> Option<Arc<Origin>> {
        let expected = self.expected_move.take_if(|expected| expected.opens == is_open)?;
        (now <= expected.until).then_some(expected.origin)
    }

    fn undo_pulse(&mut self) {
        self.travel.undo_pulse();
        self.expected_move = None;
    }

    /// Watches the relay, because a pulse from the device's own rules or web page moves the gate too.
    fn handle_relay(&mut self, is_energised: Option<bool>, now: Instant) {
        let has_risen = self.was_energised == Some(false) && is_energised == Some(true);
        self.was_energised = is_energised;
        if has_risen && !self.travel.is_moving(now) {
            self.travel.record_pulse(now);
        }
    }

    fn pulse(&mut self, cx: &mut Context) -> NextStep {
        let now = cx.now;
        let planned = *self.planned_pulse.get_or_insert_with(|| cx.saves.request(now));
        // Only a button's pulse waits for the disk here. A relay's pulse waits in `outputs`, together with its timer.
        if matches!(self.settings.trigger, Trigger::Button(_))
            && let SaveProgress::Waiting(wait) = cx.saves.progress(planned, BEST_EFFORT_SAVE_TIMEOUT, now)
        {
            return NextStep::Postpone(wait);
        }
        let command = match &self.settings.trigger {
            Trigger::Button(button) => Command::new(button, Action::Press),
            &Trigger::Relay(time) => {
                Command { hold: Some(time), ..Command::new(&self.settings.point, Action::Set(true.into())) }
            }
        };
        let opens = self.is_open.map(|is_open| !is_open);
        let until = now + self.settings.travel_time + ARRIVAL_MARGIN;
        self.expected_move =
            opens.zip(self.command_origin.clone()).map(|(opens, origin)| ExpectedMove { opens, until, origin });
        self.stage = Stage::Pulsing(opens);
        self.travel.record_pulse(now);
        NextStep::Run(command)
    }

    fn record_pulse_end(&mut self, opens: Option<bool>, now: Instant) {
        self.planned_pulse = None;
        self.travel.record_pulse_end(now);
        if let Some(opens) = opens {
            self.alarm.expect(opens, self.settings.travel_time, now);
        }
    }

    /// Decides whether to give a pulse, just after the contact has been read. `open` is `None` for a toggle.
    fn move_if_needed(&mut self, open: Option<bool>, cx: &mut Context) -> NextStep {
        let now = cx.now;
        let open = open.unwrap_or(self.is_open == Some(false));
        NextStep::Done(match self.is_open {
            None => ErrorCode::Refused.with_message("the gate's contact cannot be read, so no pulse was sent"),
            _ if open && self.travel.is_opening(now) => Outcome::OK,
            _ if self.travel.is_moving(now) => ErrorCode::Busy
                .with_message("the gate may still be moving, and a pulse could stop it; wait for `travel_time`"),
            Some(is_open) if is_open == open => {
                self.alarm.expect(open, Duration::ZERO, now);
                Outcome::OK
            }
            Some(_) => return self.pulse(cx),
        })
    }

    fn next_contact_poll(&self) -> Option<Instant> {
        let since = self.travel.since()?;
        let next = self.last_poll.map_or(since, |last| since.max(last + CONTACT_POLL_INTERVAL));
        self.travel.is_moving(next).then_some(next)
    }

    /// Turns the relay's point into a gate.
    fn handle_points(&mut self, points: &mut [Point], cx: &mut Context) {
        self.alarm.republish();
        let Trigger::Relay(_) = self.settings.trigger else { return };
        let relay = points.iter_mut().find(|point| point.name == self.settings.point && point.kind == Kind::Switch);
        self.has_relay = relay.is_some();
        if let Some(point) = relay {
            *point = Point { kind: Kind::Gate, timer: None, assumed: false, ..point.clone() }.class("gate");
        }
        if self.is_open.is_some() {
            self.emit_state(cx);
        }
    }

    fn handle_outcome(&mut self, outcome: Outcome, cx: &mut Context) -> NextStep {
        match (self.stage, outcome.code()) {
            (Stage::CheckingPosition { open, is_stale: true }, None) => {
                return NextStep::Run(self.read_contact(Stage::CheckingPosition { open, is_stale: false }));
            }
            (Stage::CheckingPosition { open, .. }, None) => return self.move_if_needed(open, cx),
            // These errors show that no pulse was given.
            (
                Stage::Pulsing(_),
                Some(ErrorCode::Invalid | ErrorCode::Refused | ErrorCode::UnknownPoint | ErrorCode::Busy),
            ) => {
                self.planned_pulse = None;
                self.undo_pulse();
            }
            (Stage::Pulsing(opens), _) => self.record_pulse_end(opens, cx.now),
            _ => {}
        }
        NextStep::Done(outcome)
    }

    fn handle_command_status(&mut self, status: CommandStatus, now: Instant) {
        match (&mut self.stage, status) {
            (Stage::CheckingPosition { is_stale, .. }, _) => *is_stale = true,
            (Stage::Pulsing(_), CommandStatus::Cancelled | CommandStatus::Postponed(_)) => self.undo_pulse(),
            (&mut Stage::Pulsing(opens), CommandStatus::Unanswered) => self.record_pulse_end(opens, now),
            _ => {}
        }
    }

    fn handle_tick(&mut self, cx: &mut Context) {
        self.travel.expire(cx.now);
        self.planned_pulse.take_if(|planned| planned.started + PLANNED_PULSE_TIMEOUT <= cx.now);
        if self.has_read_contact
            && let Some(settings) = &self.settings.alarm
        {
            self.alarm.evaluate(self.is_open, settings, cx);
        }
    }

    fn restore(&mut self, saved: &SavedState, trust: Trust) {
        let GateSettings { point, contact, is_inverted, .. } = &self.settings;
        let Some(gate) = saved.gates.get(point) else { return };
        let has_same_contact = gate.contact == *contact;
        let contact_level = gate.contact_level.filter(|_| has_same_contact && trust == Trust::Full);
        self.travel.restore(gate.run, contact_level.map(|level| level != *is_inverted));
        // If the first reading finds the relay energised, that counts as a pulse given in the meantime.
        self.was_energised = Some(false);
        if self.settings.alarm.is_some()
            && let Some(alarm) = saved.alarms.get(point)
        {
            self.alarm = GateAlarm::restored(alarm.trusted(trust));
        }
    }
}

impl Behaviour for Gate {
    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Points(points) => self.handle_points(points, cx),
            Event::Host(HostEvent::Offline) => self.is_open = None,
            Event::Host(HostEvent::Online) => self.alarm.republish(),
            Event::Host(_) => {}
            Event::Tick => self.handle_tick(cx),
            Event::Command(status) => self.handle_command_status(status, cx.now),
            Event::Restore(saved, trust) => self.restore(saved, trust),
        }
    }

    /// A gate that is pulsed by a button is a point of the driver's, which reads as its contact.
    fn explain_value(&mut self, point: &str, value: &Value, now: Instant) -> Option<Arc<Origin>> {
        if self.has_relay || point != self.settings.point {
            return None;
        }
        self.explain_position(value.as_bool()? != self.settings.is_inverted, now)
    }

    fn handle_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        let now = cx.now;
        let level = if let Value::Bool(level) = value { Some(*level) } else { None };
        if self.is_button(point) {
            self.travel.record_pulse(now);
            return true;
        }
        if self.has_relay && point == self.settings.point {
            self.handle_relay(level, now);
            return true;
        }
        if point == self.settings.contact {
            self.has_read_contact = true;
            self.is_open = level.map(|level| level != self.settings.is_inverted);
            if let Some(is_open) = self.is_open {
                self.travel.handle_contact(is_open, now);
            }
            self.emit_state(cx);
        }
        false
    }

    fn handle_command(&mut self, command: &Command, cx: &mut Context) -> Option<NextStep> {
        self.command_origin.clone_from(&command.origin);
        if command.action == Action::Press && self.is_button(&command.point) {
            return Some(self.pulse(cx));
        }
        if command.point != self.settings.point {
            return None;
        }
        let is_inverted = match self.settings.trigger {
            Trigger::Relay(_) if !self.has_relay => return None,
            Trigger::Relay(_) => false,
            Trigger::Button(_) => self.settings.is_inverted,
        };
        let stage = match command.action {
            Action::Set(Value::Bool(level)) => {
                Stage::CheckingPosition { open: Some(level != is_inverted), is_stale: false }
            }
            Action::Toggle => Stage::CheckingPosition { open: None, is_stale: false },
            _ => Stage::ReadingContact,
        };
        Some(NextStep::Run(self.read_contact(stage)))
    }

    fn handle_job(&mut self, event: JobEvent, cx: &mut Context) -> NextStep {
        match event {
            JobEvent::Due => {
                self.last_poll = Some(cx.now);
                NextStep::Run(self.read_contact(Stage::ReadingContact))
            }
            JobEvent::CommandDone(outcome) => self.handle_outcome(outcome, cx),
        }
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        match kind {
            Wakeup::Tick => {
                let alarm = self.settings.alarm.as_ref().and_then(|settings| self.alarm.wake_at(settings));
                let planned = self.planned_pulse.map(|planned| planned.started + PLANNED_PULSE_TIMEOUT);
                [alarm, planned, self.travel.ends_at()].into_iter().flatten().min()
            }
            Wakeup::RoutineJob => self.next_contact_poll(),
            Wakeup::UrgentJob | Wakeup::OffDeadline => None,
        }
    }

    fn save(&self, state: &mut SavedState) {
        let GateSettings { point, contact, is_inverted, .. } = &self.settings;
        let planned = self
            .planned_pulse
            .map(|pulse| GateRun { since: pulse.started + BEST_EFFORT_SAVE_TIMEOUT, is_opening: false });
        let contact_level = self.travel.was_open().map(|was_open| was_open != *is_inverted);
        let run = planned.or(self.travel.last_run());
        if run.is_some() || contact_level.is_some() {
            state.gates.insert(point.clone(), SavedGate { contact: contact.clone(), contact_level, run });
        }
        if self.settings.alarm.is_some() && !self.alarm.save().is_idle() {
            state.alarms.insert(point.clone(), self.alarm.save());
        }
    }
}
