//! One module's polls and commands.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::frame::{self, Reply};
use super::points::{self, MOST_SENSORS, NESTOR_FIELDS};
use super::{Model, Settings};
use crate::devices::agenda::Agenda;
use crate::devices::{Context, Driver, Due, Heard, Request, Setup, Step, Wait, text};
use crate::model::{Action, Code, Command, Identity, Outcome, Point, Update, Value};

const FOLLOW_EVERY: Duration = Duration::from_millis(250);
const LONGEST_DUMP: usize = 512 * 1024;
const PULSE: &str = "TR199999";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Read {
    Status,
    All,
    /// One field, from 1.
    Field(usize),
}

enum Job {
    Read(Read),
    /// Reads the contact, to decide whether the gate needs a pulse.
    Approach {
        open: bool,
    },
    Pulse,
    Relay {
        name: String,
        on: bool,
        hold: Option<Duration>,
    },
    Parameter {
        name: String,
        data: String,
    },
    Press,
    Raw,
    Dump(String),
}

/// A gate that was triggered a moment ago.
struct Travel {
    until: Instant,
    /// The contact at the trigger; `None` once it has changed.
    from: Option<bool>,
}

pub struct Module {
    settings: Settings,
    setup: Setup,
    agenda: Agenda<Read>,
    /// The job, and the command on the wire.
    job: Option<(Job, String)>,
    identified: bool,
    ready: bool,
    /// How often `RC0` was refused while the number of sensors was unknown.
    refusals: u8,
    /// How many fields `RC0` gives, and a different count that was seen once.
    width: Option<usize>,
    doubted_width: Option<usize>,
    /// Acknowledged relays: their state, and when the module's timer drops them.
    relays: BTreeMap<String, (bool, Option<Instant>)>,
    gate_open: Option<bool>,
    travel: Option<Travel>,
}

