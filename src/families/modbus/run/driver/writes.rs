//! The steps of a write.

use super::*;

impl Unit {
    pub(super) fn write(&mut self, order: Order, present: Option<Data>, before: &Value) -> Step {
        let register = &self.description.registers[order.point];
        let Some(value) = order.value.or(before.level().map(|is_on| (!is_on).into())) else {
            return Step::fail(Code::Invalid, "the present state is unknown; send ON or OFF");
        };
        let bytes = match register.encode(&value, present) {
            Ok(bytes) => bytes,
            Err(why) => return Step::fail(Code::Invalid, why),
        };
        let request = match (order.hold, &register.timer) {
            (None, _) => register.own.write(&bytes, register.is_written_as_multiple),
            (Some(hold), Some(timer)) if value == true.into() => timer.request(hold),
            (Some(_), _) => return Step::fail(Code::Invalid, "the device can time only an ON"),
        };
        let written = register.value_of(&bytes, present).ok().filter(|it| *it != Value::Unknown).unwrap_or(value);
        self.send(Task::Write(Order { value: Some(written), ..order }), request)
    }

    pub(super) fn set_backstop(&mut self, order: Order, hold: Duration, cx: &mut Context) -> Step {
        let Some(timer) = &self.description.registers[order.point].timer else { return self.confirm(order, cx) };
        self.send(Task::SetBackstop(Order { hold: Some(hold), backstop: None, ..order }), timer.request(hold))
    }

    pub(super) fn confirm(&mut self, order: Order, cx: &mut Context) -> Step {
        let (point, register) = (order.point, &self.description.registers[order.point]);
        if register.is_read() {
            return self.read(Task::ReadBack(order), point);
        }
        match order.value.filter(|_| register.point.assumed) {
            Some(value) => self.assume(point, value, order.hold, cx),
            None => self.plan.hasten(|_| true, cx.now),
        }
        Step::OK
    }

    pub(super) fn assume(&mut self, point: usize, value: Value, hold: Option<Duration>, cx: &mut Context) {
        let name = &self.description.registers[point].point.name;
        // Timers that are found expired together are reported in the order of their writes.
        self.assumed.remove(name);
        self.assumed.set(name, value, cx);
        if let Some(hold) = hold {
            self.assumed.expire_at(name, cx.now + hold, false.into());
        }
    }

    /// A write may have happened.
    pub(super) fn doubt(&mut self, point: usize, cx: &mut Context) {
        self.plan.hasten(|points| points.contains(&point), cx.now);
        if self.description.registers[point].point.assumed {
            self.forget(&[point], cx);
        }
    }

    pub(super) fn raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let Some(request) =
            parse_bytes(frame).ok().filter(|it| it.len() <= LONGEST_REQUEST && matches!(it[..], [1..0x80, ..]))
        else {
            return Step::fail(
                Code::Invalid,
                "write the function and its data in hex, like `03 0000 0002`; the unit and the checksum are added",
            );
        };
        if !pdu::is_read(&request) {
            self.forget_assumed(cx);
            self.plan.hasten(|_| true, cx.now);
        }
        self.send(Task::Raw, request)
    }
}
