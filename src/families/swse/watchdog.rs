//! Keeps a board's watchdog as the configuration says: armed with its settings, or else disarmed.
//!
//! Every request feeds the watchdog. If none comes for its timeout, the board switches some contacts for about 3 s, and
//! the watchdog is then disarmed.

use std::time::Duration;

use super::Watchdog;
use crate::driver::Context;
use crate::model::{HumanDuration, Update};

/// The request that disarms the watchdog.
pub const DISARM: &str = "R";
const MAX_FEED_INTERVAL: Duration = Duration::from_secs(10);
/// The watchdog is fed this many times within its timeout, so that a short outage does not make it fire.
const FEEDS_PER_TIMEOUT: u32 = 6;

/// What the bridge does with the watchdog.
enum Policy {
    KeepArmed(Watchdog, Arming),
    /// No watchdog is configured, so one that is armed was left so by an earlier run or configuration.
    KeepDisarmed,
    /// The bridge only observes the board, or the user has taken the watchdog over with a raw frame.
    LeaveAlone,
}

/// How far the arming with the configured settings has got.
#[derive(Clone, Copy, PartialEq)]
enum Arming {
    /// The watchdog must be armed. If it already is, that may be with an earlier run's settings.
    Needed,
    /// The board has accepted the request, which has yet to be read back.
    Acknowledged,
    Confirmed,
}

/// Whether the board's firmware has a watchdog.
#[derive(Clone, Copy, PartialEq)]
enum Support {
    /// The board has not been identified yet.
    Unknown,
    Absent,
    /// The board counts the timeout in this unit.
    Present {
        unit: Duration,
    },
}

/// Tracks one board's watchdog, and decides when to arm, feed and disarm it.
pub struct WatchdogManager {
    policy: Policy,
    support: Support,
    /// The watchdog was armed when it was last read, or a request that may arm it has been sent since.
    may_be_armed: bool,
    /// The last firing has had its event, and the watchdog has not been seen armed since.
    is_firing_reported: bool,
    /// A failure to arm, or an unexpected armed watchdog, has been logged. Retries do not log it again.
    is_problem_logged: bool,
}

impl WatchdogManager {
    pub fn new(settings: Option<Watchdog>) -> Self {
        Self::with_policy(match settings {
            Some(settings) => Policy::KeepArmed(settings, Arming::Needed),
            None => Policy::KeepDisarmed,
        })
    }

    /// A manager that neither arms nor disarms the watchdog.
    pub fn passive() -> Self {
        Self::with_policy(Policy::LeaveAlone)
    }

    fn with_policy(policy: Policy) -> Self {
        Self {
            policy,
            support: Support::Unknown,
            may_be_armed: false,
            is_firing_reported: false,
            is_problem_logged: false,
        }
    }

    /// Takes over what the same board's manager knew before a reload.
    pub fn inherit(&mut self, previous: &Self) {
        self.may_be_armed = previous.may_be_armed;
        if self.settings().is_none() {
            self.policy = match previous.policy {
                Policy::LeaveAlone => Policy::LeaveAlone,
                Policy::KeepArmed(..) | Policy::KeepDisarmed => Policy::KeepDisarmed,
            };
        }
    }

    fn settings(&self) -> Option<&Watchdog> {
        if let Policy::KeepArmed(settings, _) = &self.policy { Some(settings) } else { None }
    }

    fn arming(&self) -> Option<Arming> {
        if let Policy::KeepArmed(_, arming) = self.policy { Some(arming) } else { None }
    }

    /// Records how far the arming has got. This does nothing unless a watchdog is configured.
    fn set_arming(&mut self, new_arming: Arming) {
        if let Policy::KeepArmed(_, arming) = &mut self.policy {
            *arming = new_arming;
        }
    }

    fn unit(&self) -> Option<Duration> {
        if let Support::Present { unit } = self.support { Some(unit) } else { None }
    }

    /// The configured timeout in the firmware's units.
    fn timeout_in_units(&self) -> Option<u8> {
        let units = self.settings()?.after.0.div_duration_f64(self.unit()?);
        Some(units.round().clamp(1.0, 255.0) as u8)
    }

    /// The timeout that the board really uses, after rounding to its unit.
    fn timeout(&self) -> Option<Duration> {
        Some(self.unit()? * self.timeout_in_units()?.into())
    }

