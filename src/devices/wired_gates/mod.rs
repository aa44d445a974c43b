//! Makes gates of any driver's relays and contacts, as `as: gate` asks.

#[cfg(test)]
mod tests;

use std::any::Any;
use std::time::{Duration, Instant};

use super::gate::{FOLLOW_EVERY, Gate};
use super::{Context, Driver, Due, Heard, Leaving, Step};
use crate::model::{Action, Code, Command, Kind, Outcome, Point, Update, Value};

/// How a gate is wired to its device.
#[derive(Clone, Debug, PartialEq)]
pub struct Wiring {
    pub relay: String,
    pub contact: String,
    /// The device reads the contact as ON while the gate is closed.
    pub is_inverted: bool,
    pub pulse: Duration,
    pub travel_time: Duration,
}

struct WiredGate {
    wiring: Wiring,
    gate: Gate,
    /// The relay as the device has it, if it is an output there.
    relay: Option<Point>,
    is_energised: Option<bool>,
    last_look: Option<Instant>,
}

impl WiredGate {
    fn look_due(&self) -> Option<Instant> {
        let until = self.gate.moves_until()?;
        Some(self.last_look.map_or(until - self.wiring.travel_time, |last| last + FOLLOW_EVERY))
    }

    fn read_contact(&self) -> Command {
        Command::new(&self.wiring.contact, Action::Read)
    }

    fn take_relay_point(&mut self, points: &mut [Point], cx: &mut Context) {
        let relay = points.iter_mut().find(|point| point.name == self.wiring.relay && point.kind == Kind::Switch);
        let new = relay.as_deref().filter(|relay| self.relay.as_ref() != Some(relay));
        if let Some(why) = new.and_then(|relay| relay.check_timer(self.wiring.pulse).err()) {
            cx.tell(Update::Notice(format!("the gate `{}` will not move: a pulse {why}", self.wiring.relay)));
        }
        self.relay = relay.as_deref().cloned();
        if let Some(point) = relay {
            *point = Point { kind: Kind::Gate, timer: None, assumed: false, ..point.clone() }.class("gate");
        }
    }

    /// A pulse from the device's own rules or page moves the gate as well as ours.
    fn note_relay(&mut self, is_energised: Option<bool>, now: Instant) {
        let has_risen = self.is_energised == Some(false) && is_energised == Some(true);
        self.is_energised = is_energised;
        if has_risen && self.gate.moves_until().is_none() {
            self.gate.note_pulse(now);
        }
    }

    fn tell_state(&self, cx: &mut Context) {
        if self.relay.is_some() {
            cx.value(&self.wiring.relay, self.gate.is_open());
        }
    }

    /// The command that pulses the relay, or how a gate's command ends without one.
    fn pulse(&mut self, open: bool, now: Instant) -> Result<Command, Outcome> {
        if let Some(outcome) = self.gate.settle(open) {
            return Err(outcome);
        }
        let timer = self.relay.as_ref().map_or(Ok(()), |relay| relay.check_timer(self.wiring.pulse));
        timer.map_err(|why| Code::Invalid.because(format!("a pulse {why}")))?;
        self.gate.note_pulse(now);
        Ok(Command { hold: Some(self.wiring.pulse), ..Command::new(&self.wiring.relay, Action::Set(true.into())) })
    }
}

/// What the job in hand is to a gate, given by its index.
enum Errand {
    Approach { gate: usize, open: bool },
    Pulse { gate: usize },
}

pub struct WiredGates {
    driver: Box<dyn Driver>,
    gates: Vec<WiredGate>,
    errand: Option<Errand>,
    /// The last poll was of a gate's contact, so the driver's own go next.
    has_just_looked: bool,
}

impl WiredGates {
    pub fn around(driver: Box<dyn Driver>, wirings: &[Wiring]) -> Self {
        let wire = |wiring: &Wiring| WiredGate {
            gate: Gate::new(wiring.travel_time),
            wiring: wiring.clone(),
            relay: None,
            is_energised: None,
            last_look: None,
        };
        Self { driver, gates: wirings.iter().map(wire).collect(), errand: None, has_just_looked: false }
    }

    fn drive<T>(&mut self, cx: &mut Context, call: impl FnOnce(&mut dyn Driver, &mut Context) -> T) -> T {
        if self.gates.is_empty() {
            return call(&mut *self.driver, cx);
        }
        let mut own = Context::new(cx.now);
        let result = call(&mut *self.driver, &mut own);
        own.updates.into_iter().for_each(|update| self.pass_on(update, cx));
        result
    }

    fn pass_on(&mut self, mut update: Update, cx: &mut Context) {
        match &mut update {
            Update::Points(points) | Update::PointsSoFar(points) => {
                self.gates.iter_mut().for_each(|wired| wired.take_relay_point(points, cx));
                cx.tell(update);
                self.gates.iter().filter(|wired| wired.gate.is_open().is_some()).for_each(|wired| wired.tell_state(cx));
            }
            Update::Value(name, value) => {
                let level = if let Value::Bool(level) = value { Some(*level) } else { None };
                if let Some(wired) = self.gates.iter_mut().find(|it| it.relay.is_some() && it.wiring.relay == *name) {
                    return wired.note_relay(level, cx.now);
                }
                for wired in self.gates.iter_mut().filter(|wired| wired.wiring.contact == *name) {
                    wired.gate.note_contact(level.map(|level| level != wired.wiring.is_inverted), cx.now);
                    wired.tell_state(cx);
                }
                cx.tell(update);
            }
            _ => cx.tell(update),
        }
    }

