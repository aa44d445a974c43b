//! What the configuration uses each output for. A reload can change this while the device runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Appearance, OptionsByPoint, PointOptions};

/// The options that decide whether a running timer may still switch an output on.
#[derive(Clone, Debug, Default)]
pub struct Roles {
    pub options: Arc<OptionsByPoint>,
    /// The outputs that the driver serves although they are disabled.
    pub hidden: BTreeSet<String>,
}

impl Roles {
    pub fn is_inverted(&self, point: &str) -> bool {
        self.options.pick(point, |options| options.invert) == Some(true)
    }

    /// What the output drives, as its `as` option says.
    pub fn drives(&self, point: &str) -> Appearance {
        self.options.pick(point, |options| options.appearance).unwrap_or(Appearance::Switch)
    }

    /// Whether a user could switch the output on and have it stay on.
    pub fn may_stay_on(&self, point: &str) -> bool {
        let drives = self.drives(point);
        let pulse = self.options.pick(point, |options| options.pulse);
        let is_pulsed = PointOptions { appearance: Some(drives), pulse, ..Default::default() }.pulse_time().is_some();
        let is_read_only = self.options.pick(point, |options| options.read_only) == Some(true);
        !(is_pulsed || drives.is_cover() || is_read_only || self.hidden.contains(point))
    }
}
