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
    Host(&'a News),
    /// The time to draw conclusions. This follows each batch of input, and also comes at [`Wakeup::Tick`].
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

/// One thing that the bridge does with a device's points, as a state machine without I/O.
///
/// Input comes through the `handle_*` methods. Output goes to the [`Context`], or is asked for by the other methods.
trait Behaviour: Debug + DynClone + Send {
    fn handle_event(&mut self, event: Event, cx: &mut Context);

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
