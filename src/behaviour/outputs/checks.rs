//! The jobs that the bridge starts by itself: ending a timer, checking on an output, and renewing a backstop.

use std::time::Duration;

use super::Outputs;
use super::job::{Job, Stage, read};
use super::output::{Replaceability, Write};
use super::schedule::Task;
use super::switch::READINGS_TO_CONFIRM;
use crate::behaviour::{Context, NextStep};
use crate::model::{Cause, Command, Outcome, TimerReplacement, Update};

/// The wait after a renewal that has failed.
const RENEWAL_RETRY_DELAY: Duration = Duration::from_secs(2);

/// Says how the user can get a device's timer that a later command replaces.
fn replacement_advice(replacement: TimerReplacement) -> String {
    match replacement {
        TimerReplacement::IfSettingIsOn(setting) => {
            format!("switch the point `{setting}` on, so that a later command replaces a running timer")
        }
        _ => "give the `timer` in its description `replaceable: true` if a later command does replace it".into(),
    }
}

impl Outputs {
    pub(super) fn start_task(&mut self, index: usize, task: Task, cx: &mut Context) -> NextStep {
        let reading = Job::new(index, read(self.outputs[index].name()), None);
        match (task, self.outputs[index].switch.replacement()) {
            (Task::SwitchOff(cause), _) => {
                self.advance_job(Job::new(index, self.write_command(index, false), Some(cause)), cx)
            }
            (Task::SwitchOn, _) => {
                self.advance_job(Job::new(index, self.write_command(index, true), Some(Cause::Timer)), cx)
            }
            (Task::ReadTimerSetting, TimerReplacement::IfSettingIsOn(setting)) => {
                self.issue(reading, Stage::CheckingTimerSetting, read(setting))
            }
            (Task::Check | Task::ReadTimerSetting, _) => self.read_output(reading, Stage::Checking),
            (Task::RenewBackstop, TimerReplacement::IfSettingIsOn(setting)) => {
                self.issue(reading, Stage::PreparingRenewal, read(setting))
            }
            (Task::RenewBackstop, _) => self.renew(reading, cx),
        }
    }

    /// Renews the backstop. A renewal writes ON, so it first reads the output to be sure that it is still on.
    pub(super) fn renew(&mut self, job: Job, cx: &mut Context) -> NextStep {
        let output = &self.outputs[job.index];
        let needs_reading = job.readings == 0 || output.switch.confirmed_level().is_none();
        if needs_reading && job.readings < READINGS_TO_CONFIRM {
            return self.read_output(job, Stage::PreparingRenewal);
        }
        let is_undecided = output.switch.level.is_some() && output.switch.confirmed_level().is_none();
        let can_renew = output.is_confirmed_as(true) && self.write_replaces_timer(&job) == Ok(true);
        let timer_end = output.state.timer.filter(|timer| !timer.end.is_on()).map(|timer| timer.at);
        let end = [timer_end, output.max_on_end()].into_iter().flatten().min().filter(|_| can_renew);
        let Some(backstop) = end.and_then(|end| output.backstop(true, end, cx.now)) else {
            self.outputs[job.index].renew_at = is_undecided.then_some(cx.now + RENEWAL_RETRY_DELAY);
            return NextStep::Done(Outcome::OK);
        };
        let command = Command { hold: Some(backstop.hold), ..self.write_command(job.index, true) };
        self.issue(job, Stage::Renewing(backstop), command)
    }

    /// Ends a job that has checked on an output or renewed its backstop.
    pub(super) fn finish_check(&mut self, job: &Job, outcome: &Outcome, cx: &mut Context) {
        let write = self.describe_write(job, job.index, true, outcome, cx.now);
        let output = &mut self.outputs[job.index];
        match job.stage {
            Stage::Checking => {
                output.last_check = Some(cx.now);
                if output.state.timer.is_some_and(|timer| output.end_of(timer) <= cx.now) {
                    // An output that cannot be read just now is written instead.
                    let count = if outcome.error.is_none() { 1 } else { READINGS_TO_CONFIRM };
                    output.checks_since_end = output.checks_since_end.saturating_add(count);
                }
            }
            Stage::CheckingTimerSetting if job.timer_setting == Some(true) => output.state.device_timer = None,
            Stage::CheckingTimerSetting => {
                output.replaceability = Replaceability::Denied;
                if job.timer_setting == Some(false) {
                    self.advise_on_device_timer(job.index, cx);
                }
            }
            Stage::Renewing(backstop) if outcome.may_have_moved() => {
                output.track_device_timer(Write { device_hold: Some(backstop.hold), ..write }, cx.now);
                output.renew_at =
                    if write.is_confirmed { backstop.renew_at } else { Some(cx.now + RENEWAL_RETRY_DELAY) };
            }
            _ => output.renew_at = Some(cx.now + RENEWAL_RETRY_DELAY),
        }
    }

    /// Logs, once for each device, that a command has met a timer which it cannot cancel. Returns what the user can do.
    pub(super) fn advise_on_device_timer(&mut self, index: usize, cx: &mut Context) -> String {
        let output = &self.outputs[index];
        let point = output.name();
        let advice = replacement_advice(output.switch.replacement());
        if !self.has_logged_timer_advice {
            self.has_logged_timer_advice = true;
            cx.emit(Update::Warning(format!(
                "a command to `{point}` met a running timer that the device does not cancel. Until such a timer ends \
                 only OFF is accepted, and the timer's end may switch the output on for a moment; {advice}"
            )));
        }
        advice
    }

    /// Logs, once for each device, that its own timer could be a backstop if later commands replaced it.
    pub(super) fn suggest_backstop(&mut self, index: usize, cx: &mut Context) {
        if self.has_logged_backstop_advice {
            return;
        }
        self.has_logged_backstop_advice = true;
        let output = &self.outputs[index];
        let point = output.name();
        let advice = replacement_advice(output.switch.replacement());
        cx.emit(Update::Warning(format!(
            "only the bridge times `{point}`, so the output would stay as it is if the bridge failed. To have the \
             device's own timer as a backup, {advice}"
        )));
    }
}
