//! The templates through which an entity reads its state topic.
//!
//! An entity can get a payload that is not meant for it: the empty one that erases its topic, or a state of the entity
//! that replaces it or that it has replaced. No order of publishing prevents that, since Home Assistant adds and removes
//! entities in the background, and a broker need not keep the order between topics. So on each platform that would
//! complain, a template turns every payload that the entity does not know into unknown.

use serde_json::json;

use crate::model::{Kind, Point};

pub const DIMMER_STATE: &str = "{{ 'None' if not is_number(value) else 'on' if value | float > 0 else 'off' }}";
pub const DIMMER_BRIGHTNESS: &str = "{{ (value | float * 2.55) | round | int if is_number(value) else '' }}";
/// A cover has no unknown position, and ignores an empty one.
pub const POSITION: &str = "{{ value if is_number(value) else '' }}";

fn value_if(condition: &str) -> String {
    format!("{{{{ value if {condition} else 'None' }}}}")
}

/// A list in JSON is a list in Jinja too, so a user's text stays text.
pub fn one_of(states: &[impl serde::Serialize]) -> String {
    value_if(&format!("value in {}", json!(states)))
}

pub fn any_number() -> String {
    value_if("is_number(value)")
}

/// Returns a template that gives the second of each pair for its first.
pub fn mapping<'a>(pairs: impl Iterator<Item = (&'a str, serde_json::Value)>) -> String {
    let mapping: serde_json::Value = pairs.collect();
    format!("{{{{ {mapping}.get(value, 'None') }}}}")
}

/// Returns the `value_template` of a cover that reads the state `stopped` as `stopped_as`.
pub fn cover_state(stopped_as: &str) -> String {
    let states = json!(Kind::SHUTTER_STATES);
    format!("{{{{ '{stopped_as}' if value == 'stopped' else value if value in {states} else 'None' }}}}")
}

/// Returns a point's `value_template`, unless its platform takes or ignores any payload.
pub fn value_template(point: &Point, platform: &str) -> Option<String> {
    Some(match &point.kind {
        // A sensor ignores an empty payload, and only trades places with a number or a dimmer, which publish numbers.
        Kind::Sensor | Kind::Counter(_) => return None,
        // Home Assistant would log an error for a value out of range too, and keep the old state.
        Kind::Number(range) => {
            value_if(&format!("is_number(value) and {} <= value | float <= {}", range.min, range.max))
        }
        // Home Assistant trims a template's result, which would then be none of the options.
        Kind::Select(options) | Kind::EnumSensor(options) if options.iter().any(|name| name.trim() != name) => {
            return None;
        }
        Kind::Select(options) | Kind::EnumSensor(options) => one_of(options),
        Kind::TextSensor if point.device_class.as_deref() == Some("timestamp") => {
            value_if("not is_number(value) and as_datetime(value, none)")
        }
        // A text entity would show `None` as if it were the text.
        Kind::Text(max_length) => {
            format!("{{{{ '' if value == 'None' or value | length > {max_length} else value }}}}")
        }
        Kind::Gate | Kind::Shutter if platform == "cover" => cover_state("open"),
        Kind::Switch if matches!(platform, "valve" | "siren") => one_of(&["ON", "OFF"]),
        Kind::Tag if platform == "tag" => {
            "{{ value_json.tag if value_json is mapping and 'tag' in value_json else '' }}".into()
        }
        Kind::Event(_) | Kind::Tag => {
            let types = json!(point.kind.choices());
            format!("{{{{ value if value_json is mapping and value_json.get('event_type') in {types} else '' }}}}")
        }
        _ => return None,
    })
}
