//! The messages on the local socket.
//!
//! A connection carries one [`Request`], then any number of [`Reply::Progress`], and then one final [`Reply`]. Each
//! message is one line of JSON.

use serde::{Deserialize, Serialize};

use crate::bridge::backup::{SettingsOutcome, SettingsTask};
use crate::daemon::site_backup::Source;

/// The limit on all that either side sends about a device's settings.
pub(super) const MAX_SETTINGS_BYTES: u64 = 4 << 20;

#[derive(Deserialize, Serialize)]
pub enum Request {
    /// Asks whether the broker has the bridge as online.
    Health,
    /// Asks the bridge to read its configuration file again. Only the running bridge can say whether it accepts the
    /// file, because its environment variables and its permissions may differ from the caller's.
    Reload,
    /// Asks the bridge, which holds the device's port, to save, compare or restore the device's settings.
    Settings { device: String, task: Box<SettingsTask> },
    /// Asks where the bridge's files are, and for what it has not written to them yet.
    BackupSource,
}

#[derive(Deserialize, Serialize)]
pub enum Reply {
    /// A line for the user to read while the request is still running.
    Progress(String),
    /// `outage` says why the broker does not have the bridge as online, and is `None` if it does.
    ///
    /// A caller that is neither root nor the bridge's own user gets this reply to every request.
    Health {
        outage: Option<String>,
    },
    /// The report of the reload, or the reason why nothing was reloaded.
    Reload(Result<String, String>),
    Settings(Result<SettingsOutcome, String>),
    /// This is `None` for a bridge without stored data.
    BackupSource(Option<Box<Source>>),
    /// The bridge has not set up its devices yet, so it cannot work on their settings.
    Starting,
}

pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}
