//! Sends a Modbus unit's reads, turns their replies into states, and makes a read that has failed in another way.

use super::{RETRY_PAUSE, Unit, exception_outcome};
use crate::driver::description::unlisted_code_warning;
use crate::driver::{Context, Step};
use crate::families::modbus::format::register::ReadData;
use crate::families::modbus::run::read_ranges::Choice;
use crate::families::modbus::run::task::{PointWrite, Purpose, Read, Task, UncheckedReply};
use crate::families::modbus::wire::pdu::{AddressRange, Exception};
use crate::model::{ErrorCode, Outcome, Value};

/// A read that cannot wait for the next poll is repeated this often while the unit is busy, each time after `RETRY_PAUSE`.
const MAX_RETRIES: u8 = 3;
/// A gateway spends its own timeout on each try.
const MAX_GATEWAY_RETRIES: u8 = 1;

impl Unit {
    pub(super) fn send_read(&mut self, purpose: Purpose, choice: Choice) -> Step {
        self.send(Task::Read(Read { purpose, choice, retries: 0 }), choice.range.read_request())
    }

    /// Starts a command's read of one point.
    pub(super) fn read_point(&mut self, purpose: Purpose, point: usize) -> Step {
        let choice = self.plan.choose_read(point, &self.description);
        // Only a unit that has just answered gets a trial. A dead one would hold the line for one more timeout.
        let may_try = matches!(purpose, Purpose::ReadBack(_));
        self.send_read(purpose, if may_try { choice } else { choice.without_trial() })
    }

    pub(super) fn emit_values(&mut self, points: &[usize], data: ReadData, cx: &mut Context) {
        self.offer_new_points(points, data, cx);
        let description = self.description.clone();
        for &point in points {
            let register = &description.registers[point];
            let name = &register.point.name;
            match register.read(data) {
                Ok(value) => cx.emit_value(name, value),
                Err(code) => {
                    self.log_once(unlisted_code_warning(name, &code), cx);
                    cx.emit_value(name, Value::Unknown);
                }
            }
        }
    }

    /// Handles the reply to a command's read of a point, and returns that point's value.
    /// The other points that the read has covered are emitted too.
    pub(super) fn handle_point_reply(&mut self, point: usize, data: ReadData, cx: &mut Context) -> Value {
        let (range, _) = data;
        let mut points = self.plan.points_within(range, &self.description);
        if !points.contains(&point) {
            points.push(point);
        }
        self.emit_values(&points, data, cx);
        self.description.registers[point].read(data).unwrap_or(Value::Unknown)
    }

    pub(super) fn handle_read_data(&mut self, read: Read, bytes: Vec<u8>, cx: &mut Context) -> Step {
        let range = read.choice.range;
        self.plan.ranges.record_data(range);
        if let Some(reason) = self.find_moved_section((range, &bytes)) {
            return self.handle_moved_section(read.purpose, reason, cx);
        }
        self.check_signatures(read, bytes, self.description.signatures_outside(range), cx)
    }

    /// Reads one of these signatures, or uses the reply if none is left.
    fn check_signatures(&mut self, read: Read, bytes: Vec<u8>, mut left: Vec<AddressRange>, cx: &mut Context) -> Step {
        let Some(signature) = left.pop() else {
            return self.use_data(read.purpose, (read.choice.range, &bytes), cx);
        };
        let reply = UncheckedReply { read, bytes, signature, further_signatures: left };
        self.send(Task::CheckSignature(Box::new(reply)), signature.read_request())
    }

    pub(super) fn handle_signature(&mut self, reply: UncheckedReply, bytes: &[u8], cx: &mut Context) -> Step {
        match self.find_moved_section((reply.signature, bytes)) {
            Some(reason) => self.handle_moved_section(reply.read.purpose, reason, cx),
            None => self.check_signatures(reply.read, reply.bytes, reply.further_signatures, cx),
        }
    }

    /// Says which section has moved, if a reply shows that.
    fn find_moved_section(&self, data: ReadData) -> Option<String> {
        let section = self.description.sections.iter().find(|section| section.has_moved(data))?;
        Some(format!("the registers at {} have moved: they lack their `signature`", section.signature))
    }

