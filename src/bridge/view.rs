//! A moment's picture of the bridge, for those who look on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use super::{Bridge, Description};
use crate::link::{Line, StationMeters};
use crate::model::Point;

pub struct DeviceView {
    pub description: Arc<Description>,
    pub line: Arc<Line>,
    pub online: bool,
    pub last_error: Option<(SystemTime, String)>,
    pub errors: u64,
    pub meters: Arc<StationMeters>,
    pub dropped_events: u64,
    pub outcomes: BTreeMap<&'static str, u64>,
}

pub struct PointView {
    pub point: Arc<Point>,
    pub state: Option<String>,
    pub history: Vec<(SystemTime, f64)>,
}

impl Bridge {
    pub fn devices(&self) -> Vec<DeviceView> {
        let view = |device: &super::Device| DeviceView {
            description: device.description.clone(),
            line: device.line.clone(),
            online: device.online,
            last_error: device.last_error.clone(),
            errors: device.errors,
            meters: device.meters.clone(),
            dropped_events: device.dropped_events.get(),
            outcomes: device.outcomes.clone(),
        };
        self.state().devices.values().map(view).collect()
    }

    pub fn points_and_line(&self, device: &str) -> Option<(Vec<PointView>, Arc<Line>)> {
        let view = |slot: &super::slot::Slot| PointView {
            point: slot.shown.clone(),
            state: slot.text().or_else(|| slot.last_event.clone()),
            history: slot.history.iter().copied().collect(),
        };
        self.state().devices.get(device).map(|device| (device.slots.values().map(view).collect(), device.line.clone()))
    }
}
