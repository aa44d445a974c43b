//! What follows from the poll of a block: its values, or else another range, two halves, or unknown points.

use std::time::Duration;

use super::Unit;
use crate::driver::{Context, Step};
use crate::families::modbus::format::register::ReadData;
use crate::families::modbus::run::busy::Busy;
use crate::families::modbus::run::plan::Block;
use crate::families::modbus::run::read_ranges::Choice;
use crate::families::modbus::run::task::Purpose;
use crate::families::modbus::wire::pdu::{AddressRange, Exception};
use crate::model::format_list;

/// How soon a block is polled again at the latest, after the unit was busy.
const BUSY_RETRY: Duration = Duration::from_secs(1);

impl Unit {
    pub(super) fn handle_poll_data(&mut self, block: Block, data: ReadData, cx: &mut Context) -> Step {
        self.plan.polls.record_reply(&block);
        self.plan.polls.record_has_data(&block, true, cx.now);
        self.plan.busy.remove(&block);
        let points = self.plan.points(&block).to_vec();
        self.emit_values(&points, data, cx);
        self.end_poll(cx)
    }

    /// Handles the unit's exception for a block that was read with `range`.
    pub(super) fn handle_poll_exception(
        &mut self,
        block: Block,
        range: AddressRange,
        exception: Exception,
        cx: &mut Context,
    ) -> Step {
        self.plan.polls.record_reply(&block);
        if exception.may_pass() {
            // Before the unit is online there are no values to keep, and the read has been repeated already.
            let previous = self.plan.busy.get(&block).copied().or((!self.is_ready).then_some(Busy::Lastingly));
            let busy = Busy::after(previous, cx.now);
            self.plan.busy.insert(block, busy);
            match busy {
                Busy::Briefly { .. } => {
                    self.plan.polls.bring_forward(&block, cx.now + BUSY_RETRY);
                    return Step::OK;
                }
                // A failure of the unit that lasts is a refusal.
                _ if !exception.is_busy() => {}
                Busy::Lastingly => return self.test_shorter_read(block, range, exception, cx),
                Busy::SinceSplit => return self.split_busy_block(block, exception, cx),
            }
        }
        if self.suspect_move(cx) {
            return self.forget_block(block, exception, cx);
        }
        let has_alternative = self.give_up_range(block, range);
        if has_alternative {
            let choice = Choice { is_trial: true, ..Choice::only(self.plan.ranges.for_poll(block.range).range) };
            return self.send_read(Purpose::Alternative(block, exception), choice);
        }
        if !exception.may_depend_on_range() {
            return self.forget_block(block, exception, cx);
        }
        self.split_or_suspend(block, &format!("failed with {exception}"), cx);
        self.end_poll(cx)
    }

    /// Finds out whether the unit is busy for every read, or only for long ones. Halving helps only in the second case.
    fn test_shorter_read(
        &mut self,
        block: Block,
        failed: AddressRange,
        exception: Exception,
        cx: &mut Context,
    ) -> Step {
        let range_of = |point: &usize| self.description.registers[*point].read_range();
        let points = self.plan.points(&block);
        let Some(range) = points.first().map(range_of).filter(|range| *range != failed) else {
            return self.forget_block(block, exception, cx);
        };
        // The first point may be the very one that the unit cannot give.
        let fallback = points.last().map(range_of).filter(|last| *last != range);
        self.send_read(Purpose::LengthTest(block, exception), Choice { range, fallback, is_trial: true })
    }

    /// Halves a block that keeps getting this exception although a shorter read works.
    pub(super) fn split_busy_block(&mut self, block: Block, exception: Exception, cx: &mut Context) -> Step {
        self.plan.ranges.forget(block.range);
        let was_split = self.plan.split(block, &self.description, cx.now);
        if was_split { self.end_poll(cx) } else { self.forget_block(block, exception, cx) }
    }

    /// Handles a read of `range` that the unit has not answered. `failure` says how it has failed, for the log.
    pub(super) fn handle_unanswered_poll(
        &mut self,
        block: Block,
        range: AddressRange,
        failure: &str,
        cx: &mut Context,
    ) {
        self.plan.ranges.record_timeout(range);
        let is_ignored = self.plan.record_timeout(Some(block), cx.now);
        if !is_ignored {
            return;
        }
        self.suspect_move(cx);
        self.plan.ranges.record_ignored_block(block.range);
        let has_alternative = self.give_up_range(block, range);
        if has_alternative {
            self.plan.polls.bring_forward(&block, cx.now);
        } else {
            self.split_or_suspend(block, failure, cx);
        }
    }

    fn end_poll(&mut self, cx: &mut Context) -> Step {
        if !self.is_ready && (self.plan.polls.is_first_round_done() || self.setup.raw_only) {
            self.is_ready = true;
            self.forget_assumed(cx);
        }
        Step::OK
    }

    /// Gives up reading a block with the `failed` range. Returns whether it has another.
    fn give_up_range(&mut self, block: Block, failed: AddressRange) -> bool {
        self.plan.ranges.record_refusal(failed);
        let has_alternative = !self.setup.raw_only && self.plan.ranges.has_alternative(block.range);
        if !has_alternative {
            self.plan.ranges.forget(block.range);
        }
        has_alternative
    }

    /// Makes the points of a block unknown, because of an exception that a shorter read would get too.
    pub(super) fn forget_block(&mut self, block: Block, exception: Exception, cx: &mut Context) -> Step {
        self.forget_block_because(block, format!("a read of {} failed with {exception}", block.range), cx)
    }

    pub(super) fn forget_block_because(&mut self, block: Block, reason: String, cx: &mut Context) -> Step {
        self.plan.polls.record_has_data(&block, false, cx.now);
        let points = self.plan.points(&block).to_vec();
        self.forget(&points, cx);
        self.log_once(reason, cx);
        self.end_poll(cx)
    }

    /// Handles a read that has failed in a way that a smaller one might not. `failure` says how, for the log.
    /// A block that cannot be split any further is left out for a while, and its points become unknown.
    fn split_or_suspend(&mut self, block: Block, failure: &str, cx: &mut Context) {
        let was_split = self.plan.split(block, &self.description, cx.now);
        if was_split {
            return;
        }
        let points = self.plan.points(&block).to_vec();
        self.forget(&points, cx);
        self.plan.polls.record_has_data(&block, false, cx.now);
        self.plan.suspend(block, cx.now);
        if !points.is_empty() {
            let names = format_list(points.iter().map(|point| self.description.registers[*point].point.name.as_str()));
            let range = block.range;
            self.log_once(format!("no value for {names}: a read of {range} {failure}; the read is retried later"), cx);
        }
    }
}
