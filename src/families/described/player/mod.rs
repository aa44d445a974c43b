//! Plays the device that a description describes, so that one can be tried without hardware.

mod script;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::codec::pattern::{Case, Known, Pattern, Token};
use super::format::description::Description;
use super::format::reply::Reply;
use super::format::source::Example;
use super::format::spec::Spec;
use crate::driver::{Cut, Framer, Framing, Piece};
use crate::model::{Kind, Value, parse_typed_number, suggest};
use script::{Script, zero};

/// Ends a request that has no `end`.
const SILENCE: Duration = Duration::from_millis(10);
const REPORT_EVERY: Duration = Duration::from_secs(1);

pub enum Act {
    Heard(Vec<u8>),
    Send(Vec<u8>),
    Did(String),
}

pub struct Player {
    description: Arc<Description>,
    address: String,
    password: Option<String>,
    /// For each read and then each report.
    scripts: Vec<Script>,
    framer: Framer,
    last_byte: Instant,
    is_selected: bool,
    owes_greeting: bool,
    next_report: Option<Instant>,
    /// Points that take a write without effect.
    stuck: Vec<usize>,
    /// When a timed write of a point ends, and in what.
    timers: Vec<(Instant, usize, Value)>,
}

fn first_value(spec: &Spec) -> Value {
    match (spec.codes.last(), &spec.point.kind) {
        (Some(_), kind) if kind.is_binary() => false.into(),
        (Some((state, _)), _) => state.clone(),
        (None, Kind::Text(_) | Kind::TextSensor | Kind::Tag) => "x".into(),
        (None, _) => 0.0.into(),
    }
}

impl Player {
    /// It starts with the frames of the examples, and with zeros where there is none.
    pub fn new(description: Arc<Description>, examples: &[Example], address: Option<&str>, now: Instant) -> Self {
        let requests = &description.requests;
        // Any byte of a binary request may look like its end.
        let is_binary = requests.case == Case::Binary;
        let silence = (requests.end.is_empty() || is_binary).then_some(SILENCE);
        let cut = if is_binary { Cut::Fixed(|_| None) } else { Cut::By(Arc::new(requests.clone())) };
        let framing = Framing { cut, silence, ..Framing::CARRIAGE_RETURN };
        let mut player = Self {
            address: address.or(description.address.as_deref()).unwrap_or("01").to_owned(),
            password: None,
            scripts: description.value_replies().map(Script::of_zeros).collect(),
            framer: Framer::new(framing),
            last_byte: now,
            is_selected: !description.is_selected_by_connect(),
            owes_greeting: false,
            next_report: (!description.reports.is_empty()).then_some(now),
            stuck: Vec::new(),
            timers: Vec::new(),
            description: description.clone(),
        };
        for (point, spec) in description.specs.iter().enumerate() {
            player.set(point, &first_value(spec));
        }
        let with_values = examples.iter().rev().filter(|example| !example.values.is_empty());
        for found in
            with_values.flat_map(|example| description.match_example(example).unwrap_or_default().into_iter().take(1))
        {
            let position = description.value_replies().position(|reply| std::ptr::eq(reply, found.reply));
            if let Some((position, (text, address))) = position.zip(found.text) {
                let known = Known { address, is_any_address: true, password: None, case: description.replies.case };
                player.scripts[position].copy(found.reply, &text, &known);
            }
        }
        player
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    fn known(&self) -> Known<'_> {
        Known {
            address: &self.address,
            password: self.password.as_deref(),
            is_any_address: false,
            case: self.description.requests.case,
        }
    }

    /// Puts a value into every frame that has its point. False if it fits none.
    fn set(&mut self, point: usize, value: &Value) -> bool {
        let spec = &self.description.specs[point];
        let mut fits = self.description.specs[point].point.assumed;
        for (reply, script) in self.description.value_replies().zip(&mut self.scripts) {
            fits |= script.set(reply, point, spec, value);
        }
        fits
    }

    fn say(&self, pattern: &Pattern, piece: impl Fn(usize, &Token) -> Vec<u8>, acts: &mut Vec<Act>) {
        let known = self.known();
        let part =
            |(index, token): (usize, &Token)| token.text(&known, false).map_or_else(|| piece(index, token), Vec::from);
        self.send(pattern.tokens().iter().enumerate().flat_map(part).collect(), acts);
    }

