//! Checks what the model device does against what was asked of it. The checker knows nothing of the bridge's own state.

use std::time::{Duration, Instant};

use super::scenarios::{Edit, Edits, Guard, INTERLOCK_WAIT, MAX_ON, Scenario, TIME};
use crate::model::{Action, Command, Outcome, Trust, Value};

/// How late an OFF may be, counted from the last disturbance. This covers a retry, and the tolerance of a device's own
/// timer.
const GRACE: Duration = Duration::from_millis(2500);
/// A shutter's run goes on a little past its `travel_time`, and a gate's pulse is shorter than that.
const MAX_RUN_TIME: Duration = Duration::from_millis(4500);

/// The error says which promise was broken.
pub type CheckResult = Result<(), &'static str>;

/// What the state file lacked when the last process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Nothing,
    /// The effect of the write to the device during which the process died.
    LastWrite,
    /// All changes since the disk began to fail.
    FailedWrites,
}

/// What may and must happen to one output.
#[derive(Clone, Debug, Default)]
struct Expectation {
    /// If the output is on, it must be off by this time.
    off_by: Option<Instant>,
    /// From this time on, the bridge may switch the output off by itself.
    may_go_off: Option<Instant>,
    /// The end of a timed OFF that is still in force.
    may_go_on: Option<Instant>,
    /// The device's own timer may end a timed OFF, since it runs on even if the bridge takes the device for other
    /// hardware.
    device_may_go_on: bool,
    /// The start of the time under `max_on` was not saved, so that time counts from when the bridge finds the output
    /// on.
    counts_from_reading: bool,
    went_off: Option<Instant>,
    went_on: Option<Instant>,
}

#[derive(Clone, Debug)]
pub struct Checker {
    guard: Guard,
    original_guard: Guard,
    /// The options that [`Edit::ChangeRole`] gives the output have no guard.
    loses_guard: bool,
    /// The edits that have been made since the last ON was sent.
    changed_since_on: Edits,
    is_device_timer_unsaved: bool,
    /// The device may run timers that the bridge cannot know of.
    has_unknown_timers: bool,
    loss: Loss,
    outputs: [Expectation; 2],
    /// The user's command that is being carried out.
    command: Option<(usize, Command)>,
    /// Since when nothing has kept the bridge from the device.
    undisturbed_since: Option<Instant>,
    outage_since: Option<Instant>,
}

/// Sets `time` to `to`, unless it is earlier already.
fn keep_earliest(time: &mut Option<Instant>, to: Instant) {
    *time = Some(time.map_or(to, |time| time.min(to)));
}

impl Checker {
    pub fn new(scenario: &Scenario, now: Instant) -> Self {
        Self {
            guard: scenario.guard,
            original_guard: scenario.guard,
            loses_guard: scenario.options[1].is_empty(),
            changed_since_on: Edits::default(),
            is_device_timer_unsaved: false,
            has_unknown_timers: false,
            loss: Loss::Nothing,
            outputs: Default::default(),
            command: None,
            undisturbed_since: Some(now),
            outage_since: None,
        }
    }

    pub fn set_undisturbed_since(&mut self, since: Option<Instant>) {
        self.undisturbed_since = since;
    }

    /// Allows an OFF from now on, because something has happened after which the bridge may prefer to switch off.
    pub fn allow_early_off(&mut self, now: Instant) {
        for output in &mut self.outputs {
            keep_earliest(&mut output.may_go_off, now);
        }
    }

