//! Keeps a board's watchdog as the configuration says: armed with its settings, or else disarmed.

use std::time::Duration;

use super::Watchdog;
use crate::driver::{Context, Leaving};
use crate::model::{Span, Update};

pub const DISARM: &str = "R";
const MAX_FEED_INTERVAL: Duration = Duration::from_secs(10);
/// So many feedings fit into the watchdog's time, so that a short break does not use it up.
const FEEDS_PER_TIMEOUT: u32 = 6;

#[derive(Clone, Copy, PartialEq)]
enum Arming {
    /// Whatever the board holds may be an earlier run's.
    Unknown,
    Acknowledged,
    Confirmed,
}

pub struct WatchdogManager {
    wanted: Option<Watchdog>,
    /// The firmware's unit of time, if it has a watchdog.
    unit: Option<Duration>,
    arming: Arming,
    may_be_armed: bool,
    /// Until then, an earlier run may have left it armed.
    has_met_board: bool,
    /// One that is armed without a setting was so by a raw frame of this run, and not by an earlier run.
    is_by_hand: bool,
    /// The firing has been told, and it has not been armed since.
    is_firing_reported: bool,
    is_problem_logged: bool,
}

impl WatchdogManager {
    pub fn new(wanted: Option<Watchdog>) -> Self {
        Self {
            wanted,
            unit: None,
            arming: Arming::Unknown,
            may_be_armed: false,
            has_met_board: false,
            is_by_hand: false,
            is_firing_reported: false,
            is_problem_logged: false,
        }
    }

    /// Neither arms nor disarms.
    pub fn passive() -> Self {
        Self { is_by_hand: true, ..Self::new(None) }
    }

    pub fn inherit(&mut self, previous: &Self) {
        self.may_be_armed = previous.may_be_armed;
        self.is_by_hand = previous.is_by_hand && previous.wanted.is_none();
    }

    fn units(&self) -> Option<u8> {
        let units = self.wanted.as_ref()?.after.0.div_duration_f64(self.unit?);
        Some(units.round().clamp(1.0, 255.0) as u8)
    }

    /// The time that the board really waits.
    fn time(&self) -> Option<Duration> {
        Some(self.unit? * self.units()?.into())
    }

    pub fn handle_firmware(&mut self, unit: Option<Duration>, cx: &mut Context) {
        self.unit = unit;
        self.has_met_board = true;
        self.arming = Arming::Unknown;
        let Some(wanted) = &self.wanted else { return };
        match self.time() {
            None => cx.tell(Update::Notice("`watchdog` is configured, but this board's firmware has none".into())),
            Some(time) if time.abs_diff(wanted.after.0) > wanted.after.0 / 5 => {
                let nearest = format!("the nearest that this board can time is {}", Span(time));
                cx.tell(Update::Notice(format!("the watchdog's `after` is {}, but {nearest}", wanted.after)));
            }
            Some(_) => {}
        }
    }

    pub fn feed_every(&self) -> Option<Duration> {
        let share = self.time().map_or(MAX_FEED_INTERVAL, |time| time / FEEDS_PER_TIMEOUT);
        let may_be_left_armed = self.wanted.is_some() && !self.has_met_board;
        (self.may_be_armed || may_be_left_armed).then_some(share.min(MAX_FEED_INTERVAL))
    }

    pub fn record_raw_frame(&mut self) {
        self.is_by_hand = true;
        self.may_be_armed = true;
    }

    /// True if that is news.
    pub fn record_firing(&mut self) -> bool {
        !std::mem::replace(&mut self.is_firing_reported, true)
    }

    pub fn handle_state(&mut self, is_armed: bool, cx: &mut Context) {
        self.may_be_armed = is_armed;
        match (self.arming, is_armed) {
            (Arming::Acknowledged, true) => {
                self.arming = Arming::Confirmed;
                self.is_problem_logged = false;
            }
            (Arming::Acknowledged, false) => {
                self.handle_arming_failure("it took the request but reads back as disarmed", cx)
            }
            (Arming::Confirmed, false) => {
                self.arming = Arming::Unknown;
                // The flag comes once, and a board that has lost power is disarmed too; so without it there is no event.
                if !self.is_firing_reported {
                    let notice = "the watchdog was found disarmed: either it fired and that reply was lost, or the board restarted";
                    cx.tell(Update::Notice(notice.into()));
                }
            }
            _ => {}
        }
        self.is_firing_reported &= !is_armed;
    }

    /// The request that would put the watchdog right, if it is not.
    pub fn next_request(&mut self, cx: &mut Context) -> Option<String> {
        if let (Some(wanted), Some(units)) = (&self.wanted, self.units()) {
            self.may_be_armed |= self.arming == Arming::Unknown;
            return (self.arming == Arming::Unknown).then(|| format!("R{units:02X}{}", wanted.apply));
        }
        if !self.may_be_armed || self.is_by_hand {
            return None;
        }
        if !std::mem::replace(&mut self.is_problem_logged, true) {
            cx.tell(Update::Notice("the watchdog is armed although none is configured; disarming it".into()));
        }
        Some(DISARM.into())
    }

    pub fn record_acknowledgement(&mut self) {
        if self.wanted.is_some() {
            self.arming = Arming::Acknowledged;
        }
    }

    pub fn handle_arming_failure(&mut self, reason: &str, cx: &mut Context) {
        self.arming = Arming::Unknown;
        if !std::mem::replace(&mut self.is_problem_logged, true) {
            cx.tell(Update::Notice(format!(
                "the watchdog is not armed: {reason}; trying again, but check its `apply`"
            )));
        }
    }

    pub fn record_disarmed(&mut self) {
        self.may_be_armed = false;
    }

    /// Whether it is to be disarmed before the bridge leaves. After a removal nobody would ever feed it.
    pub fn needs_disarming(&self, reason: Leaving) -> bool {
        let is_due = match &self.wanted {
            Some(wanted) => wanted.disarm_on_stop || reason != Leaving::Stop,
            None => !self.is_by_hand,
        };
        self.may_be_armed && is_due
    }
}
