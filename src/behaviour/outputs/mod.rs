//! Timers, `max_on`, `min_off` and interlocks. Every write to a switch passes here last.
//!
//! Two rules shape it. An OFF that is owed stays owed until it is confirmed, and no single reading is trusted to end
//! it. An ON that the bridge gives by itself is dropped as soon as anything makes it doubtful.

mod checks;
mod device_timer;
mod job;
mod output;
mod roles;
mod saved;
mod schedule;
mod switch;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use roles::Roles;

use super::{Behaviour, CommandStatus, Context, News, NextStep, OutputSettings, ShutdownReason};
use crate::model::{Action, Code, Command, Kind, Outcome, Point, Replacement, RunBy, SavedState, Trust, Value};
use job::Job;
use output::Output;
use switch::Switch;

#[derive(Clone, Debug)]
pub struct Outputs {
    roles: Roles,
    /// Those with options, and those that have been timed.
    outputs: Vec<Output>,
    other_switches: Vec<Switch>,
    job: Option<Job>,
    /// Of the unit that the outputs' state belongs to.
    serial: Option<String>,
    has_logged_timer_advice: bool,
    has_logged_backstop_advice: bool,
}

impl Outputs {
    pub fn new(settings: &[OutputSettings], roles: Roles) -> Self {
        Self {
            outputs: settings.iter().map(|settings| Output::new(settings.clone(), Switch::default(), &roles)).collect(),
            roles,
            other_switches: Vec::new(),
            job: None,
            serial: None,
            has_logged_timer_advice: false,
            has_logged_backstop_advice: false,
        }
    }

    fn position(&self, point: &str) -> Option<usize> {
        self.outputs.iter().position(|output| output.name() == point)
    }

    fn find(&mut self, point: &str) -> Option<&mut Output> {
        self.outputs.iter_mut().find(|output| output.name() == point)
    }

    /// Finds an output, or begins to follow one that has no options.
    fn find_or_add(&mut self, point: &str) -> usize {
        self.position(point).unwrap_or_else(|| {
            let switch = self.other_switches.extract_if(.., |switch| switch.name == point).next();
            let settings = OutputSettings { point: point.into(), ..OutputSettings::default() };
            self.outputs.push(Output::new(settings, switch.unwrap_or_default(), &self.roles));
            self.outputs.len() - 1
        })
    }

    fn partners(&self, index: usize) -> impl Iterator<Item = usize> {
        let group = self.outputs[index].settings.interlock.as_ref();
        let is_partner =
            move |other: &usize| group.is_some() && self.outputs[*other].settings.interlock.as_ref() == group;
        // A pattern may name outputs that this unit lacks.
        let exists = |other: &usize| self.outputs[*other].switch.exists();
        (0..self.outputs.len()).filter(move |other| *other != index).filter(is_partner).filter(exists)
    }

    /// Ends the timed OFFs of a unit that another has replaced, and forgets what was wrongly taken over from one.
    fn handle_serial(&mut self, serial: &str, cx: &mut Context) {
        let is_another_unit = self.serial.replace(serial.to_owned()).is_some_and(|earlier| earlier != serial);
        for output in &mut self.outputs {
            if output.inherited_from.take().is_some_and(|origin| origin != serial) {
                output.set_timer(None);
                output.state.on_since = None;
                output.state.device_timer = None;
            } else if is_another_unit {
                output.cancel_on("another unit answers in its place", cx);
            }
        }
    }

    /// Takes what guards the outputs of a device that may or may not be this one.
    fn restore_from_other_device(&mut self, saved: &SavedState, cx: &mut Context) {
        if self.serial.as_ref().zip(saved.serial.as_ref()).is_some_and(|(own, other)| own != other) {
            return;
        }
        for (point, earlier) in &saved.outputs {
            let index = self.find_or_add(point);
            let output = &mut self.outputs[index];
            if output.switch.was_commanded {
                continue;
            }
            output.inherit(earlier, &self.roles, cx);
            output.inherited_from = saved.serial.clone().filter(|_| self.serial.is_none());
        }
    }
}

