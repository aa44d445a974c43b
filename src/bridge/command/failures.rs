//! Reports failed commands in the log and as events, for users who read no result topic.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crate::model::{ErrorCode, Event, Kind, Point, quoted};
use crate::util::{LogThrottle, clock};

/// The name of the event that every device has in addition to its own points.
pub const FAILURE_EVENT: &str = "command_failed";

const PERIOD: Duration = Duration::from_secs(10);
/// Within a period, each warning must also be for a different point or error code.
const MAX_WARNINGS_PER_PERIOD: usize = 5;
const MAX_EVENTS_PER_PERIOD: u32 = 50;

pub fn failure_point() -> &'static Arc<Point> {
    static POINT: LazyLock<Arc<Point>> = LazyLock::new(|| {
        let kind = Kind::event(&ErrorCode::FAILURES.map(ErrorCode::name));
        Arc::new(Point::new(FAILURE_EVENT, "Command failed", kind).diagnostic().icon("mdi:alert"))
    });
    &POINT
}

pub fn failure_event(point: &str, code: ErrorCode, message: &str) -> Event {
    let details = vec![("point", point.into()), ("message", message.into())];
    Event { point: FAILURE_EVENT.into(), kind: code.name().into(), details, age: Duration::ZERO }
}

/// Keeps a flood of failures from filling the log or the queue of events.
pub struct FailureLog {
    warnings: LogThrottle,
    suppressed_warnings: u64,
    period_end: Option<Instant>,
    failures_in_period: u32,
}

impl Default for FailureLog {
    fn default() -> Self {
        Self {
            warnings: LogThrottle::new(PERIOD, MAX_WARNINGS_PER_PERIOD),
            suppressed_warnings: 0,
            period_end: None,
            failures_in_period: 0,
        }
    }
}

impl FailureLog {
    /// Logs a failure. Returns whether the failure may also be published as an event.
    pub fn record(&mut self, device: &str, point: &str, code: ErrorCode, message: &str) -> bool {
        let now = clock::now();
        if self.period_end.is_none_or(|end| end <= now) {
            self.period_end = Some(now + PERIOD);
            self.failures_in_period = 0;
        }
        let text = describe(point, code, message);
        if self.warnings.allows(&format!("{} {point}", code.name()), now) {
            match std::mem::take(&mut self.suppressed_warnings) {
                0 => tracing::warn!(device, "{text}"),
                more => tracing::warn!(device, "{text} ({more} more had failed since the last warning)"),
            }
        } else {
            self.suppressed_warnings += 1;
            tracing::debug!(device, "{text}");
        }
        self.failures_in_period = self.failures_in_period.saturating_add(1);
        self.failures_in_period <= MAX_EVENTS_PER_PERIOD
    }
}

/// Describes a failed command for the log and the status page.
pub fn describe(point: &str, code: ErrorCode, message: &str) -> String {
    format!("a command to {} failed: {}: {message}", quoted(point), code.name())
}
