//! The job on the wire, and the routing of each line to that job, to an SMS or to the session.

use super::Settings;
use super::job::{AfterRead, Job};
use super::session::{Next, Session};
use super::setup::schedule::{Periodic, Task};
use super::spec::Spec;
use super::values::dimmers::Dimmers;
use super::values::write::Write;
use super::wire::frame::DENIED;
use super::wire::query::{Query, QueryResult};
use super::wire::sms::SmsGuard;
use super::wire::{frame, query};
use crate::driver::{Context, Driver, Due, Heard, LineEvent, Setup, Step, text};
use crate::model::{Action, Code, Command, Outcome, Trouble, Update, Value, quoted};

pub struct Module {
    session: Session,
    sms: SmsGuard,
    dimmers: Dimmers,
    job: Option<Job>,
}

impl Module {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        Self {
            session: Session::new(settings, setup),
            sms: SmsGuard::default(),
            dimmers: Dimmers::default(),
            job: None,
        }
    }

    fn end_job(&mut self) -> Option<Job> {
        self.session.inventory.hold(None);
        self.job.take()
    }

    /// Puts a question on the wire, unless it does not apply.
    fn ask(&mut self, query: Query, then: AfterRead) -> Option<Step> {
        let (request, replies) = self.session.word(&query)?;
        let step = Step::ask(frame::request(&request));
        self.job = Some(Job::Ask { query, request, replies, then });
        Some(step)
    }

    fn reboot(&mut self, body: &str) -> Step {
        self.job = Some(Job::Reboot);
        Step::tell(frame::request(body))
    }

    fn send_raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let body = frame.strip_prefix("$KE").map_or(frame, |rest| rest.strip_prefix(',').unwrap_or(rest));
        if let Err(character) = text::encode(body) {
            return Step::fail(Code::Invalid, format!("Windows-1251 has no {}", quoted(&character.to_string())));
        }
        if body.to_ascii_uppercase().starts_with(&format!("MSG,{},TSMS,SET,ON", self.session.interface_letter())) {
            return Step::fail(
                Code::Invalid,
                "with TSMS on, a stranger's SMS could pose as the module; use the `sms` event",
            );
        }
        if matches!(body, "RST" | "DEFAULT") {
            return self.reboot(body);
        }
        if !frame::has_field(body, "GET") {
            self.session.schedule.read_all_again(cx.now);
            // What is assumed of a point no longer stands once its own command has been sent by hand.
            let is_outdated =
                |spec: &Spec| spec.write.as_ref().is_some_and(|write| frame::head(write) == frame::head(body));
            self.session.inventory.invalidate_unreadable(|_, spec| is_outdated(spec), cx);
            self.session.clear_report_cache();
        }
        self.job = Some(Job::Raw(body.to_owned()));
        Step::ask(frame::request(body))
    }

    fn write(&mut self, command: &Command, cx: &mut Context) -> Step {
        let write = match Write::from_command(command, &self.session.inventory, &mut self.dimmers, cx.now) {
            Ok(write) => write,
            Err(why) => return Step::fail(Code::Invalid, why),
        };
        let step = Step::ask(frame::request(&write.request)).moving(true);
        self.session.inventory.hold(Some(write.point.clone()));
        self.job = Some(Job::Write(write));
        step
    }

    /// The module has taken the write; read it back where that can be done.
    fn acknowledged(&mut self, write: Write, cx: &mut Context) -> Step {
        self.session.counters.record_write(&write.point);
        if write.point.starts_with("lcd_") && !write.point.starts_with("lcd_line_") {
            self.session.inventory.invalidate_unreadable(|name, _| name.starts_with("lcd_line_"), cx);
        }
        let read = self.session.inventory.query_for(&write.point);
        if let Some(step) = read.and_then(|query| self.ask(query, AfterRead::Confirm(write.clone()))) {
            return step;
        }
        self.end_job();
        match write.point.as_str() {
            "one_wire_scan" => self.session.schedule.hasten(&Periodic::Detect, cx.now),
            point if self.session.inventory.has_state(point) => {
                self.session.inventory.set(write.point, write.wanted, cx)
            }
            _ => {}
        }
        Step::OK
    }

    /// The write may or may not have happened.
    fn unconfirmed(&mut self, write: Write, cx: &mut Context) {
        match self.session.inventory.query_for(&write.point) {
            Some(query) => self.session.schedule.enqueue_once(Task::Ask(query)),
            None if self.session.inventory.has_state(&write.point) => {
                self.session.inventory.set(write.point, Value::Unknown, cx)
            }
            None => {}
        }
    }

    /// Goes on after a read that was `answered` rather than refused.
    fn carry_on(&mut self, then: AfterRead, answered: bool, cx: &mut Context) -> Step {
        match then {
            AfterRead::Confirm(write) => {
                let read_back = self.session.inventory.value_of(&write.point);
                Step::Done(Outcome::of_read_back(
                    write.is_confirmed_by(&read_back, self.session.counters.has(&write.point)),
                ))
            }
            _ if !answered => Step::fail(Code::Refused, "the module refused to read this point"),
            AfterRead::Write(command) => self.write(&command, cx),
            AfterRead::Finish => Step::OK,
        }
    }

    /// The end of the job, or its next request, if `body` is its reply.
    fn handle_reply(&mut self, body: &str, cx: &mut Context) -> Option<Heard> {
        let job = self.job.as_ref()?;
        let is_refused = job.is_refused_by(body)?;
        let is_logging_in = matches!(job, Job::Ask { query: Query::Identify | Query::Login, .. });
        let step = match job {
            _ if body.starts_with(DENIED) && !is_logging_in => {
                self.end_job();
                self.session.denied(cx.now)
            }
            Job::Ask { query, replies, then, .. } => {
                let answer = query::strip_reply_prefix(body, replies).filter(|_| !is_refused);
                return Some(self.answered(query.clone(), answer, then.clone(), cx));
            }
            Job::Write(write) if !is_refused => self.acknowledged(write.clone(), cx),
            Job::Write(_) => {
                self.end_job();
                self.session.schedule.check_for_lock();
                refusal(body)
            }
            _ => {
                self.end_job();
                Step::Done(raw_outcome(is_refused, body))
            }
        };
        Some(Heard::Reply(step))
    }

    fn answered(&mut self, query: Query, answer: Option<&str>, then: AfterRead, cx: &mut Context) -> Heard {
        let being_written = self.session.inventory.hold(None);
        let answered = self.session.handle_answer(&query, answer, cx);
        if let QueryResult::Garbled(why) = answered {
            self.session.inventory.hold(being_written);
            return Heard::Garbled(why.into());
        }
        self.job = None;
        self.session.schedule.record_answered(query);
        Heard::Reply(match (answered, then) {
            (QueryResult::FollowUp(next), then) => self.ask(next, then).unwrap_or(Step::OK),
            (QueryResult::EndJob(_), AfterRead::Confirm(_)) => Step::Done(Outcome::of_read_back(false)),
            (QueryResult::EndJob(step), _) => step,
            (answered, then) => self.carry_on(then, matches!(answered, QueryResult::Accepted), cx),
        })
    }

    fn end_sms(&mut self, interrupted: Option<Box<(Job, String)>>) -> Step {
        self.job = Some(Job::EndSms(interrupted));
        Step::ask(frame::IDENTITY_REQUEST).after_silence()
    }

    /// Takes a line that follows an SMS.
    fn hear_beside_sms(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let line = text::decode(frame);
        let body = line.strip_prefix('#').filter(|_| awaited).unwrap_or_default();
        if matches!(self.job, Some(Job::EndSms(_))) && self.session.is_identity(body) {
            self.sms.close(self.session.reason_to_drop_reports(), cx);
            let Some(Job::EndSms(Some(interrupted))) = self.job.take() else { return Heard::Reply(Step::OK) };
            return Heard::Reply(self.resume(interrupted.0, &interrupted.1, cx));
        }
        self.sms.take(frame, false);
        match self.job.take_if(|job| job.is_refused_by(body).is_some()) {
            Some(job) => Heard::Reply(self.end_sms(Some(Box::new((job, body.to_owned()))))),
            None => Heard::Report,
        }
    }

    /// Goes on with a job whose reply may have been an SMS's text. A read can be repeated, and a write read back.
    fn resume(&mut self, job: Job, seeming_reply: &str, cx: &mut Context) -> Step {
        let is_refused = job.is_refused_by(seeming_reply) == Some(true);
        match job {
            Job::Ask { query, then, .. } => self.ask(query, then).unwrap_or(Step::OK),
            Job::Write(write) if self.session.inventory.query_for(&write.point).is_some() => {
                self.acknowledged(write, cx)
            }
            Job::Write(write) => {
                self.end_job();
                self.unconfirmed(write, cx);
                let doubt =
                    "the reply came together with an SMS and cannot be trusted; the command may have taken effect";
                if is_refused { Step::fail(Code::Timeout, doubt) } else { Step::Done(Outcome::UNCONFIRMED) }
            }
            _ => Step::Done(Outcome { unconfirmed: true, ..raw_outcome(is_refused, seeming_reply) }),
        }
    }

    fn drop_job(&mut self, job: Job, cx: &mut Context) {
        match job.interrupted() {
            Job::Write(write) => self.unconfirmed(write, cx),
            Job::Ask { query, .. } => self.session.schedule.handle_timeout(query),
            _ => {}
        }
    }
}

