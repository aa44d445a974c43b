//! Finds the points that an entity's keys name, and checks that each is of the kind that its key needs.

use crate::bridge::present;
use crate::config::points::names::unknown_point;
use crate::model::entity::NamedStates;
use crate::model::{Catalog, ConfigError, Kind, OptionsByPoint, Point, Role, find_row};

/// Where an entity is being checked.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// A member may be off by default here, since a device can still enable it.
    Description,
    Device,
}

/// The points that one entity can be made of.
pub struct Members<'a> {
    pub catalog: &'a Catalog,
    pub options: &'a OptionsByPoint,
    origin: Origin,
    /// Each warning about the entity, after the key that it is about.
    pub warnings: Vec<(&'static str, String)>,
}

impl<'a> Members<'a> {
    pub fn new(catalog: &'a Catalog, options: &'a OptionsByPoint, origin: Origin) -> Self {
        Self { catalog, options, origin, warnings: Vec::new() }
    }

    /// The point `name` as users see it. Its kind must pass `is_suitable`, for which `needed` has the words.
    pub fn find(
        &self,
        key: &str,
        name: &str,
        needed: &str,
        is_suitable: impl Fn(&Kind) -> bool,
    ) -> Result<Point, ConfigError> {
        let error = |message: String| ConfigError::at(key, message);
        let (_, point) = find_row(self.catalog, name).ok_or_else(|| error(unknown_point(self.catalog, name)))?;
        let options = self.options.merged(&point).unwrap_or_default();
        let kind = options.effective_kind(&point);
        if !is_suitable(&kind) {
            return Err(error(format!("`{name}` is a {}, and `{key}` needs {needed}", kind.name())));
        }
        let shown = present(&point, &options);
        if !is_suitable(&shown.kind) {
            return Err(error(format!("`{name}` is read-only, and `{key}` needs {needed}")));
        }
        if self.origin == Origin::Device && !self.options.is_enabled(&point) {
            return Err(error(format!("`{name}` is switched off; give it `enabled: true` under `points:`")));
        }
        Ok(shown)
    }

    /// The switch of the key `power`, if the entity has one.
    pub fn power(&self, name: Option<&str>) -> Result<Option<String>, ConfigError> {
        let Some(name) = name else { return Ok(None) };
        let point = self.find("power", name, "a switch", |kind| *kind == Kind::Switch)?;
        if !Role::new(&self.options.merged(&point).unwrap_or_default()).may_stay_on() {
            return Err(ConfigError::at("power", format!("`{name}` is only pulsed; name a switch that stays on")));
        }
        Ok(Some(point.name))
    }

    pub fn select(&self, key: &str, name: &str) -> Result<Point, ConfigError> {
        self.find(key, name, "a select", |kind| matches!(kind, Kind::Select(_)))
    }

    /// The select of `key`, if the entity has one, whose options keep their names.
    pub fn plain_select(&self, key: &str, name: Option<&str>) -> Result<Option<NamedStates>, ConfigError> {
        let Some(name) = name else { return Ok(None) };
        let select = self.select(key, name)?;
        let names = select.kind.choices().iter().map(|option| (option.clone(), option.clone())).collect();
        Ok(Some(NamedStates { point: select.name, names }))
    }
}
