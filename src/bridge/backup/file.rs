//! The file that holds a backup of a device's settings.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::model::Identity;

/// The version of the file's format.
pub const FORMAT: u32 = 1;

/// A backup of one device's settings. The names of the fields are the file's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SavedSettings {
    pub format: u32,
    #[serde(rename = "type")]
    pub family: String,
    #[serde(default)]
    pub identity: Identity,
    /// When the backup was made.
    #[serde(default)]
    pub saved: String,
    /// The values by point name. They are in the device's own units, so no `scale` applies to them.
    #[serde(default)]
    pub settings: IndexMap<String, serde_json::Value>,
    /// The entries of `settings` that cannot be read from the device, and hold what the bridge last wrote.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub assumed: Vec<String>,
    /// The settings that the device failed to report.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unread: Vec<String>,
    /// The settings that cannot be read from the device, and that the bridge has not written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub write_only: Vec<String>,
    /// The settings that the user must copy at the device itself.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub by_hand: Vec<String>,
}
