//! Keeps a recurring warning from filling the log.

use std::fmt::Display;
use std::time::{Duration, Instant};

/// A rate limit for log lines. The caller chooses a string, the *kind*, that says which lines count as the same.
pub struct LogThrottle {
    period: Duration,
    max_kinds: usize,
    /// The kinds that were allowed within the period, each with its time.
    recent: Vec<(String, Instant)>,
}

impl LogThrottle {
    /// Allows each kind once in a `period`, and at most `max_kinds` different kinds.
    pub const fn new(period: Duration, max_kinds: usize) -> Self {
        Self { period, max_kinds, recent: Vec::new() }
    }

    /// Returns whether a line of this kind may be logged now, and counts it if so.
    pub fn allows(&mut self, kind: &str, now: Instant) -> bool {
        self.recent.retain(|(_, at)| now < *at + self.period);
        let is_allowed = self.recent.len() < self.max_kinds && self.recent.iter().all(|(known, _)| known != kind);
        if is_allowed {
            self.recent.push((kind.to_owned(), now));
        }
        is_allowed
    }

    /// Logs a warning, or logs it at the debug level if it is over the limit.
    pub fn warn(&mut self, kind: &str, now: Instant, warning: impl Display) {
        if self.allows(kind, now) {
            tracing::warn!("{warning}");
        } else {
            tracing::debug!("{warning}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_passes_once_a_period_and_only_so_many_kinds_do() {
        let (mut throttle, start) = (LogThrottle::new(Duration::from_secs(10), 2), Instant::now());
        let lines = [("a", 0), ("a", 9), ("b", 9), ("c", 9), ("a", 10), ("b", 10)];
        let allowed = lines.map(|(kind, second)| throttle.allows(kind, start + Duration::from_secs(second)));
        assert_eq!(allowed, [true, false, true, false, true, false]);
    }
}
