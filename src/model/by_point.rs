//! A device's `points:` block: options by a point's name, or by a pattern of names.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Point, PointOptions};

/// Equal options are shared, since an anchor can give a hundred devices a thousand points each.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OptionsByPoint {
    named: BTreeMap<String, Arc<PointOptions>>,
    /// The one that wins comes first.
    patterns: Vec<(String, Arc<PointOptions>)>,
    /// From a device's description. All else wins over them.
    defaults: BTreeMap<String, Arc<PointOptions>>,
}

pub fn is_pattern(key: &str) -> bool {
    key.contains('*')
}

/// Whether the name is the pattern with any text, or none, for each `*`.
pub fn matches_pattern(pattern: &str, name: &str) -> bool {
    let mut parts = pattern.split('*');
    let ends = parts.next().zip(parts.next_back());
    let middle = ends.and_then(|(start, end)| name.strip_prefix(start)?.strip_suffix(end));
    middle.and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

impl OptionsByPoint {
    pub fn with_defaults(defaults: impl Iterator<Item = (String, Arc<PointOptions>)>) -> Self {
        Self { defaults: defaults.collect(), ..Self::default() }
    }

    pub fn defaults(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.defaults.iter().map(|(name, options)| (name.as_str(), &**options))
    }

    /// Of two patterns the one with more letters wins, or else the later one.
    pub fn insert(&mut self, key: String, options: Arc<PointOptions>) {
        if !is_pattern(&key) {
            self.named.insert(key, options);
            return;
        }
        let letters = |pattern: &str| pattern.bytes().filter(|byte| *byte != b'*').count();
        let place = self.patterns.partition_point(|(other, _)| letters(other) > letters(&key));
        self.patterns.insert(place, (key, options));
    }

    pub fn edit(&mut self, name: &str) -> &mut PointOptions {
        Arc::make_mut(self.named.entry(name.to_owned()).or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.patterns.is_empty()
    }

    pub fn named(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.named.iter().map(|(name, options)| (name.as_str(), &**options))
    }

    /// In an order that `insert` would rank as it is.
    pub fn patterns(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.patterns.iter().rev().map(|(pattern, options)| (pattern.as_str(), &**options))
    }

    pub fn entries(&self) -> impl Iterator<Item = (&str, &PointOptions)> {
        self.patterns().chain(self.named())
    }

    /// What a point gets beside its own entry, the strongest first.
    fn matching(&self, name: &str) -> impl Iterator<Item = &PointOptions> {
        let patterns = self.patterns.iter().filter(move |(pattern, _)| matches_pattern(pattern, name));
        patterns.map(|(_, options)| options).chain(self.defaults.get(name)).map(|options| &**options)
    }

    /// Whether the user has asked for this very point, by its name or with `enabled`.
    pub fn is_requested(&self, name: &str) -> bool {
        self.named.contains_key(name) || self.pick(name, |options| options.enabled) == Some(true)
    }

    /// Whether the point is off by default, and the user has not named it.
    pub fn is_optional_and_unnamed(&self, point: &Point) -> bool {
        let by_description = self.defaults.get(&point.name).and_then(|options| options.enabled);
        !by_description.unwrap_or(!point.optional) && !self.named.contains_key(&point.name)
    }

    /// Whether the point is enabled, by an option or else by default.
    pub fn is_enabled(&self, point: &Point) -> bool {
        self.pick(&point.name, |options| options.enabled).unwrap_or(!point.optional)
    }

    pub fn is_inverted(&self, name: &str) -> bool {
        self.pick(name, |options| options.invert) == Some(true)
    }

    /// One option of the point with this name.
    pub fn pick<T>(&self, name: &str, option: impl Fn(&PointOptions) -> Option<T>) -> Option<T> {
        self.named.get(name).and_then(|own| option(own)).or_else(|| self.matching(name).find_map(option))
    }

    /// All of a point's options. A pattern gives only those that apply to its kind.
    pub fn of(&self, point: &Point) -> Option<Arc<PointOptions>> {
        self.matching(&point.name).fold(self.named.get(&point.name).cloned(), |stronger, weaker| {
            let mut weaker = weaker.clone();
            weaker.remove_misplaced(&point.kind);
            Some(Arc::new(Arc::unwrap_or_clone(stronger.unwrap_or_default()).or(weaker)))
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::model::Kind;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name, matches) in [
            ("*", "a", true),
            ("io_*", "io_1_count", true),
            ("*_1_*t", "io_1_count", true),
            ("io_*", "radio_1", false),
            ("ab*ba", "aba", false),
            ("*_count", "io_1_count_edge", false),
        ] {
            assert_eq!(matches_pattern(pattern, name), matches, "{pattern} {name}");
        }
    }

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
        let of = |name: &str, kind| json!(*table.of(&Point::new(name, "", kind)).unwrap());
        assert_eq!(of("io_1", Kind::Switch), json!({"enabled": true, "invert": true, "icon": "a:io"}));
        assert_eq!(of("io_1_count", Kind::Sensor), json!({"enabled": false, "scale": 2.0, "icon": "a:io"}));
    }
}
