//! A device's events: its own, and those with which the bridge reports failed commands and its own actions.

use std::time::{Duration, SystemTime};

use super::Device;
use crate::bridge::command::failures;
use crate::bridge::queue::change::Change;
use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::{Settings, acted_event};
use crate::model::{AutoCommand, ErrorCode, Event, Kind, Secret, find_row};
use crate::util::clock;

impl Device {
    /// Handles an event that the device itself has sent.
    pub(super) fn handle_event(&mut self, event: Event, settings: &Settings, changes: &mut ChangeQueue) {
        let Some(slot) = self.slots.get_mut(&*event.point) else {
            // The events of a disabled point are not wanted, so they do not count as dropped.
            if self.enabled_point(&event.point).is_some() {
                let name = &event.point;
                let reason = format!("`{name}` was not found to be in use; give it `enabled: true` or `false`");
                self.record_dropped_event(&reason);
            }
            return;
        };
        if settings.has_status_page {
            slot.set_last_event(&event);
        }
        if let Some(recording) = &mut self.recording {
            recording.record_occurrence(&slot.point, event.kind.as_ref().into(), &mut changes.journal);
        }
        let expiry = if slot.point.kind == Kind::Tag { settings.tag_expiry } else { settings.event_expiry };
        self.queue_event(event, expiry, changes);
    }

    /// Reports a failed command on the status page and, unless it is throttled, in the log and as an event.
    pub fn report_failure(
        &mut self,
        point: &str,
        code: ErrorCode,
        message: &str,
        settings: &Settings,
        changes: &mut ChangeQueue,
    ) {
        let id = self.id().clone();
        self.messages.record_error(failures::describe(point, code, message));
        // Home Assistant has already set an assumed state to what it asked for, so the real state is published again.
        // After a mismatch that has already happened.
        if self.is_online()
            && code != ErrorCode::Mismatch
            && let Some(slot) = self.slots.get_mut(point)
            && slot.shown.assumed
        {
            slot.default_to_unknown();
            slot.publish(&id, changes);
        }
        let needs_event = self.failures.record(&id, point, code, message);
        if needs_event {
            self.queue_event(failures::failure_event(point, code, message), settings.event_expiry, changes);
        }
    }

    /// Reports a command that the bridge has given by itself as an `acted` event. It is logged too, unless the change
    /// that it has made was.
    pub fn report_auto_command(&mut self, command: &AutoCommand, settings: &Settings, changes: &mut ChangeQueue) {
        let target = find_row(&self.settings.catalog, &command.point).map(|(_, point)| point);
        let masked = AutoCommand { value: Secret::MASK.into(), ..command.clone() };
        let is_secret = target.as_ref().is_some_and(|point| point.is_secret);
        let command = if is_secret { &masked } else { command };
        // A free text may hold a code, so it is kept out of the log.
        let is_text = target.is_some_and(|point| point.kind.takes_text());
        let message = acted_event::describe(if is_text { &masked } else { command });
        let cause = command.origin.cause;
        let was_reported =
            self.last_reported.take().is_some_and(|(point, last)| point == command.point && last == cause);
        if command.error.is_some() {
            self.warn(message);
        } else if !was_reported {
            self.log_about_point(&command.point, cause, &message);
            self.messages.record_message(message);
        }
        // If a description has its own point named `acted`, the topic belongs to that point.
        if find_row(&self.settings.catalog, acted_event::ACTED)
            .is_some_and(|(_, point)| point != acted_event::acted_point())
        {
            return;
        }
        let event = acted_event::event(command);
        if settings.has_status_page
            && let Some(slot) = self.slots.get_mut(acted_event::ACTED)
        {
            slot.set_last_event(&event);
        }
        self.queue_event(event, acted_event::EVENT_EXPIRY, changes);
    }

    /// Queues an event for publishing. It is dropped once it is older than `expiry`, which it may be already.
    pub(super) fn queue_event(&self, event: Event, expiry: Duration, changes: &mut ChangeQueue) {
        let Some(time_left) = expiry.checked_sub(event.age) else {
            let (name, age) = (&event.point, event.age.as_secs());
            self.record_dropped_event(&format!("`{name}` may be {age} s old, since reading its line was delayed"));
            return;
        };
        changes.push(Change::Event {
            device: self.id().clone(),
            expires: clock::now() + time_left,
            time: SystemTime::now() - event.age,
            event: Box::new(event),
            dropped: self.dropped_events.clone(),
        });
    }

    pub(super) fn record_dropped_event(&self, reason: &str) {
        self.dropped_events.add(1);
        tracing::warn!(device = &**self.id(), "dropped an event: {reason}");
    }
}
