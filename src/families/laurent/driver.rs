//! The Laurent's driver. It starts jobs, and routes each frame to the current job, to an open SMS or to the session.

use super::Settings;
use super::job::{AfterRead, InterruptedJob, Job, ReplyKind};
use super::session::{Next, Session};
use super::setup::schedule::{Periodic, Task};
use super::spec::Spec;
use super::values::dimmers::Dimmers;
use super::values::write::Write;
use super::wire::frame::{self, DENIED};
use super::wire::query::{Query, QueryResult};
use super::wire::reports;
use super::wire::sms::SmsGuard;
use crate::driver::{Context, Damage, Driver, DueTimes, FrameKind, LineEvent, Setup, Step, text};
use crate::model::{Action, Command, ErrorCode, Outcome, Value, quoted};

/// The driver of one module.
pub struct Module {
    session: Session,
    sms: SmsGuard,
    dimmers: Dimmers,
    job: Option<Job>,
    /// The last job that timed out, whose reply may still come.
    unanswered_job: Option<Job>,
}

impl Module {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        Self {
            session: Session::new(settings, setup),
            sms: SmsGuard::default(),
            dimmers: Dimmers::default(),
            job: None,
            unanswered_job: None,
        }
    }

    fn end_job(&mut self) -> Option<Job> {
        self.session.inventory.being_written = None;
        self.job.take()
    }

    /// Starts a query. Returns `None` if the query does not apply to this module.
    fn send_query(&mut self, query: Query, then: AfterRead) -> Option<Step> {
        let request = self.session.request_for(&query)?;
        // After a timeout, the reply that comes may be the one to the earlier request.
        if !self.session.schedule.has_timed_out() {
            self.session.order.record_request();
        }
        let step = Step::request(frame::request(&request.body));
        self.job = Some(Job::Query { query, request, then });
        Some(step)
    }

    /// Starts the query that reads a point. Returns `None` if the point cannot be read.
    fn read_point(&mut self, point: &str, then: AfterRead) -> Option<Step> {
        let query = self.session.inventory.query_for(point)?;
        self.send_query(query, then)
    }

    /// Carries out a read command. A point that is only reported has nothing newer than its last report.
    fn refresh(&mut self, point: &str, cx: &mut Context) -> Step {
        let Some(query) = self.session.inventory.query_for(point) else { return Step::OK };
        self.session.invalidate_unlisted_sensor(&query, cx);
        self.send_query(query, AfterRead::Finish).unwrap_or(Step::OK)
    }

    fn send_reboot(&mut self, body: &str) -> Step {
        self.job = Some(Job::Reboot);
        Step::send_without_reply(frame::request(body))
    }

    fn send_raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let body = match frame.strip_prefix("$KE") {
            Some(rest) => rest.strip_prefix(',').unwrap_or(rest),
            None => frame,
        };
        if let Err(character) = text::encode(body) {
            return Step::fail(ErrorCode::Invalid, format!("Windows-1251 has no {}", quoted(&character.to_string())));
        }
        let enable_tsms = format!("MSG,{},TSMS,SET,ON", self.session.interface_letter());
        if body.to_ascii_uppercase().starts_with(&enable_tsms) {
            let message = "with TSMS on, a stranger's SMS could pose as the module; use the `sms` event";
            return Step::fail(ErrorCode::Invalid, message);
        }
        if matches!(body, "RST" | "DEFAULT") {
            return self.send_reboot(body);
        }
        if !frame::has_field(body, "GET") {
            self.session.schedule.read_all_again(cx.now);
            // A point's assumed state is out of date once the command that writes the point has been sent raw.
            let is_outdated =
                |spec: &Spec| spec.write.as_ref().is_some_and(|write| frame::head(write) == frame::head(body));
            self.session.inventory.invalidate_unreadable(|_, spec| is_outdated(spec), cx);
            self.session.clear_report_cache();
        }
        self.job = Some(Job::Raw(body.to_owned()));
        Step::request(frame::request(body))
    }

    fn send_write(&mut self, command: &Command, cx: &mut Context) -> Step {
        let write = match Write::from_command(command, &self.session.inventory, &mut self.dimmers, cx.now) {
            Ok(write) => write,
            Err(message) => return Step::fail(ErrorCode::Invalid, message),
        };
        let step = Step::request(frame::request(&write.request)).writes(true);
        self.session.inventory.being_written = Some(write.point.clone());
        self.job = Some(Job::Write(write));
        step
    }

    /// Reads back a write that the module has accepted. A point that cannot be read is assumed to have its new value.
    fn handle_accepted_write(&mut self, write: Write, cx: &mut Context) -> Step {
        self.session.order.record_change(&write.point);
        // Clearing the LCD, or changing its page or size, changes what its lines show.
        if write.point.starts_with("lcd_") && !write.point.starts_with("lcd_line_") {
            self.session.inventory.invalidate_unreadable(|name, _| name.starts_with("lcd_line_"), cx);
        }
        if let Some(step) = self.read_point(&write.point, AfterRead::Confirm(write.clone())) {
            return step;
        }
        self.end_job();
        if write.point == "one_wire_scan" {
            self.session.schedule.bring_forward(&Periodic::Detect, cx.now);
        } else if self.session.inventory.has_state(&write.point) {
            self.session.inventory.set(write.point, write.wanted, cx);
        }
        Step::OK
    }

    /// Handles a write that may or may not have taken effect. Its point is read later, or else becomes unknown.
    fn handle_unconfirmed_write(&mut self, write: Write, cx: &mut Context) {
        if let Some(query) = self.session.inventory.query_for(&write.point) {
            self.session.schedule.enqueue_once(Task::Ask(query));
        } else if self.session.inventory.has_state(&write.point) {
            self.session.inventory.set(write.point, Value::Unknown, cx);
        }
    }

    /// Ends or continues the job if `body` is its reply, and otherwise returns `None`.
    fn handle_reply(&mut self, body: &str, cx: &mut Context) -> Option<FrameKind> {
        let job = self.job.as_ref()?;
        let kind = job.classify_reply(body)?;
        let is_logging_in = matches!(job, Job::Query { query: Query::Identify | Query::Login, .. });
        if body.starts_with(DENIED) && !is_logging_in {
            self.end_job();
            cx.record_refusal();
            return Some(FrameKind::Reply(self.session.handle_access_denied(cx.now)));
        }
        let step = match job {
            Job::Query { query, request, then } => {
                let answer = request.answer_in(body).filter(|_| kind == ReplyKind::Accepted);
                return Some(self.handle_query_reply(query.clone(), answer, then.clone(), cx));
            }
            Job::Write(write) if kind == ReplyKind::Accepted => self.handle_accepted_write(write.clone(), cx),
            Job::Write(_) => {
                self.end_job();
                cx.record_refusal();
                self.session.schedule.check_for_lock();
                Step::fail(ErrorCode::Refused, format!("the module answered #{}", text::label(body)))
            }
            _ => {
                self.end_job();
                Step::Done(raw_outcome(kind, body))
            }
        };
        Some(FrameKind::Reply(step))
    }

    /// Handles the reply to a query. `answer` is `None` if the module refused.
    fn handle_query_reply(
        &mut self,
        query: Query,
        answer: Option<&str>,
        then: AfterRead,
        cx: &mut Context,
    ) -> FrameKind {
        // A read-back is newer than its write, so it may set the point that is being written.
        let being_written = self.session.inventory.being_written.take();
        let result = self.session.handle_answer(&query, answer, cx);
        if let QueryResult::Garbled(reason) = result {
            // The job is still waiting for its reply.
            self.session.inventory.being_written = being_written;
            return FrameKind::Garbled(reason.into());
        }
        self.job = None;
        self.session.schedule.record_answered(query);
        FrameKind::Reply(match (result, then) {
            (QueryResult::FollowUp(next), then) => self.send_query(next, then).unwrap_or(Step::OK),
            (QueryResult::EndJob(_), AfterRead::Confirm(_)) => Step::Done(Outcome::from_read_back(false)),
            (QueryResult::EndJob(step), _) => step,
            (_, AfterRead::Confirm(write)) => Step::Done(self.read_back_outcome(&write)),
            (QueryResult::Accepted, AfterRead::Write(command)) => self.send_write(&command, cx),
            (QueryResult::Accepted, AfterRead::Finish) => Step::OK,
            _ => Step::fail(ErrorCode::Refused, "the module refused to read this point"),
        })
    }

    fn read_back_outcome(&self, write: &Write) -> Outcome {
        let read_back = self.session.inventory.value_of(&write.point);
        Outcome::from_read_back(write.is_confirmed_by(&read_back))
    }

    /// Asks for the identity once the line is silent. The reply shows that the SMS has ended.
    fn find_end_of_sms(&mut self, interrupted: Option<Box<InterruptedJob>>) -> Step {
        self.job = Some(Job::EndSms(interrupted));
        Step::request(frame::IDENTITY_REQUEST).after_silence()
    }

    /// Handles a frame that follows the start of an SMS, and so may be part of its text.
    fn handle_frame_during_sms(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind {
        let line = text::decode(frame);
        let body = line.strip_prefix('#').filter(|_| awaited).unwrap_or_default();
        if matches!(self.job, Some(Job::EndSms(_))) && self.session.is_identity_reply(body) {
            self.sms.close(self.session.reason_to_drop_reports(), cx);
            return FrameKind::Reply(match self.job.take() {
                Some(Job::EndSms(Some(interrupted))) => self.resume_after_sms(*interrupted, cx),
                _ => Step::OK,
            });
        }
        self.sms.capture(frame);
        let Some(job) = self.job.take_if(|job| job.classify_reply(body).is_some()) else { return FrameKind::Report };
        let interrupted = InterruptedJob { job, untrusted_reply: body.to_owned() };
        FrameKind::Reply(self.find_end_of_sms(Some(Box::new(interrupted))))
    }

    /// Continues a job whose reply may have been an SMS's text. A query is repeated, and a write is read back.
    fn resume_after_sms(&mut self, interrupted: InterruptedJob, cx: &mut Context) -> Step {
        let InterruptedJob { job, untrusted_reply } = interrupted;
        let kind = job.classify_reply(&untrusted_reply).unwrap_or(ReplyKind::Accepted);
        match job {
            Job::Query { query, then, .. } => self.send_query(query, then).unwrap_or(Step::OK),
            Job::Write(write) if self.session.inventory.query_for(&write.point).is_some() => {
                self.handle_accepted_write(write, cx)
            }
            Job::Write(write) => {
                self.end_job();
                self.handle_unconfirmed_write(write, cx);
                match kind {
                    ReplyKind::Accepted => Step::Done(Outcome::UNCONFIRMED),
                    ReplyKind::Refused => Step::fail(
                        ErrorCode::Timeout,
                        "the reply came together with an SMS and cannot be trusted; the command may have taken effect",
                    ),
                }
            }
            _ => Step::Done(Outcome { unconfirmed: true, ..raw_outcome(kind, &untrusted_reply) }),
        }
    }
}

