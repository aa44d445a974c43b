//! Timers, `max_on`, `min_off` and interlocks. Every write to a switch passes here last.
//!
//! Two rules shape this module. A pending OFF is retried until it is confirmed, and no single reading is trusted to
//! confirm it. An ON that the bridge would give by itself is cancelled as soon as anything makes it uncertain.
//!
//! `output` holds the state of one output, `schedule` says what is due for it, and `job` and `checks` run the commands.
//! A *partner* is another output of the same interlock. A *backstop* is the device's own timer, armed as a backup that
//! ends a little after the bridge's timer.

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

use std::sync::Arc;
use std::time::Instant;

pub use roles::Roles;

use super::{
    Behaviour, CommandStatus, Context, Event, HostEvent, JobEvent, NextStep, OutputSettings, ShutdownReason, Wakeup,
};
use crate::model::{
    Action, Command, ErrorCode, Kind, Origin, Outcome, Point, SavedState, TimerReplacement, Trust, Value,
};
use job::Job;
use output::Output;
use schedule::Task;
use switch::Switch;

/// All switches of one device.
#[derive(Clone, Debug)]
pub struct Outputs {
    roles: Roles,
    /// The switches that have options, and those that have been timed.
    outputs: Vec<Output>,
    /// The remaining switches. Their readings are kept in case they are timed later.
    other_switches: Vec<Switch>,
    job: Option<Job>,
    /// The serial number of the unit that the outputs' state belongs to.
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

    /// Finds an output's index, or begins to track an output that has no options.
    fn find_or_add(&mut self, point: &str) -> usize {
        if let Some(index) = self.position(point) {
            return index;
        }
        let switch = self.other_switches.extract_if(.., |switch| switch.name == point).next();
        let settings = OutputSettings { point: point.into(), ..OutputSettings::default() };
        self.outputs.push(Output::new(settings, switch.unwrap_or_default(), &self.roles));
        self.outputs.len() - 1
    }

    /// The indices of the other outputs in this output's interlock.
    fn partners(&self, index: usize) -> impl Iterator<Item = usize> {
        let group = self.outputs[index].settings.interlock.as_ref();
        let is_partner =
            move |other: &usize| group.is_some() && self.outputs[*other].settings.interlock.as_ref() == group;
        // A pattern may name outputs that this unit lacks.
        let exists = |other: &usize| self.outputs[*other].switch.exists();
        (0..self.outputs.len()).filter(move |other| *other != index).filter(is_partner).filter(exists)
    }

    /// The task to start now, and its output's index. An OFF goes first, and then whatever has been due longest.
    fn most_urgent_task(&self, now: Instant) -> Option<(usize, Task)> {
        let due_tasks = self.outputs.iter().enumerate().filter_map(|(index, output)| {
            let (at, task) = output.tasks().find(|(at, _)| *at <= now)?;
            Some((index, at, task))
        });
        let (index, _, task) = due_tasks.min_by_key(|(_, at, task)| (!matches!(task, Task::SwitchOff(_)), *at))?;
        Some((index, task))
    }

    /// Learns which switches the device has. The readings of those that it still has are kept.
    fn handle_points(&mut self, points: &[Point]) {
        let switches = || points.iter().filter(|point| point.kind == Kind::Switch);
        for output in &mut self.outputs {
            if !switches().any(|point| point.name == output.name()) {
                output.switch = Switch::default();
            }
            output.republish_until();
        }
        let mut previous = std::mem::take(&mut self.other_switches);
        for point in switches() {
            if let Some(output) = self.find(&point.name) {
                output.switch.describe(point);
                continue;
            }
            let mut switch = previous.extract_if(.., |switch| switch.name == point.name).next().unwrap_or_default();
            switch.describe(point);
            self.other_switches.push(switch);
        }
        self.other_switches.shrink_to_fit();
    }

    fn handle_host_event(&mut self, event: &HostEvent, cx: &mut Context) {
        match event {
            HostEvent::Offline => {
                for switch in &mut self.other_switches {
                    switch.handle_reading(None);
                }
            }
            HostEvent::SerialNumber(serial) => self.handle_serial(serial, cx),
            HostEvent::RolesChanged(roles) => self.roles = roles.clone(),
            _ => {}
        }
        for output in &mut self.outputs {
            output.handle_host_event(event, cx);
        }
    }

