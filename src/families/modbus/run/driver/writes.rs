//! The steps of a write to a Modbus unit, from the read that it depends on to its read-back.

use std::time::Duration;

use super::Unit;
use crate::driver::description::parse_bytes;
use crate::driver::{Context, Step};
use crate::families::modbus::format::register::{EncodedWrite, ReadData};
use crate::families::modbus::run::task::{PointWrite, Purpose, Task};
use crate::families::modbus::wire::pdu;
use crate::model::{ErrorCode, Outcome, Value};

/// How long after the unit's timer has run out its output is read again.
const TIMER_MARGIN: Duration = Duration::from_millis(100);

impl Unit {
    /// Sends a write, or first the read that it depends on.
    pub(super) fn start_write(&mut self, write: PointWrite) -> Step {
        let point = write.point;
        let register = &self.description.registers[point];
        let is_toggle = write.value.is_none();
        let may_have_moved = !self.description.signatures_outside(register.addresses).is_empty();
        if register.needs_read_before_write() || ((is_toggle || may_have_moved) && register.is_readable()) {
            return self.read_point(Purpose::BeforeWrite(write), point);
        }
        let assumed = self.assumed.value(&register.point.name).clone();
        self.send_write(write, None, &assumed)
    }

    /// Sends a write. `present` has the point's registers if they were just read, and `state` is what a toggle inverts.
    pub(super) fn send_write(&mut self, write: PointWrite, present: Option<ReadData>, state: &Value) -> Step {
        let register = &self.description.registers[write.point];
        let opposite = state.as_bool().map(|is_on| Value::Bool(!is_on));
        let Some(value) = write.value.or(opposite) else {
            return Step::fail(ErrorCode::Invalid, "the present state is unknown; send ON or OFF");
        };
        let is_on = value == Value::Bool(true);
        let EncodedWrite { addresses, bytes, expected } = match register.encode_write(value, present) {
            Ok(encoded) => encoded,
            Err(message) => return Step::fail(ErrorCode::Invalid, message),
        };
        let request = match (write.hold, &register.timer) {
            (None, _) => addresses.write_request(&bytes, register.is_written_as_multiple),
            (Some(hold), Some(timer)) if is_on => timer.request(hold),
            (Some(_), _) => return Step::fail(ErrorCode::Invalid, "the device can time only an ON"),
        };
        let enable = register.enable.as_ref().zip(present).and_then(|(enable, data)| enable.level_for(&expected, data));
        let was_unreadable = register.enable.is_some() && *state == Value::Unknown;
        self.send(Task::Write(PointWrite { value: Some(expected), enable, was_unreadable, ..write }), request)
    }

    /// Writes the register that puts a number in force, after the number itself.
    pub(super) fn write_enable(&mut self, write: PointWrite, level: bool, cx: &mut Context) -> Step {
        let register = &self.description.registers[write.point];
        let Some(enable) = &register.enable else { return self.settle(write, cx) };
        let request = enable.address.write_request(&[0, level.into()], register.is_written_as_multiple);
        self.send(Task::Write(PointWrite { enable: None, ..write }), request)
    }

    /// Arms the unit's timer for an output that has just been switched on.
    pub(super) fn arm_backstop(&mut self, write: PointWrite, hold: Duration, cx: &mut Context) -> Step {
        let Some(timer) = &self.description.registers[write.point].timer else { return self.confirm_write(write, cx) };
        let request = timer.request(hold);
        self.send(Task::ArmBackstop(PointWrite { hold: Some(hold), backstop: None, ..write }), request)
    }

    /// Waits for the point's `settle` time, if it has one, before the write is confirmed.
    pub(super) fn settle(&mut self, write: PointWrite, cx: &mut Context) -> Step {
        let Some(time) = self.description.registers[write.point].settle else { return self.confirm_write(write, cx) };
        self.task = Task::Settle(write);
        Step::pause(Some(time))
    }

    /// Follows up a write that the unit has accepted: reads the point back, or else assumes its state.
    pub(super) fn confirm_write(&mut self, write: PointWrite, cx: &mut Context) -> Step {
        let point = write.point;
        let register = &self.description.registers[point];
        if register.is_readable() {
            return self.read_point(Purpose::ReadBack(write), point);
        }
        match write.value {
            Some(value) if register.point.assumed => self.assume(point, value, write.hold, cx),
            // A button has no state of its own, but may have changed any other.
            _ => self.plan.polls.bring_all_forward(cx.now),
        }
        Step::OK
    }

    fn assume(&mut self, point: usize, value: Value, hold: Option<Duration>, cx: &mut Context) {
        let name = &self.description.registers[point].point.name;
        // Timers that are found expired together are reported in the order of their writes.
        self.assumed.remove(name);
        self.assumed.set(name, value, cx);
        if let Some(hold) = hold {
            self.assumed.expire_at(name, cx.now + hold, Value::Bool(false));
        }
    }

    /// Compares the reply to a read-back with what was written.
    pub(super) fn check_read_back(&mut self, write: PointWrite, data: ReadData, cx: &mut Context) -> Outcome {
        if let Some(hold) = write.hold {
            self.plan.bring_forward(write.point, cx.now + hold + TIMER_MARGIN);
        }
        let state = self.handle_point_reply(write.point, data, cx);
        if write.was_unreadable && state == Value::Unknown {
            return Outcome::UNCONFIRMED;
        }
        let is_as_written = Some(state) == write.value;
        let enable = &self.description.registers[write.point].enable;
        let may_not_be_in_force = enable.as_ref().is_some_and(|enable| enable.is_set(data).is_none());
        if is_as_written && may_not_be_in_force { Outcome::UNCONFIRMED } else { Outcome::from_read_back(is_as_written) }
    }

    /// A write may or may not have taken effect, so its point is read soon, or else becomes unknown.
    pub(super) fn handle_uncertain_write(&mut self, point: usize, cx: &mut Context) {
        self.plan.bring_forward(point, cx.now);
        if self.description.registers[point].point.assumed {
            self.forget(&[point], cx);
        }
    }

    /// Sends a user's own PDU, given in hex. Unless that is a read, it may change any point.
    pub(super) fn send_raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let Some(request) = parse_bytes(frame).ok().filter(|request| pdu::is_valid_request(request)) else {
            return Step::fail(
                ErrorCode::Invalid,
                "write the function code and its data in hex, like `03 0000 0002`; the unit and the checksum are added",
            );
        };
        if !pdu::is_read(&request) {
            self.forget_assumed(cx);
            self.plan.polls.bring_all_forward(cx.now);
        }
        self.send(Task::Raw, request)
    }
}
