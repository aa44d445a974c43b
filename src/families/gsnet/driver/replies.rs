//! The replies to a job.

use super::*;

impl Module {
    /// Takes the reply to the job. An error leaves the job waiting.
    pub(super) fn take_reply(&mut self, reply: &Reply, line: &str, cx: &mut Context) -> Result<Step, String> {
        let status = Some(line).filter(|_| reply.accepted);
        match &mut self.job {
            // Noise can spoil one request into PK.
            Some(Job::Read(Read::Status)) if !reply.accepted => return Ok(self.send(Job::Witness, "RST")),
            Some(Job::Read(Read::Status)) => return Ok(self.take_status(line, cx)),
            Some(Job::Witness) => return Ok(self.take_witness(status, cx)),
            Some(Job::Read(Read::All)) => return self.take_all(reply, cx),
            Some(Job::Singly(readings)) => {
                readings.push(reply.one_field()?);
                let readings = std::mem::take(readings);
                return Ok(self.read_singly(readings, cx));
            }
            &mut Some(Job::Read(Read::Field(field))) => self.take_field(field, reply, cx)?,
            Some(Job::Raw | Job::Dump(_)) => return Ok(Step::Done(Outcome::of_raw(reply.accepted, line.to_owned()))),
            Some(Job::Relay { name, on, hold }) if reply.accepted => {
                self.relays.set(name, (*on).into(), cx);
                if let Some(hold) = *hold {
                    self.relays.expire_at(name, cx.now + hold, false.into());
                }
            }
            Some(Job::Parameter { name, data }) if reply.accepted => cx.value(&*name, data.as_str()),
            _ => {}
        }
        if !reply.accepted {
            return Ok(Step::fail(
                Code::Refused,
                "the module answered PK: it lacks this feature, or its interface did not respond",
            ));
        }
        Ok(Step::OK)
    }

    pub(super) fn take_status(&mut self, line: &str, cx: &mut Context) -> Step {
        let status = Status::parse(line);
        if let Some(reason) = status.objection_as_nestor().filter(|_| self.is_nestor() && !self.setup.raw_only) {
            return Step::Unusable { reason, retry: self.setup.poll };
        }
        if status.says_nestor() && !self.is_nestor() && self.stage == Stage::Identifying {
            let notice = "it says it is a NESTOR, which takes any relay command for a pulse; set `model: nestor`";
            cx.tell(Update::Notice(notice.into()));
        }
        cx.tell(Update::Identity(status.into_identity()));
        if self.stage == Stage::Identifying {
            self.stage = Stage::FirstRound;
        }
        self.answered(Read::Status, cx);
        Step::OK
    }

    /// Takes the status, or `None` for PK.
    pub(super) fn take_witness(&mut self, status: Option<&str>, cx: &mut Context) -> Step {
        let Some(status) = status else {
            let reason = "every request is answered with PK; check that the base can reach the module".into();
            return Step::Unusable { reason, retry: self.setup.poll };
        };
        if self.stage != Stage::Identifying && self.settings.sensors != Some(0) {
            self.take_singles(&[], cx);
        }
        self.take_status(status, cx)
    }

    /// A reply that is not to our request may be to a second master's.
    pub(super) fn overhear(&mut self, reply: &Reply, cx: &mut Context) {
        let address = self.settings.address;
        let is_ours_again = reply.answers(address, &self.body) || reply.answers(address, &self.last_switching);
        if reply.module == address && reply.accepted && !is_ours_again {
            self.note_outside_command(reply.echo, cx);
        }
    }

    /// Withdraws what a command that is not one of the points' may have outdated.
    pub(super) fn note_outside_command(&mut self, body: &str, cx: &mut Context) {
        if body.starts_with("TR") || matches!(body, "RAB" | "RAZ") {
            self.relays.forget_known(cx);
        }
        if body.starts_with("TR") && self.is_nestor() {
            cx.value("gate_trigger", true);
        }
        for point in self.points() {
            let Some(number) = point.name.strip_prefix("parameter_") else { continue };
            if body == "RAZ" || body.starts_with(&format!("P{number}")) {
                cx.value(point.name, Value::Unknown);
            }
        }
    }
}
