//! From readings to states and events.

use super::*;
use crate::families::described::format::reply::{Found, Reading};
use crate::families::described::format::spec::PLAIN_EVENT;
use crate::model::{Event, Kind, convert, quoted};

/// Named in the log for one point.
const MOST_UNLISTED_CODES: usize = 16;

impl Device {
    pub(super) fn fire(&mut self, reading: &Reading, cx: &mut Context) {
        let spec = &self.description.specs[reading.point];
        let (Value::Text(text), true) = (&reading.value, spec.is_event()) else { return };
        if let Some(within) = spec.repeats_within {
            let came = cx.now - cx.input_age;
            let last = self.last_events.insert(reading.point, (text.clone(), came));
            if last.is_some_and(|(same, at)| same == *text && came.saturating_duration_since(at) < within) {
                return;
            }
        }
        let name = spec.point.name.clone();
        if self.connected.is_some_and(|connected| cx.now < connected + BACKLOG || self.has_recurring_reads()) {
            let why = format!("`{name}` came right after connecting, so it may have waited in a serial server");
            return cx.tell(Update::EventDropped(why));
        }
        let (kind, detail) = match spec.point.kind {
            Kind::Tag => ("scanned".into(), Some("tag")),
            _ if spec.codes.is_empty() => (PLAIN_EVENT.into(), Some("value").filter(|_| !text.is_empty())),
            _ => (text.clone().into(), None),
        };
        let details = detail.map(|key| (key, text.as_str().into())).into_iter().collect();
        cx.tell(Update::Event(Event { point: name.into(), kind, details, age: cx.input_age }));
    }

    pub(super) fn take_states(&mut self, report: Found, cx: &mut Context) {
        let given: Vec<_> = report.readings.iter().map(|reading| reading.point).collect();
        self.take_readings(report.readings, cx);
        self.has_reported = true;
        self.unmatched = None;
        self.quiet_since = Some(cx.now);
        // A device that is never asked goes offline instead, unless it is only an item that stays away.
        if let Some(stale) =
            self.description.stale.filter(|_| self.stale_at().is_none() || !report.variant.shape.is_whole())
        {
            let is_unread = |point: &usize| {
                self.description.read_of(*point).is_none() && !self.description.specs[*point].is_event()
            };
            given.into_iter().filter(is_unread).for_each(|point| {
                self.states.expire_at(&self.description.specs[point].point.name, cx.now + stale, Value::Unknown)
            });
        }
        self.become_ready_if_done(cx);
    }

    /// What the description does not expect of a value, in words for the log, and a key that it is said once for.
    pub(super) fn surprise(&self, reading: &Reading) -> Option<(Vec<u8>, String)> {
        let (point, options) = (&self.description.specs[reading.point].point, &self.description.options[reading.point]);
        let name = &point.name;
        if let Some(code) = &reading.unlisted_code {
            let shown = quoted(&crate::model::printable(&self.settings.hide_secrets(code)));
            return Some((
                code.clone(),
                format!(
                    "`{name}` is unknown, because its `values` do not list the code {shown}; add that to the description"
                ),
            ));
        }
        let number =
            convert::outward(&reading.value, options).number().filter(|_| matches!(point.kind, Kind::Number(_)))?;
        let is_outside = options.min.is_some_and(|min| number < min) || options.max.is_some_and(|max| number > max);
        is_outside.then(|| {
            (
                Vec::new(),
                format!("`{name}` reads {number}, past its description's `min` or `max`; check the form of its field"),
            )
        })
    }

    pub(super) fn take_readings(&mut self, readings: Readings, cx: &mut Context) {
        for reading in &readings {
            let Some((key, notice)) = self.surprise(reading) else { continue };
            let named = || self.unlisted_codes.iter().filter(|(other, _)| *other == reading.point);
            let is_new = named().count() < MOST_UNLISTED_CODES && named().all(|(_, it)| *it != key);
            if is_new && self.setup.wants(&self.description.specs[reading.point].point) {
                cx.tell(Update::Notice(notice));
                self.unlisted_codes.push((reading.point, key));
            }
        }
        self.roster.admit(&readings, &self.setup, cx);
        self.set_states(readings, cx);
    }

    pub(super) fn set_states(&mut self, readings: Readings, cx: &mut Context) {
        for reading in readings {
            let point = &self.description.specs[reading.point].point;
            if point.kind.has_state() {
                self.states.set(&point.name, reading.value, cx);
            }
        }
    }
}