fn refusal(body: &str) -> Step {
    Step::fail(Code::Refused, format!("the module answered #{}", text::label(body)))
}

fn raw_outcome(is_refused: bool, body: &str) -> Outcome {
    Outcome::of_raw(!is_refused, frame::mask_secrets(&format!("#{body}")))
}

impl Driver for Module {
    fn reset(&mut self, cx: &mut Context) {
        self.sms.close(self.session.reason_to_drop_reports(), cx);
        self.end_job();
        self.session.reset(cx.now);
    }

    fn ready(&self) -> bool {
        self.session.schedule.is_ready() && !self.sms.is_open()
    }

    fn due(&self) -> Due {
        self.session.due()
    }

    fn poll(&mut self, background: bool, cx: &mut Context) -> Step {
        if self.sms.is_open() {
            return self.end_sms(None);
        }
        match self.session.next(background, cx) {
            Next::Ask(query) => self.ask(query, AfterRead::Finish).unwrap_or(Step::OK),
            Next::End(step) => step,
        }
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        if let Action::Raw(frame) = &command.action {
            return self.send_raw(frame, cx);
        }
        if !self.session.inventory.make_accessible(&command.point) {
            return Step::unsupported(&command);
        }
        let read = self.session.inventory.query_for(&command.point);
        match command.action {
            Action::Read => {
                // A point that only reports has nothing newer than its last report.
                let read = read.filter(|query| self.session.can_ask(query, cx));
                read.and_then(|query| self.ask(query, AfterRead::Finish)).unwrap_or(Step::OK)
            }
            Action::Press if command.point == "reboot" => self.reboot("RST"),
            // What these do depends on how their point is now.
            _ if command.action == Action::Toggle || command.fade.is_some() => {
                let step = read.and_then(|query| self.ask(query, AfterRead::Write(command.clone())));
                step.unwrap_or_else(|| self.write(&command, cx))
            }
            _ => self.write(&command, cx),
        }
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        if self.sms.is_open() {
            return self.hear_beside_sms(frame, awaited, cx);
        }
        if self.sms.take(frame, false) {
            return Heard::Report;
        }
        let line = text::decode(frame);
        let text_reply = self.job.as_ref().filter(|_| awaited).and_then(|job| job.text_reply_in(&line));
        let Some(body) = text_reply.or_else(|| frame::body(&line)) else {
            return if line.contains("JConfig") { Heard::Report } else { Heard::Garbled("it has no `#`".into()) };
        };
        if line.strip_suffix(body).is_some_and(|lost| lost.len() > 2 && lost.starts_with('#')) {
            cx.tell(Update::Fault(Trouble::BadFrame, "a line was cut short by the next, and is skipped".into()));
        }
        self.session.record_activity(cx);
        if body.starts_with("M,") {
            return self.session.handle_unsolicited(body, cx);
        }
        self.session.clear_report_cache();
        let reply = if awaited { self.handle_reply(body, cx) } else { None };
        reply.unwrap_or_else(|| self.session.handle_unsolicited(body, cx))
    }

    fn proceed(&mut self, cx: &mut Context) -> Step {
        // Only a reboot waits for nothing.
        self.reset(cx);
        Step::Done(Outcome::UNCONFIRMED)
    }

    fn abandon(&mut self, cx: &mut Context) {
        self.session.clear_report_cache();
        self.session.schedule.hasten(&Periodic::Heartbeat, cx.now);
        if let Some(job) = self.end_job() {
            self.drop_job(job, cx);
        }
    }

    fn note(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::NewPolls(setup) => {
                self.session.set_polls(setup, cx.now);
            }
            LineEvent::SpoiltFrame(frame) => _ = self.sms.take(frame, true),
            LineEvent::TimerDue => self.session.handle_timer(cx),
            LineEvent::Succeeds(earlier) => {
                if let Some(earlier) = earlier.downcast_ref::<Self>() {
                    self.dimmers = earlier.dimmers.clone();
                }
            }
            _ => {}
        }
    }
}
