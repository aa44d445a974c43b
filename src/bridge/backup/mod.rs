//! Backs up, compares and restores a device's settings. The reads and writes take the same path as any other command.

mod copies;
mod file;
mod restore;
mod schedule;
mod task;

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::oneshot;

pub use copies::{CopyTask, Recalled};
pub use file::{FORMAT, Observed, SavedSettings};
pub use schedule::CopySchedule;
pub use task::{SettingsOutcome, SettingsTask};

use super::{Bridge, CommandRequest, DeviceSettings, Payload, ReplyTo, Verb};
use crate::model::{Cause, ErrorCode, Identity, Origin, Outcome, Point, Value, quoted};
use crate::util::clock;
use file::{ReadResult, backed_up_points};

/// After a read in the background, the line is left to others for this many times as long as the read took.
const PAUSE_FACTOR: u32 = 3;
const PAUSE_RANGE: (Duration, Duration) = (Duration::from_millis(5), Duration::from_secs(5));
/// After this many timeouts in a row, a read in the background waits for a poll to succeed. One more would take the
/// device offline.
const MAX_TIMEOUTS_IN_A_ROW: u32 = 2;
/// It leaves the remaining settings unread after this many in all, or if no poll succeeds within this many seconds.
const MAX_TIMEOUTS: u32 = 16;
const MAX_SECONDS_FOR_A_POLL: u32 = 60;

/// Reads and writes the settings of one device, for a backup or a restore.
pub struct SettingsBackup<'a> {
    bridge: &'a Bridge,
    device: Arc<DeviceSettings>,
    identity: Identity,
    /// Keeps the device from forgetting the settings that are being read.
    _user: Arc<()>,
}

/// The result of reading one setting.
enum Reading {
    Known(Value),
    Unknown,
    /// This unit has no such setting.
    Absent,
}

impl Reading {
    fn add_to(self, file: &mut SavedSettings, point: &Point) {
        match self {
            Self::Known(value) => file.insert(point, &value),
            Self::Unknown => file.insert_unknown(point),
            Self::Absent => {}
        }
    }
}

fn is_unanswered(outcome: &Outcome) -> bool {
    matches!(outcome.code(), Some(ErrorCode::Timeout | ErrorCode::Expired | ErrorCode::Busy))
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
        let (identity, _user) = (device.info.identity.clone(), device.copies.users.clone());
        Ok(Self { bridge, device: device.settings.clone(), identity, _user })
    }

    fn id(&self) -> &Arc<str> {
        &self.device.station.id
    }

    /// The settings to back up, in the order of the family's table. For an enabled point, the driver's own version of
    /// the point takes precedence over the table's.
    fn points(&self) -> impl Iterator<Item = Arc<Point>> {
        let prefer_enabled = |point: Point| {
            let state = self.bridge.state();
            let slot = state.devices.get(self.id()).and_then(|device| device.slots.get(point.name.as_str()));
            slot.map_or_else(|| Arc::new(point), |slot| slot.point.clone())
        };
        backed_up_points(&self.device.catalog).map(prefer_enabled).filter(|point| point.is_setting())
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
        if is_unanswered(&outcome) {
            outcome = self.send_command(point, Verb::Get, "").await?;
        }
        Ok(self.reading_after(point, &outcome))
    }

    fn reading_after(&self, point: &Point, outcome: &Outcome) -> Reading {
        let state = self.bridge.state();
        let value = state.devices.get(self.id()).and_then(|device| device.known_settings.value(&point.name));
        match (outcome.code(), value) {
            (None, Some(value)) => Reading::Known(value.clone()),
            (Some(ErrorCode::UnknownPoint), _) => Reading::Absent,
            _ => Reading::Unknown,
        }
    }

    async fn write(&self, point: &Point, text: &str) -> Result<Outcome, String> {
        self.send_command(point, Verb::Set, &json!({"value": text}).to_string()).await
    }

    /// Reads all settings from the device.
    pub async fn save(&self) -> Result<SavedSettings, String> {
        let mut file = SavedSettings::new(&self.device, self.identity.clone());
        for point in self.points() {
            self.read(&point).await?.add_to(&mut file, &point);
        }
        Ok(file)
    }

    /// Returns whether the device has sent anything within the time that a poll may take to come.
    async fn wait_for_sign_of_life(&self) -> bool {
        let last_seen = || self.bridge.state().devices.get(self.id()).and_then(|device| device.meters.last_seen());
        let before = last_seen();
        for _ in 0..MAX_SECONDS_FOR_A_POLL {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if last_seen() != before {
                return true;
            }
        }
        false
    }

    /// Reads the settings although nobody has asked, with pauses in between. One that the configuration switches off is
    /// left alone, since the device may not stand that request.
    async fn read_in_background(&self) -> Result<ReadResult, String> {
        let mut file = SavedSettings::new(&self.device, self.identity.clone());
        let mut unanswered = Vec::new();
        let (mut timeouts, mut timeouts_in_a_row) = (0, 0);
        for point in self.points() {
            let is_switched_off = self.device.options.is_switched_off(&point.name);
            if is_switched_off || timeouts == MAX_TIMEOUTS || timeouts_in_a_row == MAX_TIMEOUTS_IN_A_ROW {
                file.insert_unknown(&point);
                unanswered.push(point.name.clone());
                continue;
            }
            let start = clock::now();
            let outcome = self.send_command(&point, Verb::Get, "").await?;
            self.reading_after(&point, &outcome).add_to(&mut file, &point);
            if is_unanswered(&outcome) {
                unanswered.push(point.name.clone());
                timeouts += 1;
                timeouts_in_a_row += 1;
            } else if !point.assumed {
                timeouts_in_a_row = 0;
            }
            if timeouts_in_a_row == MAX_TIMEOUTS_IN_A_ROW && self.wait_for_sign_of_life().await {
                timeouts_in_a_row = 0;
            }
            let (shortest, longest) = PAUSE_RANGE;
            tokio::time::sleep(((clock::now() - start) * PAUSE_FACTOR).clamp(shortest, longest)).await;
        }
        Ok(ReadResult { file, unanswered })
    }
}
