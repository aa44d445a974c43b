//! The state of one point of a running device: its last reading, and the value that was published for it.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use crate::bridge::options::presentation::present;
use crate::bridge::queue::change::Change;
use crate::bridge::queue::changes::ChangeQueue;
use crate::model::{Cause, Event, Kind, Origin, Point, PointOptions, Value, convert};

const MAX_HISTORY_LENGTH: usize = 60;

/// One point of a running device, with its state.
pub struct Slot {
    /// The point as the device has it.
    pub point: Arc<Point>,
    /// The point as users see it, with its options applied.
    pub shown: Arc<Point>,
    options: Option<Arc<PointOptions>>,
    /// The last reading, in the device's own units. It is cleared when the device goes offline.
    reading: Option<Value>,
    /// The last value that was queued for publishing, in published units.
    published: Option<Value>,
    /// Counts publications and wraps round, so that a command can tell whether there was one while it ran.
    pub publications: u32,
    history: Option<Box<History>>,
    /// An output's last reading that was not unknown. It is kept through an outage, to show what has changed meanwhile.
    last_known: Value,
    /// The device has restarted since the output's last reading.
    is_after_restart: bool,
}

/// The recent past of a point, which only the status page needs.
#[derive(Default)]
struct History {
    /// The oldest value comes first.
    values: VecDeque<(SystemTime, Value)>,
    last_event: Option<LastEvent>,
}

pub struct LastEvent {
    pub time: SystemTime,
    pub event_type: String,
    /// The type, followed by the details.
    pub text: String,
}

impl Slot {
    /// Makes a point's slot. The `previous` slot is kept whole if nothing has changed. If only the options or the
    /// point's details have, its reading is kept, and is yet to be published under the new options.
    pub fn new(point: Arc<Point>, options: Option<Arc<PointOptions>>, previous: Option<Self>) -> Self {
        let (reading, last_known, is_after_restart) = match previous {
            Some(previous) if previous.point == point && previous.options == options => return previous,
            Some(previous) if previous.point.kind == point.kind => {
                (previous.reading, previous.last_known, previous.is_after_restart)
            }
            _ => (None, Value::Unknown, false),
        };
        let shown = match &options {
            Some(options) => Arc::new(present(&point, options)),
            None => point.clone(),
        };
        Self {
            point,
            shown,
            options,
            reading,
            published: None,
            publications: 0,
            history: None,
            last_known,
            is_after_restart,
        }
    }

    /// Stores a reading, and returns whether it differs from the previous one.
    pub fn set_reading(&mut self, value: Value) -> bool {
        let has_changed = self.reading.as_ref() != Some(&value);
        self.reading = Some(value);
        has_changed
    }

    /// Lets a restart of the device explain the next reading. A restart does not move a gate.
    pub fn mark_restarted(&mut self) {
        self.is_after_restart = self.point.kind != Kind::Gate;
    }

    /// Returns the origin of the change, if this reading of an output is one. `origin` is what explains the reading.
    pub fn track_output(&mut self, reading: &Value, origin: Option<Arc<Origin>>) -> Option<Arc<Origin>> {
        if *reading == Value::Unknown {
            // Such an output is known again only from a write, which may well have changed it.
            if self.point.assumed {
                self.last_known = Value::Unknown;
            }
            return None;
        }
        let is_after_restart = std::mem::take(&mut self.is_after_restart);
        if *reading == self.last_known {
            return None;
        }
        let previous = std::mem::replace(&mut self.last_known, reading.clone());
        if previous == Value::Unknown {
            return origin;
        }
        let state = |value| convert::published_state(value, &self.point.kind, self.options());
        let unexplained = || if is_after_restart { Cause::Restart.into() } else { Cause::Device.into() };
        (state(&previous) != state(reading)).then(|| origin.unwrap_or_else(unexplained))
    }

    /// An output's last reading that was not unknown.
    pub fn last_known(&self) -> &Value {
        &self.last_known
    }

    /// Sets the reading to unknown if there is none, so that there is something to publish.
    pub fn default_to_unknown(&mut self) {
        self.reading.get_or_insert(Value::Unknown);
    }

