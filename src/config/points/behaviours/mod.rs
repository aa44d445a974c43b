//! Turns a device's point options into the settings of its behaviours: what the bridge does with points by itself.

mod alarms;
mod inputs;
mod outputs;
mod rewrites;
mod selection;
mod totals;

use std::sync::Arc;

pub use selection::{SelectedPoint, select};

use super::names::added_point;
use crate::behaviour::Behaviours;
use crate::bridge::{ACTED, acted_point};
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::model::{
    Catalog, ConfigError, OptionsByPoint, Point, PointOptions, TypedOptions, find_row, matches_pattern,
};

/// A device's points, with their options and their place in the file.
pub struct DevicePoints<'a> {
    /// The device's `points:` block.
    pub block: Reader<'a>,
    pub table: &'a OptionsByPoint,
    pub catalog: &'a Catalog,
    /// What [`select`] has given for this table and catalog.
    pub selected: &'a [SelectedPoint],
}

/// A point with its merged options.
pub struct ConfiguredPoint {
    pub point: Point,
    pub options: Arc<PointOptions>,
    pub typed: TypedOptions,
}

impl ConfiguredPoint {
    pub fn new(point: Point, options: Arc<PointOptions>) -> Self {
        Self { point, typed: TypedOptions::new(&options), options }
    }
}

impl DevicePoints<'_> {
    /// The behaviours of the device's outputs, inputs and totals. `has_raw` says that the device takes raw frames.
    pub fn behaviours(&self, has_raw: bool, warnings: &mut Warnings) -> Result<Behaviours, ConfigError> {
        let mut behaviours = Behaviours { totals: self.totals(), ..Behaviours::default() };
        self.add_outputs(has_raw, &mut behaviours, warnings)?;
        self.add_inputs(&mut behaviours)?;
        Ok(behaviours)
    }

    pub fn is_enabled(&self, point: &Point) -> bool {
        self.table.is_enabled(point)
    }

    /// Whether the point is an input, or may turn out to be one on the device.
    pub fn is_input(&self, point: &Point) -> bool {
        find_row(self.catalog, &point.name).is_some_and(|(row, _)| row.is_input())
    }

    /// Where an option is written: under the point's name, or else under a pattern that gives it.
    pub fn place(&self, point: &str, key: &str) -> Reader<'_> {
        let by_name = self.block.child(point).child(key);
        if !by_name.is_null() {
            return by_name;
        }
        let patterns = self.table.patterns().filter(|(pattern, _)| matches_pattern(pattern, point));
        let mut by_pattern = patterns.map(|(pattern, _)| self.block.child(pattern).child(key));
        by_pattern.find(|place| !place.is_null()).unwrap_or(by_name)
    }

    /// The enabled points with a behaviour whose options pass the test.
    pub fn enabled_with(&self, has_options: impl Fn(&TypedOptions) -> bool) -> Vec<ConfiguredPoint> {
        let enabled = self.selected.iter().filter(|point| point.is_enabled);
        let passing = enabled.filter(|point| has_options(&TypedOptions::new(&point.options)));
        passing.filter_map(|point| self.configured(point)).collect()
    }

    /// The disabled points that have a guard.
    pub fn disabled_with_guards(&self) -> Vec<ConfiguredPoint> {
        self.selected.iter().filter(|point| !point.is_enabled).filter_map(|point| self.configured(point)).collect()
    }

    fn configured(&self, selected: &SelectedPoint) -> Option<ConfiguredPoint> {
        let (_, point) = find_row(self.catalog, &selected.name)?;
        Some(ConfiguredPoint::new(point, selected.options.clone()))
    }

    /// Adds the point `<subject><suffix>` and returns its name, unless either of the two points is disabled.
    fn add_point(
        &self,
        subject: &Point,
        suffix: &str,
        behaviours: &mut Behaviours,
    ) -> Result<Option<String>, ConfigError> {
        if !self.is_enabled(subject) {
            return Ok(None);
        }
        let name = format!("{}{suffix}", subject.name);
        self.check_name_is_free(&name, &subject.name)?;
        let Some((_, mut point)) = added_point(self.catalog, &name) else { return Ok(None) };
        if !self.is_enabled(&point) {
            return Ok(None);
        }
        if let Some(subject_label) = self.table.lookup(&subject.name, |options| options.name.clone()) {
            point.label = point.label.replacen(&subject.label, &subject_label, 1);
        }
        behaviours.added_points.push((Some(subject.name.clone()), point));
        Ok(Some(name))
    }

    /// Adds the event `acted`, once, to a device whose point `subject` the bridge may command by itself.
    pub fn add_acted(&self, subject: &str, behaviours: &mut Behaviours) -> Result<(), ConfigError> {
        self.check_name_is_free(ACTED, subject)?;
        let added = (None, acted_point());
        if self.is_enabled(&added.1) && !behaviours.added_points.contains(&added) {
            behaviours.added_points.push(added);
        }
        Ok(())
    }

    /// Checks that the device has no point of the name that the options of `subject` would add.
    fn check_name_is_free(&self, name: &str, subject: &str) -> Result<(), ConfigError> {
        if find_row(self.catalog, name).is_none() {
            return Ok(());
        }
        let message = format!(
            "its options add `{name}`, which is a point of this device already; rename that in its description"
        );
        Err(self.block.child(subject).error(message))
    }
}
