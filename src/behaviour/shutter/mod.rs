//! A shutter on two outputs. Each run of its motor is a timed ON, so [`super::outputs`] is what stops the motor.

mod job;
mod motor;
mod position;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Behaviour, CommandStatus, Context, Event, HostEvent, JobEvent, NextStep, ShutterSettings, Wakeup, Wiring};
use crate::model::{
    Action, Cause, Command, ErrorCode, Kind, Origin, Outcome, Point, SavedOutput, SavedShutter, SavedState, SecondRun,
    Trust, Value,
};
use job::{Goal, Stage};
use motor::{CLOSED, Direction, Motion, OPEN};
use position::PositionEstimate;

/// The index of the output that opens or gives power.
const FIRST: usize = 0;
/// The index of the output that closes or sets the direction.
const SECOND: usize = 1;
/// How often the position is published during a run.
const PUBLISH_INTERVAL: Duration = Duration::from_secs(1);
/// The second run towards a position is dropped if it cannot start within this time after the first.
const SECOND_RUN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Shutter {
    settings: ShutterSettings,
    /// Whether the device has both points as outputs.
    has_outputs: bool,
    /// Whether either output cannot be read back.
    is_assumed: bool,
    /// Whether each output is on.
    levels: [Option<bool>; 2],
    estimate: PositionEstimate,
    stopped_at: Option<Instant>,
    /// When the direction was set for the run that is about to start.
    direction_set_at: Option<Instant>,
    /// The run to the requested position, which follows a first run to an end while the position is unknown.
    second_run: Option<SecondRun>,
    /// The earliest time for the second run, after a job was postponed.
    not_before: Option<Instant>,
    stage: Option<Stage>,
    published: Option<Published>,
    /// Where the last command came from, which is the cause of each write that it takes.
    command_origin: Option<Arc<Origin>>,
    /// What explains the levels that have come since the last tick, and so the state that follows from them.
    level_origin: Option<Arc<Origin>>,
}

/// What was last published of the shutter, and when.
#[derive(Clone, Copy, Debug)]
struct Published {
    at: Instant,
    state: Option<&'static str>,
    position: Option<f64>,
}

impl Shutter {
    pub fn new(settings: ShutterSettings) -> Self {
        Self {
            settings,
            has_outputs: false,
            is_assumed: false,
            levels: [None; 2],
            estimate: PositionEstimate::default(),
            stopped_at: None,
            direction_set_at: None,
            second_run: None,
            not_before: None,
            stage: None,
            published: None,
            // A second run that has outlasted a reload no longer knows its command.
            command_origin: Some(Cause::Timer.into()),
            level_origin: None,
        }
    }

    fn name(&self) -> &str {
        &self.settings.outputs[FIRST].0
    }

    fn output_named(&self, point: &str) -> Option<usize> {
        self.settings.outputs.iter().position(|(name, _)| name == point)
    }

    fn powers_motor(&self, output: usize) -> bool {
        output == FIRST || self.settings.wiring == Wiring::UpAndDown
    }

    /// The motion that the outputs' levels show. It is `None` if a level is unknown, or if up and down are both on.
    fn observed_motion(&self) -> Option<Motion> {
        match (self.settings.wiring, self.levels) {
            (Wiring::Direction, [Some(false), _]) | (Wiring::UpAndDown, [Some(false), Some(false)]) => {
                Some(Motion::Idle)
            }
            (Wiring::Direction, [Some(true), Some(is_down)]) => Some(Motion::Running(Direction::from_is_down(is_down))),
            (Wiring::UpAndDown, [Some(true), Some(false)]) => Some(Motion::Running(Direction::Opening)),
            (Wiring::UpAndDown, [Some(false), Some(true)]) => Some(Motion::Running(Direction::Closing)),
            _ => None,
        }
    }

