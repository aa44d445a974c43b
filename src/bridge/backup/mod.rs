//! Backs up, compares and restores a device's settings. The reads and writes take the same path as any other command.

mod file;
mod restore;
mod task;

use std::sync::Arc;
use std::time::SystemTime;

use serde_json::{Value as Json, json};
use tokio::sync::oneshot;

pub use file::{FORMAT, SavedSettings};
pub use task::{SettingsOutcome, SettingsTask};

use super::{Bridge, CommandRequest, DeviceSettings, Payload, ReplyTo, Verb, timestamp};
use crate::model::{Cause, ErrorCode, Identity, Origin, Outcome, Point, PointOptions, Value, convert, quoted};

/// Reads and writes the settings of one device, for a backup or a restore.
pub struct SettingsBackup<'a> {
    bridge: &'a Bridge,
    device: DeviceSettings,
    identity: Identity,
}

/// The result of reading one setting.
enum Reading {
    Known(Value),
    Unknown,
    /// This unit has no such setting.
    Absent,
}

fn to_saved_json(value: &Value, point: &Point) -> Json {
    match value {
        Value::Bool(_) => value.to_string().into(),
        _ => convert::to_json(value, &point.kind, &PointOptions::default()),
    }
}

impl<'a> SettingsBackup<'a> {
    /// Fails unless the device exists and is online.
    pub fn new(bridge: &'a Bridge, id: &str) -> Result<Self, String> {
        let state = bridge.state();
        let Some(device) = state.devices.get(id) else {
            return Err(format!("the running bridge has no device {}; reload it", quoted(id)));
        };
        if !device.is_online() {
            let reason = device.offline_reason.as_deref().unwrap_or("it has not answered yet");
            return Err(format!("`{id}` is offline: {reason}"));
        }
        Ok(Self { bridge, device: (*device.settings).clone(), identity: device.info.identity.clone() })
    }

    fn id(&self) -> &Arc<str> {
        &self.device.station.id
    }

    /// The settings to back up, in the order of the family's table. For an enabled point, the driver's own version of
    /// the point takes precedence over the table's.
    fn points(&self) -> Vec<Arc<Point>> {
        let rows = self.device.catalog.iter().filter(|row| row.point.is_setting() && !row.point.is_never_restored);
        let listed = rows.flat_map(|row| row.slots.all().into_iter().map(|slot| row.point(&slot)));
        let state = self.bridge.state();
        let Some(device) = state.devices.get(self.id()) else { return Vec::new() };
        let prefer_enabled = |point: Point| match device.slots.get(point.name.as_str()) {
            Some(slot) => slot.point.clone(),
            None => Arc::new(point),
        };
        listed.map(prefer_enabled).filter(|point| point.is_setting()).collect()
    }

    /// Sends a command and waits for its outcome. Fails only if the device has gone offline or the bridge has stopped.
    async fn send_command(&self, point: &Point, verb: Verb, payload: &str) -> Result<Outcome, String> {
        let (reply, outcome) = oneshot::channel();
        let request = CommandRequest::new(self.id(), &point.name, verb, Payload::parse(payload.as_bytes()));
        let origin = Origin::new(Cause::Restore);
        self.bridge.submit(CommandRequest { reply: Some(ReplyTo::Backup(reply)), origin, ..request });
        match outcome.await.map_err(|_| "the bridge has stopped")? {
            Outcome { error: Some((ErrorCode::Offline, reason)), .. } => Err(reason),
            outcome => Ok(outcome),
        }
    }

    /// Reads a setting from the device, with one retry after a timeout.
    async fn read(&self, point: &Point) -> Result<Reading, String> {
        let mut outcome = self.send_command(point, Verb::Get, "").await?;
        if matches!(outcome.code(), Some(ErrorCode::Timeout | ErrorCode::Expired)) {
            outcome = self.send_command(point, Verb::Get, "").await?;
        }
        let state = self.bridge.state();
        let value = state.devices.get(self.id()).and_then(|device| device.known_settings.value(&point.name));
        Ok(match (outcome.code(), value) {
            (None, Some(value)) => Reading::Known(value.clone()),
            (Some(ErrorCode::UnknownPoint), _) => Reading::Absent,
            _ => Reading::Unknown,
        })
    }

    async fn write(&self, point: &Point, text: &str) -> Result<Outcome, String> {
        self.send_command(point, Verb::Set, &json!({"value": text}).to_string()).await
    }

    /// The settings that the user must copy at the device itself.
    fn by_hand(&self) -> Vec<String> {
        self.device.station.profile.traits().copied_by_hand.iter().map(|item| (*item).to_owned()).collect()
    }

    /// Reads all settings from the device.
    pub async fn save(&self) -> Result<SavedSettings, String> {
        let mut file = SavedSettings {
            format: FORMAT,
            family: self.device.family.into(),
            identity: self.identity.clone(),
            saved: timestamp(SystemTime::now()),
            by_hand: self.by_hand(),
            ..SavedSettings::default()
        };
        for point in self.points() {
            let name = point.name.clone();
            match self.read(&point).await? {
                Reading::Known(value) => {
                    if point.assumed {
                        file.assumed.push(name.clone());
                    }
                    file.settings.insert(name, to_saved_json(&value, &point));
                }
                Reading::Unknown if point.assumed => file.write_only.push(name),
                Reading::Unknown => file.unread.push(name),
                Reading::Absent => {}
            }
        }
        Ok(file)
    }
}
