//! What is announced about a device, in discovery and in `bridge/info`.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Identity, Point};

/// A device and its points as users see them, with the configured options applied.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DeviceInfo {
    pub id: Arc<str>,
    pub name: String,
    pub area: Option<String>,
    pub family: &'static str,
    pub title: &'static str,
    pub manufacturer: Option<String>,
    pub identity: Identity,
    /// Whether the device was added on the status page.
    pub is_from_page: bool,
    pub points: Vec<Arc<Point>>,
    /// The shutters whose position was last published as unknown.
    pub shutters_without_position: BTreeSet<String>,
    /// Whether the device's states are also published together, as one JSON object.
    pub has_snapshot: bool,
    /// Whether the device has reported all of its points.
    pub is_complete: bool,
}