    /// Goes on from the reading of a contact to the pulse, within one job.
    fn carry_on(&mut self, step: Step, cx: &mut Context) -> Step {
        let Step::Done(outcome) = &step else { return step };
        match (self.errand.take(), outcome.code()) {
            (Some(Errand::Approach { gate, open }), None) => match self.gates[gate].pulse(open, cx.now) {
                Ok(pulse) => {
                    self.errand = Some(Errand::Pulse { gate });
                    self.run(pulse, cx)
                }
                Err(outcome) => Step::Done(outcome),
            },
            (Some(Errand::Pulse { gate }), Some(Code::Invalid | Code::Refused | Code::UnknownPoint)) => {
                self.gates[gate].gate.note_pulse_refused();
                step
            }
            _ => step,
        }
    }

    fn run(&mut self, command: Command, cx: &mut Context) -> Step {
        let step = self.drive(cx, |driver, cx| driver.command(command, cx));
        self.carry_on(step, cx)
    }
}

impl Driver for WiredGates {
    fn reset(&mut self, cx: &mut Context) {
        self.errand = None;
        for wired in &mut self.gates {
            wired.gate.note_contact(None, cx.now);
            wired.is_energised = None;
        }
        self.drive(cx, |driver, cx| driver.reset(cx));
    }

    fn ready(&self) -> bool {
        self.driver.ready()
    }

    fn is_present(&self) -> Option<bool> {
        self.driver.is_present()
    }

    fn note_connection(&mut self, now: Instant) {
        self.driver.note_connection(now);
    }

    fn note_neighbour(&mut self) {
        self.driver.note_neighbour();
    }

    fn hears_empty_frames(&self) -> bool {
        self.driver.hears_empty_frames()
    }

    fn due(&self) -> Due {
        let due = self.driver.due();
        let urgent = self.gates.iter().filter_map(WiredGate::look_due).chain(due.urgent).min();
        let timer = self.gates.iter().filter_map(|wired| wired.gate.moves_until()).chain(due.timer).min();
        Due { urgent, timer, ..due }
    }

    fn poll(&mut self, background: bool, cx: &mut Context) -> Step {
        self.errand = None;
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= cx.now);
        let has_just_looked = std::mem::take(&mut self.has_just_looked);
        let is_drivers_turn = background || !self.driver.ready() || has_just_looked && is_due(self.driver.due().urgent);
        let moving = self.gates.iter_mut().filter(|wired| !is_drivers_turn && is_due(wired.look_due()));
        let Some(wired) = moving.min_by_key(|wired| wired.last_look) else {
            return self.drive(cx, |driver, cx| driver.poll(background, cx));
        };
        wired.last_look = Some(cx.now);
        self.has_just_looked = true;
        let read = wired.read_contact();
        self.run(read, cx)
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        self.errand = None;
        let Some(gate) = self.gates.iter().position(|it| it.relay.is_some() && it.wiring.relay == command.point) else {
            return self.run(command, cx);
        };
        if let Action::Set(Value::Bool(open)) = command.action {
            self.errand = Some(Errand::Approach { gate, open });
        }
        self.run(self.gates[gate].read_contact(), cx)
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        match self.drive(cx, |driver, cx| driver.hear(frame, awaited, cx)) {
            Heard::Reply(step) => Heard::Reply(self.carry_on(step, cx)),
            other => other,
        }
    }

    fn hear_spoilt(&mut self, frame: &[u8], cx: &mut Context) {
        self.drive(cx, |driver, cx| driver.hear_spoilt(frame, cx));
    }

    fn proceed(&mut self, cx: &mut Context) -> Step {
        let step = self.drive(cx, |driver, cx| driver.proceed(cx));
        self.carry_on(step, cx)
    }

    fn abandon(&mut self, cx: &mut Context) {
        self.errand = None;
        self.drive(cx, |driver, cx| driver.abandon(cx));
    }

    fn tick(&mut self, cx: &mut Context) {
        self.gates.iter_mut().for_each(|wired| wired.gate.take_time(cx.now));
        if self.driver.due().timer.is_some_and(|timer| timer <= cx.now) {
            self.drive(cx, |driver, cx| driver.tick(cx));
        }
    }

    fn salvage(&mut self) -> Option<String> {
        self.driver.salvage()
    }

    fn inherit(&mut self, earlier: &dyn Any) {
        let Some(earlier) = earlier.downcast_ref::<Self>() else { return };
        self.driver.inherit(&*earlier.driver as &dyn Any);
        for wired in &mut self.gates {
            let same = earlier.gates.iter().find(|other| other.wiring.relay == wired.wiring.relay);
            if let Some(same) = same {
                wired.gate.inherit(&same.gate);
            }
        }
    }

    fn unfinished(&self, why: Leaving) -> Option<&'static str> {
        self.driver.unfinished(why)
    }

    fn farewell(&mut self) -> Step {
        self.driver.farewell()
    }

    fn feed_every(&self) -> Option<Duration> {
        self.driver.feed_every()
    }

    fn overhears(&self) -> bool {
        self.driver.overhears()
    }

    fn patience(&self) -> Duration {
        self.driver.patience()
    }
}