fn raw_outcome(kind: ReplyKind, body: &str) -> Outcome {
    Outcome::from_raw_reply(kind == ReplyKind::Accepted, frame::mask_secrets(&format!("#{body}")))
}

/// The start of another frame in front of the last one on a line. A lone `#`, as sent at boot, does not count.
fn find_truncated_frame(line: &[u8]) -> Option<Damage> {
    let end = memchr::memrchr(b'#', line).filter(|end| *end > 1 && line.starts_with(b"#"))?;
    Some(Damage { bytes: 0..end, reason: "it is cut short by the next line" })
}

impl Driver for Module {
    fn reset(&mut self, cx: &mut Context) {
        self.sms.close(self.session.reason_to_drop_reports(), cx);
        self.end_job();
        self.session.reset(cx.now);
    }

    fn is_ready(&self) -> bool {
        self.session.schedule.is_ready() && !self.sms.is_open()
    }

    fn due_times(&self) -> DueTimes {
        self.session.due_times()
    }

    fn start_poll(&mut self, background: bool, cx: &mut Context) -> Step {
        if self.sms.is_open() {
            return self.find_end_of_sms(None);
        }
        match self.session.run_tasks(background, cx) {
            Next::Ask(query) => self.send_query(query, AfterRead::Finish).unwrap_or(Step::OK),
            Next::EndJob(step) => step,
        }
    }

