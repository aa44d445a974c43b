//! The file in which a device's settings are saved.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::model::Identity;

pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SavedSettings {
    pub format: u32,
    #[serde(rename = "type")]
    pub family: String,
    #[serde(default)]
    pub identity: Identity,
    #[serde(default)]
    pub saved: String,
    /// In the device's own units, so that no `scale` bears on them.
    #[serde(default)]
    pub settings: IndexMap<String, serde_json::Value>,
    /// Those of `settings` that cannot be read, and are as the bridge last wrote them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub assumed: Vec<String>,
    /// The device did not give these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unread: Vec<String>,
    /// These cannot be read, and the bridge has not written them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub write_only: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub by_hand: Vec<String>,
}