    fn handle_tick(&mut self, cx: &mut Context) {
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

    fn handle_command_status(&mut self, status: CommandStatus, cx: &mut Context) {
        let Some(job) = &mut self.job else { return };
        let outcome = match status {
            CommandStatus::Sent => return job.record_sent(cx.now),
            CommandStatus::Paused => return job.handle_pause(),
            // A write of several frames can be cancelled after its first frame.
            CommandStatus::Cancelled if job.has_written() => ErrorCode::Timeout.with_message("the write was cut short"),
            CommandStatus::Cancelled | CommandStatus::Postponed(_) => {
                ErrorCode::Expired.with_message("nothing was sent")
            }
            CommandStatus::Unanswered => ErrorCode::Timeout.with_message("the device did not answer"),
        };
        if let Some(job) = self.job.take() {
            self.finish_job(job, outcome, cx);
        }
    }

    fn restore(&mut self, saved: &SavedState, cx: &mut Context) {
        self.serial.clone_from(&saved.serial);
        for (point, saved_output) in &saved.outputs {
            let index = self.find_or_add(point);
            self.outputs[index].restore(saved_output, &self.roles, cx);
        }
    }

    /// Cancels the ONs of timed OFFs if another unit now answers, and drops state that turns out to be inherited from
    /// another unit.
    fn handle_serial(&mut self, serial: &str, cx: &mut Context) {
        let previous_serial = self.serial.replace(serial.to_owned());
        let is_another_unit = previous_serial.is_some_and(|previous| previous != serial);
        for output in &mut self.outputs {
            let origin = output.inherited_from.take();
            if origin.is_some_and(|origin| origin != serial) {
                output.set_timer(None);
                output.state.on_since = None;
                output.state.device_timer = None;
            } else if is_another_unit {
                output.cancel_on("another unit answers in its place", cx);
            }
        }
    }

    /// Restores only what keeps outputs off, from a device that may or may not be this one. An output that has had a
    /// command since is left alone.
    fn restore_from_other_device(&mut self, saved: &SavedState, cx: &mut Context) {
        if self.serial.as_ref().zip(saved.serial.as_ref()).is_some_and(|(own, other)| own != other) {
            return;
        }
        for (point, saved_output) in &saved.outputs {
            let index = self.find_or_add(point);
            let output = &mut self.outputs[index];
            if output.switch.was_commanded {
                continue;
            }
            output.inherit(saved_output, &self.roles, cx);
            output.inherited_from = saved.serial.clone().filter(|_| self.serial.is_none());
        }
    }
}

impl Behaviour for Outputs {
    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Points(points) => self.handle_points(points),
            Event::Host(event) => self.handle_host_event(event, cx),
            Event::Tick => self.handle_tick(cx),
            Event::Command(status) => self.handle_command_status(status, cx),
            Event::Restore(saved, Trust::Full) => self.restore(saved, cx),
            Event::Restore(saved, Trust::MaybeOutdated) => {
                self.restore(saved, cx);
                for output in &mut self.outputs {
                    output.distrust_saved_state(cx);
                }
            }
            Event::Restore(saved, Trust::MaybeOtherDevice) => self.restore_from_other_device(saved, cx),
        }
    }

    fn explain_value(&mut self, point: &str, value: &Value, now: Instant) -> Option<Arc<Origin>> {
        self.find(point)?.explain_level(value.as_bool()?, now).map(Into::into)
    }

    fn handle_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        if let Some(job) = &mut self.job
            && let TimerReplacement::IfSettingIsOn(setting) = self.outputs[job.index].switch.replacement()
            && setting == point
        {
            job.timer_setting = value.as_bool();
        }
        if let Some(output) = self.outputs.iter_mut().find(|output| output.switch.name == point) {
            output.handle_reading(value.as_bool(), cx);
        } else if let Some(switch) = self.other_switches.iter_mut().find(|switch| switch.name == point) {
            switch.handle_reading(value.as_bool());
        }
        false
    }

    fn handle_command(&mut self, command: &Command, cx: &mut Context) -> Option<NextStep> {
        if !matches!(command.action, Action::Set(Value::Bool(_)) | Action::Toggle) {
            return None;
        }
        if let Some(switch) = self.other_switches.iter_mut().find(|switch| switch.name == command.point) {
            // A switch without options is tracked as an output only from its first command with `for`.
            if command.hold.is_none() {
                switch.was_commanded = true;
                return None;
            }
        } else if self.position(&command.point).is_none() {
            return None;
        }
        let index = self.find_or_add(&command.point);
        self.outputs[index].switch.was_commanded = true;
        self.outputs[index].inherited_from = None;
        Some(self.advance_job(Job::new(index, command.clone(), None), cx))
    }

    fn handle_job(&mut self, event: JobEvent, cx: &mut Context) -> NextStep {
        match event {
            JobEvent::Due => match self.most_urgent_task(cx.now) {
                Some((index, task)) => self.start_task(index, task, cx),
                None => NextStep::Done(Outcome::OK),
            },
            JobEvent::CommandDone(outcome) => match self.job.take() {
                Some(job) => self.handle_outcome(job, outcome, cx),
                None => NextStep::Done(outcome),
            },
        }
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        let outputs = self.outputs.iter();
        match kind {
            Wakeup::Tick => outputs.filter_map(Output::next_expiry).min(),
            Wakeup::UrgentJob => outputs.flat_map(Output::tasks).map(|(at, _)| at).min(),
            Wakeup::OffDeadline => outputs.filter_map(Output::deadline).min(),
            Wakeup::RoutineJob => None,
        }
    }

    fn has_pending_shutdown(&self, reason: ShutdownReason) -> bool {
        self.outputs.iter().any(|output| output.must_be_off_at(reason))
    }

    fn save(&self, state: &mut SavedState) {
        for output in &self.outputs {
            if let Some(saved) = output.save() {
                state.outputs.insert(output.name().to_owned(), saved);
            }
        }
        let origin = self.outputs.iter().find_map(|output| output.inherited_from.as_ref());
        let serial = self.serial.as_ref().or(origin);
        state.serial = if state.outputs.is_empty() { None } else { serial.cloned() };
    }
}