impl Module {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        Self {
            settings,
            setup,
            agenda: Agenda::new(),
            job: None,
            identified: false,
            ready: false,
            refusals: 0,
            width: None,
            doubted_width: None,
            relays: BTreeMap::new(),
            gate_open: None,
            travel: None,
        }
    }

    fn is_nestor(&self) -> bool {
        self.settings.model == Model::Nestor
    }

    /// How many sensors there are, once that is known.
    fn sensors(&self) -> Option<usize> {
        let counted = self.width.map(|width| width.min(MOST_SENSORS.into()));
        if self.is_nestor() { Some(NESTOR_FIELDS.len()) } else { self.settings.sensors.map(usize::from).or(counted) }
    }

    fn field_name(&self, field: usize) -> String {
        match NESTOR_FIELDS.get(field - 1) {
            Some(name) if self.is_nestor() => (*name).to_owned(),
            _ => format!("sensor_{field}"),
        }
    }

    fn points(&self) -> Vec<Point> {
        let rows = points::rows(&self.settings, self.sensors().unwrap_or(0) as u16);
        let all = rows.iter().flat_map(|row| row.slots.all().into_iter().map(|slot| row.point(&slot)));
        all.filter(|point| self.setup.wants(point)).collect()
    }

    fn describe(&mut self, cx: &mut Context) {
        cx.tell(Update::Points(self.points()));
        for field in 1..=self.sensors().unwrap_or(0) {
            if let Some(every) = self.setup.own_poll(&self.field_name(field)) {
                self.agenda.add(if field <= 9 { Read::Field(field) } else { Read::All }, every, false, cx.now);
            }
        }
    }

    /// Withdraws what was assumed about the relays, after anything that may have moved them.
    fn forget_relays(&mut self, cx: &mut Context) {
        self.relays.clear();
        for relay in 1..=self.settings.relays.unwrap_or(0) {
            cx.value(format!("relay_{relay}"), Value::Unknown);
        }
    }

    fn send(&mut self, job: Job, body: impl Into<String>) -> Step {
        let body = body.into();
        let step = Step::ask(frame::request(self.settings.address, &body));
        self.job = Some((job, body));
        step
    }

    fn read(&mut self, read: Read) -> Step {
        let body = match read {
            Read::Status => "RST".to_owned(),
            Read::All => "RC0".to_owned(),
            Read::Field(field) => format!("RC{field}"),
        };
        self.send(Job::Read(read), body)
    }

    fn publish_field(&mut self, field: usize, reading: Option<f64>, cx: &mut Context) {
        let name = self.field_name(field);
        let within = |low: f64, high: f64| reading.filter(|number| (low..=high).contains(number));
        match name.as_str() {
            "gate_open" => {
                self.gate_open = reading.filter(|n| *n == 0.0 || *n == 1.0).map(|n| n == 1.0);
                if let Some(travel) = &mut self.travel
                    && self.gate_open.is_some_and(|open| travel.from != Some(open))
                {
                    travel.from = None;
                }
                cx.value(name, self.gate_open);
                cx.value("gate", self.gate_open);
            }
            "temperature" => cx.value(name, within(-55.0, 125.0)),
            "humidity" => cx.value(name, within(0.0, 100.0)),
            _ => cx.value(name, reading),
        }
    }

    fn publish_all(&mut self, fields: &[Option<f64>], cx: &mut Context) {
        for field in 1..=self.sensors().unwrap_or(0) {
            self.publish_field(field, fields.get(field - 1).copied().flatten(), cx);
        }
    }

    /// A lost or extra `;` would put readings under the wrong points, so a new count must come twice.
    fn check_width(&mut self, width: usize, cx: &mut Context) -> Result<(), String> {
        let expected = self.width.or(self.sensors()).unwrap_or(width);
        let doubted = self.doubted_width.take();
        if width != expected && (doubted != Some(width) || self.is_nestor() && width < expected) {
            self.doubted_width = Some(width);
            return Err(format!("it has {width} fields where {expected} were expected"));
        }
        if self.width.replace(width) != Some(width) {
            self.describe(cx);
        }
        Ok(())
    }

    fn take_reading(&mut self, read: Read, reply: &Reply, cx: &mut Context) -> Result<Outcome, String> {
        let fields = if reply.accepted { reply.fields() } else { Vec::new() };
        match read {
            Read::Status => {}
            Read::All if reply.accepted => {
                self.check_width(fields.len(), cx)?;
                self.publish_all(&fields, cx);
            }
            Read::All => {
                if self.sensors().is_none() {
                    cx.tell(Update::Points(self.points()));
                }
                self.publish_all(&[], cx);
            }
            Read::Field(_) if fields.len() > 1 => return Err("it has more than the one field asked for".into()),
            Read::Field(field) => self.publish_field(field, fields.first().copied().flatten(), cx),
        }
        self.answered(read, cx);
        Ok(if reply.accepted { Outcome::OK } else { refusal() })
    }

    fn answered(&mut self, read: Read, cx: &mut Context) {
        self.agenda.answered(&read);
        if !self.ready && self.identified && self.agenda.first_round_done() {
            self.ready = true;
            for point in self.points().into_iter().filter(|point| point.assumed) {
                cx.value(point.name, Value::Unknown);
            }
        }
    }

    fn take_status(&mut self, line: &str, cx: &mut Context) {
        let status = text::label(line);
        let is_version = |word: &&str| word.strip_prefix('V').is_some_and(|rest| rest.starts_with(char::is_numeric));
        let firmware = status.split_whitespace().find(is_version).map(str::to_owned);
        if status.starts_with("NESTOR") && !self.is_nestor() && !self.identified && self.settings.relays.is_none() {
            cx.tell(Update::Notice("it says it is a NESTOR; set `model: nestor` to get its gate".into()));
        }
        cx.tell(Update::Identity(Identity { model: Some(status), firmware, serial: None }));
        self.identified = true;
        self.answered(Read::Status, cx);
    }

    /// The gate counts as moving from the moment a pulse is sent, since even an unacknowledged one may have worked.
    fn pulse(&mut self, now: Instant) -> Step {
        self.travel = Some(Travel { until: now + self.settings.travel_time.0, from: self.gate_open });
        self.agenda.add(Read::Field(1), FOLLOW_EVERY, false, now);
        self.send(Job::Pulse, PULSE)
    }

    fn approach(&mut self, open: bool, now: Instant) -> Step {
        match self.gate_open {
            None => Step::fail(Code::Refused, "the gate's contact cannot be read, so no pulse was sent"),
            Some(_) if self.travel.as_ref().is_some_and(|travel| travel.from.is_some()) => {
                Step::fail(Code::Busy, "the gate is still moving after the last pulse; another one could stop it")
            }
            Some(is_open) if is_open == open => Step::OK,
            Some(_) => self.pulse(now),
        }
    }

    fn switch_relay(&mut self, command: &Command, relay: &str) -> Step {
        let on = match (&command.action, self.relays.get(&command.point)) {
            (Action::Set(Value::Bool(on)), _) => *on,
            (Action::Toggle, Some((on, _))) => !on,
            (Action::Toggle, None) => {
                return Step::fail(Code::Invalid, "the relay cannot be read and its state is unknown; send ON or OFF");
            }
            _ => return Step::unsupported(command),
        };
        let seconds = match (on, command.hold) {
            (true, hold) => hold.map_or(99_999, |hold| hold.as_secs()),
            (false, None) => 0,
            (false, Some(_)) => return Step::fail(Code::Invalid, "the module can time only an energised relay"),
        };
        self.send(Job::Relay { name: command.point.clone(), on, hold: command.hold }, format!("TR{relay}{seconds:05}"))
    }

    fn raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let own_start = format!("ATX000{:03}", self.settings.address);
        let body = frame.strip_prefix(&own_start).unwrap_or(frame);
        if body.starts_with("ATX") {
            return Step::fail(
                Code::Invalid,
                format!("this module's frames start with {own_start}; or leave that out"),
            );
        }
        if !body.is_ascii() || !(3..=frame::LONGEST_BODY).contains(&body.len()) {
            return Step::fail(Code::Invalid, "a frame is a command of 3 ASCII characters and at most 16 of data");
        }
        if body.starts_with("TR") || matches!(body, "RAB" | "RAZ") {
            self.forget_relays(cx);
        }
        if self.is_nestor() && body == PULSE {
            self.pulse(cx.now);
        }
        self.send(if body.starts_with("VHM") { Job::Dump(String::new()) } else { Job::Raw }, body)
    }

    fn acknowledged(&mut self, job: Job, reply: &Reply, line: &str, cx: &mut Context) -> Step {
        match job {
            Job::Raw | Job::Dump(_) => return Step::Done(Outcome::of_raw(reply.accepted, line.to_owned())),
            Job::Pulse if !reply.accepted => self.travel.iter_mut().for_each(|travel| travel.from = None),
            Job::Relay { name, on, hold } if reply.accepted => {
                self.relays.insert(name.clone(), (on, hold.map(|hold| cx.now + hold)));
                cx.value(name, on);
            }
            Job::Parameter { name, data } if reply.accepted => cx.value(name, Value::Text(data)),
            _ => {}
        }
        Step::Done(if reply.accepted { Outcome::OK } else { refusal() })
    }
}

