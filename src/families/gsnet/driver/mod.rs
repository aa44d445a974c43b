//! One module's jobs, from the request to what its reply says of the points.

mod replies;
mod sensors;

use std::time::Duration;

use super::commands::Composed;
use super::fields::{Fields, MOST_READ_SINGLY};
use super::frame::Reply;
use super::job::{Job, Read};
use super::points::NESTOR_FIELDS;
use super::status::Status;
use super::{Model, Settings, commands, dump, frame, points};
use crate::driver::agenda::{Agenda, Recheck};
use crate::driver::{Context, Driver, Due, Heard, LineEvent, PointStates, Setup, Step, text};
use crate::model::{Action, Code, Command, Outcome, Point, Update, Value};

const PULSE: &str = "TR199999";

/// How far the driver has got since the module was last reset or lost.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The module has not yet given its status.
    Identifying,
    /// Each read of the poll plan is being made for the first time.
    FirstRound,
    Ready,
}

pub struct Module {
    settings: Settings,
    setup: Setup,
    agenda: Agenda<Read>,
    job: Option<Job>,
    /// The command that was last sent.
    body: String,
    /// The last one that switched a relay.
    last_switching: String,
    stage: Stage,
    fields: Fields,
    recheck: Recheck,
    relays: PointStates,
}

/// A relay's number is one digit.
fn empty_relay_states() -> PointStates {
    PointStates::new((0..=9).map(|relay| format!("relay_{relay}")))
}

impl Module {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        let is_nestor = settings.model == Model::Nestor;
        let sensors = if is_nestor { Some(NESTOR_FIELDS.len()) } else { settings.sensors.map(usize::from) };
        Self {
            settings,
            setup,
            agenda: Agenda::default(),
            job: None,
            body: String::new(),
            last_switching: String::new(),
            stage: Stage::Identifying,
            fields: Fields::new(sensors, is_nestor),
            recheck: Recheck::default(),
            relays: empty_relay_states(),
        }
    }

    fn is_nestor(&self) -> bool {
        self.settings.model == Model::Nestor
    }

    fn field_name(&self, field: usize) -> String {
        match NESTOR_FIELDS.get(field - 1) {
            Some(name) if self.is_nestor() => (*name).to_owned(),
            _ => format!("sensor_{field}"),
        }
    }

    fn points(&self) -> Vec<Point> {
        let rows = points::rows(&self.settings, self.fields.count() as u16);
        let all = rows.iter().flat_map(|row| row.slots.all().into_iter().map(|slot| row.point(&slot)));
        all.filter(|point| self.setup.wants(point)).collect()
    }

    fn describe(&mut self, cx: &mut Context) {
        let is_complete = self.fields.certain_count().is_some();
        cx.tell(if is_complete { Update::Points(self.points()) } else { Update::PointsSoFar(self.points()) });
        for (read, every) in self.reads() {
            self.agenda.add(read, every, false, cx.now);
        }
    }

    /// The main poll, and a read for each sensor that has a `poll` of its own.
    fn reads(&self) -> Vec<(Read, Duration)> {
        let has_sensors = self.settings.sensors != Some(0);
        let main_read = if has_sensors { Read::All } else { Read::Status };
        let mut reads = vec![(main_read, self.setup.poll)];
        for field in 1..=self.fields.count() {
            if let Some(every) = self.setup.own_poll(&self.field_name(field)) {
                let read = if field <= MOST_READ_SINGLY { Read::Field(field) } else { Read::All };
                reads.push((read, every));
            }
        }
        reads
    }

    fn send(&mut self, job: Job, body: impl Into<String>) -> Step {
        let moves = job.read().is_none();
        self.job = Some(job);
        self.body = body.into();
        if self.body.starts_with("TR") {
            self.last_switching.clone_from(&self.body);
        }
        Step::ask(frame::request(self.settings.address, &self.body)).moving(moves)
    }

    fn read(&mut self, read: Read) -> Step {
        self.send(Job::Read(read), read.body())
    }

    fn send_composed(&mut self, composed: Composed) -> Step {
        match composed {
            Ok((job, body)) => self.send(job, body),
            Err(why) => Step::fail(Code::Invalid, why),
        }
    }

    fn answered(&mut self, read: Read, cx: &mut Context) {
        self.agenda.answered(&read);
        if self.stage == Stage::FirstRound && self.agenda.first_round_done() {
            self.stage = Stage::Ready;
            self.relays.forget_assumed(&self.points(), cx);
        }
    }

    fn raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let composed = commands::raw(frame, self.settings.address);
        if let Ok((_, body)) = &composed {
            self.note_outside_command(body, cx);
        }
        self.send_composed(composed)
    }

    fn take_dump(&mut self) -> Option<String> {
        if let Some(Job::Dump(dump)) = self.job.take() { Some(dump).filter(|dump| !dump.is_empty()) } else { None }
    }
}

