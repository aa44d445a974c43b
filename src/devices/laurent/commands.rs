//! Writes, and the reads that confirm them.

use super::driver::{Job, Module, Task};
use super::frame;
use super::points::TABLE;
use super::query::Query;
use super::session::Chore;
use crate::devices::{Context, Step, text};
use crate::model::{Action, Code, Command, Kind, Outcome, Value, parse_unsigned, quoted};

const LONGEST_FADE: u64 = 255;

/// What a read is for.
#[derive(Clone)]
pub enum Then {
    Finish,
    /// The command depends on the present state.
    Write(Command),
    Confirm(Write),
}

#[derive(Clone)]
pub struct Write {
    pub request: String,
    /// The point whose state this changes, if any.
    point: String,
    wanted: Value,
    before: Value,
    fading: bool,
}

impl Module {
    fn value_of(&self, point: &str) -> Value {
        self.facts.values.get(point).cloned().unwrap_or(Value::Unknown)
    }

    fn read_of(&self, point: &str) -> Option<Query> {
        self.active.get(point).and_then(|active| self.query_for(active.row, &active.slot))
    }

    pub(super) fn start_command(&mut self, command: Command, cx: &mut Context) -> Step {
        if let Action::Raw(frame) = &command.action {
            return self.raw(frame, cx);
        }
        let Some(active) = self.active.get(&command.point) else { return Step::unsupported(&command) };
        let is_dimmer = TABLE[active.row].row.point.kind == Kind::Dimmer;
        let read = self.read_of(&command.point);
        match command.action {
            // A point that only reports has nothing newer than its last report.
            Action::Read => read.and_then(|query| self.ask_or_give_up(query, Then::Finish, cx)).unwrap_or(Step::OK),
            Action::Press if command.point == "reboot" => self.reboot("RST"),
            ref action if *action == Action::Toggle || is_dimmer && command.fade.is_some() => {
                let step = read.and_then(|query| self.ask(query, Then::Write(command.clone())));
                step.unwrap_or_else(|| self.write(&command))
            }
            _ => self.write(&command),
        }
    }

    fn reboot(&mut self, body: &str) -> Step {
        self.job = Some(Job::Reboot);
        Step::tell(frame::request(body))
    }

