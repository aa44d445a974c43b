//! The writes that start, turn or stop a shutter's motor. A job that has to wait begins anew.

use std::time::{Duration, Instant};

use super::position::{CLOSED, OPEN, end_of};
use super::{FIRST, SECOND, SECOND_RUN_TIMEOUT, Shutter};
use crate::behaviour::{Delay, NextStep, Wiring};
use crate::model::{Action, Command, Outcome, SecondRun};

/// For the contacts of the relay that chooses the way to come to rest.
const DIRECTION_SETTLE_TIME: Duration = Duration::from_millis(100);
/// How long a direction that was written counts without being read. It covers the wait for the state file.
const MAX_DIRECTION_AGE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub enum Goal {
    Stop,
    Position(f64),
}

/// What the command on the line is for.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    /// Switches an output off, and perhaps another after it.
    Stopping {
        next: Option<usize>,
    },
    /// With the level that the direction had before this reading.
    ReadingDirection(f64, Option<bool>),
    /// Switches the power off, so that the direction can be changed.
    CuttingPower(f64),
    SettingDirection,
    Starting {
        planned: Option<Duration>,
        then: Option<SecondRun>,
    },
}

/// One run of the motor.
struct Leg {
    is_down: bool,
    to: f64,
    /// The position to go to afterwards.
    then: Option<f64>,
}

impl Shutter {
    fn switch(&mut self, stage: Stage, output: usize, is_on: bool, hold: Option<Duration>) -> NextStep {
        let (point, is_inverted) = &self.settings.outputs[output];
        let command = Command::new(point, Action::Set((is_on != *is_inverted).into()));
        self.stage = Some(stage);
        NextStep::Run(Command { hold, ..command })
    }

    fn wait_until(&mut self, until: Instant) -> NextStep {
        self.not_before = Some(until);
        NextStep::Postpone(Delay { until, is_for_disk: false })
    }

    pub(super) fn start(&mut self, goal: Goal, now: Instant) -> NextStep {
        self.second_run.take_if(|_| matches!(goal, Goal::Stop));
        match (goal, self.settings.wiring) {
            (Goal::Stop, Wiring::Direction) => self.switch(Stage::Stopping { next: None }, FIRST, false, None),
            (Goal::Stop, Wiring::UpAndDown) => {
                let (running, other) =
                    if self.estimate.way() == Some(true) { (SECOND, FIRST) } else { (FIRST, SECOND) };
                self.switch(Stage::Stopping { next: Some(other) }, running, false, None)
            }
            (Goal::Position(goal), Wiring::Direction) if !self.is_assumed => {
                self.stage = Some(Stage::ReadingDirection(goal, self.levels[SECOND]));
                NextStep::Run(Command::new(&self.settings.outputs[SECOND].0, Action::Read))
            }
            (Goal::Position(goal), _) => self.move_to(goal, false, now),
        }
    }

    /// Nothing if it is there.
    fn leg_to(&self, goal: f64, now: Instant) -> Option<Leg> {
        let is_end = goal == OPEN || goal == CLOSED;
        match self.estimate.position(&self.settings, now).filter(|_| !is_end) {
            Some(position) if position.round() == goal => None,
            Some(position) => Some(Leg { is_down: goal < position, to: goal, then: None }),
            None => {
                let is_down = goal < OPEN / 2.0;
                Some(Leg { is_down, to: end_of(is_down), then: (!is_end).then_some(goal) })
            }
        }
    }

    /// `is_direction_read` says that two readings agree on the output that chooses the way.
    fn move_to(&mut self, goal: f64, is_direction_read: bool, now: Instant) -> NextStep {
        let Some(Leg { is_down, to, then }) = self.leg_to(goal, now) else { return self.start(Goal::Stop, now) };
        if self.settings.wiring == Wiring::Direction {
            // A relay that cannot be read may have dropped, as in a restart of its module, so it is set for each run.
            let was_just_set = self.direction_set_at.is_some_and(|at| now < at + MAX_DIRECTION_AGE);
            if self.levels[SECOND] != Some(is_down) || !(is_direction_read || was_just_set) {
                return self.switch(Stage::CuttingPower(goal), FIRST, false, None);
            }
            let rested = self.stopped_at.filter(|_| self.estimate.went_down() != Some(is_down));
            let waits = [
                self.direction_set_at.map(|at| at + DIRECTION_SETTLE_TIME),
                rested.map(|at| at + self.settings.reverse_wait),
            ];
            if let Some(until) = waits.into_iter().flatten().max().filter(|until| now < *until) {
                return self.wait_until(until);
            }
        }
        let time = self.estimate.time_to(to, is_down, &self.settings, now);
        let is_to_end = to == end_of(is_down);
        let hold = if is_to_end { time + self.settings.overrun(is_down) } else { time };
        let output = if is_down && self.settings.wiring == Wiring::UpAndDown { SECOND } else { FIRST };
        let then =
            then.map(|to| SecondRun { to, latest_start: now + hold + self.settings.reverse_wait + SECOND_RUN_TIMEOUT });
        self.switch(Stage::Starting { planned: (!is_to_end).then_some(hold), then }, output, true, Some(hold))
    }

    fn set_direction(&mut self, goal: f64, now: Instant) -> NextStep {
        if self.levels[FIRST] != Some(false) {
            return self.handle_outcome(Stage::SettingDirection, Outcome::of_read_back(false), now);
        }
        let Some(leg) = self.leg_to(goal, now) else { return self.start(Goal::Stop, now) };
        // A motor that runs down feeds its contacts for a moment.
        match self.stopped_at.map(|at| at + self.settings.reverse_wait) {
            Some(until) if now < until => self.wait_until(until),
            _ => self.switch(Stage::SettingDirection, SECOND, leg.is_down, None),
        }
    }

    pub(super) fn handle_outcome(&mut self, stage: Stage, outcome: Outcome, now: Instant) -> NextStep {
        if matches!(stage, Stage::Starting { .. } | Stage::Stopping { .. }) {
            self.direction_set_at = None;
        }
        if outcome.error.is_some() {
            self.second_run = None;
            if outcome.may_have_moved() {
                self.handle_unconfirmed_write(stage);
            }
            return NextStep::Done(outcome);
        }
        match stage {
            Stage::Stopping { next: Some(other) } => self.switch(Stage::Stopping { next: None }, other, false, None),
            Stage::Stopping { next: None } => NextStep::Done(outcome),
            Stage::ReadingDirection(goal, before) => self.move_to(goal, before == self.levels[SECOND], now),
            Stage::CuttingPower(goal) => self.set_direction(goal, now),
            Stage::SettingDirection => {
                self.direction_set_at = Some(now);
                self.wait_until(now + DIRECTION_SETTLE_TIME)
            }
            Stage::Starting { planned, then } => {
                self.estimate.plan_stop(planned.map(|time| now + time));
                self.second_run = then;
                NextStep::Done(Outcome { is_timed_by_bridge: false, ..outcome })
            }
        }
    }

    /// A write may or may not have worked.
    pub(super) fn handle_unconfirmed_write(&mut self, stage: Stage) {
        if matches!(stage, Stage::Starting { .. }) || self.estimate.way().is_some() {
            self.estimate.invalidate();
            self.levels = [None; 2];
        }
    }
}
