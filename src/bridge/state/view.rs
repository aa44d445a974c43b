//! Read-only copies of the bridge's state, for the status page, the metrics and the tools.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;

use super::device::Device;
use super::line_health::RequestCounts;
use super::recent_messages::RecentMessages;
use super::replacement::Offer;
use super::slot::Slot;
use crate::bridge::{Bridge, DeviceInfo, DeviceSettings};
use crate::line::{Line, StationMeters};
use crate::model::{DeviceErrorKind, Point, Value};

/// A device's state at one moment. Most fields are copies of those of [`Device`].
pub struct DeviceView {
    pub info: Arc<DeviceInfo>,
    pub line: Arc<Line>,
    pub online: bool,
    /// The labels of the alarms that are raised.
    pub alarms: Vec<String>,
    pub offline_reason: Option<String>,
    pub offline_kind: Option<DeviceErrorKind>,
    pub messages: RecentMessages,
    pub errors: u64,
    pub last_seen: Option<SystemTime>,
    pub meters: Arc<StationMeters>,
    pub last_hour: RequestCounts,
    pub replacement: Option<ReplacementView>,
    pub dropped_events: u64,
    pub outcomes: BTreeMap<&'static str, u64>,
}

/// What is left for the owner to do after a replacement.
#[derive(Serialize)]
pub struct ReplacementView {
    /// False if only changed settings suggest that the unit is another.
    is_certain: bool,
    offers_settings: bool,
    /// The labels of the totals that are published as unknown.
    totals: Vec<String>,
}

impl ReplacementView {
    fn new(device: &Device) -> Option<Self> {
        let saved = &device.replacement.as_ref()?.saved;
        let offers_settings = matches!(saved.offer, Offer::Open(_));
        let totals: Vec<_> =
            device.held_totals().iter().map(|name| device.slots[name.as_str()].shown.label.clone()).collect();
        (offers_settings || !totals.is_empty()).then_some(Self {
            is_certain: saved.old.is_some(),
            offers_settings,
            totals,
        })
    }
}

impl DeviceView {
    fn new(device: &Device) -> Self {
        let all_alarms = device.settings.station.behaviours.all_alarms();
        let raised_alarms = all_alarms.filter(|alarm| device.is_on(&alarm.point));
        Self {
            info: device.info.clone(),
            line: device.line.clone(),
            online: device.is_online(),
            alarms: raised_alarms.map(|alarm| device.slots[alarm.point.as_str()].shown.label.clone()).collect(),
            offline_reason: device.offline_reason.clone(),
            offline_kind: device.offline_kind,
            messages: device.messages.clone(),
            errors: device.errors,
            last_seen: device.last_seen(),
            meters: device.meters.clone(),
            last_hour: device.line_health.last_hour(&device.meters),
            replacement: ReplacementView::new(device),
            dropped_events: device.dropped_events.get(),
            outcomes: device.outcomes.clone(),
        }
    }
}

/// A point's state at one moment.
pub struct PointView {
    /// The point as users see it.
    pub point: Arc<Point>,
    /// The published state, or for an event point its last event.
    pub state: Option<String>,
    /// The type of the last event, without its details.
    pub event_type: Option<String>,
    /// The time of the last event.
    pub event_time: Option<SystemTime>,
    /// The recent published values, the oldest first.
    pub history: Vec<(SystemTime, Value)>,
}

impl PointView {
    fn new(slot: &Slot) -> Self {
        Self {
            point: slot.shown.clone(),
            state: slot.state_text().or_else(|| slot.last_event().map(|event| event.text.clone())),
            event_type: slot.last_event().map(|event| event.event_type.clone()),
            event_time: slot.last_event().map(|event| event.time),
            history: slot.history().collect(),
        }
    }
}

impl Bridge {
    pub fn devices(&self) -> Vec<DeviceView> {
        self.state().devices.values().map(DeviceView::new).collect()
    }

    /// The known states of a device as numbers, with 1 for ON and 0 for OFF. A device that is offline has none.
    pub fn numeric_states(&self, device: &str) -> Vec<(Arc<Point>, f64)> {
        let state = self.state();
        let Some(device) = state.devices.get(device).filter(|device| device.is_online()) else { return Vec::new() };
        let as_number = |slot: &Slot| match slot.published()? {
            Value::Bool(is_on) => Some((slot.point.clone(), f64::from(*is_on))),
            other => Some((slot.point.clone(), other.as_number()?)),
        };
        device.slots.values().filter_map(as_number).collect()
    }

    pub fn settings_of(&self, device: &str) -> Option<DeviceSettings> {
        self.state().devices.get(device).map(|device| (*device.settings).clone())
    }

    /// The device's line, and the settings of all devices on that line.
    pub fn line_of(&self, device: &str) -> Option<(Arc<Line>, Vec<DeviceSettings>)> {
        let state = self.state();
        let line = &state.devices.get(device)?.line;
        let on_line = state.devices.values().filter(|other| Arc::ptr_eq(&other.line, line));
        Some((line.clone(), on_line.map(|device| (*device.settings).clone()).collect()))
    }

    pub fn points_and_line(&self, device: &str) -> Option<(Vec<PointView>, Arc<Line>)> {
        let state = self.state();
        let device = state.devices.get(device)?;
        let points = device.slots.values().map(PointView::new).collect();
        Some((points, device.line.clone()))
    }
}