    /// Handles a change of the configuration. `before` is the last configuration that had the device.
    pub fn handle_edits(&mut self, before: Edits, after: Edits, now: Instant) {
        let has_changed = |edit| before.has(edit) != after.has(edit);
        let may_be_other_hardware = has_changed(Edit::MovePort) || after.has(Edit::Remove);
        if may_be_other_hardware || has_changed(Edit::ChangeRole) || has_changed(Edit::Disable) {
            // The bridge cannot rule out that the device's timer has just switched the output on.
            if self.outputs[0].may_go_on.is_some() {
                self.outputs[0].may_go_on = None;
                self.allow_early_off(now);
            }
        }
        if may_be_other_hardware {
            self.outputs[0].device_may_go_on = true;
            self.allow_early_off(now);
        }
        self.changed_since_on =
            self.changed_since_on.with(|edit| has_changed(edit) || (edit == Edit::Remove && after.has(edit)));
        // With another port and without its id, nothing ties the device to what was known of it.
        let is_untraceable = has_changed(Edit::MovePort) && (has_changed(Edit::SwapIds) || after.has(Edit::Remove));
        if self.guard == Guard::Gate && after.has(Edit::Disable) {
            // The bridge does not track a gate that is disabled.
            self.outputs[0].went_on = None;
        }
        if is_untraceable || self.is_unrecoverable() {
            let may_go_on = self.outputs[0].may_go_on;
            self.outputs = Default::default();
            self.outputs[0].may_go_on = may_go_on;
            self.has_unknown_timers = true;
            self.allow_early_off(now);
        }
        self.loss = Loss::Nothing;
        let guard = if self.loses_guard && after.has(Edit::ChangeRole) { Guard::None } else { self.original_guard };
        if self.guard != guard {
            self.guard = guard;
            if self.outputs[0].counts_from_reading {
                // The option may have gone before the bridge has found the output on.
                self.outputs[0].off_by = None;
            }
            // A new `max_on` counts from now.
            self.outputs[0].went_on = Some(now);
            self.allow_early_off(now);
        }
    }

    /// Whether the bridge has no way to know of a pending OFF. The options or the device's timer make up for what was
    /// not saved, but those may have gone too.
    fn is_unrecoverable(&self) -> bool {
        let has_changed = |edit| self.changed_since_on.has(edit);
        let has_lost_role = has_changed(Edit::Disable) && self.original_guard != Guard::MaxOn;
        let has_lost_options = has_lost_role || has_changed(Edit::Remove) || has_changed(Edit::ChangeRole);
        let is_untraceable = has_changed(Edit::MovePort) && has_changed(Edit::SwapIds);
        let is_left_to_device = self.is_device_timer_unsaved && self.guard != Guard::MaxOn;
        self.loss != Loss::Nothing && (has_lost_options || is_untraceable || is_left_to_device)
    }

    /// Records that the device's own timer has been started, and that the state file does not say so.
    pub fn record_unsaved_device_timer(&mut self) {
        self.is_device_timer_unsaved = true;
    }

    pub fn handle_end_of_process(&mut self, loss: Loss) {
        self.loss = loss;
    }

    /// Allows for what the bridge cannot know because it was not saved.
    pub fn handle_start(&mut self, trust: Trust, is_pulsed: bool, now: Instant) {
        if trust != Trust::Full && is_pulsed {
            self.allow_early_off(now);
        }
        if trust != Trust::Full && self.original_guard == Guard::MaxOn {
            keep_earliest(&mut self.outputs[0].may_go_off, now + MAX_ON);
        }
        if trust != Trust::Full {
            for output in self.outputs.iter_mut().filter(|output| output.may_go_on.is_some()) {
                output.may_go_on = None;
                output.device_may_go_on = true;
                keep_earliest(&mut output.may_go_off, now);
            }
        }
        self.outputs[0].counts_from_reading |= self.guard == Guard::MaxOn && self.loss != Loss::Nothing;
        if self.guard == Guard::Gate && self.loss == Loss::FailedWrites {
            self.outputs[0].went_on = None;
        }
    }

    /// An output that is wrongly read as on counts as on for `max_on`.
    pub fn handle_wrong_reading(&mut self, now: Instant) {
        if self.original_guard == Guard::MaxOn {
            keep_earliest(&mut self.outputs[0].may_go_off, now + MAX_ON);
        }
    }

    pub fn set_outage(&mut self, since: Option<Instant>) {
        self.outage_since = since;
        if let Some(since) = since {
            keep_earliest(&mut self.outputs[0].may_go_off, since + TIME);
        }
    }

