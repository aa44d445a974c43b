//! The JSON that describes a point to other programs.

use indexmap::IndexMap;

use super::{Appearance, Point};

/// A point as it is described in JSON, for programs that list what a device has.
#[derive(serde::Serialize)]
pub struct PointSummary<'a> {
    /// The point's label. Its name is the key under which the summary is listed.
    name: &'a str,
    #[serde(rename = "type")]
    kind: &'static str,
    #[serde(rename = "as", skip_serializing_if = "Option::is_none")]
    appearance: Option<Appearance>,
    writable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<f64>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    options: &'a [String],
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    assumed: bool,
    /// For an entity, the point that each of its keys names.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    members: IndexMap<&'static str, &'a str>,
}

impl<'a> PointSummary<'a> {
    pub fn new(point: &'a Point) -> Self {
        let range = point.kind.range();
        Self {
            name: &point.label,
            kind: if point.appearance == Appearance::Button { "button" } else { point.kind.name() },
            appearance: Some(point.appearance).filter(|appearance| *appearance != Appearance::Switch),
            writable: point.is_writable(),
            unit: point.unit.as_deref(),
            min: range.map(|range| range.min),
            max: range.map(|range| range.max),
            options: point.kind.choices(),
            assumed: point.assumed,
            members: point.kind.as_entity().into_iter().flat_map(|entity| entity.members()).collect(),
        }
    }
}
