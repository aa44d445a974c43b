//! What a module's driver does with each line that it receives.

use super::{Module, Stage};
use crate::driver::{Context, FrameKind, Step};
use crate::families::gsnet::dump;
use crate::families::gsnet::frame::{self, Reply};
use crate::families::gsnet::job::{Job, Read};
use crate::families::gsnet::status::Status;
use crate::model::{ErrorCode, Outcome, Update, Value};

impl Module {
    /// Handles a line that came while the driver was waiting for a reply.
    pub(super) fn handle_awaited_line(&mut self, line: &str, cx: &mut Context) -> FrameKind {
        let address = self.settings.address;
        let reply = Reply::parse(line);
        let own_reply = reply.as_ref().filter(|reply| reply.answers(address, &self.last_body));

        if let Some(Job::Dump(dump)) = &mut self.job {
            // A record may start with PK for a bad measurement. Only a bare PK at the start refuses the dump.
            let is_bare_refusal = own_reply.is_some_and(|reply| !reply.accepted && reply.fields().is_empty());
            let is_refused = dump.is_empty() && is_bare_refusal;
            if !is_refused {
                return FrameKind::Reply(dump::collect(dump, line));
            }
        }
        if self.last_body == Read::Status.body() && frame::is_status_of(line, address) {
            return FrameKind::Reply(match self.job {
                Some(Job::Raw) => Step::Done(Outcome::from_raw_reply(true, line.to_owned())),
                Some(Job::LivenessCheck) => self.handle_liveness_status(line, cx),
                _ => self.handle_status(line, cx),
            });
        }
        if let Some(reply) = own_reply {
            return match self.handle_reply(reply, line, cx) {
                Ok(step) => FrameKind::Reply(step),
                Err(reason) => FrameKind::Garbled(reason),
            };
        }
        let Some(reply) = reply else {
            return match frame::sender(line) {
                Some(_) => FrameKind::Foreign,
                None => FrameKind::Garbled(frame::describe_damage(line).into()),
            };
        };
        self.handle_foreign_reply(&reply, cx);
        FrameKind::Foreign
    }

    /// Handles a line that came while the driver was not waiting for a reply.
    pub(super) fn handle_unawaited_line(&mut self, line: &str, cx: &mut Context) -> FrameKind {
        if let Some(reply) = Reply::parse(line) {
            self.handle_foreign_reply(&reply, cx);
        }
        FrameKind::Foreign
    }

    /// Handles the OK or PK that answers the job. If that is garbled, this fails and the job goes on waiting.
    fn handle_reply(&mut self, reply: &Reply, line: &str, cx: &mut Context) -> Result<Step, String> {
        match &mut self.job {
            Some(Job::Read(Read::Status)) if reply.accepted => return Ok(self.handle_status(line, cx)),
            // Noise can turn one request into a PK, so the status is asked for once more.
            Some(Job::Read(Read::Status)) => return Ok(self.send_liveness_check()),
            Some(Job::LivenessCheck) if reply.accepted => return Ok(self.handle_liveness_status(line, cx)),
            Some(Job::LivenessCheck) => {
                let reason = "every request is answered with PK; check that the base can reach the module".into();
                return Ok(Step::Unusable { reason, retry: self.setup.poll });
            }
            Some(Job::Read(Read::All)) => return self.handle_all_fields(reply, cx),
            Some(Job::ReadOneByOne(readings)) => {
                readings.push(reply.one_field()?);
                let readings = std::mem::take(readings);
                return Ok(self.read_next_field(readings, cx));
            }
            &mut Some(Job::Read(Read::Field(field))) => {
                self.emit_field(field, reply.one_field()?, cx);
                self.complete_read(Read::Field(field), cx);
            }
            Some(Job::Raw | Job::Dump(_)) => {
                return Ok(Step::Done(Outcome::from_raw_reply(reply.accepted, line.to_owned())));
            }
            Some(Job::Relay { name, on, hold }) if reply.accepted => {
                self.assumed.set(name, Value::Bool(*on), cx);
                if let Some(hold) = *hold {
                    self.assumed.expire_at(name, cx.now + hold, Value::Bool(false));
                }
            }
            Some(Job::Parameter { name, data }) if reply.accepted => cx.emit_value(&*name, data.as_str()),
            _ => {}
        }
        if !reply.accepted {
            cx.record_refusal();
            let message = "the module answered PK: it lacks this feature, or its interface did not respond";
            return Ok(Step::fail(ErrorCode::Refused, message));
        }
        Ok(Step::OK)
    }

    /// Identifies the module by its status, and makes sure that it is the configured model.
    fn handle_status(&mut self, line: &str, cx: &mut Context) -> Step {
        let status = Status::parse(line);
        if self.is_nestor()
            && !self.setup.raw_only
            && let Err(reason) = status.require_nestor()
        {
            return Step::Unusable { reason, retry: self.setup.poll };
        }
        if self.stage == Stage::Identifying {
            if status.is_nestor() && !self.is_nestor() {
                let warning = "it says it is a NESTOR, which takes any relay command for a pulse; set `model: nestor`";
                cx.emit(Update::Warning(warning.into()));
            }
            self.stage = Stage::FirstRound;
        }
        cx.emit(Update::Identity(status.into_identity()));
        self.complete_read(Read::Status, cx);
        Step::OK
    }

    /// Asks for the status after everything else was refused.
    pub(super) fn send_liveness_check(&mut self) -> Step {
        self.send(Job::LivenessCheck, Read::Status.body())
    }

    /// The module can be reached after all, so any sensors that it has refused are only unknown.
    fn handle_liveness_status(&mut self, line: &str, cx: &mut Context) -> Step {
        if self.stage != Stage::Identifying && self.settings.sensors != Some(0) {
            self.complete_single_reads(&[], cx);
        }
        self.handle_status(line, cx)
    }

    /// A reply from this module that is not to one of the driver's requests may be to a second master's.
    fn handle_foreign_reply(&mut self, reply: &Reply, cx: &mut Context) {
        let address = self.settings.address;
        let is_to_own_request =
            reply.answers(address, &self.last_body) || reply.answers(address, &self.last_relay_body);
        if reply.module == address && reply.accepted && !is_to_own_request {
            self.handle_external_command(reply.echo, cx);
        }
    }

    /// Forgets the assumed states that a raw frame or a second master's command may have changed.
    pub(super) fn handle_external_command(&mut self, body: &str, cx: &mut Context) {
        let switches_relay = body.starts_with("TR");
        if switches_relay || matches!(body, "RAB" | "RAZ") {
            self.assumed.forget_known(cx);
        }
        if switches_relay && self.is_nestor() {
            // This tells the gate's behaviour that the gate has been set moving.
            cx.emit_value("gate_trigger", true);
        }
        for point in self.points() {
            let Some(number) = point.name.strip_prefix("parameter_") else { continue };
            if body == "RAZ" || body.starts_with(&format!("P{number}")) {
                cx.emit_value(point.name, Value::Unknown);
            }
        }
    }
}
