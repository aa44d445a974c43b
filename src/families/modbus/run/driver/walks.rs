//! Walks a SunSpec device's chain, and puts the description that follows from it in place.
//!
//! Each read of a walk is a job of its own, so commands and other devices do not wait for the whole walk.

use std::sync::Arc;

use super::{RETRY_PAUSE, Unit};
use crate::driver::{Context, Step, Wait};
use crate::families::modbus::format::description::Description;
use crate::families::modbus::format::register::ReadData;
use crate::families::modbus::run::plan::BlockPlan;
use crate::families::modbus::run::sunspec_state::Layout;
use crate::families::modbus::run::task::Task;
use crate::families::modbus::sunspec::{Chain, Generated, Progress, Walk};
use crate::families::modbus::wire::pdu::Answer;
use crate::model::{Update, Value};

impl Unit {
    /// Sends the next read of a walk, if this turn is for one.
    pub(super) fn start_walk_read(&mut self, is_background: bool) -> Option<Step> {
        let sunspec = self.sunspec.as_mut().filter(|sunspec| is_background || sunspec.layout == Layout::Unknown)?;
        let walk = sunspec.take_walk();
        // A device that is known to be there may ignore a read past the end of its chain, and that is no timeout.
        let wait = if self.is_ready || walk.has_found_marker() { Wait::Pause } else { Wait::Reply };
        let request = walk.next_read().read_request();
        Some(self.send_and_wait(Task::Walk(Box::new(walk)), request, wait))
    }

    pub(super) fn handle_walk_answer(&mut self, walk: Walk, answer: Answer, cx: &mut Context) -> Step {
        let Some(sunspec) = &mut self.sunspec else { return Step::OK };
        let is_busy = answer.may_pass() && answer != Answer::Silence;
        match walk.handle_answer(answer) {
            Progress::Continue(walk) => {
                sunspec.walk = Some(walk);
                if is_busy { Step::pause(Some(RETRY_PAUSE)) } else { Step::OK }
            }
            Progress::Done(chain) => self.finish_walk(chain, cx),
        }
    }

    /// Handles a walk's read that has timed out, after which the line may find the device offline.
    pub(super) fn handle_unanswered_walk(&mut self, walk: Walk) {
        let Some(sunspec) = &mut self.sunspec else { return };
        if !self.is_ready {
            sunspec.base = sunspec.base.wrapping_add(1);
        }
        if let Progress::Continue(walk) = walk.handle_answer(Answer::Silence) {
            sunspec.walk = Some(walk);
        }
    }

    fn finish_walk(&mut self, chain: Result<Chain, String>, cx: &mut Context) -> Step {
        let Some(sunspec) = &mut self.sunspec else { return Step::OK };
        let found = chain.and_then(|chain| {
            let generated = Generated::new(&chain)?;
            let description =
                generated.to_description().map_err(|error| format!("its SunSpec chain has no points: {error}"))?;
            Ok((chain, generated, description))
        });
        // While the polls work, a walk that has met with silence or a busy device shows nothing new.
        let polls_work = sunspec.layout.is_working();
        match found {
            Ok((chain, generated, description)) => {
                sunspec.base = chain.base;
                let has_lost_models =
                    chain.is_cut_short && description.sections.len() < self.description.sections.len();
                let is_new = sunspec.layout == Layout::Unknown || description != *self.description;
                let has_changed = is_new && !(polls_work && has_lost_models);
                sunspec.finish_walk(has_changed, cx.now);
                if has_changed {
                    self.follow(description, &generated, cx);
                } else if !chain.is_cut_short {
                    // Another unit of the same model has the same description.
                    cx.emit(Update::Identity(generated.identity));
                }
                Step::OK
            }
            Err(_) if polls_work => {
                sunspec.finish_walk(false, cx.now);
                Step::OK
            }
            Err(reason) => Step::Unusable { reason, retry: sunspec.fail_walk() },
        }
    }

    /// Makes the driver follow the description that a walk has given.
    fn follow(&mut self, description: Description, generated: &Generated, cx: &mut Context) {
        if self.is_ready {
            cx.emit(Update::Warning("the SunSpec chain has changed, and is read as it is now".into()));
        }
        for note in &generated.notes {
            self.log_once(note.clone(), cx);
        }
        self.description = Arc::new(description);
        self.plan = BlockPlan::default();
        self.plan.restart(&self.description, &self.setup, cx.now);
        cx.emit(Update::Identity(generated.identity.clone()));

        let Some(sunspec) = &mut self.sunspec else { return };
        let names = || self.description.registers.iter().map(|register| register.point.name.as_str());
        // A point that the user has named is wanted even while it has no value, as for its alarm.
        let named = names().filter(|name| self.setup.is_configured(name));
        sunspec.offered.extend(generated.implemented_points().chain(named).map(str::to_owned));
        for point in self.emit_offered_points(cx) {
            if names().all(|name| name != point) {
                cx.emit_value(point, Value::Unknown);
            }
        }
    }

    /// Adds those of these points to a SunSpec device's that have their first value in this reply.
    pub(super) fn offer_new_points(&mut self, points: &[usize], data: ReadData, cx: &mut Context) {
        let Some(sunspec) = &mut self.sunspec else { return };
        let registers = points.iter().map(|point| &self.description.registers[*point]);
        let unoffered = registers.filter(|register| !sunspec.offered.contains(&register.point.name));
        let with_value = unoffered.filter(|register| register.read(data) != Ok(Value::Unknown));
        let new: Vec<_> = with_value.map(|register| register.point.name.clone()).collect();
        if !new.is_empty() {
            sunspec.offered.extend(new);
            self.emit_offered_points(cx);
        }
    }

    /// Reports the points that a SunSpec device has, and returns their names.
    fn emit_offered_points(&self, cx: &mut Context) -> Vec<String> {
        let Some(sunspec) = &self.sunspec else { return Vec::new() };
        let all = sunspec.catalog.registers.iter().map(|register| &register.point);
        let points: Vec<_> =
            all.filter(|point| sunspec.offered.contains(&point.name) && self.setup.wants(point)).cloned().collect();
        let names = points.iter().map(|point| point.name.clone()).collect();
        cx.emit(Update::Points(points));
        names
    }

    /// Has a SunSpec device's chain walked again, after a read that has failed as it would if that had moved.
    /// Returns whether that may be the cause.
    pub(super) fn suspect_move(&mut self, cx: &Context) -> bool {
        self.sunspec.as_mut().is_some_and(|sunspec| sunspec.suspect_move(cx.now))
    }
}
