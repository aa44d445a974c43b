//! The `acted` event, which reports what the bridge has done without being asked, such as ending a timer.

use std::time::Duration;

use serde_json::Value as Json;

use crate::model::{AutoCommand, Cause, Event, Kind, Origin, Point, quoted};

/// The name of the event's point.
pub const ACTED: &str = "acted";
/// The event's expiry. The event reports the past and does not become stale, so it waits for the broker as long as the
/// queue has room.
pub const EVENT_EXPIRY: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn acted_point() -> Point {
    Point::new(ACTED, "Acted by itself", Kind::event(&Cause::AUTOMATIC.map(Cause::name))).diagnostic().icon("mdi:robot")
}

/// The keys that an origin adds to an event, other than its cause.
pub fn origin_details(Origin { id, by, trigger, .. }: &Origin) -> impl Iterator<Item = (&'static str, Json)> {
    let details = [
        ("id", id.as_deref().cloned()),
        ("by", by.as_deref().map(Json::from)),
        ("trigger", trigger.as_deref().map(Json::from)),
    ];
    details.into_iter().filter_map(|(key, detail)| Some((key, detail?)))
}

pub fn event(command: &AutoCommand) -> Event {
    let mut details = vec![
        ("point", command.point.as_str().into()),
        ("value", command.value.as_str().into()),
        ("ok", command.error.is_none().into()),
    ];
    details.extend(origin_details(&command.origin));
    if let Some((code, message)) = &command.error {
        details.extend([("error", code.name().into()), ("message", message.as_str().into())]);
    }
    Event { point: ACTED.into(), kind: command.origin.cause.name().into(), details, age: Duration::ZERO }
}

/// Describes an action for the log.
pub fn describe(AutoCommand { origin, point, value, error }: &AutoCommand) -> String {
    let value = quoted(value);
    match error {
        None => format!("{origin}: sent {value} to `{point}`"),
        Some((code, message)) => format!("{origin}: {value} to `{point}` failed: {}: {message}", code.name()),
    }
}
