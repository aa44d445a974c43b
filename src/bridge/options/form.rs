//! Which options the page offers for a point. It asks what `check` asks, so the two cannot disagree.

use serde_json::{Value as Json, json};

use super::check::check_options;
use super::classes;
use super::presentation::present;
use crate::model::{Point, PointOptions, Row};

const APPEARANCES: [&str; 9] = ["switch", "light", "fan", "valve", "siren", "lock", "button", "gate", "shutter"];

/// Values that are right wherever their option applies; one of them, where there are several.
fn samples(row: &Row) -> Json {
    json!({
        "name": ["x"], "enabled": [true], "as": ["light"], "contact": ["x"], "down": ["x"], "direction": ["x"], "pulse": ["1s"],
        "travel_time": ["9s"], "close_time": ["9s"], "unit": ["x"], "scale": [1], "offset": [0], "precision": [1],
        "max_on": ["1h"], "min_off": ["1s"], "fail_safe": [{"value": "0"}], "interlock": ["x"], "interlock_wait": ["1s"],
        "debounce": ["1s"], "gestures": [{}], "when": [{}], "alarm": [{"above": 1}, {"open_for": "1m"}], "invert": [true], "read_only": [true],
        "min": [-1e15], "max": [1e15], "deadband": [1], "range": row.ranges, "poll": ["1s"], "repeat": ["1s"], "icon": ["mdi:x"],
        "state_class": ["measurement", "total", "total_increasing"], "entity_category": ["diagnostic"],
    })
}

fn options(keys: Json) -> PointOptions {
    serde_json::from_value(keys).unwrap_or_default()
}

/// For a point that is shown as this: the keys of its options, and its device classes.
fn form_as(row: &Row, point: &Point, appearance: Option<&str>) -> Json {
    let context = options(match appearance {
        Some("gate") => json!({"as": "gate", "contact": "x", "interlock": "x"}),
        Some("shutter") => json!({"as": "shutter", "down": "x", "travel_time": "9s"}),
        _ => json!({"as": appearance, "interlock": "x"}),
    });
    let is_taken = |key: &str, sample: &Json| {
        let Ok(own) = serde_json::from_value::<PointOptions>(json!({key: sample})) else { return false };
        let verdict = check_options(row, point, &own, &own.clone().or(context.clone()));
        verdict.err().is_none_or(|error| error.path() != key)
    };
    let classes = classes::of_point(&present(&Point { kind: context.kind_of(point), ..point.clone() }, &context));
    let samples = samples(row);
    let taken = samples
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(key, values)| values.as_array().into_iter().flatten().any(|it| is_taken(key, it)));
    let keys: Vec<_> =
        taken.map(|(key, _)| key.as_str()).chain((!classes.is_empty()).then_some("device_class")).collect();
    json!({"keys": keys, "classes": classes})
}

/// A form for each `as` that the point takes, and under "" the one without.
pub fn forms(row: &Row, point: &Point) -> Json {
    let takes = |appearance: &&str| options(json!({"as": appearance})).remove_misplaced(&point.kind).is_empty();
    let appearances = APPEARANCES.into_iter().filter(takes).map(Some);
    [None].into_iter().chain(appearances).map(|it| (it.unwrap_or_default(), form_as(row, point, it))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Kind, Slots};

    fn keys(kind: Kind, appearance: &str) -> Vec<String> {
        let mut row = Point::new("p", "P", kind).row(Slots::One, "");
        row.ranges = &[5.0];
        serde_json::from_value(forms(&row, &row.point)[appearance]["keys"].clone()).unwrap()
    }

    #[test]
    fn every_option_is_offered_somewhere_and_only_where_it_applies() {
        let forms = [
            (Kind::Switch, ""),
            (Kind::Switch, "gate"),
            (Kind::Switch, "shutter"),
            (Kind::Sensor, ""),
            (Kind::BinarySensor, ""),
        ];
        let [plain, gate, shutter, sensor, input] = forms.map(|(kind, appearance)| keys(kind, appearance));
        let offered = [&plain, &gate, &shutter, &sensor, &input];
        for key in schemars::schema_for!(PointOptions).get("properties").unwrap().as_object().unwrap().keys() {
            assert!(offered.iter().any(|form| form.contains(key)), "{key}");
        }
        for (key, expected) in
            [("contact", 0b01000), ("down", 0b00100), ("alarm", 0b01010), ("when", 0b00001), ("scale", 0b00010)]
        {
            assert_eq!(
                offered.iter().fold(0, |bits, form| bits << 1 | u8::from(form.contains(&key.to_owned()))),
                expected,
                "{key}"
            );
        }
    }
}
