//! Limits the publishes per second, to `mqtt.max_rate` or to a rate that is guessed from the broker's refusals.

use std::time::{Duration, Instant};

/// The first guess, in publishes per second. Hosted brokers that document a quota allow 10 or 100.
const FIRST_GUESS: f64 = 80.0;
const MIN_GUESS: f64 = 2.0;
/// A guess that has grown past this rate is dropped.
const MAX_GUESS: f64 = 1000.0;
const DECREASE_FACTOR: f64 = 0.7;
const INCREASE_FACTOR: f64 = 1.25;
/// How long a rate must work before it is raised. This is longer than it takes to notice a missing acknowledgement.
const INCREASE_AFTER: Duration = Duration::from_secs(10);
/// So many publishes without a gap show that the rate limit is what holds them back.
const SATURATED_PUBLISHES: u32 = 5;
/// A publish may go this much early, because timers are no finer.
const TIMER_RESOLUTION: Duration = Duration::from_millis(3);

/// A rate limit on publishes. The lower of the configured and the guessed rate applies.
#[derive(Clone)]
pub struct Rate {
    configured: Option<f64>,
    guessed: Option<f64>,
    /// When the next publish may go.
    free_at: Instant,
    /// How many publishes have followed each other without a gap.
    consecutive: u32,
    /// When the rate limit was last what held publishes back.
    last_saturated: Option<Instant>,
    last_change: Instant,
}

impl Rate {
    pub fn new(configured: Option<f64>, now: Instant) -> Self {
        Self { configured, guessed: None, free_at: now, consecutive: 0, last_saturated: None, last_change: now }
    }

    pub fn clear_guess(&mut self) {
        self.guessed = None;
    }

    /// Returns the limit, if there is one.
    pub fn per_second(&self) -> Option<f64> {
        self.configured.into_iter().chain(self.guessed).reduce(f64::min)
    }

    /// Returns when the next publish may go, if that is later than `now`.
    pub fn paused_until(&self, now: Instant) -> Option<Instant> {
        self.free_at.checked_sub(TIMER_RESOLUTION).filter(|turn| now < *turn)
    }

    /// Counts a publish, and raises the guessed rate if that has been used in full for some time.
    pub fn record_sent(&mut self, now: Instant) {
        let Some(rate) = self.per_second() else { return };
        let interval = Duration::from_secs_f64(1.0 / rate);
        self.consecutive = if now <= self.free_at + interval { self.consecutive.saturating_add(1) } else { 0 };
        self.free_at = self.free_at.max(now) + interval;
        if self.consecutive < SATURATED_PUBLISHES {
            return;
        }
        self.last_saturated = Some(now);
        if now >= self.last_change + INCREASE_AFTER {
            self.guessed = self.guessed.map(|rate| rate * INCREASE_FACTOR).filter(|rate| *rate < MAX_GUESS);
            self.last_change = now;
        }
    }

    /// Lowers the rate, because the broker had no room for what was `sent` then.
    /// A burst of refusals lowers it only once.
    pub fn record_overload(&mut self, sent: Instant, now: Instant) {
        let was_too_fast = sent >= self.last_change && self.last_saturated.is_some_and(|at| at >= sent);
        self.guessed = match self.per_second() {
            None => Some(FIRST_GUESS),
            Some(rate) if was_too_fast => Some((rate * DECREASE_FACTOR).clamp(MIN_GUESS, FIRST_GUESS)),
            Some(_) => return,
        };
        self.last_change = now;
        self.consecutive = 0;
    }
}
