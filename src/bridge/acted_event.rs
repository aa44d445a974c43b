//! The `acted` event, which reports what the bridge has done without being asked, such as ending a timer.

use std::time::Duration;

use crate::model::{AutoCommand, Cause, Event, Kind, Point, quoted};

/// The name of the event's point.
pub const ACTED: &str = "acted";
/// The event's expiry. The event reports the past and does not become stale, so it waits for the broker as long as the
/// queue has room.
pub const EVENT_EXPIRY: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn acted_point() -> Point {
    Point::new(ACTED, "Acted by itself", Kind::event(&Cause::ALL.map(Cause::name))).diagnostic().icon("mdi:robot")
}

pub fn event(command: &AutoCommand) -> Event {
    let mut details = vec![
        ("point", command.point.as_str().into()),
        ("value", command.value.as_str().into()),
        ("ok", command.error.is_none().into()),
    ];
    if let Some((code, message)) = &command.error {
        details.extend([("error", code.name().into()), ("message", message.as_str().into())]);
    }
    Event { point: ACTED.into(), kind: command.cause.name().into(), details, age: Duration::ZERO }
}

/// Describes an action for the log.
pub fn describe(AutoCommand { cause, point, value, error }: &AutoCommand) -> String {
    let (cause, value) = (cause.name(), quoted(value));
    match error {
        None => format!("{cause}: sent {value} to `{point}`"),
        Some((code, message)) => format!("{cause}: {value} to `{point}` failed: {}: {message}", code.name()),
    }
}