impl Behaviour for Outputs {
    fn shape_points(&mut self, points: &mut [Point], _: &mut Context) {
        let mut earlier = std::mem::take(&mut self.other_switches);
        let has_point = |name: &str| points.iter().any(|point| point.name == name && point.kind == Kind::Switch);
        self.outputs.iter_mut().filter(|it| !has_point(it.name())).for_each(|it| it.switch = Switch::default());
        for point in points.iter().filter(|point| point.kind == Kind::Switch) {
            if let Some(output) = self.find(&point.name) {
                output.switch.describe(point);
                continue;
            }
            let mut switch = earlier.extract_if(.., |switch| switch.name == point.name).next().unwrap_or_default();
            switch.describe(point);
            self.other_switches.push(switch);
        }
        self.other_switches.shrink_to_fit();
        self.outputs.iter_mut().for_each(Output::republish_until);
    }

    fn handle_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        if let Some(job) = &mut self.job
            && matches!(self.outputs[job.index].switch.replacement(), Replacement::IfSettingIsOn(name) if name == point)
        {
            job.timer_setting = value.level();
        }
        if let Some(output) = self.outputs.iter_mut().find(|output| output.switch.name == point) {
            output.handle_reading(value.level(), cx);
        } else if let Some(switch) = self.other_switches.iter_mut().find(|switch| switch.name == point) {
            switch.handle_reading(value.level());
        }
        false
    }

    fn handle_host_event(&mut self, event: &News, cx: &mut Context) {
        match event {
            News::Online => {
                for output in &mut self.outputs {
                    output.retry.put_off(cx.now);
                    output.republish_until();
                }
            }
            News::Offline => {
                self.other_switches.iter_mut().for_each(|switch| _ = switch.handle_reading(None));
                for output in &mut self.outputs {
                    output.handle_reading(None, cx);
                    if output.is_motor() {
                        output.cut_short(cx.now);
                    }
                }
            }
            News::SerialNumber(serial) => self.handle_serial(serial, cx),
            News::DeviceRestarted => {
                // An OFF is still kept up, because the sign of a restart is one reading too.
                self.outputs.iter_mut().for_each(|it| _ = it.state.device_timer.take_if(|timer| !timer.is_overridden));
            }
            News::RolesChanged(roles) => {
                self.roles = roles.clone();
                self.outputs.iter_mut().for_each(|output| output.apply_role(roles, cx));
            }
            News::OffQueued(point) => {
                if let Some(output) = self.find(point) {
                    output.state.timer.take_if(|timer| timer.end.is_on() && timer.run_by == RunBy::Bridge);
                }
            }
            News::OffFailed(point) => {
                if let Some(output) = self.find(point) {
                    output.cancel_on("a later OFF was given for it", cx);
                }
            }
            News::Stored(..) => {
                let waiting = self.outputs.iter_mut().filter(|it| it.pending.is_some() && !it.retry.has_failed());
                waiting.for_each(|output| output.retry.put_off(cx.now));
            }
            News::Shutdown(reason) => {
                for output in &mut self.outputs {
                    if *reason == ShutdownReason::Removal {
                        output.prepare_removal(cx.now);
                    }
                    if output.must_be_off_at(*reason) {
                        output.cut_short(cx.now);
                    }
                }
            }
            News::Outages(_) | News::Inherited(_) => {}
        }
    }

    fn settle(&mut self, cx: &mut Context) {
        for index in 0..self.outputs.len() {
            let is_on = |index: usize| self.outputs[index].is_on() == Some(true);
            let has_conflict = is_on(index) && self.partners(index).any(is_on);
            let output = &mut self.outputs[index];
            if has_conflict {
                output.conflict_since.get_or_insert(cx.now);
            }
            output.expire(cx.now);
            output.emit_until(cx);
        }
    }

    fn wake_at(&self) -> Option<Instant> {
        self.outputs.iter().filter_map(Output::next_expiry).min()
    }

    fn handle_command(&mut self, command: &Command, cx: &mut Context) -> Option<NextStep> {
        if !matches!(command.action, Action::Set(Value::Bool(_)) | Action::Toggle) {
            return None;
        }
        match self.other_switches.iter_mut().find(|switch| switch.name == command.point) {
            Some(switch) if command.hold.is_none() => {
                switch.was_commanded = true;
                return None;
            }
            Some(_) => {}
            None => _ = self.position(&command.point)?,
        }
        let index = self.find_or_add(&command.point);
        self.outputs[index].switch.was_commanded = true;
        self.outputs[index].inherited_from = None;
        Some(self.advance_job(Job::new(index, command.clone(), None), cx))
    }

    fn due(&self) -> Option<Instant> {
        self.outputs.iter().flat_map(Output::tasks).map(|(at, _)| at).min()
    }

    fn deadline(&self) -> Option<Instant> {
        self.outputs.iter().filter_map(Output::deadline).min()
    }

    fn act(&mut self, cx: &mut Context) -> NextStep {
        let first_due = |(index, output): (usize, &Output)| {
            let (at, task) = output.tasks().find(|(at, _)| *at <= cx.now)?;
            Some((!matches!(task, schedule::Task::SwitchOff(_)), at, index, task))
        };
        let due = self.outputs.iter().enumerate().filter_map(first_due);
        match due.min_by_key(|(can_wait, at, ..)| (*can_wait, *at)) {
            Some((.., index, task)) => self.start_task(index, task, cx),
            None => NextStep::Done(Outcome::OK),
        }
    }

    fn resume(&mut self, outcome: Outcome, cx: &mut Context) -> NextStep {
        let Some(job) = self.job.take() else { return NextStep::Done(outcome) };
        self.handle_outcome(job, outcome, cx)
    }

    fn interrupt(&mut self, status: CommandStatus, cx: &mut Context) {
        let outcome = match status {
            CommandStatus::Sent => return self.job.iter_mut().for_each(|job| job.record_sent(cx.now)),
            CommandStatus::Paused => return self.job.iter_mut().for_each(Job::handle_pause),
            // A write of several frames may be withdrawn after its first.
            CommandStatus::Cancelled if self.job.as_ref().is_some_and(Job::has_written) => {
                Code::Timeout.because("the write was cut short")
            }
            CommandStatus::Cancelled | CommandStatus::Postponed(_) => Code::Expired.because("nothing was sent"),
            CommandStatus::Unanswered => Code::Timeout.because("the device did not answer"),
        };
        if let Some(job) = self.job.take() {
            self.finish_job(job, outcome, cx);
        }
    }

    fn has_pending_shutdown(&self, reason: ShutdownReason) -> bool {
        self.outputs.iter().any(|output| output.must_be_off_at(reason))
    }

    fn save(&self, state: &mut SavedState) {
        let saved = self.outputs.iter().filter_map(|output| Some((output.save()?, output.name())));
        state.outputs.extend(saved.map(|(output, name)| (name.to_owned(), output)));
        let origin = self.outputs.iter().find_map(|output| output.inherited_from.as_ref());
        state.serial = self.serial.as_ref().or(origin).cloned().filter(|_| !state.outputs.is_empty());
    }

    fn restore(&mut self, saved: &SavedState, trust: Trust, cx: &mut Context) {
        if trust == Trust::MaybeOtherDevice {
            return self.restore_from_other_device(saved, cx);
        }
        self.serial.clone_from(&saved.serial);
        for (point, earlier) in &saved.outputs {
            let index = self.find_or_add(point);
            self.outputs[index].restore(earlier, &self.roles, cx);
        }
        if trust == Trust::MaybeOutdated {
            for output in &mut self.outputs {
                output.cancel_on("the state file may have missed a later command", cx);
                output.state.went_off = output.settings.min_off.map(|_| cx.now);
                // It may be on, which only a reading can rule out.
                if output.settings.effective_max_on().is_some() {
                    output.state.on_since.get_or_insert(cx.now);
                }
                if output.is_momentary() {
                    output.state.cut_short(cx.now);
                }
            }
        }
    }
}
