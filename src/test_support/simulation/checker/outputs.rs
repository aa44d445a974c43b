//! Holds the guarded outputs of one device against their options, going only by what the simulator did.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

pub const TIMED_RUN: Duration = Duration::from_secs(20);
pub const MAX_ON: Duration = Duration::from_secs(45);
pub const TRAVEL: Duration = Duration::from_secs(15);
pub const MIN_OFF: Duration = Duration::from_secs(8);
const INTERLOCK_WAIT: Duration = Duration::from_millis(500);
/// How long a command may take to show, with its waits, and with a pause of the process.
const LONGEST_CAUSE: Duration = Duration::from_secs(90);
/// A few lost exchanges in a row, short of an outage.
const LATEST_IN_A_STORM: Duration = Duration::from_secs(45);
const LATEST_IN_A_CALM: Duration = Duration::from_secs(3);

/// The outputs by what they drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    /// Is only ever switched on `for` a [`TIMED_RUN`].
    Slow,
    /// Interlocked with that, and switched by a wall button, an alarm and a fail-safe too.
    Fast,
    Valve,
    /// With `direction`, this is the motor's power.
    Up,
    Down,
    /// Has a [`MIN_OFF`], and gets timed OFFs.
    Pump,
}

impl Load {
    pub const ALL: [Self; 6] = [Self::Slow, Self::Fast, Self::Valve, Self::Up, Self::Down, Self::Pump];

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
}

#[derive(Default)]
pub struct OutputChecker {
    /// Since when each is on. A timed one counts from its last ON.
    on_since: BTreeMap<Load, Instant>,
    went_off: BTreeMap<Load, Instant>,
    /// When there was last a cause for a load to go on or off.
    causes: BTreeMap<(Load, bool), Instant>,
    /// A cause switches a load on only once. These have not done so yet.
    unspent: BTreeMap<Load, VecDeque<Instant>>,
    online_since: Option<Instant>,
    is_quiet: bool,
    /// A request without its end lies in the device until the next one comes, so its cause does not age.
    lingering_since: Option<Instant>,
    has_direction: bool,
    /// The level of a shutter's `direction`.
    points_down: bool,
    /// From when a timed OFF may switch the pump on.
    pump_returns: Option<Instant>,
    /// An alarm or an outage may be owed the OFF of [`Load::Fast`], for however long that takes.
    is_off_pending: bool,
}

type Verdict = Result<(), String>;

impl OutputChecker {
    pub fn new(has_direction: bool) -> Self {
        Self { has_direction, ..Self::default() }
    }

    pub fn record_timed_off(&mut self) {
        self.record_cause(Load::Pump, false);
        self.pump_returns.get_or_insert(Instant::now() + TIMED_RUN);
    }

    /// No timed OFF so far may switch the pump on any more.
    pub fn cancel_timed_offs(&mut self) {
        self.pump_returns = None;
    }

    pub fn set_off_pending(&mut self, is_owed: bool) {
        self.is_off_pending = is_owed;
    }

    pub fn points_down(&self) -> bool {
        self.points_down
    }

    /// A command or an input's change that may switch the load so. Switching one on switches its partner off.
    pub fn record_cause(&mut self, load: Load, is_on: bool) {
        let load = if self.has_direction && load == Load::Down { Load::Up } else { load };
        self.causes.insert((load, is_on), Instant::now());
        self.unspent.entry(load).or_default().extend(is_on.then(Instant::now));
        if let Some(partner) = load.partner().filter(|_| is_on) {
            self.causes.insert((partner, false), Instant::now());
        }
    }

    pub fn set_online(&mut self, is_online: bool) {
        self.online_since = is_online.then(|| self.online_since.unwrap_or_else(Instant::now));
    }

    /// The bridge could do nothing until then.
    pub fn excuse_until(&mut self, time: Instant) {
        self.online_since = self.online_since.map(|since| since.max(time));
    }

    pub fn set_quiet(&mut self, is_quiet: bool) {
        self.is_quiet = is_quiet;
    }

    pub fn is_on(&self, load: Load) -> bool {
        self.on_since.contains_key(&load)
    }

