//! How point options change a point.

use super::classes;
use crate::model::{Appearance, Kind, Point, PointOptions, StateClass, convert};

/// The kind that a point has when it takes no commands.
fn locked(kind: Kind) -> Kind {
    match kind {
        Kind::Switch => Kind::BinarySensor,
        Kind::Counter(_) | Kind::Number(_) | Kind::Dimmer => Kind::Sensor,
        Kind::Select(options) => Kind::EnumSensor(options),
        Kind::Text(_) => Kind::TextSensor,
        Kind::Shutter => Kind::enum_sensor(&Kind::SHUTTER_STATES),
        other => other,
    }
}

/// Home Assistant rejects an entity whose icon has a space in it.
pub fn usable_icon(icon: &str) -> Option<&str> {
    Some(icon.trim()).filter(|icon| !icon.contains(char::is_whitespace))
}

/// The point as users see it. Whatever Home Assistant would reject for what the device turned out to have is left out.
pub fn present(point: &Point, options: &PointOptions) -> Point {
    let mut shown = point.clone();
    shown.label = options.name.clone().unwrap_or(shown.label);
    shown.is_whole_device &= options.name.is_none();
    shown.dormant &= options.enabled.is_none();
    shown.category = options.entity_category.unwrap_or(shown.category);
    shown.icon = options.icon.as_deref().and_then(usable_icon).map(|icon| icon.to_owned().into()).or(shown.icon);
    shown.unit = options.unit.clone().map(Into::into).or(shown.unit).filter(|unit| !unit.is_empty());
    shown.read_only = options.is_read_only();
    shown.repeats = options.repeat.is_some();
    shown.kind = match shown.kind {
        kind if shown.read_only => locked(kind),
        Kind::Number(range) => Kind::Number(convert::outward_range(range, options)),
        Kind::Counter(range) => Kind::Counter(convert::outward_range(range, options)),
        kind => kind,
    };
    // Until its behaviour has made it a cover, it is still the switch that it was.
    let appearance = options.appearance.filter(|appearance| !appearance.is_cover());
    shown.appearance = appearance.filter(|_| shown.kind == Kind::Switch).unwrap_or(Appearance::Switch);
    shown.decimals = options.precision.or(shown.decimals.filter(|_| options.scale.is_none()));
    let known = classes::for_point(&shown);
    let fits = |class: &str| {
        known.contains(&class)
            && classes::suits_events(class, &shown.kind)
            && (!shown.kind.is_numeric() || classes::check_unit(class, shown.unit.as_deref()).is_ok())
    };
    let own_class = options.device_class.as_deref().filter(|class| fits(class));
    if own_class.is_some() && options.icon.is_none() {
        shown.icon = None;
    }
    let is_time = |class: &str| class == "timestamp" && point.kind == Kind::TextSensor;
    shown.device_class =
        own_class.map(|class| class.to_owned().into()).or(point.device_class.clone().filter(|c| fits(c) || is_time(c)));
    let allowed = shown.device_class.as_deref().filter(|_| shown.kind.is_numeric()).and_then(classes::state_classes);
    let suits = |state: &StateClass| {
        let has_its_unit = *state != StateClass::MeasurementAngle || shown.unit.as_deref() == Some("°");
        has_its_unit && allowed.is_none_or(|allowed| allowed.contains(state))
    };
    shown.state_class = options.state_class.filter(suits).or(match (allowed, point.state_class) {
        (Some(allowed), usual) if own_class.is_some() && !usual.is_some_and(|usual| allowed.contains(&usual)) => {
            Some(allowed[0])
        }
        (_, usual) => usual,
    });
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(json: serde_json::Value) -> PointOptions {
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn a_water_class_makes_a_measurement_fit_for_the_energy_dashboard() {
        let point = Point::new("channel_a", "A", Kind::Sensor).measurement().icon("mdi:counter");
        let shown = present(&point, &options(serde_json::json!({"unit": "m³", "device_class": "water"})));
        assert_eq!((shown.state_class, shown.icon), (Some(StateClass::TotalIncreasing), None));
    }

    #[test]
    fn a_unit_of_ones_own_drops_the_class_it_no_longer_suits() {
        let point = Point::new("adc_1", "ADC", Kind::Sensor).unit("V").class("voltage");
        assert_eq!(present(&point, &options(serde_json::json!({"unit": "bar"}))).device_class, None);
        assert_eq!(
            present(&point, &options(serde_json::json!({"unit": "mV"}))).device_class.as_deref(),
            Some("voltage")
        );
    }

    #[test]
    fn a_sensors_class_is_dropped_while_its_line_is_an_output() {
        let door = options(serde_json::json!({"device_class": "door"}));
        assert_eq!(present(&Point::new("io_1", "IO", Kind::Switch), &door).device_class, None);
        assert_eq!(present(&Point::new("io_1", "IO", Kind::BinarySensor), &door).device_class.as_deref(), Some("door"));
    }
}
