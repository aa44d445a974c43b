//! Keeps a busy output from flooding the log. Each cause has a limit of its own, so a rare one is always logged.

use std::time::{Duration, Instant};

use smol_str::SmolStr;

use crate::model::{Cause, HumanDuration};

const PERIOD: Duration = Duration::from_secs(600);
const MAX_LINES_PER_PERIOD: u8 = 20;

struct Count {
    point: SmolStr,
    cause: Cause,
    lines: u8,
    period_end: Instant,
}

/// Counts one device's lines, for each point and cause.
#[derive(Default)]
pub struct LogLimit(Vec<Count>);

impl LogLimit {
    /// Logs a line about a point, or logs it at the debug level if it is over the limit.
    pub fn log(&mut self, device: &str, point: &str, cause: Cause, message: &str, now: Instant) {
        match self.count(point, cause, now) {
            ..MAX_LINES_PER_PERIOD => tracing::info!(device, "{message}"),
            MAX_LINES_PER_PERIOD => tracing::info!(
                device,
                "{message}; this point is busy, so for up to {} such lines are logged only at `debug`",
                HumanDuration(PERIOD)
            ),
            _ => tracing::debug!(device, "{message}"),
        }
    }

    /// Counts a line, and returns its number within the period.
    fn count(&mut self, point: &str, cause: Cause, now: Instant) -> u8 {
        self.0.retain(|count| now < count.period_end);
        if let Some(count) = self.0.iter_mut().find(|count| count.point == point && count.cause == cause) {
            count.lines = count.lines.saturating_add(1);
            return count.lines;
        }
        self.0.reserve_exact(1);
        self.0.push(Count { point: point.into(), cause, lines: 1, period_end: now + PERIOD });
        1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_point_another_cause_and_the_next_period_each_begin_at_one() {
        let (mut limit, start) = (LogLimit::default(), Instant::now());
        let numbers: Vec<_> = (0..1000).map(|_| limit.count("busy", Cause::Mqtt, start)).collect();
        assert_eq!(numbers.iter().filter(|number| **number <= MAX_LINES_PER_PERIOD).count(), 20);
        let others =
            [("pump", Cause::Mqtt, start), ("busy", Cause::Device, start), ("busy", Cause::Mqtt, start + PERIOD)];
        assert_eq!(others.map(|(point, cause, now)| limit.count(point, cause, now)), [1; 3]);
    }
}
