//! Checks the guarded outputs of one device against their options, going only by what the simulator did.
//!
//! An output may move only with a *cause*: a command, a press of the wall button, a guard, or the end of its time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::{CheckResult, ensure, update_since};

/// The `for` of each timed command.
pub const TIMED_RUN: Duration = Duration::from_secs(20);
pub const MAX_ON: Duration = Duration::from_secs(45);
/// The shutter's `travel_time`.
pub const TRAVEL: Duration = Duration::from_secs(15);
pub const MIN_OFF: Duration = Duration::from_secs(8);
const INTERLOCK_WAIT: Duration = Duration::from_millis(500);
/// How long a command may take to reach its output, including its waits and a pause of the process.
const MAX_CAUSE_AGE: Duration = Duration::from_secs(90);
/// How late an OFF may be in a fault phase. That allows for a few lost exchanges in a row, short of an outage.
const FAULT_PHASE_TOLERANCE: Duration = Duration::from_secs(45);
const QUIET_PHASE_TOLERANCE: Duration = Duration::from_secs(3);

/// The guarded outputs, named after what they drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    /// A fan's slow speed, which is only ever switched on for a [`TIMED_RUN`].
    Slow,
    /// The fan's fast speed, which is interlocked with the slow one. A wall button, an alarm and a fail-safe switch it.
    Fast,
    /// A valve with a [`MAX_ON`].
    Valve,
    /// The relay that opens the shutter. With `direction`, this is the motor's power.
    Up,
    /// The relay that closes the shutter. With `direction`, this sets the direction.
    Down,
    /// A pump that has a [`MIN_OFF`], and gets timed OFFs.
    Pump,
}

impl Load {
    pub const ALL: [Self; 6] = [Self::Slow, Self::Fast, Self::Valve, Self::Up, Self::Down, Self::Pump];

    /// Returns the load that this one is interlocked with.
    fn partner(self) -> Option<Self> {
        match self {
            Self::Slow => Some(Self::Fast),
            Self::Fast => Some(Self::Slow),
            Self::Valve | Self::Pump => None,
            Self::Up => Some(Self::Down),
            Self::Down => Some(Self::Up),
        }
    }

    fn max_on_time(self) -> Option<Duration> {
        match self {
            Self::Slow => Some(TIMED_RUN),
            Self::Fast | Self::Pump => None,
            Self::Valve => Some(MAX_ON),
            Self::Up | Self::Down => Some(TRAVEL * 12 / 10),
        }
    }

    fn is_motor(self) -> bool {
        matches!(self, Self::Up | Self::Down)
    }
}

#[derive(Default)]
pub struct OutputChecker {
    /// Since when each load is on. A timed run counts from its last ON.
    on_since: BTreeMap<Load, Instant>,
    last_off: BTreeMap<Load, Instant>,
    /// When there was last a cause for a load to go on (true) or off (false).
    last_causes: BTreeMap<(Load, bool), Instant>,
    /// A cause may switch a load on only once. These are the times of the causes that have not done so yet.
    unused_causes: BTreeMap<Load, VecDeque<Instant>>,
    online_since: Option<Instant>,
    /// Whether the run is in the part of a quiet phase where times must be kept closely.
    is_quiet: bool,
    /// A request without its end lies in the device until the next request comes. Meanwhile its cause does not age.
    request_stuck_since: Option<Instant>,
    /// Whether the shutter has a `direction` instead of a `down`.
    has_direction: bool,
    /// The level of the shutter's `direction`.
    points_down: bool,
    /// From this time on, the end of a timed OFF may switch the pump on.
    timed_off_end: Option<Instant>,
    /// An alarm or an outage may have an OFF pending for [`Load::Fast`], which may come however late.
    is_off_pending: bool,
}

impl OutputChecker {
    pub fn new(has_direction: bool) -> Self {
        Self { has_direction, ..Self::default() }
    }

    pub fn is_on(&self, load: Load) -> bool {
        self.on_since.contains_key(&load)
    }

    pub fn points_down(&self) -> bool {
        self.points_down
    }

    /// Records something that may switch the load to this level. Switching a load on also switches its partner off.
    pub fn record_cause(&mut self, load: Load, is_on: bool) {
        let load = if self.has_direction && load == Load::Down { Load::Up } else { load };
        let now = Instant::now();
        self.last_causes.insert((load, is_on), now);
        if is_on {
            self.unused_causes.entry(load).or_default().push_back(now);
            if let Some(partner) = load.partner() {
                self.last_causes.insert((partner, false), now);
            }
        }
    }

    /// Records something that may switch the load either way.
    pub fn record_toggle(&mut self, load: Load) {
        self.record_cause(load, true);
        self.record_cause(load, false);
    }

    pub fn record_timed_off(&mut self) {
        self.record_cause(Load::Pump, false);
        self.timed_off_end.get_or_insert(Instant::now() + TIMED_RUN);
    }

    /// After this call, none of the timed OFFs so far may switch the pump on.
    pub fn cancel_timed_offs(&mut self) {
        self.timed_off_end = None;
    }

    pub fn set_off_pending(&mut self, is_pending: bool) {
        self.is_off_pending = is_pending;
    }

    pub fn set_online(&mut self, is_online: bool) {
        update_since(&mut self.online_since, is_online);
    }

    pub fn set_quiet(&mut self, is_quiet: bool) {
        self.is_quiet = is_quiet;
    }

