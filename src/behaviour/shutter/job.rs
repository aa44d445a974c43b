//! The writes that start, turn or stop a shutter's motor. A job that has to wait begins anew.

use std::time::{Duration, Instant};

use super::position::{CLOSED, OPEN, end_of};
use super::{FIRST, LONGEST_PAUSE, SECOND, Shutter};
use crate::behaviour::{Next, Wait, Wiring};
use crate::model::{Action, Command, Outcome, SecondRun};

/// For the contacts of the relay that chooses the way to come to rest.
const DIRECTION_SETTLES: Duration = Duration::from_millis(100);
/// How long a direction that was written counts without being read. It covers the wait for the state file.
const DIRECTION_IS_FRESH_FOR: Duration = Duration::from_secs(3);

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
    Unpowering(f64),
    Turning,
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
    fn switch(&mut self, stage: Stage, output: usize, is_on: bool, hold: Option<Duration>) -> Next {
        let (point, is_inverted) = &self.settings.outputs[output];
        let command = Command::new(point, Action::Set((is_on != *is_inverted).into()));
        self.stage = Some(stage);
        Next::Run(Command { hold, ..command })
    }

    fn wait_until(&mut self, until: Instant) -> Next {
        self.put_off = Some(until);
        Next::Later(Wait { until, is_for_storing: false })
    }

    pub(super) fn start(&mut self, goal: Goal, now: Instant) -> Next {
        self.then.take_if(|_| matches!(goal, Goal::Stop));
        match (goal, self.settings.wiring) {
            (Goal::Stop, Wiring::Direction) => self.switch(Stage::Stopping { next: None }, FIRST, false, None),
            (Goal::Stop, Wiring::UpAndDown) => {
                let (running, other) =
                    if self.reckoning.way() == Some(true) { (SECOND, FIRST) } else { (FIRST, SECOND) };
                self.switch(Stage::Stopping { next: Some(other) }, running, false, None)
            }
            (Goal::Position(goal), Wiring::Direction) if !self.is_assumed => {
                self.stage = Some(Stage::ReadingDirection(goal, self.levels[SECOND]));
                Next::Run(Command::new(&self.settings.outputs[SECOND].0, Action::Read))
            }
            (Goal::Position(goal), _) => self.head_for(goal, false, now),
        }
    }

    /// Nothing if it is there.
    fn leg_to(&self, goal: f64, now: Instant) -> Option<Leg> {
        let is_end = goal == OPEN || goal == CLOSED;
        match self.reckoning.position(&self.settings, now).filter(|_| !is_end) {
            Some(position) if position.round() == goal => None,
            Some(position) => Some(Leg { is_down: goal < position, to: goal, then: None }),
            None => {
                let is_down = goal < OPEN / 2.0;
                Some(Leg { is_down, to: end_of(is_down), then: (!is_end).then_some(goal) })
            }
        }
    }

    /// `is_direction_read` says that two readings agree on the output that chooses the way.
    fn head_for(&mut self, goal: f64, is_direction_read: bool, now: Instant) -> Next {
        let Some(Leg { is_down, to, then }) = self.leg_to(goal, now) else { return self.start(Goal::Stop, now) };
        if self.settings.wiring == Wiring::Direction {
            // A relay that cannot be read may have dropped, as in a restart of its module, so it is set for each run.
            let was_just_set = self.turned_at.is_some_and(|at| now < at + DIRECTION_IS_FRESH_FOR);
            if self.levels[SECOND] != Some(is_down) || !(is_direction_read || was_just_set) {
                return self.switch(Stage::Unpowering(goal), FIRST, false, None);
            }
            let rested = self.stopped_at.filter(|_| self.reckoning.went_down() != Some(is_down));
            let waits =
                [self.turned_at.map(|at| at + DIRECTION_SETTLES), rested.map(|at| at + self.settings.reverse_wait)];
            if let Some(until) = waits.into_iter().flatten().max().filter(|until| now < *until) {
                return self.wait_until(until);
            }
        }
        let time = self.reckoning.time_to(to, is_down, &self.settings, now);
        let is_to_end = to == end_of(is_down);
        let hold = if is_to_end { time + self.settings.overrun(is_down) } else { time };
        let output = if is_down && self.settings.wiring == Wiring::UpAndDown { SECOND } else { FIRST };
        let then =
            then.map(|to| SecondRun { to, latest_start: now + hold + self.settings.reverse_wait + LONGEST_PAUSE });
        self.switch(Stage::Starting { planned: (!is_to_end).then_some(hold), then }, output, true, Some(hold))
    }

    fn turn(&mut self, goal: f64, now: Instant) -> Next {
        if self.levels[FIRST] != Some(false) {
            return self.carry_on(Stage::Turning, Outcome::of_read_back(false), now);
        }
        let Some(leg) = self.leg_to(goal, now) else { return self.start(Goal::Stop, now) };
        // A motor that runs down feeds its contacts for a moment.
        match self.stopped_at.map(|at| at + self.settings.reverse_wait) {
            Some(until) if now < until => self.wait_until(until),
            _ => self.switch(Stage::Turning, SECOND, leg.is_down, None),
        }
    }

    pub(super) fn carry_on(&mut self, stage: Stage, outcome: Outcome, now: Instant) -> Next {
        if matches!(stage, Stage::Starting { .. } | Stage::Stopping { .. }) {
            self.turned_at = None;
        }
        if outcome.error.is_some() {
            self.then = None;
            if outcome.may_have_moved() {
                self.note_doubt(stage);
            }
            return Next::Done(outcome);
        }
        match stage {
            Stage::Stopping { next: Some(other) } => self.switch(Stage::Stopping { next: None }, other, false, None),
            Stage::Stopping { next: None } => Next::Done(outcome),
            Stage::ReadingDirection(goal, before) => self.head_for(goal, before == self.levels[SECOND], now),
            Stage::Unpowering(goal) => self.turn(goal, now),
            Stage::Turning => {
                self.turned_at = Some(now);
                self.wait_until(now + DIRECTION_SETTLES)
            }
            Stage::Starting { planned, then } => {
                self.reckoning.plan_stop(planned.map(|time| now + time));
                self.then = then;
                Next::Done(Outcome { is_timed_by_bridge: false, ..outcome })
            }
        }
    }

    /// A write may or may not have worked.
    pub(super) fn note_doubt(&mut self, stage: Stage) {
        if matches!(stage, Stage::Starting { .. }) || self.reckoning.way().is_some() {
            self.reckoning.lose_track();
            self.levels = [None; 2];
        }
    }
}