fn refusal() -> Outcome {
    Code::Refused.because("the module answered PK: it lacks this feature, or its interface did not respond")
}

fn collect(dump: &mut String, line: &str) -> Step {
    if !dump.is_empty() {
        dump.push('\n');
    }
    dump.push_str(line);
    if dump.len() <= LONGEST_DUMP {
        return Step::Send(Request { bytes: Vec::new(), wait: Wait::Quiet, after_silence: false });
    }
    let outcome = Code::Invalid.because("the dump is over the limit of 512 KiB; `reply` holds its start");
    Step::Done(Outcome { reply: Some(std::mem::take(dump)), ..outcome })
}

impl Driver for Module {
    fn reset(&mut self, cx: &mut Context) {
        // A gate goes on moving while the link is down, so `travel` stays.
        (self.job, self.identified, self.ready, self.gate_open) = (None, false, false, None);
        self.relays.clear();
        self.agenda = Agenda::new();
        let has_sensors = self.settings.sensors != Some(0);
        self.agenda.add(if has_sensors { Read::All } else { Read::Status }, self.setup.poll, false, cx.now);
        if self.sensors().is_some() {
            self.describe(cx);
        }
    }

    fn ready(&self) -> bool {
        self.ready
    }

    fn due(&self) -> Due {
        let drops = self.relays.values().filter_map(|(_, until)| *until);
        Due { timer: drops.chain(self.travel.as_ref().map(|travel| travel.until)).min(), ..self.agenda.due() }
    }

