//! Writes the last commanded value of a point again at intervals, for a device that forgets it.
//!
//! A rewrite does not pass the timers and the interlocks. So it only ever holds a timed or guarded switch where it is:
//! it reads such a switch first, and ends as soon as that is seen to have changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::{Behaviour, CommandStatus, Context, Event, HostEvent, JobEvent, NextStep, RewriteSettings, Wakeup};
use crate::model::{Action, Command, Origin, Outcome, Update, Value};

/// The value that a point is kept at.
#[derive(Clone, Debug)]
struct Commanded {
    value: Value,
    /// A rewrite only repeats the command, so what it changes has the same cause.
    origin: Option<Arc<Origin>>,
    /// A timer will switch the output back.
    is_timed: bool,
    written_at: Instant,
    /// The last rewrite has failed, and the log has said so.
    is_failing: bool,
}

#[derive(Clone, Debug)]
struct RewrittenPoint {
    settings: RewriteSettings,
    /// The point cannot be read.
    is_assumed: bool,
    commanded: Option<Commanded>,
}

impl RewrittenPoint {
    fn due_at(&self) -> Option<Instant> {
        Some(self.commanded.as_ref()?.written_at + self.settings.every)
    }

    /// Such a point's value may be written again only while the point still has it.
    fn is_guarded_or_timed(&self) -> bool {
        self.settings.has_guard || self.commanded.as_ref().is_some_and(|commanded| commanded.is_timed)
    }
}

/// What is on the line.
#[derive(Clone, Debug)]
enum Job {
    /// A command from above, whose value is kept if it succeeds.
    Command {
        point: String,
        /// The value that is set. For a toggle it is the last reading.
        value: Option<Value>,
        origin: Option<Arc<Origin>>,
        is_toggle: bool,
        is_timed: bool,
        /// The value before this one, which stands if the device refuses the command.
        previous: Option<Commanded>,
    },
    /// The read before the rewrite of a guarded or timed point.
    Check {
        point: String,
    },
    Rewrite {
        point: String,
    },
}

/// The rewrites of all points of one device.
#[derive(Clone, Debug)]
pub struct Rewrites {
    points: BTreeMap<String, RewrittenPoint>,
    job: Option<Job>,
}

impl Rewrites {
    pub fn new(settings: &[RewriteSettings]) -> Self {
        let entry = |settings: &RewriteSettings| {
            (settings.point.clone(), RewrittenPoint { settings: settings.clone(), is_assumed: false, commanded: None })
        };
        Self { points: settings.iter().map(entry).collect(), job: None }
    }

    /// Takes over the values that mean the same after a reload.
    pub fn inherit(&mut self, previous: &Self) {
        for (name, point) in &mut self.points {
            let same = previous.points.get(name).filter(|old| old.settings.meaning == point.settings.meaning);
            point.commanded = same.and_then(|old| old.commanded.clone());
        }
    }

    /// Stops rewriting a point, also if a command for it is on the line.
    fn end(&mut self, name: &str) {
        if let Some(point) = self.points.get_mut(name) {
            point.commanded = None;
        }
        self.job.take_if(|job| matches!(job, Job::Command { point, .. } if point == name));
    }

    fn start_due_rewrite(&mut self, now: Instant) -> Option<Command> {
        let commanded = self.points.values_mut().filter(|point| point.commanded.is_some());
        let point = commanded.min_by_key(|point| point.due_at())?;
        point.commanded.as_mut()?.written_at = now;
        let name = point.settings.point.clone();
        if point.is_guarded_or_timed() && !point.is_assumed {
            let read = Command::new(&name, Action::Read);
            self.job = Some(Job::Check { point: name });
            return Some(read);
        }
        self.rewrite(name)
    }

    /// The write of the point's value, if it still has one.
    fn rewrite(&mut self, name: String) -> Option<Command> {
        let Commanded { value, origin, .. } = self.points.get(&name)?.commanded.clone()?;
        let write = Command { origin, ..Command::new(&name, Action::Set(value)) };
        self.job = Some(Job::Rewrite { point: name });
        Some(write)
    }

