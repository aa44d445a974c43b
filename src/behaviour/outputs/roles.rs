//! What the configuration uses each output for. A reload can change this while the device runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Appearance, Kind, OptionsByPoint, Point, Role};

/// The options that decide whether a running timer may still switch an output on.
#[derive(Clone, Debug, Default)]
pub struct Roles {
    pub options: Arc<OptionsByPoint>,
    /// The outputs that the driver serves although they are disabled.
    pub hidden: BTreeSet<String>,
}

impl Roles {
    pub fn is_inverted(&self, point: &str) -> bool {
        self.options.is_inverted(point)
    }

    /// What the output drives, as its `as` option says.
    pub fn drives(&self, point: &str) -> Appearance {
        self.options.lookup(point, |options| options.appearance).unwrap_or(Appearance::Switch)
    }

    /// Whether a user could switch the output on and have it stay on.
    pub fn may_stay_on(&self, point: &str) -> bool {
        let options = self.options.merged(&Point::new(point, "", Kind::Switch)).unwrap_or_default();
        Role::new(&options).may_stay_on() && !options.is_read_only() && !self.hidden.contains(point)
    }
}
