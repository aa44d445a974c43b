//! A gate that is moved by one pulse and watched by one contact.
//!
//! A pulse stops many a moving gate, so none is given while it may be moving.

#[cfg(test)]
mod tests;
mod travel;

use std::time::{Duration, Instant};

use super::alarm::GateAlarm;
use super::saving::{BRIEF_WAIT, Progress, WriteAhead};
use super::{Behaviour, Context, GateSettings, Interruption, News, Next, Trigger};
use crate::model::{Action, Code, Command, GateRun, Kind, Outcome, Point, SavedGate, SavedState, Trust, Value};
use travel::Travel;

/// How often the contact is read while the gate may be moving.
const FOLLOW_EVERY: Duration = Duration::from_millis(250);
/// A planned pulse is forgotten after this time, since its command has then ended.
const PLANNED_FOR: Duration = Duration::from_secs(5);

/// What the command on the line is for.
#[derive(Clone, Copy, Debug)]
enum Purpose {
    Look,
    /// Reads the contact, to decide whether the gate needs a pulse.
    Approach {
        /// `None` for a toggle.
        open: Option<bool>,
        is_outdated: bool,
    },
    /// With whether it should open the gate, if that is known.
    Pulse(Option<bool>),
}

#[derive(Clone, Debug)]
pub struct Gate {
    settings: GateSettings,
    travel: Travel,
    is_open: Option<bool>,
    /// The device has its relay, as an output.
    has_relay: bool,
    was_energised: Option<bool>,
    last_look: Option<Instant>,
    purpose: Purpose,
    /// A pulse is saved before it is given, so that the gate counts as moving after a crash too.
    planned_pulse: Option<WriteAhead>,
    alarm: GateAlarm,
    has_read_contact: bool,
}

impl Gate {
    pub fn new(settings: GateSettings) -> Self {
        Self {
            travel: Travel::new(settings.travel_time),
            settings,
            is_open: None,
            has_relay: false,
            was_energised: None,
            last_look: None,
            purpose: Purpose::Look,
            planned_pulse: None,
            alarm: GateAlarm::default(),
            has_read_contact: false,
        }
    }

    fn is_button(&self, point: &str) -> bool {
        matches!(&self.settings.trigger, Trigger::Button(button) if button == point)
    }

    fn read_contact(&mut self, purpose: Purpose) -> Command {
        self.purpose = purpose;
        Command::new(&self.settings.contact, Action::Read)
    }

    fn tell_state(&self, cx: &mut Context) {
        if self.has_relay {
            cx.value(&self.settings.point, self.is_open);
        }
    }

    /// A pulse from the device's own rules or page moves the gate as well as ours.
    fn note_relay(&mut self, is_energised: Option<bool>, now: Instant) {
        let has_risen = self.was_energised == Some(false) && is_energised == Some(true);
        self.was_energised = is_energised;
        if has_risen && !self.travel.is_moving(now) {
            self.travel.note_pulse(now);
        }
    }

    fn pulse(&mut self, cx: &mut Context) -> Next {
        let now = cx.now;
        let planned = *self.planned_pulse.get_or_insert_with(|| cx.saving.request(now));
        // A relay's pulse waits for the disk together with its timer.
        if let (Trigger::Button(_), Progress::Waiting(wait)) =
            (&self.settings.trigger, cx.saving.progress(planned, BRIEF_WAIT, now))
        {
            return Next::Later(wait);
        }
        let command = match &self.settings.trigger {
            Trigger::Button(button) => Command::new(button, Action::Press),
            &Trigger::Relay(time) => {
                Command { hold: Some(time), ..Command::new(&self.settings.point, Action::Set(true.into())) }
            }
        };
        self.purpose = Purpose::Pulse(self.is_open.map(|is_open| !is_open));
        self.travel.note_pulse(now);
        Next::Run(command)
    }

    fn note_pulse_ended(&mut self, opens: Option<bool>, now: Instant) {
        self.planned_pulse = None;
        self.travel.note_pulse_ended(now);
        opens.inspect(|opens| self.alarm.expect(*opens, self.settings.travel_time, now));
    }

    /// The contact has just been read.
    fn move_if_needed(&mut self, open: Option<bool>, cx: &mut Context) -> Next {
        let now = cx.now;
        let open = open.unwrap_or(self.is_open == Some(false));
        Next::Done(match self.is_open {
            None => Code::Refused.because("the gate's contact cannot be read, so no pulse was sent"),
            _ if open && self.travel.is_opening(now) => Outcome::OK,
            _ if self.travel.is_moving(now) => {
                Code::Busy.because("the gate may still be moving, and a pulse could stop it; wait for `travel_time`")
            }
            Some(is_open) if is_open == open => {
                self.alarm.expect(open, Duration::ZERO, now);
                Outcome::OK
            }
            Some(_) => return self.pulse(cx),
        })
    }
}

impl Behaviour for Gate {
    fn shape_points(&mut self, points: &mut [Point], cx: &mut Context) {
        self.alarm.tell_again();
        let Trigger::Relay(_) = self.settings.trigger else { return };
        let relay = points.iter_mut().find(|point| point.name == self.settings.point && point.kind == Kind::Switch);
        self.has_relay = relay.is_some();
        if let Some(point) = relay {
            *point = Point { kind: Kind::Gate, timer: None, assumed: false, ..point.clone() }.class("gate");
        }
        if self.is_open.is_some() {
            self.tell_state(cx);
        }
    }