    pub fn set_request_stuck(&mut self, is_stuck: bool) {
        update_since(&mut self.request_stuck_since, is_stuck);
    }

    /// The bridge can do nothing during a pause, so an OFF counts as late only from the end of the pause.
    pub fn record_pause(&mut self, pause: Duration) {
        let end = Instant::now() + pause;
        self.online_since = self.online_since.map(|since| since.max(end));
    }

    /// After a crash the bridge must stop a running motor at once, so the motor's time counts as used up.
    pub fn record_crash(&mut self) {
        self.set_online(false);
        for (load, since) in &mut self.on_since {
            if load.is_motor() {
                *since = Instant::now() - load.max_on_time().unwrap_or_default();
            }
        }
    }

    /// Records a reboot of the device, which switches all of its outputs off.
    pub fn record_reboot(&mut self) {
        self.on_since.clear();
        self.points_down = false;
    }

    /// Whether a cause from this time can still explain a move.
    fn is_recent(&self, cause: Instant) -> bool {
        let now = self.request_stuck_since.unwrap_or_else(Instant::now);
        cause + MAX_CAUSE_AGE >= now
    }

    fn has_cause(&self, load: Load, is_on: bool) -> bool {
        self.last_causes.get(&(load, is_on)).is_some_and(|cause| self.is_recent(*cause))
    }

    /// Removes and returns the oldest cause that can still switch the load on.
    fn take_unused_cause(&mut self, load: Load) -> Option<Instant> {
        loop {
            let cause = self.unused_causes.get_mut(&load)?.pop_front()?;
            if self.is_recent(cause) {
                return Some(cause);
            }
        }
    }

    fn went_off_within(&self, load: Load, time: Duration) -> bool {
        self.last_off.get(&load).is_some_and(|off| off.elapsed() < time)
    }

    /// Checks a write that the device has carried out.
    pub fn handle_write(&mut self, load: Load, is_on: bool) -> CheckResult {
        self.check_deadlines()?;
        if self.has_direction && load == Load::Down {
            self.handle_direction(is_on)
        } else if is_on {
            self.handle_on(load)
        } else {
            self.handle_off(load)
        }
    }

    fn handle_direction(&mut self, points_down: bool) -> CheckResult {
        let is_reversed = self.points_down != points_down;
        self.points_down = points_down;
        ensure(!(is_reversed && self.is_on(Load::Up)), || "the motor was reversed under power".into())
    }

    fn handle_off(&mut self, load: Load) -> CheckResult {
        let Some(on_since) = self.on_since.remove(&load) else { return Ok(()) };
        self.last_off.insert(load, Instant::now());
        let is_due = load.max_on_time().is_some_and(|limit| on_since.elapsed() + QUIET_PHASE_TOLERANCE >= limit);
        // A motor is stopped early for many reasons. In a fault phase, a timer may count from an ON that was lost.
        let may_be_early = load.is_motor() || (load.max_on_time().is_some() && !self.is_quiet);
        let was_pending = load == Load::Fast && self.is_off_pending;
        let is_justified = is_due || may_be_early || was_pending || self.has_cause(load, false);
        ensure(is_justified, || format!("{load:?} went off without a cause"))
    }

    fn handle_on(&mut self, load: Load) -> CheckResult {
        if let Some(partner) = load.partner() {
            ensure(!self.is_on(partner), || format!("{load:?} is on together with {partner:?}"))?;
            let has_waited = !self.went_off_within(partner, INTERLOCK_WAIT);
            ensure(has_waited, || format!("{load:?} went on without the interlock's wait"))?;
        }
        if load == Load::Pump {
            ensure(!self.went_off_within(load, MIN_OFF), || "the pump went on within its `min_off`".into())?;
        }
        if self.is_on(load) {
            // A further timed ON starts the timer again, while nothing renews `max_on`.
            if load == Load::Slow && self.has_cause(load, true) {
                self.on_since.insert(load, Instant::now());
            }
            return Ok(());
        }
        let ends_timed_off = load == Load::Pump && self.timed_off_end.is_some_and(|end| end <= Instant::now());
        if !ends_timed_off {
            let cause = self.take_unused_cause(load);
            ensure(cause.is_some(), || format!("{load:?} went on without a cause"))?;
        }
        self.on_since.insert(load, Instant::now());
        Ok(())
    }

    /// In a quiet phase, a device that has been removed must have no output on that has a time limit.
    pub fn check_removed(&self) -> CheckResult {
        if !self.is_quiet {
            return Ok(());
        }
        for load in self.on_since.keys() {
            ensure(load.max_on_time().is_none(), || format!("{load:?} is on although its device has been removed"))?;
        }
        Ok(())
    }

    /// Checks that no load is on past its time. Time during which the device was offline does not count as late.
    pub fn check_deadlines(&self) -> CheckResult {
        let Some(online_since) = self.online_since else { return Ok(()) };
        let tolerance = if self.is_quiet { QUIET_PHASE_TOLERANCE } else { FAULT_PHASE_TOLERANCE };
        for (load, on_since) in &self.on_since {
            let Some(limit) = load.max_on_time() else { continue };
            let due = online_since.max(*on_since + limit);
            ensure(due.elapsed() <= tolerance, || format!("{load:?} is on past its time"))?;
        }
        Ok(())
    }
}
