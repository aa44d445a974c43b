//! The jobs that the bridge starts by itself to check on an output, and to renew the device's timer behind its own.

use std::time::Duration;

use super::Outputs;
use super::job::{Job, Stage, read};
use super::output::{Replaceability, Write};
use super::schedule::Duty;
use super::switch::READINGS_TO_CONFIRM;
use crate::behaviour::{Context, Next};
use crate::model::{Cause, Command, Outcome, Replacement, Update};

/// The wait after a renewal that has failed.
const BETWEEN_RENEWALS: Duration = Duration::from_secs(2);

/// How an owner can get a device's timer that a later command replaces.
fn advice(replacement: Replacement) -> String {
    match replacement {
        Replacement::IfSettingIsOn(setting) => {
            format!("switch the point `{setting}` on, so that a later command takes a timer's place")
        }
        _ => "give the `timer` in its description `replaceable: true` if a later command does take its place".into(),
    }
}

impl Outputs {
    pub(super) fn start_duty(&mut self, index: usize, duty: Duty, cx: &mut Context) -> Next {
        let reading = Job::new(index, read(self.outputs[index].name()), None);
        match (duty, self.outputs[index].switch.replacement()) {
            (Duty::SwitchOff(cause), _) => self.proceed(Job::new(index, self.write_for(index, false), Some(cause)), cx),
            (Duty::SwitchOn, _) => self.proceed(Job::new(index, self.write_for(index, true), Some(Cause::Timer)), cx),
            (Duty::AskIfReplaced, Replacement::IfSettingIsOn(setting)) => {
                self.run(reading, Stage::AskingIfReplaced, read(setting))
            }
            (Duty::Check | Duty::AskIfReplaced, _) => self.read_output(reading, Stage::Checking),
            (Duty::RenewBackstop, Replacement::IfSettingIsOn(setting)) => {
                self.run(reading, Stage::PreparingRenewal, read(setting))
            }
            (Duty::RenewBackstop, _) => self.renew(reading, cx),
        }
    }

    /// A renewal writes ON, so it must first be sure that the output is still on.
    pub(super) fn renew(&mut self, job: Job, cx: &mut Context) -> Next {
        let output = &self.outputs[job.index];
        let needs_reading = job.readings == 0 || output.switch.confirmed_level().is_none();
        if needs_reading && job.readings < READINGS_TO_CONFIRM {
            return self.read_output(job, Stage::PreparingRenewal);
        }
        let is_undecided = output.switch.level.is_some() && output.switch.confirmed_level().is_none();
        let can_renew = output.is_confirmed_as(true) && self.replaces(&job) == Ok(true);
        let end = output.state.timer.filter(|timer| !timer.end.is_on()).map(|timer| timer.at);
        let end = end.into_iter().chain(output.limit()).min().filter(|_| can_renew);
        let Some(backstop) = end.and_then(|end| output.backstop(true, end, cx.now)) else {
            self.outputs[job.index].renewal = is_undecided.then_some(cx.now + BETWEEN_RENEWALS);
            return Next::Done(Outcome::OK);
        };
        let command = Command { hold: Some(backstop.hold), ..self.write_for(job.index, true) };
        self.run(job, Stage::Renewing(backstop), command)
    }

    pub(super) fn end_check(&mut self, job: &Job, outcome: &Outcome, cx: &mut Context) {
        let write = self.write_of(job, job.index, true, outcome, cx.now);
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
            Stage::AskingIfReplaced if job.replaces == Some(true) => output.state.device_timer = None,
            Stage::AskingIfReplaced => {
                output.replaceability = Replaceability::Denied;
                if job.replaces == Some(false) {
                    self.advise_on_device_timer(job.index, cx);
                }
            }
            Stage::Renewing(backstop) if outcome.may_have_moved() => {
                output.track_device_timer(Write { device_hold: Some(backstop.hold), ..write }, cx.now);
                output.renewal = if write.is_confirmed { backstop.renewal } else { Some(cx.now + BETWEEN_RENEWALS) };
            }
            _ => output.renewal = Some(cx.now + BETWEEN_RENEWALS),
        }
    }

    /// Logs once that a command has met a timer which it cannot cancel, and returns what to do about that.
    pub(super) fn advise_on_device_timer(&mut self, index: usize, cx: &mut Context) -> String {
        let output = &self.outputs[index];
        let (point, advice) = (output.name(), advice(output.switch.replacement()));
        if !std::mem::replace(&mut self.has_advised, true) {
            cx.tell(Update::Notice(format!(
                "a command to `{point}` met a timer that the device does not cancel. Until such a timer ends only OFF \
                 is taken, and the end may switch the output on for a moment; {advice}"
            )));
        }
        advice
    }

    pub(super) fn suggest_backstop(&mut self, index: usize, cx: &mut Context) {
        let output = &self.outputs[index];
        let (point, advice) = (output.name(), advice(output.switch.replacement()));
        if !std::mem::replace(&mut self.has_suggested_backstop, true) {
            cx.tell(Update::Notice(format!(
                "only the bridge times `{point}`, so it would stay as it is if the bridge failed. For the device's own \
                 timer to stand behind it, {advice}"
            )));
        }
    }
}
