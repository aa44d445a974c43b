//! The writes that start, reverse or stop a shutter's motor. A job that has to wait starts again from its beginning.

use std::time::{Duration, Instant};

use super::motor::{CLOSED, Direction, Motion, OPEN};
use super::{FIRST, SECOND, SECOND_RUN_TIMEOUT, Shutter};
use crate::behaviour::{Delay, NextStep, Wiring};
use crate::model::{Action, Command, Outcome, SecondRun};

/// The time for the contacts of the direction relay to stop bouncing.
const DIRECTION_SETTLE_TIME: Duration = Duration::from_millis(100);
/// How long a direction that was written is trusted without being read. This covers the wait for the state file.
const MAX_DIRECTION_AGE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub enum Goal {
    Stop,
    Position(f64),
}

/// What the command on the line is for.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    /// Switches an output off, and then the output `next`, if there is one.
    Stopping {
        next: Option<usize>,
    },
    /// Reads the direction relay, to compare it with its previous level.
    ReadingDirection {
        goal: f64,
        previous_level: Option<bool>,
    },
    /// Switches the power off, so that the direction can be changed.
    CuttingPower {
        goal: f64,
    },
    SettingDirection,
    /// Switches the motor on. `planned_time` is the length of a run that stops short of an end.
    Starting {
        planned_time: Option<Duration>,
        then: Option<SecondRun>,
    },
}

/// One run of the motor.
struct Leg {
    direction: Direction,
    to: f64,
    /// The position to go to afterwards.
    then: Option<f64>,
}

impl Shutter {
    fn switch(&mut self, stage: Stage, output: usize, is_on: bool, hold: Option<Duration>) -> NextStep {
        let (point, is_inverted) = &self.settings.outputs[output];
        let command = Command::new(point, Action::Set((is_on != *is_inverted).into()));
        self.stage = Some(stage);
        NextStep::Run(Command { hold, origin: self.command_origin.clone(), ..command })
    }

    fn wait_until(&mut self, until: Instant) -> NextStep {
        self.not_before = Some(until);
        NextStep::Postpone(Delay { until, is_for_disk: false })
    }

    pub(super) fn start(&mut self, goal: Goal, now: Instant) -> NextStep {
        if matches!(goal, Goal::Stop) {
            self.second_run = None;
        }
        match (goal, self.settings.wiring) {
            (Goal::Stop, Wiring::Direction) => self.switch(Stage::Stopping { next: None }, FIRST, false, None),
            (Goal::Stop, Wiring::UpAndDown) => {
                let is_closing = self.estimate.motion() == Motion::Running(Direction::Closing);
                let (running, other) = if is_closing { (SECOND, FIRST) } else { (FIRST, SECOND) };
                self.switch(Stage::Stopping { next: Some(other) }, running, false, None)
            }
            (Goal::Position(goal), Wiring::Direction) if !self.is_assumed => {
                self.stage = Some(Stage::ReadingDirection { goal, previous_level: self.levels[SECOND] });
                NextStep::Run(Command::new(&self.settings.outputs[SECOND].0, Action::Read))
            }
            (Goal::Position(goal), _) => self.move_to(goal, false, now),
        }
    }

    /// The next run on the way to `goal`, or `None` if the shutter is there. A run to an end is always made.
    fn leg_to(&self, goal: f64, now: Instant) -> Option<Leg> {
        let is_end = goal == OPEN || goal == CLOSED;
        match self.estimate.position(&self.settings, now) {
            Some(position) if !is_end => {
                let direction = if goal < position { Direction::Closing } else { Direction::Opening };
                (position.round() != goal).then_some(Leg { direction, to: goal, then: None })
            }
            _ => {
                let direction = if goal < OPEN / 2.0 { Direction::Closing } else { Direction::Opening };
                Some(Leg { direction, to: direction.end(), then: (!is_end).then_some(goal) })
            }
        }
    }

    /// Takes the next step towards `goal`. `is_direction_read` says that two readings of the direction relay agree.
    fn move_to(&mut self, goal: f64, is_direction_read: bool, now: Instant) -> NextStep {
        let Some(leg) = self.leg_to(goal, now) else { return self.start(Goal::Stop, now) };
        if self.settings.wiring == Wiring::Direction {
            // A relay that cannot be read may have dropped, as in a restart of its module, so it is set for each run.
            let was_just_set = self.direction_set_at.is_some_and(|at| now < at + MAX_DIRECTION_AGE);
            let is_level_certain = is_direction_read || was_just_set;
            if self.levels[SECOND] != Some(leg.direction.is_down()) || !is_level_certain {
                return self.switch(Stage::CuttingPower { goal }, FIRST, false, None);
            }
            let relay_settled = self.direction_set_at.map(|at| at + DIRECTION_SETTLE_TIME);
            let reverses = self.estimate.last_direction() != Some(leg.direction);
            let reverse_wait_end = self.stopped_at.filter(|_| reverses).map(|at| at + self.settings.reverse_wait);
            if let Some(until) = relay_settled.max(reverse_wait_end).filter(|until| now < *until) {
                return self.wait_until(until);
            }
        }
        self.start_motor(leg, now)
    }

    fn start_motor(&mut self, Leg { direction, to, then }: Leg, now: Instant) -> NextStep {
        let time = self.estimate.time_to(to, direction, &self.settings, now);
        let is_to_end = to == direction.end();
        let hold = if is_to_end { time + self.settings.overrun(direction) } else { time };
        let output = match (self.settings.wiring, direction) {
            (Wiring::UpAndDown, Direction::Closing) => SECOND,
            _ => FIRST,
        };
        let latest_start = now + hold + self.settings.reverse_wait + SECOND_RUN_TIMEOUT;
        let then = then.map(|to| SecondRun { to, latest_start });
        self.switch(Stage::Starting { planned_time: (!is_to_end).then_some(hold), then }, output, true, Some(hold))
    }

    /// Sets the direction relay, once the power is confirmed to be off.
    fn set_direction(&mut self, goal: f64, now: Instant) -> NextStep {
        if self.levels[FIRST] != Some(false) {
            return self.handle_outcome(Stage::SettingDirection, Outcome::from_read_back(false), now);
        }
        let Some(leg) = self.leg_to(goal, now) else { return self.start(Goal::Stop, now) };
        // A motor that is slowing down still feeds the relay's contacts for a moment.
        match self.stopped_at.map(|at| at + self.settings.reverse_wait) {
            Some(until) if now < until => self.wait_until(until),
            _ => self.switch(Stage::SettingDirection, SECOND, leg.direction.is_down(), None),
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
            Stage::ReadingDirection { goal, previous_level } => {
                self.move_to(goal, previous_level == self.levels[SECOND], now)
            }
            Stage::CuttingPower { goal } => self.set_direction(goal, now),
            Stage::SettingDirection => {
                self.direction_set_at = Some(now);
                self.wait_until(now + DIRECTION_SETTLE_TIME)
            }
            Stage::Starting { planned_time, then } => {
                self.estimate.plan_stop(planned_time.map(|time| now + time));
                self.second_run = then;
                NextStep::Done(Outcome { is_timed_by_bridge: false, ..outcome })
            }
        }
    }

    /// A write may or may not have worked, so a motor that was running or starting can be anywhere.
    pub(super) fn handle_unconfirmed_write(&mut self, stage: Stage) {
        if matches!(stage, Stage::Starting { .. }) || self.estimate.is_running() {
            self.estimate.invalidate();
            self.levels = [None; 2];
        }
    }
}