    fn send(&self, text: Vec<u8>, acts: &mut Vec<Act>) {
        let known = self.known();
        let replies = &self.description.replies;
        let missing = replies
            .length
            .zip(replies.wrap(&text, &known))
            .map_or(0, |(length, frame)| length.saturating_sub(frame.len()));
        let padded = [vec![b' '; missing], text].concat();
        acts.extend(replies.wrap(&padded, &known).map(Act::Send));
    }

    fn say_values(&self, position: usize, reply: &Reply, acts: &mut Vec<Act>) {
        self.send(self.scripts[position].text(reply, &self.known()), acts);
    }

    /// Sends the reports that have this point, or all that are no event.
    fn report(&self, point: Option<usize>, acts: &mut Vec<Act>) {
        for (position, report) in (self.description.reads.len()..).zip(&self.description.reports) {
            let is_event = report.points().any(|given| self.description.specs[given].is_event());
            if point.map_or(!is_event, |point| report.gives(point)) {
                self.say_values(position, report, acts);
            }
        }
    }

    /// The value that a request writes to a point, and for how many seconds.
    fn written(&self, spec: &Spec, text: &[u8]) -> Option<(Value, Option<f64>)> {
        let write = spec.write.as_ref()?;
        let templates = write.frames.iter().map(|(state, template)| (state.clone(), template));
        write.timed.iter().map(|timed| (Some(true.into()), timed)).chain(templates).find_map(|(mut value, template)| {
            let places = template.locate(text, &self.known()).ok()?;
            if let Some(parts) = spec.parts.as_ref().filter(|_| spec.is_written_in_parts()) {
                let field = |name: &str| template.fields().find(|(_, own, _)| *own == name);
                let number = parts
                    .read(Case::Exact, |name| field(name).map(|(token, _, form)| (&text[places[token].clone()], form)));
                return Some((spec.value_for_sum(number?), None));
            }
            let mut seconds = None;
            for (token, name, form) in template.fields() {
                let field = &text[places[token].clone()];
                match name == spec.point.name {
                    true => {
                        value = Some(
                            spec.read_whole_field(field, form, Case::Exact)
                                .filter(|value| *value != Value::Unknown || spec.point.kind.takes_text())?,
                        )
                    }
                    false => seconds = Some(form.read_number(field)?.number()?),
                }
            }
            Some((value.unwrap_or(Value::Unknown), seconds))
        })
    }

    fn take_write(&mut self, text: &[u8], now: Instant, acts: &mut Vec<Act>) -> bool {
        let description = self.description.clone();
        let mut specs = description.specs.iter().enumerate();
        let Some((point, spec, (value, seconds))) =
            specs.find_map(|(point, spec)| Some((point, spec, self.written(spec, text)?)))
        else {
            return false;
        };
        let shown = if spec.point.kind == Kind::Button { "PRESS".to_owned() } else { value.to_string() };
        acts.push(Act::Did(format!("{} {} {shown}", self.address, spec.point.name)));
        if let Some(ack) = spec.acks().first() {
            let repeated = |token: &Token| {
                if let Token::Field { form, .. } = token { spec.encode(&value, *form) } else { None }
            };
            self.say(ack, |_, token| repeated(token).unwrap_or_else(|| zero(token)), acts);
        }
        self.timers.retain(|(_, other, _)| *other != point);
        let ends = seconds.and_then(|seconds| now.checked_add(Duration::try_from_secs_f64(seconds).ok()?));
        self.timers.extend(ends.map(|at| (at, point, (value == false.into()).into())));
        if !self.stuck.contains(&point) {
            self.set(point, &value);
            self.report(Some(point), acts);
        }
        true
    }

    /// True if the request is a step of `connect`, to this device or another.
    fn take_login(&mut self, text: &[u8], acts: &mut Vec<Act>) -> bool {
        let description = self.description.clone();
        let asks = |ask: &Option<Pattern>, known: Known| ask.as_ref().is_some_and(|ask| ask.matches(text, &known));
        let anybody = Known { is_any_address: true, ..self.known() };
        let Some(position) = description.connect.iter().position(|step| asks(&step.ask, anybody)) else { return false };
        let step = &description.connect[position];
        let later = &description.connect[position + 1..];
        let is_ours = asks(&step.ask, self.known());
        if description.is_selected_by_connect() && step.ask.as_ref().is_some_and(Pattern::has_address) {
            self.is_selected = is_ours;
        }
        if is_ours && self.is_selected {
            let unasked = later.iter().take_while(|step| step.ask.is_none()).flat_map(|step| &step.reply);
            step.reply.iter().chain(unasked).for_each(|reply| self.say(reply, |_, token| zero(token), acts));
        }
        true
    }

