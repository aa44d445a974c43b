//! A device as users see it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Identity, Point};

/// A device and its points as users see them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outline {
    pub id: Arc<str>,
    pub name: String,
    pub area: Option<String>,
    pub family: &'static str,
    pub title: &'static str,
    pub manufacturer: Option<String>,
    pub identity: Identity,
    pub points: Vec<Arc<Point>>,
    /// The shutters whose position was last published as unknown.
    pub lost_shutters: BTreeSet<String>,
    pub has_snapshot: bool,
    /// The device has said which points it has.
    pub complete: bool,
}