    /// Forgets the reading and the published value. The history stays.
    pub fn clear(&mut self) {
        self.reading = None;
        self.published = None;
    }

    pub fn options(&self) -> &PointOptions {
        static NO_OPTIONS: LazyLock<PointOptions> = LazyLock::new(PointOptions::default);
        self.options.as_deref().unwrap_or(&NO_OPTIONS)
    }

    pub fn published(&self) -> Option<&Value> {
        self.published.as_ref()
    }

    /// The published value as the payload of the point's topic.
    pub fn state_text(&self) -> Option<String> {
        self.published.as_ref().map(|value| convert::to_text(value, &self.point.kind, self.options()))
    }

    /// The published value as the snapshot and the record have it, which is `null` if there is none.
    pub fn state_json(&self) -> convert::ExactJson {
        convert::to_exact_json(self.published.as_ref().unwrap_or(&Value::Unknown), &self.point.kind, self.options())
    }

    /// Publishes the reading, if there is one, even if it is unchanged.
    pub fn publish(&mut self, device: &Arc<str>, changes: &mut ChangeQueue) {
        self.publish_if(device, changes, |_, _, _| true);
    }

    /// Publishes the reading, if there is one and the slot has no published value.
    pub fn publish_if_unpublished(&mut self, device: &Arc<str>, changes: &mut ChangeQueue) {
        self.publish_if(device, changes, |_, _, _| false);
    }

    /// Publishes the reading if the slot has no published value, or if `should_replace(published, new, options)`.
    pub fn publish_if(
        &mut self,
        device: &Arc<str>,
        changes: &mut ChangeQueue,
        should_replace: impl Fn(&Value, &Value, &PointOptions) -> bool,
    ) {
        let Some(reading) = &self.reading else { return };
        let value = convert::published_state(reading, &self.point.kind, self.options());
        if self.published.as_ref().is_none_or(|published| should_replace(published, &value, self.options())) {
            self.published = Some(value);
            self.publications = self.publications.wrapping_add(1);
            self.queue_state(device, false, changes);
        }
    }

    /// Queues the published value again, marked as a repeat.
    pub fn replay(&self, device: &Arc<str>, changes: &mut ChangeQueue) {
        self.queue_state(device, true, changes);
    }

    fn queue_state(&self, device: &Arc<str>, is_repeat: bool, changes: &mut ChangeQueue) {
        if let Some(text) = self.state_text() {
            changes.push(Change::State { device: device.clone(), point: self.shown.clone(), text, is_repeat });
        }
    }

    /// The recent published values, the oldest first.
    pub fn history(&self) -> impl Iterator<Item = (SystemTime, Value)> {
        self.history.iter().flat_map(|history| history.values.iter().cloned())
    }

    pub fn last_event(&self) -> Option<&LastEvent> {
        self.history.as_ref()?.last_event.as_ref()
    }

    pub fn set_last_event(&mut self, event: &Event) {
        let mut parts = vec![event.kind.to_string()];
        for (_, detail) in &event.details {
            parts.push(detail.as_str().map_or_else(|| detail.to_string(), str::to_owned));
        }
        let last_event =
            LastEvent { time: SystemTime::now(), event_type: event.kind.to_string(), text: parts.join(" · ") };
        self.history.get_or_insert_default().last_event = Some(last_event);
    }

    /// Adds the published value to the history if it has changed. Of a number, only the last of each second is kept.
    pub fn add_to_history(&mut self) {
        let Some(value) = self.published.clone().filter(|value| *value != Value::Unknown) else { return };
        let now = SystemTime::now();
        let values = &mut self.history.get_or_insert_default().values;
        if let Some((time, last)) = values.back_mut() {
            if *last == value {
                return;
            }
            let is_within_a_second = now.duration_since(*time).is_ok_and(|age| age.as_secs() == 0);
            if last.as_number().is_some() && is_within_a_second {
                *last = value;
                return;
            }
        }
        if values.len() == MAX_HISTORY_LENGTH {
            values.pop_front();
        }
        values.push_back((now, value));
    }
}