    /// Returns the job's next command, if it has one.
    fn handle_outcome(&mut self, outcome: &Outcome, cx: &mut Context) -> Option<Command> {
        match self.job.take()? {
            Job::Command { point, value, origin, is_timed, previous, .. } => {
                self.points.get_mut(&point)?.commanded = match &outcome.error {
                    None => {
                        value.map(|value| Commanded { value, origin, is_timed, written_at: cx.now, is_failing: false })
                    }
                    Some(_) if outcome.may_have_moved() || outcome.was_not_sent() => None,
                    // After an OFF that has failed, an ON must not be written again.
                    Some(_) => previous.filter(|previous| previous.value.as_bool().is_none()),
                };
            }
            Job::Check { point } if outcome.error.is_none() => return self.rewrite(point),
            Job::Check { point } | Job::Rewrite { point } => self.report_failure(&point, outcome, cx),
        }
        None
    }

    /// Warns of the first of a run of failed rewrites.
    fn report_failure(&mut self, name: &str, outcome: &Outcome, cx: &mut Context) {
        let Some(commanded) = self.points.get_mut(name).and_then(|point| point.commanded.as_mut()) else { return };
        if let Some((_, reason)) = outcome.error.as_ref().filter(|_| !commanded.is_failing) {
            cx.emit(Update::Warning(format!("a `rewrite` of `{name}` has failed, and is tried again: {reason}")));
        }
        commanded.is_failing = outcome.error.is_some();
    }
}

impl Behaviour for Rewrites {
    fn handle_event(&mut self, event: Event, _cx: &mut Context) {
        match event {
            Event::Host(
                HostEvent::OffQueued(point) | HostEvent::OffFailed(point) | HostEvent::RewriteOutdated(point),
            ) => self.end(point),
            Event::Command(CommandStatus::Cancelled | CommandStatus::Unanswered) => self.job = None,
            // A reading from before a pause may be stale, so this rewrite is left out.
            Event::Command(CommandStatus::Paused) => _ = self.job.take_if(|job| matches!(job, Job::Check { .. })),
            Event::Points(points) => {
                for point in points {
                    if let Some(rewritten) = self.points.get_mut(&point.name) {
                        rewritten.is_assumed = point.assumed;
                    }
                }
            }
            _ => {}
        }
    }

    fn handle_value(&mut self, name: &str, reading: &Value, _cx: &mut Context) -> bool {
        let Some(rewritten) = self.points.get_mut(name) else { return false };
        if rewritten.is_guarded_or_timed() {
            rewritten.commanded.take_if(|commanded| commanded.value != *reading);
        }
        if let Some(Job::Command { point, value, is_toggle: true, .. }) = &mut self.job
            && point == name
        {
            *value = Some(reading.clone()).filter(|reading| *reading != Value::Unknown);
        }
        false
    }

    fn handle_command(&mut self, command: &Command, _cx: &mut Context) -> Option<NextStep> {
        let value = match &command.action {
            Action::Set(value) => Some(value.clone()),
            Action::Toggle => None,
            Action::Read | Action::Press | Action::Raw(_) => return None,
        };
        let previous = self.points.get_mut(&command.point)?.commanded.take();
        // The command arms the device's own timer, which a plain write could cancel.
        if command.hold.is_some() {
            return None;
        }
        let (point, origin, is_timed) = (command.point.clone(), command.origin.clone(), command.is_timed);
        self.job = Some(Job::Command { point, is_toggle: value.is_none(), value, origin, is_timed, previous });
        Some(NextStep::Run(command.clone()))
    }

    fn handle_job(&mut self, event: JobEvent, cx: &mut Context) -> NextStep {
        match event {
            JobEvent::Due => self.start_due_rewrite(cx.now).map_or(NextStep::Done(Outcome::OK), NextStep::Run),
            JobEvent::CommandDone(outcome) => {
                self.handle_outcome(&outcome, cx).map_or(NextStep::Done(outcome), NextStep::Run)
            }
        }
    }

    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant> {
        if kind != Wakeup::RoutineJob {
            return None;
        }
        self.points.values().filter_map(RewrittenPoint::due_at).min()
    }
}

#[cfg(test)]
mod tests;
