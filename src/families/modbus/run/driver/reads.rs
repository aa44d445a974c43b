//! Turns the replies to a Modbus unit's reads into states, and deals with reads that fail.

use super::Unit;
use crate::driver::Context;
use crate::driver::description::unlisted_code_warning;
use crate::families::modbus::format::register::ReadData;
use crate::families::modbus::run::plan::Block;
use crate::families::modbus::wire::pdu::Exception;
use crate::model::{Value, format_list};

impl Unit {
    fn emit_values(&mut self, points: &[usize], data: ReadData, cx: &mut Context) {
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

    /// Handles the reply to a read of one point, and returns that point's value.
    /// Other points in the same registers, such as their other bits, are emitted too.
    pub(super) fn handle_point_reply(&mut self, point: usize, data: &[u8], cx: &mut Context) -> Value {
        let range = self.description.registers[point].read_range();
        let mut points = self.plan.points_within(range, &self.description);
        if !points.contains(&point) {
            points.push(point);
        }
        self.emit_values(&points, (range, data), cx);
        self.description.registers[point].read((range, data)).unwrap_or(Value::Unknown)
    }

    pub(super) fn handle_poll_reply(&mut self, block: Block, response: Result<Vec<u8>, Exception>, cx: &mut Context) {
        self.plan.polls.record_reply(&block);
        self.plan.polls.record_has_data(&block, response.is_ok(), cx.now);
        let points = self.plan.points(&block).to_vec();
        match response {
            Ok(data) => self.emit_values(&points, (block.range, &data), cx),
            Err(exception) if exception.may_depend_on_range() => {
                self.split_or_suspend(block, &format!("failed with {exception}"), cx);
            }
            Err(exception) => {
                self.forget(&points, cx);
                self.log_once(format!("a read of {} failed with {exception}", block.range), cx);
            }
        }
        if !self.is_ready && (self.plan.polls.is_first_round_done() || self.setup.raw_only) {
            self.is_ready = true;
            self.forget_assumed(cx);
        }
    }

    /// Handles a read that has failed in a way that a smaller one might not. `failure` says how, for the log.
    /// A block that cannot be split any further is left out for a while, and its points become unknown.
    pub(super) fn split_or_suspend(&mut self, block: Block, failure: &str, cx: &mut Context) {
        let was_split = self.plan.split(block, &self.description, cx.now);
        if was_split {
            return;
        }
        let points = self.plan.points(&block).to_vec();
        self.forget(&points, cx);
        self.plan.suspend(block, cx.now);
        if !points.is_empty() {
            let names = format_list(points.iter().map(|point| self.description.registers[*point].point.name.as_str()));
            let range = block.range;
            self.log_once(format!("no value for {names}: a read of {range} {failure}; the read is retried later"), cx);
        }
    }
}
