//! What the bridge does with a device's points by itself, whatever its family: timers, interlocks, fail-safes, gates,
//! shutters, debouncing, alarms, rewrites and the guard of totals. Nothing here does I/O or reads a clock.
//!
//! A [`Host`] stands between a driver and everything else. Its behaviours see each value and each command, and may turn
//! a command into several. Those run as one job, so nothing comes between a reading and the write that depends on it.

mod alarm;
mod fail_safe;
mod gate;
mod host;
mod input;
mod outputs;
mod retry;
mod rewrite;
mod saving;
mod settings;
mod shutter;
mod totals;
mod writes;

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dyn_clone::DynClone;

pub use fail_safe::Outages;
pub use host::Host;
pub use outputs::Roles;
pub use retry::Retry;
pub use saving::{BEST_EFFORT_SAVE_TIMEOUT, Revision};
pub use settings::{
    AlarmSettings, Behaviours, FailSafeSettings, GateSettings, InputSettings, InterlockGroup, OutputKind,
    OutputSettings, RewriteSettings, ShutterSettings, TotalSettings, Trigger, ValueMeaning, Wiring,
};

use crate::model::{Command, Origin, Outcome, Point, SavedState, Trust, Update, Value};
use saving::SaveTracker;

/// The next step of a job.
pub enum NextStep {
    /// Runs this command. Its outcome comes back to the behaviour that has issued it.
    Run(Command),
    Done(Outcome),
    /// The job gives up the line, and starts again from its beginning after this delay.
    Postpone(Delay),
}

/// How long a postponed job waits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delay {
    pub until: Instant,
    /// The job waits for the state file, so [`HostEvent::Stored`] ends the delay early.
    pub is_for_disk: bool,
}

/// What can happen to the command that a behaviour has issued, other than getting an outcome from the driver.
#[derive(Clone, Copy, PartialEq)]
pub enum CommandStatus {
    /// A frame that changes something in the device has been sent. The command continues.
    Sent,
    /// The process or the line was paused, so a reply may be stale. The command continues.
    Paused,
    /// The scheduler has ended the command early. Unless `Sent` came first, it has changed nothing.
    Cancelled,
    /// The command has ended without changing anything, and may be issued again at this time.
    Postponed(Instant),
    /// The command has ended without a reply, and may have taken effect.
    Unanswered,
}

impl CommandStatus {
    fn ends_command(self) -> bool {
        !matches!(self, Self::Sent | Self::Paused)
    }
}

/// An event for a device's behaviours, other than a value or a command.
#[derive(Clone, Debug)]
pub enum HostEvent {
    Online,
    /// The device has gone offline, so all its values are unknown.
    Offline,
    /// The set of outages that can trigger a fail-safe has changed.
    Outages(Outages),
    /// The device has reported its serial number.
    SerialNumber(String),
    DeviceRestarted,
    /// A reload has changed the options of the running device.
    RolesChanged(Roles),
    /// The saved state of a device that may or may not be the same hardware as this one.
    Inherited(Box<SavedState>),
    /// An OFF or STOP for this point has been queued.
    OffQueued(String),
    /// An OFF or STOP for this point has ended without being sent.
    OffFailed(String),
    /// A command for this point, which has a `rewrite`, has ended without being sent.
    RewriteOutdated(String),
    /// The result of writing the state file, for each [`Update::Save`] up to this revision.
    Stored(Revision, Result<(), String>),
    /// The station is shutting down. This is sent before each attempt to make its outputs safe.
    Shutdown(ShutdownReason),
}

/// Why a station shuts down, where no other station takes over its state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ShutdownReason {
    /// The bridge is stopping, and will resume the saved timers when it starts again.
    Stop,
    /// The device has been removed from the configuration.
    Removal,
}

/// The reasons for which a behaviour can need the line's attention at a certain time.
#[derive(Clone, Copy, PartialEq)]
pub enum Wakeup {
    /// Work that does not need the line. [`Host::poll_updates`] does it.
    Tick,
    /// A job that goes ahead of commands and polls, such as the OFF at the end of a timer.
    UrgentJob,
    /// A job that takes its turn as a poll does, such as reading a moving gate's contact.
    RoutineJob,
    /// An OFF that must not be late. This starts nothing: the scheduler keeps the line free for the urgent job.
    OffDeadline,
}

