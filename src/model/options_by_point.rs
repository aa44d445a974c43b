//! A device's `points:` block: options by a point's name, or by a pattern of names.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Appearance, Kind, NamePattern, Point, PointOptions};

/// The options of all points of a device. For each option, a point's own entry wins over patterns, and patterns win
/// over the defaults of the device's description.
///
/// Equal options are shared, since a YAML anchor can give a hundred devices a thousand points each.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OptionsByPoint {
    named: BTreeMap<String, Arc<PointOptions>>,
    /// The strongest pattern comes first.
    patterns: Vec<(NamePattern, Arc<PointOptions>)>,
    /// The options that the device's description gives its points. All devices of a description share them.
    defaults: Arc<BTreeMap<String, Arc<PointOptions>>>,
}

impl OptionsByPoint {
    pub fn with_defaults(defaults: impl Iterator<Item = (String, Arc<PointOptions>)>) -> Self {
        Self { defaults: Arc::new(defaults.collect()), ..Self::default() }
    }

    pub fn defaults(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.defaults.iter().map(|(name, options)| (name.as_str(), &**options))
    }

    /// Adds an entry. Of two patterns, the one with more characters besides `*` is stronger, or else the later one.
    pub fn insert(&mut self, key: String, options: Arc<PointOptions>) {
        let Some(pattern) = NamePattern::new(&key) else {
            self.named.insert(key, options);
            return;
        };
        let index = self.patterns.partition_point(|(other, _)| other.literal_length() > pattern.literal_length());
        self.patterns.insert(index, (pattern, options));
    }

    /// The entry with this name, for changing. An empty one is added if there is none.
    pub fn entry_mut(&mut self, name: &str) -> &mut PointOptions {
        Arc::make_mut(self.named.entry(name.to_owned()).or_default())
    }

    /// Whether the configuration has no entry. Defaults do not count.
    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.patterns.is_empty()
    }

    /// The entries that name a single point.
    pub fn named(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.named.iter().map(|(name, options)| (name.as_str(), &**options))
    }

    /// The patterns, the weakest first. Inserting them in this order gives the same ranking again.
    pub fn patterns(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.patterns.iter().rev().map(|(pattern, options)| (pattern.as_str(), &**options))
    }

    /// All entries of the configuration: the patterns, and then the names.
    pub fn entries(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.patterns().chain(self.named())
    }

    /// The options that a point inherits from patterns and from the description, the strongest first.
    fn inherited(&self, name: &str) -> impl Iterator<Item = &Arc<PointOptions>> {
        let patterns = self.patterns.iter().filter(move |(pattern, _)| pattern.matches(name));
        patterns.map(|(_, options)| options).chain(self.defaults.get(name))
    }

    /// Whether the point has an entry of its own.
    pub fn is_named(&self, name: &str) -> bool {
        self.named.contains_key(name)
    }

    /// Whether the user has asked for this very point, by its name or with `enabled`.
    pub fn is_requested(&self, name: &str) -> bool {
        self.named.contains_key(name) || self.lookup(name, |options| options.enabled) == Some(true)
    }

    /// Whether the point is off by default, and the user has not named it.
    pub fn is_optional_and_unnamed(&self, point: &Point) -> bool {
        let by_description = self.defaults.get(&point.name).and_then(|options| options.enabled);
        !by_description.unwrap_or(!point.optional) && !self.named.contains_key(&point.name)
    }

    /// Whether the point is enabled, by an option or else by default.
    pub fn is_enabled(&self, point: &Point) -> bool {
        self.lookup(&point.name, |options| options.enabled).unwrap_or(!point.optional)
    }

    /// Whether the user has given the point `enabled: false`. A description's default does not count.
    pub fn is_switched_off(&self, name: &str) -> bool {
        let own = self.named.get(name).into_iter();
        let patterns = self.patterns.iter().filter(|(pattern, _)| pattern.matches(name)).map(|(_, options)| options);
        own.chain(patterns).find_map(|options| options.enabled) == Some(false)
    }

    pub fn is_inverted(&self, name: &str) -> bool {
        self.lookup(name, |options| options.invert) == Some(true)
    }

    /// One option of the point with this name, from the strongest entry that sets it. Unlike [`Self::merged`], this
    /// does not ask whether the option applies to the point's kind.
    pub fn lookup<T>(&self, name: &str, option: impl Fn(&PointOptions) -> Option<T>) -> Option<T> {
        let by_name = |entries: &BTreeMap<String, Arc<PointOptions>>| option(entries.get(name)?);
        // Few patterns set any one option, so that is asked before the name is matched.
        let by_pattern =
            || self.patterns.iter().find_map(|(pattern, options)| option(options).filter(|_| pattern.matches(name)));
        by_name(&self.named).or_else(by_pattern).or_else(|| by_name(&self.defaults))
    }

    /// A point's merged options, or `None` if no entry matches it. Patterns and the description give only the options
    /// that apply to the point's kind.
    pub fn merged(&self, point: &Point) -> Option<Arc<PointOptions>> {
        // A running gate or shutter keeps the options of the switch that `as` has made it from.
        let cover_kind = self.lookup(&point.name, |options| options.appearance).and_then(Appearance::cover_kind);
        let kind = if cover_kind.as_ref() == Some(&point.kind) { &Kind::Switch } else { &point.kind };
        let mut merged = self.named.get(&point.name).cloned();
        for inherited in self.inherited(&point.name) {
            if merged.is_none() && inherited.all_apply_to(kind) {
                merged = Some(inherited.clone());
            } else {
                Arc::make_mut(merged.get_or_insert_default()).inherit(inherited, kind);
            }
        }
        merged
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_more_exact_key_wins_option_by_option_and_a_pattern_gives_only_what_applies() {
        let mut table = OptionsByPoint::default();
        for (key, options) in [
            ("io_1", json!({"enabled": true})),
            ("io_*", json!({"enabled": false, "icon": "a:io", "scale": 2})),
            ("*", json!({"icon": "a:any", "invert": true})),
        ] {
            table.insert(key.into(), Arc::new(serde_json::from_value(options).unwrap()));
        }
        let merged = |name: &str, kind| json!(*table.merged(&Point::new(name, "", kind)).unwrap());
        assert_eq!(merged("io_1", Kind::Switch), json!({"enabled": true, "invert": true, "icon": "a:io"}));
        assert_eq!(merged("io_1_count", Kind::Sensor), json!({"enabled": false, "scale": 2.0, "icon": "a:io"}));
    }

    #[test]
    fn a_cover_inherits_a_switchs_options_only_if_it_was_made_from_a_switch() {
        let parse = |options| Arc::new(serde_json::from_value::<PointOptions>(options).unwrap());
        for (appearance, kind) in [("gate", Kind::Gate), ("shutter", Kind::Shutter)] {
            let default = parse(json!({"as": appearance, "travel_time": "9s"}));
            let mut table = OptionsByPoint::with_defaults([("door".to_owned(), default)].into_iter());
            table.insert("*".into(), parse(json!({"max_on": "1m"})));
            let merged = |name: &str, kind| json!(*table.merged(&Point::new(name, "", kind)).unwrap());
            assert_eq!(merged("door", kind), json!({"as": appearance, "travel_time": "9s", "max_on": "1m"}));
            assert_eq!(merged("built_in_gate", Kind::Gate), json!({}));
        }
    }
}
