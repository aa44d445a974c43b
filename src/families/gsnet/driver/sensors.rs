//! Reads a module's sensors: all at once with `RC0`, or one by one if the module refuses that.

use super::Module;
use crate::driver::{Context, Step};
use crate::families::gsnet::frame::Reply;
use crate::families::gsnet::job::{Job, Read};
use crate::model::Update;

impl Module {
    /// Emits the reading of one field. A NESTOR's reading that is impossible counts as unknown.
    pub(super) fn emit_field(&self, field: usize, reading: Option<f64>, cx: &mut Context) {
        let name = self.field_name(field);
        let within = |low: f64, high: f64| reading.filter(|number| (low..=high).contains(number));
        match name.as_str() {
            "gate_open" => {
                let is_open = match reading {
                    Some(0.0) => Some(false),
                    Some(1.0) => Some(true),
                    _ => None,
                };
                cx.emit_value(name, is_open);
                cx.emit_value("gate", is_open);
            }
            "temperature" => cx.emit_value(name, within(-55.0, 125.0)),
            "humidity" => cx.emit_value(name, within(0.0, 100.0)),
            _ => cx.emit_value(name, reading),
        }
    }

    /// Emits every field. Those that `readings` lacks become unknown.
    pub(super) fn emit_all_fields(&self, readings: &[Option<f64>], cx: &mut Context) {
        for field in 1..=self.fields.count() {
            self.emit_field(field, readings.get(field - 1).copied().flatten(), cx);
        }
    }

    /// Handles the reply to `RC0`. Fails with the reason if the reply is garbled.
    pub(super) fn handle_all_fields(&mut self, reply: &Reply, cx: &mut Context) -> Result<Step, String> {
        if !reply.accepted {
            let is_retry_due = self.field_retry.poll_due(cx.now);
            if is_retry_due {
                self.fields.try_all_again();
            }
            return Ok(self.read_next_field(Vec::new(), cx));
        }
        let readings = reply.fields();
        let has_new_count = self.fields.record_reply_width(readings.len())?;
        if has_new_count {
            self.update_points(cx);
        }
        self.emit_all_fields(&readings, cx);
        self.complete_read(Read::All, cx);
        Ok(Step::OK)
    }

    /// Asks for the field after those in `readings`, or ends the round if none is left.
    pub(super) fn read_next_field(&mut self, readings: Vec<Option<f64>>, cx: &mut Context) -> Step {
        let next = readings.len() + 1;
        if next <= self.fields.last_to_try() {
            return self.send(Job::ReadOneByOne(readings), Read::Field(next).body());
        }
        if readings.iter().all(Option::is_none) {
            return self.send_liveness_check();
        }
        self.complete_single_reads(&readings, cx);
        Step::OK
    }

    /// Ends a round in which the fields were read one by one.
    pub(super) fn complete_single_reads(&mut self, readings: &[Option<f64>], cx: &mut Context) {
        let highest_field = readings.iter().rposition(Option::is_some).map_or(0, |index| index + 1);
        let has_new_count = self.fields.record_single_reads(highest_field);
        if has_new_count {
            let warning =
                "`RC0` was answered with PK, so the sensors could not be counted; set `sensors`, to 0 if it has none";
            cx.emit(Update::Warning(warning.into()));
            self.update_points(cx);
        }
        self.emit_all_fields(readings, cx);
        self.complete_read(Read::All, cx);
    }
}