    fn use_data(&mut self, purpose: Purpose, data: ReadData, cx: &mut Context) -> Step {
        match purpose {
            Purpose::Poll(block) | Purpose::Alternative(block, _) => self.handle_poll_data(block, data, cx),
            Purpose::LengthTest(block, exception) => self.split_busy_block(block, exception, cx),
            Purpose::Get(point) => {
                self.handle_point_reply(point, data, cx);
                Step::OK
            }
            Purpose::BeforeWrite(write) => {
                let state = self.handle_point_reply(write.point, data, cx);
                self.send_write(write, Some(data), &state)
            }
            Purpose::ReadBack(write) => Step::Done(self.check_read_back(write, data, cx)),
        }
    }

    /// Handles a reply whose registers are not those that the description has at its addresses.
    fn handle_moved_section(&mut self, purpose: Purpose, reason: String, cx: &mut Context) -> Step {
        self.suspect_move(cx);
        match purpose {
            Purpose::Poll(block) | Purpose::Alternative(block, _) | Purpose::LengthTest(block, _) => {
                self.plan.polls.record_reply(&block);
                self.forget_block_because(block, reason, cx)
            }
            Purpose::Get(point) | Purpose::BeforeWrite(PointWrite { point, .. }) => {
                self.forget(&[point], cx);
                Step::fail(ErrorCode::Refused, format!("nothing was written, because {reason}"))
            }
            Purpose::ReadBack(write) => {
                self.forget(&[write.point], cx);
                Step::Done(Outcome::UNCONFIRMED)
            }
        }
    }

    /// Whether a read is repeated within its job after this exception.
    pub(super) fn should_retry(&self, read: &Read, exception: Exception) -> bool {
        let max_retries = match read.purpose {
            _ if !exception.may_pass() => 0,
            Purpose::Alternative(..) | Purpose::LengthTest(..) => 0,
            // The unit should not come online without its values only because it is busy at that moment.
            Purpose::Poll(_) if !self.is_ready && self.plan.busy.is_empty() && !exception.is_from_gateway() => {
                MAX_RETRIES
            }
            Purpose::Poll(_) => 0,
            _ if exception.is_from_gateway() => MAX_GATEWAY_RETRIES,
            _ => MAX_RETRIES,
        };
        read.retries < max_retries
    }

    pub(super) fn await_retry(&mut self, read: Read) -> Step {
        self.task = Task::AwaitRetry(Read { retries: read.retries + 1, ..read });
        Step::pause(Some(RETRY_PAUSE))
    }

    pub(super) fn handle_read_exception(&mut self, read: Read, exception: Exception, cx: &mut Context) -> Step {
        let Choice { range, fallback, is_trial } = read.choice;
        if let Some(fallback) = fallback {
            if is_trial && !exception.is_busy() {
                self.plan.ranges.record_refusal(range);
            }
            // A test of the length must end either way, or its block would keep its old values.
            let is_trial = matches!(read.purpose, Purpose::LengthTest(..));
            // The two ranges share their retries, since those hold up the line.
            let read = Read { choice: Choice { is_trial, ..Choice::only(fallback) }, ..read };
            return self.send(Task::Read(read), fallback.read_request());
        }
        match read.purpose {
            Purpose::Poll(block) => self.handle_poll_exception(block, range, exception, cx),
            Purpose::Alternative(block, first) => self.handle_poll_exception(block, range, first, cx),
            Purpose::LengthTest(block, exception) => self.forget_block(block, exception, cx),
            Purpose::Get(_) | Purpose::BeforeWrite(_) => Step::Done(exception_outcome(exception)),
            Purpose::ReadBack(write) => {
                self.forget(&[write.point], cx);
                self.handle_uncertain_write(write.point, cx);
                Step::Done(Outcome::UNCONFIRMED)
            }
        }
    }

    /// Goes on with the range that is known to give data, or else with the exception that has led to the trial.
    pub(super) fn handle_ignored_trial(&mut self, read: Read, cx: &mut Context) -> Step {
        match (read.purpose, read.choice.fallback) {
            (Purpose::Alternative(block, exception), _) => {
                self.handle_poll_exception(block, read.choice.range, exception, cx)
            }
            (Purpose::LengthTest(block, exception), _) => self.forget_block(block, exception, cx),
            (purpose, Some(known)) => {
                self.plan.ranges.record_ignored_part(known);
                self.send_read(purpose, Choice::only(known))
            }
            (_, None) => Step::OK,
        }
    }
}
