//! The steps of one write to an output. The job checks the device's timer, `min_off` and the interlock, saves the timer
//! to the state file, and then switches.

use std::time::{Duration, Instant};

use super::Outputs;
use super::device_timer::Backstop;
use super::output::{PendingTimer, Write};
use super::switch::READINGS_TO_CONFIRM;
use crate::behaviour::saving::{BEST_EFFORT_SAVE_TIMEOUT, SAVE_TIMEOUT, SaveProgress};
use crate::behaviour::{Context, Delay, NextStep};
use crate::model::{
    Action, AutoCommand, Cause, Command, End, ErrorCode, HumanDuration, Outcome, RunBy, Timer, TimerReplacement,
    Update, Value,
};

/// A timer's saved end may be this much later than its true end before it has to be saved again.
const MAX_SAVED_END_ERROR: Duration = Duration::from_millis(100);

/// A job for one output, from its first command to its last.
#[derive(Clone, Debug)]
pub struct Job {
    /// The output's index.
    pub index: usize,
    command: Command,
    /// Why the bridge has started the job by itself. It is `None` for a command from above.
    cause: Option<Cause>,
    pub stage: Stage,
    /// The partners that were found off or have been switched off.
    partners_off: Vec<usize>,
    /// How often the output itself has been read.
    pub readings: u8,
    /// Whether a write replaces the device's timer, once the setting for that has been read.
    pub timer_setting: Option<bool>,
    /// When the last write went out.
    sent: Option<Instant>,
}

/// What the command on the line is for.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    /// Reads the output, to turn a toggle into ON or OFF. A job that has not issued a command yet has this stage too.
    ReadingForToggle,
    /// Reads the output, to see whether the device's timer has ended.
    ReadingOutput,
    /// Reads the setting that says whether a write replaces the device's timer.
    ReadingTimerSetting,
    ReadingPartner(usize),
    SwitchingPartnerOff {
        partner: usize,
        was_on: Option<bool>,
    },
    Switching {
        is_on: bool,
        run_by: RunBy,
        backstop: Option<Backstop>,
    },
    /// Reads the output, to confirm that it is off.
    Checking,
    /// Reads the setting that says whether an earlier OFF has cancelled the device's timer.
    CheckingTimerSetting,
    /// Reads the output or that setting, before the backstop is renewed.
    PreparingRenewal,
    Renewing(Backstop),
}

pub fn read(point: &str) -> Command {
    Command::new(point, Action::Read)
}

impl Job {
    pub fn new(index: usize, mut command: Command, cause: Option<Cause>) -> Self {
        command.origin = cause.map(Into::into).or(command.origin);
        let stage = Stage::ReadingForToggle;
        Self { index, command, cause, stage, partners_off: Vec::new(), readings: 0, timer_setting: None, sent: None }
    }

    pub fn record_sent(&mut self, now: Instant) {
        self.sent = Some(now);
    }

    pub fn has_written(&self) -> bool {
        self.sent.is_some()
    }

    /// A reading from before a pause may be stale, so the partners are checked again.
    pub fn handle_pause(&mut self) {
        self.partners_off.clear();
    }
}

impl Outputs {
    /// Issues the job's next command, and keeps the job until its outcome comes.
    pub(super) fn issue(&mut self, job: Job, stage: Stage, command: Command) -> NextStep {
        self.job = Some(Job { stage, sent: None, ..job });
        NextStep::Run(command)
    }

    pub(super) fn read_output(&mut self, mut job: Job, stage: Stage) -> NextStep {
        job.readings += 1;
        let command = read(self.outputs[job.index].name());
        self.issue(job, stage, command)
    }

    pub(super) fn write_command(&self, index: usize, is_on: bool) -> Command {
        let output = &self.outputs[index];
        Command::new(output.name(), Action::Set(output.level_for(is_on).into()))
    }

