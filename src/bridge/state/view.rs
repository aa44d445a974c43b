//! A moment's picture of the bridge, for those who look on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use super::slot::Slot;
use super::troubles::Troubles;
use crate::bridge::{Bridge, DeviceSettings, Outline};
use crate::line::{Line, StationMeters};
use crate::model::{Point, Value};

pub struct DeviceView {
    pub description: Arc<Outline>,
    pub line: Arc<Line>,
    pub online: bool,
    /// The names of those that are on.
    pub alarms: Vec<String>,
    pub outage: Option<String>,
    pub troubles: Troubles,
    pub errors: u64,
    pub last_heard: Option<SystemTime>,
    pub meters: Arc<StationMeters>,
    pub dropped_events: u64,
    pub outcomes: BTreeMap<&'static str, u64>,
}

pub struct PointView {
    pub point: Arc<Point>,
    pub state: Option<String>,
    pub event_time: Option<SystemTime>,
    pub history: Vec<(SystemTime, Value)>,
}

impl Bridge {
    pub fn devices(&self) -> Vec<DeviceView> {
        let view = |device: &crate::bridge::Device| DeviceView {
            description: device.description.clone(),
            line: device.line.clone(),
            online: device.online,
            alarms: (device.settings.station.behaviours.all_alarms().filter(|alarm| device.shows_on(&alarm.point)))
                .map(|alarm| device.slots[alarm.point.as_str()].shown.label.clone())
                .collect(),
            outage: device.outage.clone(),
            troubles: device.troubles.clone(),
            errors: device.errors,
            last_heard: device.last_heard(),
            meters: device.meters.clone(),
            dropped_events: device.dropped_events.get(),
            outcomes: device.outcomes.clone(),
        };
        self.state().devices.values().map(view).collect()
    }

    /// Each number, and 1 or 0 for each ON or OFF, that is known of a device which is online.
    pub fn numbers(&self, device: &str) -> Vec<(Arc<Point>, f64)> {
        let number = |slot: &Slot| match slot.published()? {
            Value::Bool(on) => Some((slot.point.clone(), f64::from(*on))),
            other => Some((slot.point.clone(), other.number()?)),
        };
        let state = self.state();
        let slots = state.devices.get(device).filter(|device| device.online).map(|device| device.slots.values());
        slots.into_iter().flatten().filter_map(number).collect()
    }

    pub fn settings_of(&self, device: &str) -> Option<DeviceSettings> {
        self.state().devices.get(device).map(|device| (*device.settings).clone())
    }

    /// The device's line, and all the devices on it.
    pub fn line_of(&self, device: &str) -> Option<(Arc<Line>, Vec<DeviceSettings>)> {
        let state = self.state();
        let line = &state.devices.get(device)?.line;
        let neighbours = state.devices.values().filter(|other| Arc::ptr_eq(&other.line, line));
        Some((line.clone(), neighbours.map(|device| (*device.settings).clone()).collect()))
    }

    pub fn points_and_line(&self, device: &str) -> Option<(Vec<PointView>, Arc<Line>)> {
        let view = |slot: &Slot| PointView {
            point: slot.shown.clone(),
            state: slot.text().or_else(|| slot.last_event().map(|(_, text)| text.clone())),
            event_time: slot.last_event().map(|(time, _)| *time),
            history: slot.history().collect(),
        };
        self.state().devices.get(device).map(|device| (device.slots.values().map(view).collect(), device.line.clone()))
    }
}