    fn handle_level(&mut self, output: usize, level: Option<bool>, now: Instant) {
        let previous = std::mem::replace(&mut self.levels[output], level);
        let is_powering = |output: usize| self.powers_motor(output) && self.levels[output] == Some(true);
        let is_found_running = is_powering(output) && previous.is_none() && !self.estimate.is_running();
        let is_unknown_during_run = level.is_none() && self.estimate.is_running();
        let are_both_powering = is_powering(FIRST) && is_powering(SECOND);
        if is_found_running || is_unknown_during_run || are_both_powering {
            self.estimate.invalidate();
        }
        let Some(motion) = self.observed_motion() else { return };
        let may_have_been_powering = self.powers_motor(output) && previous != Some(false);
        if motion == Motion::Idle && (self.estimate.is_running() || may_have_been_powering) {
            self.stopped_at = Some(now);
        }
        self.estimate.handle_motion(motion, &self.settings, now);
    }

    /// The state of the shutter's point, in Home Assistant's words for a cover.
    fn state(&self, position: Option<f64>) -> Option<&'static str> {
        Some(match (self.observed_motion()?, position) {
            (Motion::Running(Direction::Opening), _) => "opening",
            (Motion::Running(Direction::Closing), _) => "closing",
            (Motion::Idle, Some(OPEN)) => "open",
            (Motion::Idle, Some(CLOSED)) => "closed",
            (Motion::Idle, _) => "stopped",
        })
    }

    /// Emits the state and the position if they have changed, and at each `PUBLISH_INTERVAL` during a run.
    fn emit_state(&mut self, cx: &mut Context) {
        let position = self.estimate.position(&self.settings, cx.now).map(f64::round);
        let state = self.state(position);
        let is_up_to_date = match self.published {
            Some(published) if published.state != state => false,
            Some(published) if self.estimate.is_running() => cx.now < published.at + PUBLISH_INTERVAL,
            Some(published) => published.position == position,
            None => false,
        };
        if is_up_to_date {
            return;
        }
        self.published = Some(Published { at: cx.now, state, position });
        if let Some(point) = &self.settings.position_point {
            cx.emit_value(point, position);
        }
        let origin = self.level_origin.take();
        cx.emit_explained(self.name(), state, origin);
    }

    /// The second run starts once the first has stopped at an end, where the position is known.
    fn second_run_due(&self) -> Option<Instant> {
        if self.second_run.is_none() || self.estimate.resting_position().is_none() {
            return None;
        }
        self.stopped_at.max(self.not_before)
    }

    /// Turns the first output's point into a shutter.
    fn handle_points(&mut self, points: &mut [Point]) {
        let is_output = |point: &&Point| point.kind == Kind::Switch && self.output_named(&point.name).is_some();
        let outputs: Vec<_> = points.iter().filter(is_output).collect();
        self.has_outputs = outputs.len() == 2;
        self.is_assumed = outputs.iter().any(|output| output.assumed);
        self.published = None;
        if self.has_outputs {
            for point in points.iter_mut().filter(|point| point.name == self.name()) {
                *point = Point { kind: Kind::Shutter, timer: None, assumed: false, ..point.clone() }.class("shutter");
            }
        }
    }

    fn handle_host_event(&mut self, event: &HostEvent) {
        match event {
            HostEvent::Online => self.published = None,
            HostEvent::Offline => {
                self.levels = [None; 2];
                self.second_run = None;
                if self.estimate.is_running() {
                    self.estimate.invalidate();
                }
            }
            HostEvent::Shutdown(_) => self.second_run = None,
            HostEvent::Stored(..) => self.not_before = None,
            HostEvent::OffQueued(point) | HostEvent::OffFailed(point) if point == self.name() => self.second_run = None,
            _ => {}
        }
    }

    fn handle_tick(&mut self, cx: &mut Context) {
        self.second_run.take_if(|run| run.latest_start < cx.now);
        if cx.is_online && self.has_outputs {
            self.emit_state(cx);
            self.level_origin = None;
        } else {
            self.published = None;
        }
    }

    fn restore(&mut self, saved: &SavedState, trust: Trust) {
        if trust == Trust::Full
            && let Some(shutter) = saved.shutters.get(self.name())
            && shutter.wiring.as_ref().is_none_or(|wiring| *wiring == self.settings.describe_wiring())
        {
            self.estimate = PositionEstimate::restored(shutter);
            self.second_run = shutter.second_run;
        }
        // A timer that was saved without a shutter has run the motor while nothing tracked its position.
        let is_foreign_timer = |output: &SavedOutput| output.timer.is_some() && output.shutter.is_none();
        if self.settings.outputs.iter().any(|(name, _)| saved.outputs.get(name).is_some_and(is_foreign_timer)) {
            self.estimate.invalidate();
        }
    }
}

