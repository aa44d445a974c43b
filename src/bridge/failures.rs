//! Failed commands, as those see them who read no result topic.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Code, Kind, Point, quoted};

/// The event that every device has beside its points.
pub const FAILURE_EVENT: &str = "command_failed";

const PERIOD: Duration = Duration::from_secs(10);
/// In each period, and each for another point or cause.
const MOST_WARNINGS: usize = 5;
const MOST_EVENTS: u32 = 50;

pub fn failure_point() -> &'static Arc<Point> {
    static POINT: LazyLock<Arc<Point>> = LazyLock::new(|| {
        let kind = Kind::event(&Code::FAILURES.map(Code::name));
        Arc::new(Point::new(FAILURE_EVENT, "Command failed", kind).diagnostic().icon("mdi:alert"))
    });
    &POINT
}

/// Keeps a flood of failures from filling the log or the queue of events.
#[derive(Default)]
pub struct FailureLog {
    period_ends: Option<Instant>,
    warned: Vec<(String, Code)>,
    failures: u32,
    not_warned: u64,
}

impl FailureLog {
    /// True if it may also be an event.
    pub fn note(&mut self, device: &str, point: &str, code: Code, message: &str) -> bool {
        let now = Instant::now();
        if self.period_ends.is_none_or(|end| end <= now) {
            *self = Self { period_ends: Some(now + PERIOD), not_warned: self.not_warned, ..Self::default() };
        }
        let text = describe(point, code, message);
        let is_repeat = self.warned.iter().any(|(other, cause)| other == point && *cause == code);
        if is_repeat || self.warned.len() == MOST_WARNINGS {
            self.not_warned += 1;
            tracing::debug!(device, "{text}");
        } else {
            self.warned.push((point.to_owned(), code));
            match std::mem::take(&mut self.not_warned) {
                0 => tracing::warn!(device, "{text}"),
                more => tracing::warn!(device, "{text} ({more} more had failed since the last warning)"),
            }
        }
        self.failures = self.failures.saturating_add(1);
        self.failures <= MOST_EVENTS
    }
}

pub fn describe(point: &str, code: Code, message: &str) -> String {
    format!("a command to {} failed: {}: {message}", quoted(point), code.name())
}
