//! The steps of a job.

use super::*;

impl Device {
    /// Goes through what is left of `connect`, and then starts the task.
    pub(super) fn begin(&mut self, goal: Task, cx: &mut Context) -> Step {
        let Some(step) = self.login.pending() else { return self.start(goal, cx) };
        self.task = Task::Login { goal: Box::new(goal), complaint: None };
        let step = match (&step.ask, &step.reply) {
            (None, _) => Step::ask([]),
            (Some(ask), Some(_)) => self.settings.send_plain(ask, Wait::Reply, None, step.reply.as_slice()),
            (Some(ask), None) => self.settings.send_plain(ask, Wait::Pause, Some(USUAL_SETTLE), &[]),
        };
        self.watch_for_echo(step)
    }

    pub(super) fn watch_for_echo(&mut self, step: Step) -> Step {
        if let Step::Send(request) = &step
            && !request.bytes.is_empty()
        {
            let requests = &self.description.requests;
            let whole = &request.bytes[..request.bytes.len() - requests.end.len()];
            let text = requests.open(whole, &self.settings.known()).ok().flatten();
            self.echo.note_request(text.map_or(whole, |text| &whole[text]));
            self.echo_mask.note_request(&request.bytes, &self.settings.hide_secrets(&request.bytes));
        }
        step
    }

    pub(super) fn start(&mut self, task: Task, cx: &mut Context) -> Step {
        let step = match &task {
            Task::Read { read, .. } => {
                let read = &self.description.reads[*read];
                self.settings.send_plain(&read.ask, Wait::Reply, read.timeout, &[])
            }
            Task::Write(order) => {
                let step = self.write(order.clone()).moving(true);
                return self.watch_for_echo(step);
            }
            Task::Raw(text) => self.settings.send(Some(text.clone()), Wait::Quiet, None, &[]).moving(true),
            Task::Join if self.connected.is_some() && self.description.has_events() => Step::pause(Some(BACKLOG)),
            Task::Join => Step::pause(Some(JOINING)),
            _ => return self.finish(Outcome::OK, cx),
        };
        self.task = task;
        self.watch_for_echo(step)
    }

    pub(super) fn finish(&mut self, outcome: Outcome, cx: &mut Context) -> Step {
        self.task = Task::Idle;
        self.become_ready_if_done(cx);
        Step::Done(outcome)
    }

    pub(super) fn write(&mut self, order: WriteOrder) -> Step {
        let description = self.description.clone();
        let (text, write) = match (self.settings.compose(&order), &description.specs[order.point].write) {
            (Ok(text), Some(write)) => (text, write),
            (failed, _) => return Step::fail(Code::Invalid, failed.err().unwrap_or_default()),
        };
        if write.acks.is_empty() {
            self.task = Task::Settle(order);
            return self.settings.send(Some(text), Wait::Pause, Some(write.settle.unwrap_or(USUAL_SETTLE)), &[]);
        }
        self.task = Task::Write(order);
        self.settings.send(Some(text), Wait::Reply, write.timeout, &write.acks)
    }

    /// The device has taken the write, as far as it says.
    pub(super) fn confirm(&mut self, order: WriteOrder, cx: &mut Context) -> Step {
        // One that is being woken is asked when it is up.
        if let Some(read) = self.description.read_of(order.point).filter(|_| self.is_ready) {
            return self.start(Task::read(read, Purpose::ReadBack(order)), cx);
        }
        let outcome = if !self.description.specs[order.point].acks().is_empty() && self.is_ready {
            Outcome::OK
        } else {
            Outcome::UNCONFIRMED
        };
        if self.description.specs[order.point].point.assumed {
            let opposite = (order.value == false.into()).into();
            let name = &self.description.specs[order.point].point.name;
            self.states.set(name, order.value, cx);
            if let Some(hold) = order.hold {
                self.states.expire_at(name, cx.now + hold, opposite);
            }
        }
        self.finish(outcome, cx)
    }