    /// Handles a newly identified board, and logs if its firmware cannot do what is configured.
    pub fn handle_firmware(&mut self, unit: Option<Duration>, cx: &mut Context) {
        self.support = unit.map_or(Support::Absent, |unit| Support::Present { unit });
        self.set_arming(Arming::Needed);
        let Some(Watchdog { after, .. }) = self.settings() else { return };
        match self.timeout() {
            None => cx.emit(Update::Warning("`watchdog` is configured, but this board's firmware has none".into())),
            Some(timeout) if timeout.abs_diff(after.0) > after.0 / 5 => {
                let nearest = format!("the nearest that this board can time is {}", HumanDuration(timeout));
                cx.emit(Update::Warning(format!("the watchdog's `after` is {after}, but {nearest}")));
            }
            Some(_) => {}
        }
    }

    /// How often the board must get a request, if its watchdog may be armed.
    pub fn feed_interval(&self) -> Option<Duration> {
        let may_be_armed_by_earlier_run = self.settings().is_some() && self.support == Support::Unknown;
        if !self.may_be_armed && !may_be_armed_by_earlier_run {
            return None;
        }
        Some(match self.timeout() {
            Some(timeout) => MAX_FEED_INTERVAL.min(timeout / FEEDS_PER_TIMEOUT),
            None => MAX_FEED_INTERVAL,
        })
    }

    /// Records a raw frame that arms or disarms the watchdog. Unless one is configured, it is left to the user from
    /// now on.
    pub fn record_raw_frame(&mut self) {
        self.may_be_armed = true;
        if self.settings().is_none() {
            self.policy = Policy::LeaveAlone;
        }
    }

    /// Handles a reply's flag that the watchdog has fired. Returns true if this firing has not had its event yet.
    pub fn record_firing(&mut self) -> bool {
        let is_new = !self.is_firing_reported;
        self.is_firing_reported = true;
        is_new
    }

    /// Handles the reply to `?R`.
    pub fn handle_state(&mut self, is_armed: bool, cx: &mut Context) {
        self.may_be_armed = is_armed;
        match (self.arming(), is_armed) {
            (Some(Arming::Acknowledged), true) => {
                self.set_arming(Arming::Confirmed);
                self.is_problem_logged = false;
            }
            (Some(Arming::Acknowledged), false) => {
                self.handle_arming_failure("the board accepted the request, but it reads back as disarmed", cx);
            }
            (Some(Arming::Confirmed), false) => {
                self.set_arming(Arming::Needed);
                // A board that has lost power is disarmed too. Only the flag, which comes once, proves a firing.
                if !self.is_firing_reported {
                    let message = "the watchdog was found disarmed: either it fired and that reply was lost, or the \
                                  board restarted";
                    cx.emit(Update::Warning(message.into()));
                }
            }
            _ => {}
        }
        if is_armed {
            self.is_firing_reported = false;
        }
    }

    /// The request that arms or disarms the watchdog, if it is not as it should be. The caller must send it.
    pub fn next_request(&mut self, cx: &mut Context) -> Option<String> {
        match &self.policy {
            Policy::KeepArmed(settings, Arming::Needed) => {
                let request = format!("R{:02X}{}", self.timeout_in_units()?, settings.apply);
                self.may_be_armed = true;
                Some(request)
            }
            Policy::KeepDisarmed if self.may_be_armed => {
                self.log_problem_once("the watchdog is armed although none is configured; disarming it".into(), cx);
                Some(DISARM.into())
            }
            _ => None,
        }
    }

    /// Records that the board has accepted the request from [`Self::next_request`].
    pub fn record_acknowledgement(&mut self) {
        self.set_arming(Arming::Acknowledged);
    }

    pub fn handle_arming_failure(&mut self, reason: &str, cx: &mut Context) {
        self.set_arming(Arming::Needed);
        self.log_problem_once(format!("the watchdog is not armed: {reason}; trying again, but check its `apply`"), cx);
    }

    fn log_problem_once(&mut self, message: String, cx: &mut Context) {
        if !self.is_problem_logged {
            self.is_problem_logged = true;
            cx.emit(Update::Warning(message));
        }
    }

    pub fn record_disarmed(&mut self) {
        self.may_be_armed = false;
    }

    /// Whether to disarm the watchdog when the board leaves the configuration, after which nothing would feed it.
    pub fn must_disarm_on_removal(&self) -> bool {
        self.may_be_armed && !matches!(self.policy, Policy::LeaveAlone)
    }

    /// Whether to disarm the watchdog when the bridge is stopped.
    pub fn must_disarm_on_stop(&self) -> bool {
        self.must_disarm_on_removal() && self.settings().is_none_or(|settings| settings.disarm_on_stop)
    }
}