    /// Whether a write replaces the device's timer. The error is the setting that must be read to know that. Each job
    /// reads it again, since the user may have changed it at the device.
    pub(super) fn write_replaces_timer(&self, job: &Job) -> Result<bool, &'static str> {
        match self.outputs[job.index].switch.replacement() {
            TimerReplacement::Always => Ok(true),
            TimerReplacement::Never => Ok(false),
            TimerReplacement::IfSettingIsOn(setting) => job.timer_setting.ok_or(setting),
        }
    }

    /// Decides the next step from what the job has learnt so far. A plain OFF is written at once, whatever else is
    /// going on.
    pub(super) fn advance_job(&mut self, job: Job, cx: &mut Context) -> NextStep {
        let output = &self.outputs[job.index];
        let Action::Set(Value::Bool(level)) = job.command.action else {
            return self.read_output(job, Stage::ReadingForToggle);
        };
        let is_on = output.level_for(level);
        if !is_on && job.command.hold.is_none() {
            return self.switch(job, false, cx);
        }
        if let Some(timer) = output.state.device_timer {
            let may_have_ended = timer.earliest_end <= cx.now && !output.switch.is_assumed;
            if may_have_ended && job.readings < READINGS_TO_CONFIRM {
                return self.read_output(job, Stage::ReadingOutput);
            }
            match self.write_replaces_timer(&job) {
                Ok(true) => {}
                Ok(false) => return self.refuse_for_device_timer(job, cx),
                Err(setting) => return self.issue(job, Stage::ReadingTimerSetting, read(setting)),
            }
        }
        if is_on { self.pass_guards(job, cx) } else { self.switch(job, false, cx) }
    }

    fn refuse_for_device_timer(&mut self, job: Job, cx: &mut Context) -> NextStep {
        let advice = self.advise_on_device_timer(job.index, cx);
        let reason = "the device's timer of an earlier command is still running, and would undo this one";
        let outcome = ErrorCode::Busy.with_message(format!("{reason}; send it later, or {advice}"));
        NextStep::Done(self.finish_job(job, outcome, cx))
    }

    /// Takes an ON through `min_off` and the interlock, and switches if both allow it.
    fn pass_guards(&mut self, job: Job, cx: &mut Context) -> NextStep {
        let output = &self.outputs[job.index];
        if let Some(until) = output.min_off_end().filter(|until| cx.now < *until) {
            // The bridge's own ON waits for `min_off`, and a user's ON is refused.
            if job.cause.is_some() {
                return self.postpone(job, until);
            }
            let remaining = HumanDuration(Duration::from_secs((until - cx.now).as_secs() + 1));
            let reason = format!("the output must stay off for `min_off`; send ON again in {remaining}");
            return NextStep::Done(ErrorCode::Busy.with_message(reason));
        }
        let unchecked = self.partners(job.index).find(|partner| !job.partners_off.contains(partner));
        if let Some(partner) = unchecked {
            if self.outputs[partner].switch.is_assumed {
                return self.switch_partner_off(job, partner, cx.now);
            }
            return self.issue(job, Stage::ReadingPartner(partner), read(self.outputs[partner].name()));
        }
        let timed_partner = self.partners(job.index).find(|partner| self.outputs[*partner].has_lasting_device_timer());
        if let Some(partner) = timed_partner {
            let name = self.outputs[partner].name();
            let reason = format!("the device's timer for `{name}` may still switch that output on; send it later");
            return NextStep::Done(self.finish_job(job, ErrorCode::Busy.with_message(reason), cx));
        }
        let end_of_wait = |partner: usize| {
            let wait = self.outputs[partner].settings.interlock_wait.max(output.settings.interlock_wait);
            self.outputs[partner].off_since().unwrap_or(cx.now) + wait
        };
        match self.partners(job.index).map(end_of_wait).max() {
            Some(until) if cx.now < until && !output.is_confirmed_as(true) => self.postpone(job, until),
            _ => self.switch(job, true, cx),
        }
    }

    fn postpone(&mut self, job: Job, until: Instant) -> NextStep {
        if job.cause.is_some() {
            self.outputs[job.index].retry.set_earliest(until);
        }
        NextStep::Postpone(Delay { until, is_for_disk: false })
    }

    fn switch_partner_off(&mut self, job: Job, partner: usize, now: Instant) -> NextStep {
        let stage = Stage::SwitchingPartnerOff { partner, was_on: self.outputs[partner].is_on() };
        self.outputs[partner].prepare_off(now);
        // A motor's other output goes off as a part of the shutter's command.
        let origin =
            if self.outputs[partner].is_motor() { job.command.origin.clone() } else { Some(Cause::Interlock.into()) };
        self.issue(job, stage, Command { origin, ..self.write_command(partner, false) })
    }

    /// Whether to leave a timer to the device. The device's timer may outlast a later OFF and then invert the output,
    /// so it never times a motor or an interlocked output.
    fn is_for_device(&self, index: usize, is_on: bool, hold: Duration, now: Instant) -> bool {
        let output = &self.outputs[index];
        let is_within_guards = match is_on {
            true => output.max_on_end_from(now).is_none_or(|max_on_end| now + hold <= max_on_end),
            false => !output.is_guarded(),
        };
        let is_linked = output.settings.interlock.is_some() || output.is_motor();
        output.switch.can_time(output.level_for(is_on), hold) && is_within_guards && !is_linked
    }

    /// Writes the output, with the device's timer or a backstop where that is possible.
    fn switch(&mut self, job: Job, is_on: bool, cx: &mut Context) -> NextStep {
        let hold = job.command.hold;
        let is_for_device = hold.is_some_and(|hold| self.is_for_device(job.index, is_on, hold, cx.now));
        let max_on_end = self.outputs[job.index].max_on_end_from(cx.now).filter(|_| is_on);
        let timer_end = hold.map(|hold| cx.now + hold);
        let first_end = [timer_end, max_on_end].into_iter().flatten().min();
        if is_on
            && let Some(end) = first_end
            && let Some(step) = self.save_first(&job, end, is_for_device, cx)
        {
            return step;
        }
        if !is_on {
            self.outputs[job.index].prepare_off(cx.now);
        }
        let mut command = Command { is_timed: hold.is_some(), ..job.command.clone() };
        if is_for_device {
            return self.issue(job, Stage::Switching { is_on, run_by: RunBy::Device, backstop: None }, command);
        }
        let possible_backstop = first_end.and_then(|end| self.outputs[job.index].backstop(is_on, end, cx.now));
        let backstop = match possible_backstop.map(|_| self.write_replaces_timer(&job)) {
            Some(Err(setting)) => return self.issue(job, Stage::ReadingTimerSetting, read(setting)),
            Some(Ok(false)) => {
                self.suggest_backstop(job.index, cx);
                None
            }
            Some(Ok(true)) | None => possible_backstop,
        };
        command.hold = backstop.map(|backstop| backstop.hold);
        command.is_backstop = backstop.is_some();
        let run_by = if backstop.is_some() { RunBy::BridgeWithBackstop } else { RunBy::Bridge };
        self.issue(job, Stage::Switching { is_on, run_by, backstop }, command)
    }

    /// Saves the OFF that is due at `end` before the output goes on. Returns the job's next step if it cannot switch
    /// yet.
    fn save_first(&mut self, job: &Job, end: Instant, is_for_device: bool, cx: &mut Context) -> Option<NextStep> {
        let output = &mut self.outputs[job.index];
        // After a crash, `max_on` is enforced by reading the output, so a plain ON of a readable output need not wait.
        if job.command.hold.is_none() && !output.switch.is_assumed {
            return None;
        }
        // A failing disk must not block a shutter or a pulse. A start that cannot trust the state file switches those
        // off.
        let needs_saving = job.command.hold.is_some() && !output.is_momentary();
        output.pending.take_if(|pending| pending.timer.at > end + MAX_SAVED_END_ERROR);
        let timer = Timer { at: end, end: End::Off, run_by: if is_for_device { RunBy::Device } else { RunBy::Bridge } };
        let pending = output.pending.get_or_insert_with(|| PendingTimer { timer, write: cx.saves.request(cx.now) });
        let timeout = if needs_saving { SAVE_TIMEOUT } else { BEST_EFFORT_SAVE_TIMEOUT };
        match cx.saves.progress(pending.write, timeout, cx.now) {
            SaveProgress::Waiting(wait) => {
                if job.cause.is_some() {
                    output.retry.set_earliest(wait.until);
                }
                Some(NextStep::Postpone(wait))
            }
            SaveProgress::Failed(reason) if needs_saving => {
                output.pending = None;
                let reason = format!("nothing was switched, as its timer cannot be stored: {reason}");
                Some(NextStep::Done(ErrorCode::Refused.with_message(reason)))
            }
            SaveProgress::Saved | SaveProgress::Failed(_) => None,
        }
    }

    /// Continues a job whose command has ended.
    pub(super) fn handle_outcome(&mut self, mut job: Job, outcome: Outcome, cx: &mut Context) -> NextStep {
        let is_ok = outcome.error.is_none();
        match job.stage {
            Stage::ReadingForToggle if is_ok => {
                let Some(level) = self.outputs[job.index].switch.level else {
                    return NextStep::Done(
                        ErrorCode::Invalid.with_message("the present state is unknown; send ON or OFF"),
                    );
                };
                job.command.action = Action::Set((!level).into());
            }
            Stage::ReadingOutput => {}
            // A setting that could not be read counts as off.
            Stage::ReadingTimerSetting => job.timer_setting = job.timer_setting.or(Some(false)),
            Stage::ReadingPartner(partner) if is_ok && self.outputs[partner].is_confirmed_as(false) => {
                job.partners_off.push(partner)
            }
            Stage::ReadingPartner(partner) => return self.switch_partner_off(job, partner, cx.now),
            Stage::SwitchingPartnerOff { partner, was_on } => {
                if let Err(failure) = self.finish_partner_off(&job, partner, was_on, outcome, cx) {
                    // The partner's write is recorded already, so the job ends in a stage that records nothing.
                    job.stage = Stage::ReadingForToggle;
                    return NextStep::Done(self.finish_job(job, failure, cx));
                }
                job.partners_off.push(partner);
            }
            Stage::PreparingRenewal if is_ok => return self.renew(job, cx),
            _ => return NextStep::Done(self.finish_job(job, outcome, cx)),
        }
        self.advance_job(job, cx)
    }

    /// Describes the write that a job has just made to the output at `index`.
    pub(super) fn describe_write(
        &self,
        job: &Job,
        index: usize,
        is_on: bool,
        outcome: &Outcome,
        now: Instant,
    ) -> Write {
        let output = &self.outputs[index];
        let is_acknowledged = outcome.error.is_none() && (!outcome.unconfirmed || output.switch.is_assumed);
        Write {
            is_on,
            sent: job.sent.unwrap_or(now),
            is_confirmed: is_acknowledged && output.is_on() == Some(is_on),
            timer: None,
            device_hold: None,
            replaces_device_timer: job.timer_setting == Some(true),
        }
    }

    /// Records the OFF that was written to a partner. The error is the outcome with which the job fails.
    fn finish_partner_off(
        &mut self,
        job: &Job,
        partner: usize,
        was_on: Option<bool>,
        mut outcome: Outcome,
        cx: &mut Context,
    ) -> Result<(), Outcome> {
        let mut write = self.describe_write(job, partner, false, &outcome, cx.now);
        let partner = &mut self.outputs[partner];
        if outcome.may_have_moved() {
            // The interlock does not cancel a partner's timed OFF, whose ON will pass the interlock when it is due.
            write.timer = partner.state.timer.filter(|timer| timer.end.is_on());
            partner.handle_write(write, cx.now);
        }
        if outcome.error.is_none() && !write.is_confirmed {
            outcome = Outcome::from_read_back(false);
        }
        if was_on != Some(false) && !partner.is_motor() {
            cx.emit(Update::Acted(AutoCommand::new(Cause::Interlock, partner.name(), "OFF", &outcome)));
        }
        let Some((code, reason)) = outcome.error else { return Ok(()) };
        Err(code.with_message(format!("it was not switched on, because `{}` did not go off: {reason}", partner.name())))
    }

    /// Records the job's last command, reports on `acted` if the bridge has started the job, and returns its outcome.
    pub(super) fn finish_job(&mut self, job: Job, mut outcome: Outcome, cx: &mut Context) -> Outcome {
        let is_routine = self.is_routine(job.index);
        match job.stage {
            Stage::Checking | Stage::CheckingTimerSetting | Stage::PreparingRenewal | Stage::Renewing(_) => {
                self.finish_check(&job, &outcome, cx);
                return outcome;
            }
            Stage::SwitchingPartnerOff { partner, was_on } if outcome.may_have_moved() => {
                outcome = self.finish_partner_off(&job, partner, was_on, outcome, cx).err().unwrap_or(Outcome::OK);
            }
            Stage::Switching { is_on, run_by, backstop } => {
                self.outputs[job.index].pending = None;
                if outcome.may_have_moved() {
                    let is_confirmed = self.finish_switching(&job, is_on, run_by, backstop, &outcome, cx.now);
                    // The bridge's own write counts as failed until it is confirmed, so that it is retried.
                    if !is_confirmed && job.cause.is_some() && outcome.error.is_none() {
                        outcome.error = Outcome::from_read_back(false).error;
                    }
                }
                outcome.is_timed_by_bridge =
                    outcome.error.is_none() && job.command.hold.is_some() && run_by != RunBy::Device;
            }
            _ => {}
        }
        let output = &mut self.outputs[job.index];
        if let (Some(cause), Action::Set(Value::Bool(level))) = (job.cause, job.command.action) {
            let should_report = output.retry.record_outcome(&outcome, cx.now);
            if should_report && (outcome.error.is_some() || !is_routine) {
                let value = Value::Bool(output.level_for(level));
                cx.emit(Update::Acted(AutoCommand::new(cause, output.name(), value, &outcome)));
            }
        }
        outcome
    }

    /// Whether the bridge's pending OFF needs no `acted` event when it succeeds. That holds for the planned end of a
    /// motor's run, and for an OFF that only makes sure of what the timer of an unreadable output has done.
    fn is_routine(&self, index: usize) -> bool {
        let output = &self.outputs[index];
        let is_cut_short = output.state.timer.is_some_and(|timer| timer.end == End::CutShort);
        let is_planned_stop = output.is_motor() && !is_cut_short;
        let follows_device_timer = match output.state.timer {
            Some(timer) => timer.end == End::Off && timer.run_by == RunBy::Device,
            None => output.state.device_timer.is_some_and(|timer| timer.is_overridden),
        };
        is_planned_stop || (output.switch.is_assumed && follows_device_timer)
    }

    /// Records the write and the timer that it starts. Returns whether the write is confirmed.
    fn finish_switching(
        &mut self,
        job: &Job,
        is_on: bool,
        run_by: RunBy,
        backstop: Option<Backstop>,
        outcome: &Outcome,
        now: Instant,
    ) -> bool {
        let mut write = self.describe_write(job, job.index, is_on, outcome, now);
        let output = &mut self.outputs[job.index];
        let end = if is_on { End::Off } else { End::On { drives: Some(self.roles.drives(output.name())) } };
        write.timer = job.command.hold.map(|hold| Timer { at: write.sent + hold, end, run_by });
        write.device_hold =
            if run_by == RunBy::Device { job.command.hold } else { backstop.map(|backstop| backstop.hold) };
        output.handle_write(write, now);
        output.renew_at = backstop.and_then(|backstop| backstop.renew_at);
        write.is_confirmed
    }
}