    pub fn begin_command(&mut self, output: usize, command: &Command) {
        self.command = Some((output, command.clone()));
    }

    /// Ends the user's command. There is no outcome if the bridge has crashed, or if the command only waits.
    pub fn end_command(&mut self, outcome: Option<&Outcome>, is_stored: bool, now: Instant) {
        let Some((index, command)) = self.command.take() else { return };
        let output = &mut self.outputs[index];
        let is_ok = outcome.is_some_and(|outcome| outcome.error.is_none());
        // A command that has failed still ends an earlier timed OFF, which the device's timer may try to undo.
        if !is_ok && (command.is_off || output.may_go_on.is_some()) {
            keep_earliest(&mut output.may_go_off, now);
        }
        if command.is_untimed_off() && outcome.is_some() {
            output.may_go_on = None;
        }
        let is_on_for_good = command.action == Action::Set(true.into()) && command.hold.is_none();
        if is_ok
            && is_stored
            && is_on_for_good
            && !matches!(self.guard, Guard::MaxOn | Guard::Gate)
            && self.outage_since.is_none()
        {
            output.may_go_off = None;
        }
    }

    /// The bridge has sent a write, so it may keep the command's `for` even if that write is lost.
    pub fn handle_attempt(&mut self, index: usize, now: Instant) {
        let Some((_, command)) = self.command.as_ref().filter(|(output, _)| *output == index) else { return };
        let output = &mut self.outputs[index];
        match command.hold {
            Some(hold) if command.is_off => keep_earliest(&mut output.may_go_on, now + hold),
            Some(hold) => keep_earliest(&mut output.may_go_off, now + hold),
            None if command.is_off => keep_earliest(&mut output.may_go_off, now),
            None => {}
        }
        if !command.is_off {
            self.changed_since_on = Edits::default();
            if self.guard == Guard::MaxOn {
                keep_earliest(&mut output.may_go_off, now + MAX_ON);
            }
        }
    }

    /// The bridge has learnt that the output is on, so it has no reason to end a timed OFF again.
    pub fn handle_confirmed_on(&mut self, index: usize) {
        self.outputs[index].may_go_on = None;
    }

