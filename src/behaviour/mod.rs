//! What the bridge does with a device's points by itself, whatever its family. Nothing here does I/O or reads a clock.
//!
//! A [`Host`] stands between a driver and everything else. Its behaviours see each value and each command, and may turn
//! a command into several. Those run as one job, so nothing comes between a reading and what is done on the strength of it.

mod alarm;
mod fail_safe;
mod gate;
mod host;
mod input;
mod outputs;
mod retry;
mod saving;
mod settings;
mod shutter;

use std::fmt::Debug;
use std::time::{Duration, Instant};

use dyn_clone::DynClone;

pub use fail_safe::Outages;
pub use host::Host;
pub use outputs::Roles;
pub use retry::Retry;
pub use saving::{BEST_EFFORT_SAVE_TIMEOUT, Revision};
pub use settings::{
    AlarmSettings, Behaviours, FailSafeSettings, GateSettings, InputSettings, InterlockGroup, OutputKind,
    OutputSettings, ShutterSettings, Trigger, Wiring,
};

use crate::model::{Command, Outcome, Point, SavedState, Trust, Update, Value};
use saving::SaveTracker;

/// How a job goes on.
pub enum NextStep {
    Run(Command),
    Done(Outcome),
    /// It gives up the line, and begins again from its start after this wait.
    Postpone(Delay),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delay {
    pub until: Instant,
    /// It ends sooner, with [`News::Stored`].
    pub is_for_disk: bool,
}

/// What can befall the command that a behaviour has issued, other than an outcome.
#[derive(Clone, Copy, PartialEq)]
pub enum CommandStatus {
    /// A frame that moves something has gone out. The command goes on.
    Sent,
    /// The process was not running, so a reply may be old. The command goes on.
    Paused,
    /// It has ended, and nothing that moves was sent.
    Cancelled,
    /// The same, and it may be given again at this time.
    Postponed(Instant),
    /// It has ended, and may have taken effect.
    Unanswered,
}

impl CommandStatus {
    fn ends_command(self) -> bool {
        !matches!(self, Self::Sent | Self::Paused)
    }
}

/// What happens beside values and commands.
#[derive(Clone, Debug)]
pub enum News {
    Online,
    /// The device is gone, and its values with it.
    Offline,
    Outages(Outages),
    /// The device has told its serial number.
    SerialNumber(String),
    DeviceRestarted,
    /// A reload has changed the options of the running device.
    RolesChanged(Roles),
    /// The saved state of a device that may or may not be this one.
    Inherited(Box<SavedState>),
    /// An OFF or STOP for this point has been queued.
    OffQueued(String),
    /// An OFF or STOP for this point has ended without being sent.
    OffFailed(String),
    /// The answer to each [`Update::Save`] up to this revision, or why it could not be stored.
    Stored(Revision, Result<(), String>),
    /// The device is being left for good, or until the bridge starts again. It is said before each try.
    Shutdown(ShutdownReason),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ShutdownReason {
    Stop,
    Removal,
}

/// The time, and where a behaviour leaves what it has to tell.
pub struct Context<'a> {
    now: Instant,
    /// How long the value in hand may have waited to be read.
    age: Duration,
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
}

dyn_clone::clone_trait_object!(Behaviour);

trait Behaviour: Debug + DynClone + Send {
    /// May change the device's points. What it tells comes after them.
    fn shape_points(&mut self, _points: &mut [Point], _cx: &mut Context) {}

    /// True if the value is not to be passed on.
    fn handle_value(&mut self, _point: &str, _value: &Value, _cx: &mut Context) -> bool {
        false
    }

    fn handle_host_event(&mut self, event: &News, cx: &mut Context);

    /// Draws the conclusions, after all that came together and at [`Self::wake_at`].
    fn settle(&mut self, _cx: &mut Context) {}

    /// When it has work that does not need the line.
    fn wake_at(&self) -> Option<Instant> {
        None
    }

    /// How a job starts, if this behaviour takes the command.
    fn handle_command(&mut self, _command: &Command, _cx: &mut Context) -> Option<NextStep> {
        None
    }

    /// When it next has a job of its own.
    fn due(&self) -> Option<Instant> {
        None
    }

    /// When it next has an OFF to write that must not be late.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Such a job goes ahead of everything else on the line.
    fn is_urgent(&self) -> bool {
        true
    }

    /// Starts that job.
    fn act(&mut self, _cx: &mut Context) -> NextStep {
        NextStep::Done(Outcome::OK)
    }

    /// Takes the outcome of the command that it last issued.
    fn resume(&mut self, outcome: Outcome, _cx: &mut Context) -> NextStep {
        NextStep::Done(outcome)
    }

    fn interrupt(&mut self, _interruption: CommandStatus, _cx: &mut Context) {}

    /// Whether an output must be seen to before the device is left.
    fn has_pending_shutdown(&self, _departure: ShutdownReason) -> bool {
        false
    }

    /// Adds what must outlive a reload and a restart.
    fn save(&self, _state: &mut SavedState) {}

    /// Takes what concerns it, and leaves the rest.
    fn restore(&mut self, _saved: &SavedState, _trust: Trust, _cx: &mut Context) {}
}
