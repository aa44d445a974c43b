//! Reports each change of an output or a setting with its cause.
//!
//! The station says which command explains a reading. Whether that reading is a change is decided here, because the
//! last known value must outlast the station.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::Value as Json;

use super::Device;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::state::causes::ListedChange;
use crate::bridge::state::known_settings::CHANGED_EVENT;
use crate::bridge::{Settings, acted_event};
use crate::model::{Cause, Event, Kind, Origin, Point, PointOptions, Secret, Value, convert, find_row, printable};
use crate::util::clock;

/// A value as the log and the list of changes show it. A free text may hold a code, so it is masked as a secret is.
fn shown_text(value: &Value, point: &Point, options: &PointOptions) -> String {
    if point.is_secret || point.kind.takes_text() {
        return Secret::MASK.into();
    }
    let state = convert::published_state(value, &point.kind, options);
    printable(convert::to_text(&state, &point.kind, options).as_bytes())
}

fn event_value(value: &Value, point: &Point, options: &PointOptions) -> Json {
    if point.is_secret {
        return Secret::MASK.into();
    }
    convert::to_json(&convert::published_state(value, &point.kind, options), &point.kind, options)
}

impl Device {
    /// The device's setting with this name, whether or not its point is enabled.
    pub fn setting(&self, name: &str) -> Option<Arc<Point>> {
        let point = match self.slots.get(name) {
            Some(slot) => slot.point.clone(),
            None => Arc::new(find_row(&self.settings.catalog, name)?.1),
        };
        point.is_setting().then_some(point)
    }

    /// What the station has said explains this reading. A write does not explain a number that has moved away from it.
    pub(super) fn take_explanation(&mut self, name: &str, reading: &Value) -> Option<Arc<Origin>> {
        let (_, origin, written) = self.explanation.take().filter(|(point, ..)| point == name)?;
        let distance = |value: &Value| Some((written? - value.as_number()?).abs());
        let previous = self.known_settings.value(name).or(self.slots.get(name).map(|slot| slot.last_known()));
        let has_moved_away =
            previous.and_then(distance).zip(distance(reading)).is_some_and(|(before, now)| now > before);
        (!has_moved_away).then_some(origin)
    }

    /// Reports the change, if this reading changes an output or a setting. `origin` is what explains the reading, if
    /// anything does. Returns the change's origin.
    pub(super) fn track_change(
        &mut self,
        name: &str,
        value: &Value,
        origin: Option<Arc<Origin>>,
        settings: &Settings,
        changes: &mut ChangeQueue,
    ) -> Option<Arc<Origin>> {
        if let Some(point) = self.setting(name) {
            return self.track_setting(&point, value, origin, settings, changes);
        }
        let slot = self.slots.get_mut(name).filter(|slot| slot.point.is_output())?;
        let origin = slot.track_output(value, origin)?;
        let text = shown_text(value, &slot.point, slot.options());
        let point = slot.point.clone();
        let message = format!("`{name}` has changed to {text} (cause: {})", origin.shortened());
        self.report_change(&point, text, &origin, &message, settings);
        Some(origin)
    }

    fn track_setting(
        &mut self,
        point: &Point,
        new: &Value,
        origin: Option<Arc<Origin>>,
        settings: &Settings,
        changes: &mut ChangeQueue,
    ) -> Option<Arc<Origin>> {
        let change = self.known_settings.handle_reading(&point.name, new, origin.is_some())?;
        if point.is_backed_up() {
            self.copies.handle_change(clock::now());
            if change.spans_outage && origin.is_none() {
                self.suspect_replacement();
            }
        }
        let origin = origin.unwrap_or_else(|| Cause::Device.into());
        let options = self.settings.options.merged(point).unwrap_or_default();
        let text = shown_text(new, point, &options);
        let values = match &change.old {
            _ if point.kind.takes_text() => String::new(),
            Some(old) => format!(" from {} to {text}", shown_text(old, point, &options)),
            None => format!(" to {text}"),
        };
        let message = format!("the setting `{}` has changed{values} (source: {})", point.name, origin.shortened());
        self.report_change(point, text, &origin, &message, settings);

        let mut details = vec![
            ("point", point.name.as_str().into()),
            ("old", change.old.as_ref().map_or(Json::Null, |old| event_value(old, point, &options))),
            ("new", event_value(new, point, &options)),
            ("source", origin.cause.name().into()),
        ];
        details.extend(acted_event::origin_details(&origin));
        self.publish_changed_event("setting", details, changes);
        Some(origin)
    }

    /// Puts a change in the log and in the status page's list.
    fn report_change(
        &mut self,
        point: &Point,
        value: String,
        origin: &Arc<Origin>,
        message: &str,
        settings: &Settings,
    ) {
        self.log_about_point(&point.name, origin.cause, message);
        self.last_reported = Some((point.name.as_str().into(), origin.cause));
        if !settings.has_status_page {
            return;
        }
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let change =
            ListedChange { time, point: point.name.as_str().into(), value: value.into(), origin: origin.shortened() };
        if point.kind == Kind::Dimmer { self.causes.add_step(change) } else { self.causes.add(change) }
    }

    /// Logs a line about a command or a change, within the limit for a busy point.
    pub fn log_about_point(&mut self, point: &str, cause: Cause, message: &str) {
        self.log_limit.log(&self.settings.station.id, point, cause, message, clock::now());
    }

    /// Reports the restart, and lets it explain what each output's next reading shows.
    pub(super) fn handle_restart(&mut self, changes: &mut ChangeQueue) {
        for slot in self.slots.values_mut() {
            slot.mark_restarted();
        }
        self.warn("the device has restarted".into());
        self.publish_changed_event("restarted", Vec::new(), changes);
    }

    pub(super) fn publish_changed_event(
        &self,
        kind: &'static str,
        details: Vec<(&'static str, Json)>,
        changes: &mut ChangeQueue,
    ) {
        // If a description has its own point named `changed`, the topic belongs to that point.
        if find_row(&self.settings.catalog, CHANGED_EVENT).is_none() {
            let event = Event { point: CHANGED_EVENT.into(), kind: kind.into(), details, age: Duration::ZERO };
            self.queue_event(event, acted_event::EVENT_EXPIRY, changes);
        }
    }
}
