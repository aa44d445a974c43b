//! Applies a point's options to the point, which gives the point as users see it.

use super::classes;
use crate::model::{Appearance, Kind, Point, PointOptions, StateClass, convert};

/// The kind that a point is shown as when it has `read_only: true`.
fn read_only_kind(kind: Kind) -> Kind {
    match kind {
        Kind::Switch => Kind::BinarySensor,
        Kind::Counter(_) | Kind::Number(_) | Kind::Dimmer => Kind::Sensor,
        Kind::Select(choices) => Kind::EnumSensor(choices),
        Kind::Text(_) => Kind::TextSensor,
        Kind::Shutter => Kind::enum_sensor(&Kind::SHUTTER_STATES),
        other => other,
    }
}

/// The icon without surrounding spaces, or `None` if it has a space inside, for which Home Assistant rejects the
/// entity.
pub fn usable_icon(icon: &str) -> Option<&str> {
    Some(icon.trim()).filter(|icon| !icon.contains(char::is_whitespace))
}

/// The point as users see it, with its options applied.
///
/// The device may turn out to have another kind of point than the configuration expected, such as an output in place
/// of an input. An option that Home Assistant would then reject is left out.
pub fn present(point: &Point, options: &PointOptions) -> Point {
    let mut shown = point.clone();
    if let Some(name) = &options.name {
        shown.label = name.clone();
        shown.is_whole_device = false;
    }
    if options.enabled.is_some() {
        shown.starts_disabled = false;
    }
    if let Some(category) = options.entity_category {
        shown.category = category;
    }
    if let Some(icon) = options.icon.as_deref().and_then(usable_icon) {
        shown.icon = Some(icon.to_owned().into());
    }
    if let Some(unit) = &options.unit {
        shown.unit = Some(unit.clone().into());
    }
    if shown.unit.as_deref() == Some("") {
        shown.unit = None;
    }
    // The point's own number of decimals is for unscaled readings.
    if options.precision.is_some() || options.scale.is_some() {
        shown.decimals = options.precision;
    }
    shown.read_only = options.is_read_only();
    shown.repeats = options.repeat.is_some();
    shown.kind = match shown.kind {
        kind if shown.read_only => read_only_kind(kind),
        Kind::Number(range) => Kind::Number(convert::published_range(range, options)),
        Kind::Counter(range) => Kind::Counter(convert::published_range(range, options)),
        kind => kind,
    };
    shown.appearance = match options.appearance {
        // A gate or a shutter is shown as a plain switch until its behaviour has changed its kind.
        Some(appearance) if shown.kind == Kind::Switch && !appearance.is_cover() => appearance,
        _ => Appearance::Switch,
    };
    apply_classes(&mut shown, point, options);
    shown
}

/// Sets the device class and the state class of `shown`, whose kind and unit must be final.
fn apply_classes(shown: &mut Point, point: &Point, options: &PointOptions) {
    let configured_class = options.device_class.as_deref().filter(|class| accepts_class(shown, class));
    if let Some(class) = configured_class {
        shown.device_class = Some(class.to_owned().into());
        // The point's own icon would hide the one that comes with the class.
        if options.icon.is_none() {
            shown.icon = None;
        }
    } else if let Some(class) = point.device_class.as_deref() {
        // Users cannot choose the class `timestamp`, but a point may have it by itself.
        let is_timestamp = class == "timestamp" && point.kind == Kind::TextSensor;
        if !is_timestamp && !accepts_class(shown, class) {
            shown.device_class = None;
        }
    }

    let allowed = shown.device_class.as_deref().filter(|_| shown.kind.is_numeric()).and_then(classes::state_classes);
    let is_allowed = |state_class: StateClass| allowed.is_none_or(|allowed| allowed.contains(&state_class));
    let suits_unit =
        |state_class: StateClass| state_class != StateClass::MeasurementAngle || shown.unit.as_deref() == Some("°");
    if options.state_class.is_some_and(|state_class| is_allowed(state_class) && suits_unit(state_class)) {
        shown.state_class = options.state_class;
    } else if let Some(allowed) = allowed
        && configured_class.is_some()
        && !point.state_class.is_some_and(is_allowed)
    {
        shown.state_class = Some(allowed[0]);
    }
}

/// Whether Home Assistant accepts this device class for the point.
fn accepts_class(shown: &Point, class: &str) -> bool {
    let suits_unit = !shown.kind.is_numeric() || classes::check_unit(class, shown.unit.as_deref()).is_ok();
    classes::for_point(shown).contains(&class) && classes::suits_events(class, &shown.kind) && suits_unit
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(json: serde_json::Value) -> PointOptions {
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn a_water_class_makes_a_measurement_suitable_for_the_energy_dashboard() {
        let point = Point::new("channel_a", "A", Kind::Sensor).measurement().icon("mdi:counter");
        let shown = present(&point, &options(serde_json::json!({"unit": "m³", "device_class": "water"})));
        assert_eq!((shown.state_class, shown.icon), (Some(StateClass::TotalIncreasing), None));
    }

    #[test]
    fn a_configured_unit_drops_the_device_class_that_it_does_not_suit() {
        let point = Point::new("adc_1", "ADC", Kind::Sensor).unit("V").class("voltage");
        assert_eq!(present(&point, &options(serde_json::json!({"unit": "bar"}))).device_class, None);
        assert_eq!(
            present(&point, &options(serde_json::json!({"unit": "mV"}))).device_class.as_deref(),
            Some("voltage")
        );
    }

    #[test]
    fn a_sensors_class_is_dropped_while_its_pin_is_an_output() {
        let door = options(serde_json::json!({"device_class": "door"}));
        assert_eq!(present(&Point::new("io_1", "IO", Kind::Switch), &door).device_class, None);
        assert_eq!(present(&Point::new("io_1", "IO", Kind::BinarySensor), &door).device_class.as_deref(), Some("door"));
    }
}