    fn raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let body = frame.strip_prefix("$KE").map_or(frame, |rest| rest.strip_prefix(',').unwrap_or(rest));
        if let Err(lacking) = text::encode(body) {
            return Step::fail(Code::Invalid, format!("Windows-1251 has no {}", quoted(&lacking.to_string())));
        }
        if body.to_ascii_uppercase().starts_with(&format!("MSG,{},TSMS,SET,ON", self.interface.letter())) {
            return Step::fail(
                Code::Invalid,
                "with TSMS on, a stranger's SMS could pose as the module; use the `sms` event",
            );
        }
        if matches!(body, "RST" | "DEFAULT") {
            return self.reboot(body);
        }
        if !frame::has_field(body, "GET") {
            self.agenda.hasten(&Task::Detect, cx.now);
        }
        self.job = Some(Job::Raw(body.to_owned()));
        Step::ask(frame::request(body))
    }

    fn write(&mut self, command: &Command) -> Step {
        match self.compose(command) {
            Ok(write) => {
                let step = Step::ask(frame::request(&write.request));
                let lit =
                    [&write.wanted, &write.before].into_iter().find_map(|v| v.number().filter(|level| *level > 0.0));
                self.levels
                    .extend(lit.filter(|_| write.point.starts_with("pwm")).map(|lit| (write.point.clone(), lit)));
                self.held = Some(write.point.clone());
                self.job = Some(Job::Write(write));
                step
            }
            Err(why) => Step::fail(Code::Invalid, why),
        }
    }

    /// The value that a command asks for, given the point's present one.
    fn resolve(&self, command: &Command, kind: Kind, before: &Value) -> Result<Value, String> {
        let lit =
            before.number().filter(|level| *level > 0.0).or(self.levels.get(&command.point).copied()).unwrap_or(100.0);
        let level = |on: bool| Value::Number(if on { lit } else { 0.0 });
        Ok(match (&command.action, kind, before) {
            (Action::Toggle, _, Value::Bool(on)) => Value::Bool(!on),
            (Action::Toggle, _, Value::Number(present)) => level(*present == 0.0),
            (Action::Toggle, ..) => return Err("the present state is unknown; send ON or OFF".into()),
            (Action::Set(Value::Bool(on)), Kind::Dimmer, _) => level(*on),
            (Action::Set(value), ..) => value.clone(),
            _ => Value::Number(0.0),
        })
    }

    fn compose(&self, command: &Command) -> Result<Write, String> {
        let active = self.active.get(&command.point).ok_or("the module no longer has this point")?;
        let (spec, slot) = (&TABLE[active.row], &active.slot);
        // A reset button's work shows in its counter.
        let point = command.point.strip_suffix("_reset").unwrap_or(&command.point).to_owned();
        let before = self.value_of(&point);
        let mut wanted = self.resolve(command, spec.row.point.kind, &before)?;
        let mut data = spec.encode(&wanted)?;
        match &wanted {
            Value::Bool(_) if command.action == Action::Toggle && spec.row.point.timer.is_some() && !self.facts.old => {
                data = "2".into();
            }
            Value::Text(text) if point.starts_with("lcd_line") => {
                let columns = self.facts.number("lcd_columns").unwrap_or(16.0) as usize;
                let blanks = columns.checked_sub(text.chars().count());
                data += &"20".repeat(blanks.ok_or_else(|| format!("the display's lines hold {columns} characters"))?);
            }
            Value::Text(_) if point.starts_with("tag_") => wanted = data.as_str().into(),
            _ => {}
        }
        let fade = command.fade.map(|fade| fade.as_secs_f64().round() as u64).filter(|seconds| *seconds > 0);
        let template = spec.write.as_deref().ok_or("this point cannot be written")?;
        let mut request = match (spec.row.point.kind, fade) {
            (Kind::Dimmer, _) if self.facts.old => format!("PWM,SET,{data}"),
            (_, Some(seconds)) if seconds > LONGEST_FADE => return Err(format!("a fade is at most {LONGEST_FADE}s")),
            (_, Some(seconds)) => {
                format!("PWM,{slot},DRV,{},{data},{seconds}", before.number().ok_or("the level is unknown")?)
            }
            _ => template.replace("{}", slot).replace("{v}", &data),
        };
        if let Some(hold) = command.hold {
            request += &format!(",{}", hold.as_secs());
        }
        if let Some(count) = command.extra("count") {
            request += &format!(",{}", parse_unsigned(count).ok_or("`count` is a whole number; 0 repeats for ever")?);
        }
        match command.extra("save") {
            Some("true") => request += ",S",
            Some("false") | None => {}
            Some(_) => return Err("`save` is true or false".into()),
        }
        Ok(Write { request, point, wanted, before, fading: fade.is_some() })
    }

    /// The module has taken the write; read it back where that can be done.
    pub(super) fn acknowledged(&mut self, cx: &mut Context) -> Step {
        let Some(Job::Write(write)) = self.job.take() else { return Step::OK };
        if let Some((_, doubted)) = self.counts.get_mut(&write.point) {
            *doubted = true;
        }
        if let Some(step) = self.read_of(&write.point).and_then(|query| self.ask(query, Then::Confirm(write.clone()))) {
            return step;
        }
        self.held = None;
        match write.point.as_str() {
            "one_wire_scan" => self.agenda.hasten(&Task::Detect, cx.now),
            "lcd_clear" => (1..=4).for_each(|line| self.set(format!("lcd_line_{line}"), Value::Unknown, cx)),
            _ if self.has_state(&write.point) => self.set(write.point, write.wanted, cx),
            _ => {}
        }
        Step::OK
    }

    fn has_state(&self, point: &str) -> bool {
        self.active.get(point).is_some_and(|active| TABLE[active.row].row.point.kind.has_state())
    }

    /// The write may or may not have happened.
    pub(super) fn unconfirmed(&mut self, write: &Write, cx: &mut Context) {
        match self.read_of(&write.point) {
            Some(query) => self.remember(Chore::Ask(query)),
            None if self.has_state(&write.point) => self.set(write.point.clone(), Value::Unknown, cx),
            None => {}
        }
    }

    /// Goes on after a read that was `answered` rather than refused.
    pub(super) fn carry_on(&mut self, then: Then, answered: bool) -> Step {
        match then {
            Then::Confirm(write) => {
                let counting = self.counts.contains_key(&write.point) || write.request.starts_with("CAC");
                let agrees = match (self.value_of(&write.point), &write.wanted) {
                    (Value::Number(_), _) if write.fading => true,
                    (Value::Number(now), Value::Number(wanted)) => {
                        // A running counter has moved on, but is nearer to what was written than to where it was.
                        let moved_on =
                            write.before.number().is_some_and(|before| (now - wanted).abs() < (now - before).abs());
                        let float_error = if counting { 0.0 } else { wanted.abs() * f64::from(f32::EPSILON) };
                        (now - wanted).abs() <= float_error || counting && moved_on && (now - wanted).abs() <= 100.0
                    }
                    (now, wanted) => now == *wanted,
                };
                Step::Done(Outcome::of_read_back(agrees))
            }
            _ if !answered => Step::fail(Code::Refused, "the module refused to read this point"),
            Then::Write(command) => self.write(&command),
            Then::Finish => Step::OK,
        }
    }
}
