//! The timers that publish unchanged states again, for the options `repeat` and `every`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::bridge::{Bridge, DeviceSettings, State};
use crate::util::critical_task;

/// A timer task for each interval. A task keeps its rhythm through a reload, and ends when its `JoinSet` is dropped.
#[derive(Default)]
pub struct RepeatTimers(HashMap<Duration, JoinSet<()>>);

impl RepeatTimers {
    /// Starts the timers that these devices need, and stops all others.
    pub fn apply(&mut self, bridge: &Arc<Bridge>, devices: &[DeviceSettings]) {
        let wanted: HashSet<_> = devices.iter().flat_map(DeviceSettings::repeat_intervals).collect();
        self.0.retain(|interval, _| wanted.contains(interval));
        for interval in wanted {
            self.0.entry(interval).or_insert_with(|| {
                JoinSet::from_iter([critical_task("the timer for `repeat`", run_timer(bridge.clone(), interval))])
            });
        }
    }
}

async fn run_timer(bridge: Arc<Bridge>, interval: Duration) {
    let mut timer = interval_at(Instant::now() + interval, interval);
    timer.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        timer.tick().await;
        let State { devices, changes, .. } = &mut *bridge.state();
        for device in devices.values_mut() {
            if !device.is_online() || !device.repeat_intervals.contains(&interval) {
                continue;
            }
            // While a slow broker pauses the device's line, its readings may be old, and the queue must not grow.
            if !changes.backpressure.is_paused(device.id()) {
                device.publish_repeats(interval, changes);
            }
        }
    }
}