    pub(super) fn toggle(&mut self, point: usize, hold: Option<Duration>, cx: &mut Context) -> Step {
        match *self.state(point) {
            Value::Bool(on) => self.begin(Task::Write(WriteOrder { point, value: (!on).into(), hold }), cx),
            _ => self.finish(Code::Invalid.because("the present state is unknown; send ON or OFF"), cx),
        }
    }

    /// Ends a read. Without readings it was refused.
    pub(super) fn take_read(
        &mut self,
        read: usize,
        purpose: Purpose,
        readings: Option<Readings>,
        cx: &mut Context,
    ) -> Step {
        let is_refused = readings.is_none();
        let reply = &self.description.reads[read].reply;
        let has_data =
            |readings: &Readings| readings.is_empty() || readings.iter().any(|it| it.value != Value::Unknown);
        self.plan.answered(&read);
        self.plan.note_outcome(&read, readings.as_ref().is_some_and(has_data), cx.now);
        let had_data = reply.points().any(|point| *self.state(point) != Value::Unknown);
        if is_refused && had_data && !self.logs_in_once() {
            // The device may have restarted between two polls, and forgotten the login.
            self.login.ask_again();
        }
        self.take_readings(readings.unwrap_or_else(|| self.description.reads[read].reply.all_unknown()), cx);
        let outcome = match purpose {
            Purpose::Poll if is_refused => Code::Refused.because("the device refused to read this point"),
            Purpose::Poll => Outcome::OK,
            Purpose::Toggle { point, hold } => return self.toggle(point, hold, cx),
            Purpose::ReadBack(WriteOrder { point, value, hold }) => {
                if let Some(hold) = hold {
                    self.plan.hasten(&read, cx.now + hold + USUAL_SETTLE);
                }
                let read_back = self.state(point);
                let agrees = self.description.specs[point].agrees(&value, read_back);
                if !agrees && *read_back == Value::Unknown {
                    self.plan.hasten(&read, cx.now + RETRY_READ_BACK);
                    Outcome::UNCONFIRMED
                } else {
                    Outcome::of_read_back(agrees)
                }
            }
        };
        self.finish(outcome, cx)
    }

    pub(super) fn fail_login(&self, why: &str) -> Step {
        let ask = self.login.pending().and_then(|step| step.ask.as_ref());
        let (advice, retry) = match ask.is_some_and(|ask| ask.tokens().contains(&Token::Password)) {
            true => ("check `password`", RETRY_PASSWORD),
            false => ("check `model` and the device's own settings", RETRY_LOGIN),
        };
        Step::Unusable { reason: format!("`connect` failed: {why}; {advice}"), retry }
    }

    pub(super) fn refused(&mut self, frame: &[u8], cx: &mut Context) -> Step {
        let answer = format!("the device answered `{}`", self.settings.show(frame));
        match self.task.clone() {
            Task::Login { .. } => self.fail_login(&answer),
            Task::Read { read, purpose: Purpose::ReadBack(order), so_far }
                if !matches!(so_far, Some(Doubtful::Refusal))
                    && self.description.specs[order.point].acks().is_empty() =>
            {
                self.task = Task::Read { read, purpose: Purpose::ReadBack(order), so_far: Some(Doubtful::Refusal) };
                Step::pause(None)
            }
            Task::Read { read, purpose, .. } => self.take_read(read, purpose, None, cx),
            _ => self.finish(Code::Refused.because(answer), cx),
        }
    }

    pub(super) fn answered(&mut self, cx: &mut Context) -> Step {
        match std::mem::replace(&mut self.task, Task::Idle) {
            Task::Login { goal, .. } => {
                self.login.advance();
                self.begin(*goal, cx)
            }
            Task::Write(order) => {
                match self.description.specs[order.point].write.as_ref().and_then(|write| write.settle) {
                    Some(settle) => {
                        self.task = Task::Settle(order);
                        Step::pause(Some(settle))
                    }
                    None => self.confirm(order, cx),
                }
            }
            _ => Step::OK,
        }
    }
}