impl Behaviour for Shutter {
    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Points(points) => self.handle_points(points),
            Event::Host(event) => self.handle_host_event(event),
            Event::Tick => self.handle_tick(cx),
            Event::Command(CommandStatus::Postponed(until)) => self.not_before = Some(until),
            Event::Command(CommandStatus::Unanswered) => {
                self.second_run = None;
                if let Some(stage) = self.stage.take() {
                    self.handle_unconfirmed_write(stage);
                }
            }
            Event::Command(_) => {}
            Event::Restore(saved, trust) => self.restore(saved, trust),
        }
    }

    fn handle_value(&mut self, point: &str, value: &Value, cx: &mut Context) -> bool {
        let Some(output) = self.output_named(point).filter(|_| self.has_outputs) else { return false };
        let is_inverted = self.settings.outputs[output].1;
        self.level_origin = cx.origin.cloned().or(self.level_origin.take());
        self.handle_level(output, value.as_bool().map(|level| level != is_inverted), cx.now);
        output == FIRST
    }

    fn handle_command(&mut self, command: &Command, cx: &mut Context) -> Option<NextStep> {
        let output = self.output_named(&command.point).filter(|_| command.action != Action::Read)?;
        if output == SECOND || !self.has_outputs {
            return Some(NextStep::Done(
                ErrorCode::Refused.with_message("this is not a shutter that can be run; see the bridge's log"),
            ));
        }
        let goal = match command.action {
            Action::Set(Value::Number(position)) => Goal::Position(position),
            Action::Toggle if !self.estimate.is_running() && self.second_run.is_none() => {
                let direction = self.estimate.last_direction().map_or(Direction::Opening, Direction::opposite);
                Goal::Position(direction.end())
            }
            _ => Goal::Stop,
        };
        self.second_run = None;
        self.command_origin.clone_from(&command.origin);
        Some(self.start(goal, cx.now))
    }

    fn handle_job(&mut self, event: JobEvent, cx: &mut Context) -> NextStep {
        match event {
            JobEvent::Due => {
                // The tick drops a second run that is too late.
                self.handle_tick(cx);
                match self.second_run {
                    Some(run) => self.start(Goal::Position(run.to), cx.now),
                    None => NextStep::Done(Outcome::OK),
                }
            }
            JobEvent::CommandDone(outcome) => match self.stage.take() {
                Some(stage) => self.handle_outcome(stage, outcome, cx.now),
                None => NextStep::Done(outcome),
            },
        }
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        match kind {
            Wakeup::Tick if self.estimate.is_running() => {
                self.published.map(|published| published.at + PUBLISH_INTERVAL)
            }
            Wakeup::UrgentJob => self.second_run_due(),
            _ => None,
        }
    }

    fn save(&self, state: &mut SavedState) {
        if self.estimate.last_direction().is_some() {
            let wiring = Some(self.settings.describe_wiring());
            let saved = SavedShutter { wiring, second_run: self.second_run, ..self.estimate.save() };
            state.shutters.insert(self.name().to_owned(), saved);
        }
    }
}