    fn take_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        let now = cx.now;
        let level = if let Value::Bool(level) = value { Some(*level) } else { None };
        if self.is_button(point) {
            self.travel.note_pulse(now);
            return true;
        }
        if self.has_relay && point == self.settings.point {
            self.note_relay(level, now);
            return true;
        }
        if point == self.settings.contact {
            self.has_read_contact = true;
            self.is_open = level.map(|level| level != self.settings.is_inverted);
            self.is_open.inspect(|is_open| self.travel.note_contact(*is_open, now));
            self.tell_state(cx);
        }
        false
    }

    fn take_command(&mut self, command: &Command, cx: &mut Context) -> Option<Next> {
        if command.action == Action::Press && self.is_button(&command.point) {
            return Some(self.pulse(cx));
        }
        let is_inverted = match self.settings.trigger {
            _ if command.point != self.settings.point => return None,
            Trigger::Relay(_) if !self.has_relay => return None,
            Trigger::Relay(_) => false,
            Trigger::Button(_) => self.settings.is_inverted,
        };
        Some(Next::Run(self.read_contact(match command.action {
            Action::Set(Value::Bool(level)) => {
                Purpose::Approach { open: Some(level != is_inverted), is_outdated: false }
            }
            Action::Toggle => Purpose::Approach { open: None, is_outdated: false },
            _ => Purpose::Look,
        })))
    }

    fn due(&self) -> Option<Instant> {
        let since = self.travel.since()?;
        let next = self.last_look.map_or(since, |last| since.max(last + FOLLOW_EVERY));
        self.travel.is_moving(next).then_some(next)
    }

    fn is_urgent(&self) -> bool {
        false
    }

    fn act(&mut self, cx: &mut Context) -> Next {
        self.last_look = Some(cx.now);
        Next::Run(self.read_contact(Purpose::Look))
    }

    fn resume(&mut self, outcome: Outcome, cx: &mut Context) -> Next {
        let now = cx.now;
        match (self.purpose, outcome.code()) {
            (Purpose::Approach { open, is_outdated: true }, None) => {
                return Next::Run(self.read_contact(Purpose::Approach { open, is_outdated: false }));
            }
            (Purpose::Approach { open, .. }, None) => return self.move_if_needed(open, cx),
            (Purpose::Pulse(_), Some(Code::Invalid | Code::Refused | Code::UnknownPoint | Code::Busy)) => {
                self.planned_pulse = None;
                self.travel.take_pulse_back();
            }
            (Purpose::Pulse(opens), _) => self.note_pulse_ended(opens, now),
            _ => {}
        }
        Next::Done(outcome)
    }

    fn interrupt(&mut self, interruption: Interruption, cx: &mut Context) {
        match (&mut self.purpose, interruption) {
            (Purpose::Approach { is_outdated, .. }, _) => *is_outdated = true,
            (Purpose::Pulse(_), Interruption::Withdrawn | Interruption::PutOff(_)) => self.travel.take_pulse_back(),
            (&mut Purpose::Pulse(opens), Interruption::Unanswered) => self.note_pulse_ended(opens, cx.now),
            _ => {}
        }
    }

    fn take_news(&mut self, news: &News, _: &mut Context) {
        match news {
            News::Lost => self.is_open = None,
            News::Online => self.alarm.tell_again(),
            _ => {}
        }
    }

    fn settle(&mut self, cx: &mut Context) {
        self.travel.expire(cx.now);
        self.planned_pulse.take_if(|planned| planned.started + PLANNED_FOR <= cx.now);
        if let Some(settings) = self.settings.alarm.as_ref().filter(|_| self.has_read_contact) {
            self.alarm.judge(self.is_open, settings, cx);
        }
    }

    fn wake_at(&self) -> Option<Instant> {
        let alarm = self.settings.alarm.as_ref().and_then(|settings| self.alarm.wake_at(settings));
        let planned = self.planned_pulse.map(|planned| planned.started + PLANNED_FOR);
        [alarm, planned, self.travel.ends_at()].into_iter().flatten().min()
    }

    fn save(&self, state: &mut SavedState) {
        let GateSettings { point, contact, is_inverted, .. } = &self.settings;
        let planned = self.planned_pulse.map(|it| GateRun { since: it.started + BRIEF_WAIT, is_opening: false });
        let contact_level = self.travel.was_open().map(|was_open| was_open != *is_inverted);
        let run = planned.or(self.travel.last_run());
        if run.is_some() || contact_level.is_some() {
            state.gates.insert(point.clone(), SavedGate { contact: contact.clone(), contact_level, run });
        }
        if self.settings.alarm.is_some() && !self.alarm.save().is_idle() {
            state.alarms.insert(point.clone(), self.alarm.save());
        }
    }

    fn restore(&mut self, saved: &SavedState, trust: Trust, _: &mut Context) {
        let GateSettings { point, contact, is_inverted, .. } = &self.settings;
        let Some(gate) = saved.gates.get(point) else { return };
        let has_same_contact = gate.contact == *contact;
        let contact_level = gate.contact_level.filter(|_| has_same_contact && trust == Trust::Full);
        self.travel.restore(gate.run, contact_level.map(|level| level != *is_inverted));
        // A relay that is found energised has been pulsed meanwhile.
        self.was_energised = Some(false);
        if let Some(alarm) = saved.alarms.get(point).filter(|_| self.settings.alarm.is_some()) {
            self.alarm = GateAlarm::restored(*alarm);
        }
    }
}