    fn take_request(&mut self, frame: Vec<u8>, now: Instant, acts: &mut Vec<Act>) {
        let description = self.description.clone();
        let end = if description.requests.case == Case::Binary { &description.requests.end[..] } else { &[] };
        let place = description.requests.open(frame.strip_suffix(end).unwrap_or(&frame), &self.known());
        acts.push(Act::Heard(frame.clone()));
        let Ok(Some(place)) = place else { return };
        let text = &frame[place];
        if self.take_login(text, acts) || !self.is_selected {
            return;
        }
        if let Some(position) = description.reads.iter().position(|read| read.ask.matches(text, &self.known())) {
            return self.say_values(position, &description.reads[position].reply, acts);
        }
        let may_be_anothers = description.reads.iter().any(|read| read.ask.has_address());
        let is_taken = self.take_write(text, now, acts);
        if let Some(refusal) = description.refused.first().filter(|_| !is_taken && !may_be_anothers) {
            self.say(refusal, |_, token| zero(token), acts);
        }
    }

    pub fn receive(&mut self, byte: u8, now: Instant, acts: &mut Vec<Act>) {
        self.last_byte = now;
        if let Some(Piece::Frame(frame)) = self.framer.push(byte) {
            self.take_request(frame, now, acts);
        }
    }

    pub fn note_connection(&mut self) {
        self.owes_greeting = true;
        self.forget_request();
    }

    pub fn forget_request(&mut self) {
        self.framer.clear();
    }

    /// Does what is due, and says when there will be more.
    pub fn take_time(&mut self, now: Instant, acts: &mut Vec<Act>) -> Option<Instant> {
        if std::mem::take(&mut self.owes_greeting) {
            let greetings =
                self.description.connect[..self.description.greetings()].iter().flat_map(|step| &step.reply);
            greetings.for_each(|greeting| self.say(greeting, |_, token| zero(token), acts));
        }
        if self.request_ends().is_some_and(|end| end <= now)
            && let Some(Piece::Frame(frame)) = self.framer.end_by_silence()
        {
            self.take_request(frame, now, acts);
        }
        for (_, point, value) in self.timers.extract_if(.., |(at, ..)| *at <= now).collect::<Vec<_>>() {
            self.set(point, &value);
        }
        if self.next_report.is_some_and(|due| due <= now) {
            self.next_report =
                Some(now + self.description.stale.map_or(REPORT_EVERY, |stale| REPORT_EVERY.min(stale / 3)));
            self.report(None, acts);
        }
        self.timers.iter().map(|(at, ..)| *at).chain(self.request_ends()).chain(self.next_report).min()
    }

    fn request_ends(&self) -> Option<Instant> {
        Some(self.last_byte + self.framer.ending_silence()?)
    }

    /// Lets each measurement rise and fall.
    pub fn wander(&mut self, second: u32) {
        let description = self.description.clone();
        let change = if second % 20 < 10 { 1.0 } else { -1.0 };
        for (reply, script) in description.value_replies().zip(&mut self.scripts) {
            script.wander(reply, &description.specs, change);
        }
    }

    pub fn control(&mut self, words: &[&str], acts: &mut Vec<Act>) -> Result<(), String> {
        let description = self.description.clone();
        let names = || description.specs.iter().map(|spec| &spec.point.name);
        let find = |name: &str| {
            names()
                .position(|known| known == name)
                .ok_or_else(|| format!("there is no such point; {}", suggest(name, names())))
        };
        match *words {
            ["set", name, ..] => {
                let point = find(name)?;
                let text = words[2..].join(" ");
                let spec = &description.specs[point];
                let state = spec
                    .codes
                    .iter()
                    .map(|(state, _)| state.clone())
                    .find(|state| state.to_string().eq_ignore_ascii_case(&text));
                let number = parse_typed_number(&text).filter(|_| spec.point.kind.is_numeric()).map(Value::from);
                if !self.set(point, &state.or(number).unwrap_or(Value::Text(text))) {
                    return Err("that value does not fit this point".into());
                }
                self.report(Some(point), acts);
            }
            ["stuck", name] => self.stuck.push(find(name)?),
            ["password", password] => self.password = Some(password.to_owned()),
            ["quiet"] => self.next_report = None,
            _ => {
                return Err(
                    "no such control; this device has: set POINT VALUE, stuck POINT, password TEXT, quiet".into()
                );
            }
        }
        Ok(())
    }
}