    fn poll(&mut self, _background: bool, cx: &mut Context) -> Step {
        let read = if self.identified { self.agenda.take(false, cx.now) } else { None };
        self.read(read.unwrap_or(Read::Status))
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        let name = command.point.as_str();
        match (&command.action, name.split_once('_').unwrap_or((name, ""))) {
            (Action::Raw(frame), _) => self.raw(frame, cx),
            (Action::Read, ("relay" | "parameter", _)) => Step::OK,
            (Action::Read, _) => self.read(Read::All),
            (_, ("relay", relay)) => self.switch_relay(&command, relay),
            (Action::Set(Value::Bool(open)), ("gate", "")) => self.send(Job::Approach { open: *open }, "RC1"),
            (Action::Press, ("gate", "trigger")) => self.pulse(cx.now),
            (Action::Press, ("reset", "counters")) => self.send(Job::Press, "RAC"),
            (Action::Press, ("reboot", "")) => {
                self.forget_relays(cx);
                self.send(Job::Press, "RAB")
            }
            (Action::Set(Value::Text(data)), ("parameter", number)) => {
                if data.is_empty() || !data.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c)) {
                    return Step::fail(Code::Invalid, "a parameter is 1 to 16 digits, ASCII letters, `+`, `-` or `.`");
                }
                self.send(Job::Parameter { name: name.to_owned(), data: data.clone() }, format!("P{number}{data}"))
            }
            _ => Step::unsupported(&command),
        }
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let (line, module) = (text::decode(frame), self.settings.address);
        let (reply, uncounted) = (Reply::parse(&line), self.sensors().is_none());
        let Some((job, body)) = self.job.as_mut().filter(|_| awaited) else { return Heard::Foreign };
        let own_reply = reply.as_ref().filter(|reply| reply.answers(module, body));
        let is_status = body == "RST" && frame::is_status_of(&line, module);
        let step = match (job, own_reply) {
            // Taking one PK to mean that there are no sensors would erase their entities.
            (Job::Read(Read::All), Some(reply)) if !reply.accepted && uncounted && self.refusals < 2 => {
                self.refusals += 1;
                let reason = "the sensors were answered with PK; if the module has none, set `sensors: 0`".into();
                Step::Unusable { reason, retry: self.setup.poll }
            }
            (Job::Dump(dump), own) if own.is_none_or(|own| own.accepted) => return Heard::Reply(collect(dump, &line)),
            (Job::Raw, None) if is_status => Step::Done(Outcome::of_raw(true, line.to_string())),
            (_, None) if is_status => {
                self.take_status(&line, cx);
                Step::OK
            }
            (_, None) if reply.is_some() => return Heard::Foreign,
            (_, None) => return Heard::Garbled("it does not start with OK or PK and a module's number".into()),
            (Job::Read(Read::Status), Some(reply)) if !reply.accepted => Step::Unusable {
                reason: "the status request was answered with PK; check that the base can reach the module".into(),
                retry: self.setup.poll,
            },
            (Job::Read(Read::Status), Some(_)) => {
                self.take_status(&line, cx);
                Step::OK
            }
            (&mut Job::Read(read), Some(reply)) => match self.take_reading(read, reply, cx) {
                Ok(outcome) => Step::Done(outcome),
                Err(why) => return Heard::Garbled(why),
            },
            (&mut Job::Approach { open }, Some(reply)) => match self.take_reading(Read::Field(1), reply, cx) {
                Ok(_) => self.approach(open, cx.now),
                Err(why) => return Heard::Garbled(why),
            },
            (_, Some(reply)) => match self.job.take() {
                Some((job, _)) => self.acknowledged(job, reply, &line, cx),
                None => Step::OK,
            },
        };
        Heard::Reply(step)
    }

    fn proceed(&mut self, _cx: &mut Context) -> Step {
        match self.job.take() {
            Some((Job::Dump(dump), _)) => Step::Done(Outcome::of_raw(true, dump)),
            _ => Step::OK,
        }
    }

    fn abandon(&mut self, cx: &mut Context) {
        let job = self.job.take().map(|(job, _)| job);
        let read = if let Some(Job::Read(read)) = job { Some(read) } else { None };
        let lost = self.agenda.missed(read.as_ref(), cx.now);
        match job {
            Some(Job::Read(read)) if lost => {
                match read {
                    Read::Field(field) => self.publish_field(field, None, cx),
                    _ => self.publish_all(&[], cx),
                }
                self.answered(read, cx);
            }
            Some(Job::Relay { name, .. } | Job::Parameter { name, .. }) => {
                self.relays.remove(&name);
                cx.value(name, Value::Unknown);
            }
            _ => {}
        }
    }

    fn tick(&mut self, cx: &mut Context) {
        for (name, relay) in &mut self.relays {
            if relay.1.is_some_and(|until| until <= cx.now) {
                *relay = (false, None);
                cx.value(name, false);
            }
        }
        if self.travel.take_if(|travel| travel.until <= cx.now).is_some() {
            self.agenda.retain(|read| *read != Read::Field(1));
            self.describe(cx);
        }
    }
}