    /// Checks a write of the bridge that has reached the device. `levels` are those from before the write.
    pub fn handle_write(&mut self, index: usize, level: bool, levels: [bool; 2], now: Instant) -> CheckResult {
        let own_command = self.command.clone().filter(|(output, _)| *output == index).map(|(_, command)| command);
        if self.guard == Guard::Shutter {
            return self.handle_shutters_write(index, level, levels, now);
        }
        match (level, own_command) {
            (true, Some(command)) if !command.is_off => self.expect_end(index, &command, levels[index], now),
            (true, _) if !levels[index] => self.use_timed_on(index, now)?,
            (false, Some(command)) if command.is_off => {}
            (false, _) if levels[index] => self.check_unasked_off(index, now)?,
            _ => {}
        }
        match (levels[index], level) {
            (false, true) => self.check_guards(index, levels, now),
            (true, false) => {
                self.outputs[index].went_off = Some(now);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Sets the time by which an output that the user has switched on must be off.
    fn expect_end(&mut self, index: usize, command: &Command, was_on: bool, now: Instant) {
        let output = &mut self.outputs[index];
        let hold = if self.guard == Guard::Gate { Some(MAX_RUN_TIME) } else { command.hold };
        let limit = output.went_on.filter(|_| was_on).unwrap_or(now) + MAX_ON;
        let limit = (self.guard == Guard::MaxOn).then(|| limit.max(output.off_by.filter(|_| was_on).unwrap_or(limit)));
        output.off_by = hold.map(|hold| now + hold).into_iter().chain(limit).min();
        if let Some(end) = output.off_by {
            keep_earliest(&mut output.may_go_off, if self.guard == Guard::Gate { now } else { end });
        }
    }

    /// Checks an ON that no command has asked for, which must be the end of a timed OFF.
    fn use_timed_on(&mut self, index: usize, now: Instant) -> CheckResult {
        let output = &mut self.outputs[index];
        match output.may_go_on {
            None => return Err("an output was switched on unasked"),
            Some(at) if now < at => return Err("a timed OFF has ended early"),
            Some(_) => {}
        }
        output.off_by = None;
        Ok(())
    }

    fn check_unasked_off(&self, index: usize, now: Instant) -> CheckResult {
        // An interlocked output may be switched off at any time: for an ON of its partner, or after one wrong reading
        // that shows both on.
        let is_due = self.outputs[index].may_go_off.is_some_and(|at| at <= now);
        if is_due || self.guard == Guard::Interlock { Ok(()) } else { Err("an output was switched off unasked") }
    }

    /// Checks the guards of an output that goes on.
    fn check_guards(&mut self, index: usize, levels: [bool; 2], now: Instant) -> CheckResult {
        let is_within = |time: Option<Instant>, span: Duration| time.is_some_and(|time| now < time + span);
        let (own, partner) = (&self.outputs[index], &self.outputs[1 - index]);
        match self.guard {
            Guard::Interlock if levels[1 - index] => return Err("two interlocked outputs are on"),
            Guard::Interlock if is_within(partner.went_off, INTERLOCK_WAIT) => {
                return Err("the interlock's wait was cut");
            }
            Guard::MinOff if is_within(own.went_off, TIME) => return Err("min_off was cut short"),
            Guard::Gate if is_within(own.went_on, TIME) => return Err("a moving gate was pulsed"),
            _ => {}
        }
        self.outputs[index].went_on = Some(now);
        Ok(())
    }

    fn handle_shutters_write(&mut self, index: usize, level: bool, levels: [bool; 2], now: Instant) -> CheckResult {
        let [is_powered, is_down] = levels;
        let goal = match &self.command {
            Some((_, Command { action: Action::Set(Value::Number(position)), .. })) => Some(*position),
            _ => None,
        };
        match (index, level) {
            (1, _) if is_powered && level != is_down => Err("a shutter's direction was changed under power"),
            (0, true) if goal.is_none() && !is_powered => Err("a motor was started unasked"),
            (0, true) if goal.is_some_and(|goal| is_down != (goal == 0.0)) => Err("a motor runs the wrong way"),
            (0, true) if goal.is_some() => {
                self.outputs[0].off_by = Some(now + MAX_RUN_TIME);
                keep_earliest(&mut self.outputs[0].may_go_off, now);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Handles the end of the device's own timer, which has given the output this level.
    pub fn handle_device_timer(&mut self, index: usize, level: bool, now: Instant) {
        let is_left_to_device = self.outputs[index].device_may_go_on || self.has_unknown_timers;
        self.outputs[index].device_may_go_on = false;
        if !level {
            return;
        }
        if is_left_to_device {
            self.outputs[index].off_by = None;
        } else if self.use_timed_on(index, now).is_err() {
            // The bridge could not prevent this ON, and must undo it.
            self.outputs[index].off_by = Some(now);
            keep_earliest(&mut self.outputs[index].may_go_off, now);
        }
    }

    /// Checks that no OFF is overdue.
    pub fn check_times(&self, levels: [bool; 2], now: Instant) -> CheckResult {
        let Some(undisturbed_since) = self.undisturbed_since else { return Ok(()) };
        let is_overdue = |due: Option<Instant>| due.is_some_and(|due| due.max(undisturbed_since) + GRACE < now);
        let off_by = |output: &Expectation| {
            output
                .off_by
                .map(|time| if output.counts_from_reading { time.max(undisturbed_since + MAX_ON) } else { time })
        };
        if self.outputs.iter().zip(levels).any(|(output, is_on)| is_on && is_overdue(off_by(output))) {
            return Err("an output is on past its time");
        }
        if levels[0] && is_overdue(self.outage_since.map(|since| since + TIME)) {
            return Err("a fail-safe has not acted");
        }
        Ok(())
    }
}
