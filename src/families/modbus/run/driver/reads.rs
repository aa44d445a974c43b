//! The replies to reads.

use super::*;

impl Unit {
    pub(super) fn take_values(&mut self, points: &[usize], data: Data, cx: &mut Context) {
        let description = self.description.clone();
        for register in points.iter().map(|point| &description.registers[*point]) {
            let name = &register.point.name;
            let value = register.read(data).unwrap_or_else(|code| {
                self.tell_once(format!("`{name}` is unknown, because its `values` do not list the code {code}; add that to the description"), cx);
                Value::Unknown
            });
            cx.value(name, value);
        }
    }

    /// Takes a read of one point, which may give others too, and returns its value.
    pub(super) fn take_own(&mut self, point: usize, data: &[u8], cx: &mut Context) -> Value {
        let span = self.description.registers[point].span();
        let mut points = self.plan.points_within(span, &self.description);
        points.extend(Some(point).filter(|point| !points.contains(point)));
        self.take_values(&points, (span, data), cx);
        self.description.registers[point].read((span, data)).unwrap_or(Value::Unknown)
    }

    /// A read has failed in a way that a smaller one might not.
    pub(super) fn narrow(&mut self, key: Key, why: &str, cx: &mut Context) {
        if self.plan.divide(key, &self.description, cx.now) {
            return;
        }
        let points = self.plan.points(&key).to_vec();
        self.forget(&points, cx);
        self.plan.set_aside(key, cx.now);
        if !points.is_empty() {
            let names = list_of(points.iter().map(|point| self.description.registers[*point].point.name.as_str()));
            self.tell_once(
                format!("no value for {names}: to a read of {} the device {why}; it is tried again later", key.0),
                cx,
            );
        }
    }

    pub(super) fn take_poll(&mut self, key: Key, answer: Result<Vec<u8>, Exception>, cx: &mut Context) {
        self.plan.polls.answered(&key);
        self.plan.polls.note_outcome(&key, answer.is_ok(), cx.now);
        let points = self.plan.points(&key).to_vec();
        match answer {
            Ok(data) => self.take_values(&points, (key.0, &data), cx),
            Err(exception) if exception.may_be_of_range() => self.narrow(key, &format!("answers {exception}"), cx),
            Err(exception) => {
                self.forget(&points, cx);
                self.tell_once(format!("to a read of {} the device answers {exception}", key.0), cx);
            }
        }
        if !self.is_ready && (self.plan.polls.first_round_done() || self.setup.raw_only) {
            self.is_ready = true;
            self.forget_assumed(cx);
        }
    }
}