impl Driver for Module {
    fn reset(&mut self, cx: &mut Context) {
        self.job = None;
        self.stage = Stage::Identifying;
        self.relays = empty_relay_states();
        self.fields.forget_singles();
        self.recheck.start(cx.now);
        self.agenda = Agenda::new(self.reads(), cx.now);
        if self.fields.certain_count().is_some() {
            self.describe(cx);
        }
    }

    fn ready(&self) -> bool {
        self.stage == Stage::Ready
    }

    fn due(&self) -> Due {
        Due { timer: self.relays.next_expiry(), ..self.agenda.due() }
    }

    fn poll(&mut self, _background: bool, cx: &mut Context) -> Step {
        let read = if self.stage != Stage::Identifying { self.agenda.take(false, cx.now) } else { None };
        self.read(read.unwrap_or(Read::Status))
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        let name = command.point.as_str();
        match (&command.action, name.split_once('_').unwrap_or((name, ""))) {
            (Action::Raw(frame), _) => self.raw(frame, cx),
            (Action::Read, ("relay" | "parameter", _)) => Step::OK,
            (Action::Read, ("gate", "")) => self.read(Read::Field(1)),
            (Action::Read, _) => self.read(Read::All),
            (Action::Set(Value::Bool(on)), ("relay", relay)) => {
                self.send_composed(commands::switching(&command, relay, Some(*on)))
            }
            (Action::Toggle, ("relay", relay)) => {
                let opposite = self.relays.value(name).level().map(|on| !on);
                self.send_composed(commands::switching(&command, relay, opposite))
            }
            (Action::Press, ("gate", "trigger")) => self.send(Job::Press, PULSE),
            (Action::Press, ("reset", "counters")) => self.send(Job::Press, "RAC"),
            (Action::Press, ("reboot", "")) => {
                self.relays.forget_known(cx);
                self.send(Job::Press, "RAB")
            }
            (Action::Set(Value::Text(data)), ("parameter", number)) => {
                self.send_composed(commands::parameter(name, number, data))
            }
            _ => Step::unsupported(&command),
        }
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let line = text::decode(frame);
        let module = self.settings.address;
        let reply = Reply::parse(&line);
        let own_reply = reply.as_ref().filter(|reply| awaited && reply.answers(module, &self.body));
        let is_status = awaited && self.body == "RST" && frame::is_status_of(&line, module);
        // A record may carry PK for a bad measurement. Only a bare PK at the start refuses the dump.
        let is_bare_refusal = own_reply.is_some_and(|reply| !reply.accepted && reply.fields().is_empty());
        let step = match (&mut self.job, own_reply, &reply) {
            (Some(Job::Dump(dump)), ..) if awaited && !(dump.is_empty() && is_bare_refusal) => {
                dump::collect(dump, &line)
            }
            (Some(Job::Raw), ..) if is_status => Step::Done(Outcome::of_raw(true, line.to_string())),
            (Some(Job::Witness), ..) if is_status => self.take_witness(Some(&line), cx),
            _ if is_status => self.take_status(&line, cx),
            (_, Some(reply), _) => match self.take_reply(reply, &line, cx) {
                Ok(step) => step,
                Err(why) => return Heard::Garbled(why),
            },
            (_, None, Some(other)) => {
                self.overhear(other, cx);
                return Heard::Foreign;
            }
            _ if awaited => return Heard::Garbled("it does not start with OK or PK and a module's number".into()),
            _ => return Heard::Foreign,
        };
        Heard::Reply(step)
    }

    fn proceed(&mut self, _cx: &mut Context) -> Step {
        self.take_dump().map_or(Step::OK, |dump| Step::Done(Outcome::of_raw(true, dump)))
    }

    fn abandon(&mut self, cx: &mut Context) {
        let job = self.job.take();
        let read = job.as_ref().and_then(Job::read);
        let is_lost = self.agenda.missed(read.as_ref(), cx.now);
        if let Some(Job::Relay { name, .. } | Job::Parameter { name, .. }) = job {
            self.relays.set(&name, Value::Unknown, cx);
        }
        if let Some(read) = read.filter(|_| is_lost) {
            match read {
                Read::Field(field) => self.publish_field(field, None, cx),
                _ => self.publish_all(&[], cx),
            }
            self.answered(read, cx);
        }
    }

    fn note(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::NewPolls(setup) => {
                self.setup = setup;
                self.agenda.set_reads(self.reads(), cx.now);
            }
            LineEvent::Closed => cx.partial_reply = self.take_dump(),
            LineEvent::TimerDue => self.relays.handle_timer(cx),
            _ => {}
        }
    }
}