    fn start_command(&mut self, command: Command, cx: &mut Context) -> Step {
        // A command's read-back must not be held back.
        self.session.inventory.settle_restart_check(cx);
        if let Action::Raw(frame) = &command.action {
            return self.send_raw(frame, cx);
        }
        if !self.session.inventory.make_accessible(&command.point) {
            return Step::unsupported(&command);
        }
        let needs_current_value = command.action == Action::Toggle || command.transition.is_some();
        match command.action {
            Action::Read => self.refresh(&command.point, cx),
            Action::Press if command.point == "reboot" => self.send_reboot("RST"),
            _ if needs_current_value => match self.read_point(&command.point, AfterRead::Write(command.clone())) {
                Some(step) => step,
                None => self.send_write(&command, cx),
            },
            _ => self.send_write(&command, cx),
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind {
        if self.sms.is_open() {
            return self.handle_frame_during_sms(frame, awaited, cx);
        }
        if self.sms.capture(frame) {
            return FrameKind::Report;
        }
        let line = text::decode(frame);
        let awaiting_job = self.job.as_ref().filter(|_| awaited);
        let text_reply = awaiting_job.and_then(|job| job.text_reply_in(&line));
        let Some(body) = text_reply.or_else(|| frame::body(&line)) else {
            // A module prints `JConfig from FLASH` as it boots.
            return if line.contains("JConfig") {
                self.session.suspect_reboot();
                FrameKind::Report
            } else {
                FrameKind::Garbled("it has no `#`".into())
            };
        };
        if text_reply.is_none() {
            cx.damage = find_truncated_frame(frame);
        }
        self.session.record_activity(cx);
        if body.starts_with("M,") {
            return self.session.handle_unsolicited(body, cx);
        }
        self.session.clear_report_cache();
        if awaited && let Some(frame_kind) = self.handle_reply(body, cx) {
            return frame_kind;
        }
        if self.is_late_reply(frame) {
            return FrameKind::Foreign;
        }
        self.session.handle_unsolicited(body, cx)
    }

    fn is_late_reply(&self, frame: &[u8]) -> bool {
        let Some(job) = &self.unanswered_job else { return false };
        let line = text::decode(frame);
        let Some(body) = frame::body(&line) else { return false };
        // The lines of old firmware's stream look like replies.
        let may_be_stream = self.session.inventory.facts.is_streaming && reports::is_old_format(body);
        !may_be_stream && job.classify_reply(body).is_some()
    }

    fn resume_job(&mut self, cx: &mut Context) -> Step {
        // Apart from the wait for the uptime, a reboot is the only request that gets no reply.
        if self.job.is_none() {
            return Step::OK;
        }
        self.reset(cx);
        Step::Done(Outcome::UNCONFIRMED)
    }

    fn abort_job(&mut self, cx: &mut Context) {
        self.session.clear_report_cache();
        self.session.schedule.bring_forward(&Periodic::Heartbeat, cx.now);
        let Some(job) = self.end_job() else { return };
        let job = job.into_original();
        self.unanswered_job = Some(job.clone());
        match job {
            Job::Write(write) => self.handle_unconfirmed_write(write, cx),
            Job::Query { query, .. } => self.session.schedule.handle_timeout(query),
            _ => {}
        }
    }

    fn handle_line_event(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::IntervalsChanged(setup) => self.session.set_polls(setup, cx.now),
            LineEvent::DamagedFrame(frame) => self.sms.capture_damaged(frame),
            LineEvent::TimerDue => self.session.handle_timer(cx),
            LineEvent::Replaces(previous) => {
                if let Some(previous) = previous.downcast_ref::<Self>() {
                    self.dimmers = previous.dimmers.clone();
                    self.session.last_uptime = previous.session.last_uptime;
                }
            }
            _ => {}
        }
    }
}