/// What a behaviour is informed of, other than values, commands and outcomes.
enum Event<'a> {
    /// The device has listed its points, and the behaviour may change them. Its updates are published after the list.
    Points(&'a mut [Point]),
    Host(&'a HostEvent),
    /// Lets the behaviour evaluate its readings and timeouts. This follows each batch of input, and also comes at
    /// [`Wakeup::Tick`].
    Tick,
    /// Something has happened to the command that this behaviour has issued.
    Command(CommandStatus),
    /// The whole device's saved state, of which the behaviour takes its own part.
    Restore(&'a SavedState, Trust),
}

/// Why a behaviour is asked for the next step of a job.
enum JobEvent {
    /// The time of its [`Wakeup::UrgentJob`] or [`Wakeup::RoutineJob`] has come.
    Due,
    /// The command that it last issued has ended.
    CommandDone(Outcome),
}

/// What a behaviour gets with each call: the time, and a place for the updates that it emits.
pub struct Context<'a> {
    now: Instant,
    /// How long the value that is being handled may have waited to be read.
    age: Duration,
    /// What explains the value that is being handled.
    origin: Option<&'a Arc<Origin>>,
    is_online: bool,
    updates: &'a mut Vec<Update>,
    saves: &'a mut SaveTracker,
}

impl Context<'_> {
    fn emit(&mut self, update: Update) {
        self.updates.push(update);
    }

    fn emit_value(&mut self, point: &str, value: impl Into<Value>) {
        self.emit(Update::Value(point.to_owned(), value.into()));
    }

    /// Emits a value together with what explains it, if anything does.
    fn emit_explained(&mut self, point: &str, value: impl Into<Value>, origin: Option<Arc<Origin>>) {
        self.updates.extend(origin.map(|origin| Update::Explanation(point.to_owned(), origin, None)));
        self.emit_value(point, value);
    }
}

dyn_clone::clone_trait_object!(Behaviour);

/// One thing that the bridge does with a device's points, as a state machine without I/O.
///
/// Input comes through the `handle_*` methods. Output goes to the [`Context`], or is asked for by the other methods.
trait Behaviour: Any + Debug + DynClone + Send {
    fn handle_event(&mut self, event: Event, cx: &mut Context);

    /// Returns false for a value from the driver that must not be believed. No behaviour then handles that value.
    fn accept_value(&mut self, _point: &str, _value: &Value, _now: Instant) -> bool {
        true
    }

    /// Says what explains a value from the driver that no write does, such as the end of the device's own timer.
    fn explain_value(&mut self, _point: &str, _value: &Value, _now: Instant) -> Option<Arc<Origin>> {
        None
    }

    /// Handles a value from the driver. Returns true if the behaviour consumes the value, which is then not published.
    fn handle_value(&mut self, _point: &str, _value: &Value, _cx: &mut Context) -> bool {
        false
    }

    /// Returns the first step of a job if the behaviour takes the command, or `None` to pass the command down.
    fn handle_command(&mut self, _command: &Command, _cx: &mut Context) -> Option<NextStep> {
        None
    }

    /// Starts or continues a job. A behaviour that only watches values has no jobs, and need not implement this.
    fn handle_job(&mut self, event: JobEvent, _cx: &mut Context) -> NextStep {
        match event {
            JobEvent::Due => NextStep::Done(Outcome::OK),
            JobEvent::CommandDone(outcome) => NextStep::Done(outcome),
        }
    }

    /// When the behaviour next needs this kind of wakeup.
    fn poll_wakeup(&self, kind: Wakeup) -> Option<Instant>;

    /// Whether an output must still be switched before the station shuts down for this reason.
    fn has_pending_shutdown(&self, _reason: ShutdownReason) -> bool {
        false
    }

    /// Adds what must survive a reload and a restart. It comes back in [`Event::Restore`].
    fn save(&self, _state: &mut SavedState) {}
}