    /// A motor that runs is past its time from now on.
    pub fn record_crash(&mut self) {
        self.set_online(false);
        for (load, since) in self.on_since.iter_mut().filter(|(load, _)| matches!(load, Load::Up | Load::Down)) {
            *since = Instant::now() - load.max_on_time().unwrap_or_default();
        }
    }

    pub fn record_reboot(&mut self) {
        self.on_since.clear();
        self.points_down = false;
    }

    pub fn set_request_lingering(&mut self, is_lingering: bool) {
        self.lingering_since = is_lingering.then(|| self.lingering_since.unwrap_or_else(Instant::now));
    }

    fn oldest_cause(&self) -> Option<Instant> {
        self.lingering_since.unwrap_or_else(Instant::now).checked_sub(LONGEST_CAUSE)
    }

    fn has_cause(&self, load: Load, is_on: bool) -> bool {
        self.causes.get(&(load, is_on)).is_some_and(|at| Some(*at) >= self.oldest_cause())
    }

    /// False if there is none left.
    fn spend_cause(&mut self, load: Load) -> bool {
        let oldest = self.oldest_cause();
        let unspent = self.unspent.entry(load).or_default();
        unspent.retain(|at| Some(*at) >= oldest);
        unspent.pop_front().is_some()
    }

    pub fn take_deed(&mut self, load: Load, is_on: bool) -> Verdict {
        self.check_times()?;
        if self.has_direction && load == Load::Down {
            let is_turned = std::mem::replace(&mut self.points_down, is_on) != is_on;
            return if is_turned && self.is_on(Load::Up) {
                Err("the motor was turned under power".into())
            } else {
                Ok(())
            };
        }
        let since = self.on_since.get(&load).copied();
        if !is_on {
            self.went_off.extend(self.on_since.remove(&load).map(|_| (load, Instant::now())));
            // A motor is cut short for many reasons, and a time may count from an earlier ON that was lost.
            let may_be_due = load.max_on_time().is_some() && !self.is_quiet || matches!(load, Load::Up | Load::Down);
            let is_due =
                |since: Instant| load.max_on_time().is_some_and(|time| since.elapsed() + LATEST_IN_A_CALM >= time);
            let is_owed = load == Load::Fast && self.is_off_pending;
            let is_right = since.is_none_or(is_due) || may_be_due || is_owed || self.has_cause(load, false);
            return if is_right { Ok(()) } else { Err(format!("{load:?} went off without a cause")) };
        }
        if let Some(partner) = load.partner().filter(|partner| self.on_since.contains_key(partner)) {
            return Err(format!("{load:?} is on together with {partner:?}"));
        }
        let partner_went_off = load.partner().and_then(|partner| self.went_off.get(&partner));
        if partner_went_off.is_some_and(|at| at.elapsed() < INTERLOCK_WAIT) {
            return Err(format!("{load:?} went on without the interlock's wait"));
        }
        if load == Load::Pump && self.went_off.get(&load).is_some_and(|at| at.elapsed() < MIN_OFF) {
            return Err("the pump's rest was cut".into());
        }
        let is_returning = load == Load::Pump && self.pump_returns.is_some_and(|at| at <= Instant::now());
        if since.is_none() && !is_returning && !self.spend_cause(load) {
            return Err(format!("{load:?} went on without a cause"));
        }
        if since.is_none() || load == Load::Slow && self.has_cause(load, true) {
            self.on_since.insert(load, Instant::now());
        }
        Ok(())
    }

    /// On a calm line, a device that has been taken out has nothing on that has a time.
    pub fn check_removed(&self) -> Verdict {
        let left_on = self.on_since.keys().find(|load| self.is_quiet && load.max_on_time().is_some());
        left_on.map_or(Ok(()), |load| Err(format!("{load:?} is on although its device has been taken out")))
    }

    pub fn check_times(&self) -> Verdict {
        let Some(online_since) = self.online_since else { return Ok(()) };
        let grace = if self.is_quiet { LATEST_IN_A_CALM } else { LATEST_IN_A_STORM };
        let is_late = |(load, since): &(&Load, &Instant)| {
            load.max_on_time().is_some_and(|time| online_since.max(**since + time).elapsed() > grace)
        };
        self.on_since.iter().find(is_late).map_or(Ok(()), |(load, _)| Err(format!("{load:?} is on past its time")))
    }
}
