//! How many of a device's requests have failed in the last hour.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::line::StationMeters;
use crate::model::RequestFailure;

const WINDOW: Duration = Duration::from_secs(3600);
/// The window moves in steps of this length, which keeps its memory small.
const STEP: Duration = Duration::from_secs(300);

/// A number of requests, and how many of them have failed in each way.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RequestCounts {
    pub requests: u32,
    failures: [u32; RequestFailure::ALL.len()],
}

impl RequestCounts {
    /// Only differences matter, and an hour's are far below the point at which these counts wrap round.
    fn of(meters: &StationMeters) -> Self {
        let failures = RequestFailure::ALL.map(|kind| meters.failures(kind).get() as u32);
        Self { requests: meters.requests.get() as u32, failures }
    }

    fn since(self, earlier: Self) -> Self {
        let failures = std::array::from_fn(|index| self.failures[index].wrapping_sub(earlier.failures[index]));
        // A request that could not even be sent has failed too.
        let requests = self.requests.wrapping_sub(earlier.requests).max(failures.iter().sum());
        Self { requests, failures }
    }

    pub fn failures(&self, kind: RequestFailure) -> u32 {
        self.failures[kind as usize]
    }

    /// The share of the requests that have failed, to a tenth of a per cent. There is none without requests.
    pub fn failed_percent(&self) -> Option<f64> {
        let failed: u32 = self.failures.iter().sum();
        (self.requests > 0).then(|| (1000.0 * f64::from(failed) / f64::from(self.requests)).round() / 10.0)
    }
}

#[derive(Default)]
pub struct LineHealth {
    /// The counts at the start of each step of the window, the oldest first.
    steps: VecDeque<(Instant, RequestCounts)>,
    pub published_percent: Option<f64>,
}

impl LineHealth {
    /// Moves the window. This must be called more often than once in a step.
    pub fn advance(&mut self, meters: &StationMeters, now: Instant) {
        self.steps.retain(|(start, _)| now < *start + WINDOW);
        if self.steps.back().is_none_or(|(start, _)| *start + STEP <= now) {
            self.steps.reserve_exact(1);
            self.steps.push_back((now, RequestCounts::of(meters)));
        }
    }

    pub fn last_hour(&self, meters: &StationMeters) -> RequestCounts {
        let start = self.steps.front().map(|(_, counts)| *counts).unwrap_or_default();
        RequestCounts::of(meters).since(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_count_for_an_hour_and_a_device_that_is_not_asked_has_no_share() {
        let (meters, start) = (StationMeters::default(), Instant::now());
        let mut health = LineHealth::default();
        let mut percents = Vec::new();
        for minute in 0..=180 {
            health.advance(&meters, start + Duration::from_secs(minute * 60));
            percents.push(health.last_hour(&meters).failed_percent());
            meters.requests.add(if minute < 100 { 10 } else { 0 });
            meters.failures(RequestFailure::Noise).add(if minute < 3 { 10 } else { 0 });
        }
        let at_minutes = [0, 3, 9, 59, 60, 150, 160].map(|minute| percents[minute]);
        assert_eq!(at_minutes, [None, Some(100.0), Some(33.3), Some(5.1), Some(0.0), Some(0.0), None]);
        assert_eq!(health.steps.len(), 12);
    }
}
