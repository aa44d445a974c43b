//! The state file's JSON format. Each time in the file is an offset in milliseconds from `written`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::clocks::{Clocks, MAX_ELAPSED};
use crate::bridge::site::device_record::DeviceRecord;
use crate::bridge::site::store::StoredDevice;
use crate::model::{Bias, End, RunBy, SavedOutput, SavedShutter, SavedState, Secret, Timer};

const FORMAT: u64 = 2;

#[derive(Deserialize, Serialize)]
struct Contents<Devices> {
    format: u64,
    written: Clocks,
    devices: Devices,
}

#[derive(Deserialize, Serialize)]
struct Device {
    #[serde(flatten)]
    record: DeviceRecord<i64>,
    connection: Option<String>,
}

/// One point in format 1, which listed the points by device id and point name.
#[derive(Deserialize)]
struct PointOfFormat1 {
    timer: Option<TimerOfFormat1>,
    on_since: Option<i64>,
    is_backed: bool,
    position: Option<f64>,
    went_down: Option<bool>,
}

#[derive(Clone, Copy, Deserialize)]
struct TimerOfFormat1 {
    at: i64,
    level: bool,
    is_off: bool,
}

/// Converts a device from format 1 to the current format.
fn migrate(id: String, points: BTreeMap<String, PointOfFormat1>) -> Device {
    let mut state = SavedState::default();
    for (name, point) in points {
        if point.went_down.is_some() {
            let PointOfFormat1 { position, went_down, .. } = point;
            let shutter = SavedShutter { wiring: None, position, went_down, run: None, second_run: None };
            state.shutters.insert(name.clone(), shutter);
        }
        let output = SavedOutput {
            // In format 1, `invert` can only be inferred from the level that a timer ends with.
            is_inverted: point.timer.map(|timer| timer.level == timer.is_off),
            timer: point.timer.map(|TimerOfFormat1 { at, is_off, .. }| Timer {
                at,
                end: if is_off { End::Off } else { End::On { drives: None } },
                run_by: if point.is_backed { RunBy::BridgeWithBackstop } else { RunBy::Bridge },
            }),
            needs_renewal: point.is_backed,
            on_since: point.on_since,
            ..SavedOutput::default()
        };
        if output.is_worth_saving() {
            state.outputs.insert(name, output);
        }
    }
    Device { record: DeviceRecord::new(id, state), connection: None }
}

pub fn encode(devices: &[StoredDevice], written: Clocks, now: Instant) -> Vec<u8> {
    // Subtracting instants saturates at zero, so at most one of the two differences counts.
    let offset = |time: Instant, _| (time - now).as_millis() as i64 - (now - time).as_millis() as i64;
    let device = |StoredDevice { record, connection }: &StoredDevice| Device {
        record: record.clone().map_times(&offset),
        connection: connection.as_ref().map(|secret| secret.expose().to_owned()),
    };
    let devices: Vec<_> = devices.iter().map(device).collect();
    serde_json::to_vec_pretty(&Contents { format: FORMAT, written, devices }).unwrap_or_default()
}

/// Parses a file of the current format or of format 1. `clocks` and `now` must be readings of the same moment.
pub fn decode(bytes: &[u8], clocks: &Clocks, now: Instant) -> Result<Vec<StoredDevice>, String> {
    // The message gives only the line number, because the text there may be a password.
    let damage_message = |error: serde_json::Error| format!("it is damaged at line {}", error.line());
    let format = serde_json::from_slice::<serde_json::Value>(bytes).ok().and_then(|json| json["format"].as_u64());
    if format.is_some_and(|format| format > FORMAT) {
        return Err("it is from a later release".into());
    }
    let header: Contents<serde::de::IgnoredAny> = serde_json::from_slice(bytes).map_err(damage_message)?;
    let devices: Vec<Device> = if header.format == FORMAT {
        serde_json::from_slice::<Contents<_>>(bytes).map_err(damage_message)?.devices
    } else {
        let contents: Contents<BTreeMap<_, _>> = serde_json::from_slice(bytes).map_err(damage_message)?;
        contents.devices.into_iter().map(|(id, points)| migrate(id, points)).collect()
    };
    let time = |offset: i64, bias: Bias| {
        let written = now.checked_sub(clocks.since(&header.written, bias)).unwrap_or(now);
        let span = Duration::from_millis(offset.unsigned_abs()).min(MAX_ELAPSED);
        if offset < 0 { written.checked_sub(span).unwrap_or(written) } else { written + span }
    };
    let stored = |Device { record, connection }| StoredDevice {
        record: record.map_times(&time),
        connection: connection.map(Secret::new),
    };
    Ok(devices.into_iter().map(stored).collect())
}
