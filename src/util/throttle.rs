//! Keeps a warning that recurs from filling the log.

use std::fmt::Display;
use std::time::{Duration, Instant};

pub struct LogThrottle {
    period: Duration,
    max_kinds: usize,
    /// The kinds that were let through within the period, and when.
    recent: Vec<(String, Instant)>,
}

impl LogThrottle {
    /// Lets each kind through once in a `period`, and no more than `max_kinds` of them.
    pub const fn new(period: Duration, max_kinds: usize) -> Self {
        Self { period, max_kinds, recent: Vec::new() }
    }

    pub fn admits(&mut self, kind: &str, now: Instant) -> bool {
        self.recent.retain(|(_, at)| now < *at + self.period);
        let is_admitted = self.recent.len() < self.max_kinds && self.recent.iter().all(|(known, _)| known != kind);
        if is_admitted {
            self.recent.push((kind.to_owned(), now));
        }
        is_admitted
    }

    /// What is not admitted goes to the debug log.
    pub fn warn(&mut self, kind: &str, now: Instant, warning: impl Display) {
        if self.admits(kind, now) {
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
        let asked = [("a", 0), ("a", 9), ("b", 9), ("c", 9), ("a", 10), ("b", 10)];
        let admitted = asked.map(|(kind, second)| throttle.admits(kind, start + Duration::from_secs(second)));
        assert_eq!(admitted, [true, false, true, false, true, false]);
    }
}
