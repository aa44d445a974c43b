//! The reads of sensors.

use super::*;

impl Module {
    pub(super) fn publish_field(&mut self, field: usize, reading: Option<f64>, cx: &mut Context) {
        let name = self.field_name(field);
        let within = |low: f64, high: f64| reading.filter(|number| (low..=high).contains(number));
        match name.as_str() {
            "gate_open" => {
                let level = reading.filter(|number| *number == 0.0 || *number == 1.0).map(|number| number == 1.0);
                cx.value(name, level);
                cx.value("gate", level);
            }
            "temperature" => cx.value(name, within(-55.0, 125.0)),
            "humidity" => cx.value(name, within(0.0, 100.0)),
            _ => cx.value(name, reading),
        }
    }

    pub(super) fn publish_all(&mut self, readings: &[Option<f64>], cx: &mut Context) {
        for field in 1..=self.fields.count() {
            self.publish_field(field, readings.get(field - 1).copied().flatten(), cx);
        }
    }

    pub(super) fn take_all(&mut self, reply: &Reply, cx: &mut Context) -> Result<Step, String> {
        if !reply.accepted {
            if self.recheck.take(cx.now) {
                self.fields.try_all_again();
            }
            return Ok(self.read_singly(Vec::new(), cx));
        }
        let readings = reply.fields();
        if self.fields.check_width(readings.len())? {
            self.describe(cx);
        }
        self.publish_all(&readings, cx);
        self.answered(Read::All, cx);
        Ok(Step::OK)
    }

    pub(super) fn read_singly(&mut self, readings: Vec<Option<f64>>, cx: &mut Context) -> Step {
        let next = readings.len() + 1;
        if next <= self.fields.last_to_try() {
            return self.send(Job::Singly(readings), format!("RC{next}"));
        }
        if readings.iter().all(Option::is_none) {
            return self.send(Job::Witness, "RST");
        }
        self.take_singles(&readings, cx);
        Step::OK
    }

    pub(super) fn take_singles(&mut self, readings: &[Option<f64>], cx: &mut Context) {
        if self.fields.note_singles(readings.iter().rposition(Option::is_some).map_or(0, |last| last + 1)) {
            let why =
                "`RC0` was answered with PK, so the sensors could not be counted; set `sensors`, to 0 if it has none";
            cx.tell(Update::Notice(why.into()));
            self.describe(cx);
        }
        self.publish_all(readings, cx);
        self.answered(Read::All, cx);
    }

    pub(super) fn take_field(&mut self, field: usize, reply: &Reply, cx: &mut Context) -> Result<(), String> {
        self.publish_field(field, reply.one_field()?, cx);
        self.answered(Read::Field(field), cx);
        Ok(())
    }
}
