//! How point options change a point, and which of them make sense for it.

use super::{classes, convert};
use crate::model::{Appearance, Kind, Point, PointOptions, Row, StateClass, quoted, suggest};

/// The kind that a point has when it takes no commands.
fn locked(kind: Kind) -> Kind {
    match kind {
        Kind::Switch => Kind::BinarySensor,
        Kind::Counter(_) | Kind::Number(_) | Kind::Dimmer => Kind::Sensor,
        Kind::Select(options) => Kind::EnumSensor(options),
        Kind::Text(_) => Kind::TextSensor,
        other => other,
    }
}

/// The point as users see it. Whatever Home Assistant would reject for what the device turned out to have is left out.
pub fn present(point: &Point, options: &PointOptions) -> Point {
    let mut shown = point.clone();
    shown.label = options.name.clone().unwrap_or(shown.label);
    shown.icon = options.icon.clone().map(Into::into).or(shown.icon);
    shown.unit = options.unit.clone().map(Into::into).or(shown.unit).filter(|unit| !unit.is_empty());
    shown.read_only = options.read_only == Some(true);
    shown.kind = match shown.kind {
        kind if shown.read_only => locked(kind),
        Kind::Number(range) => Kind::Number(convert::outward_range(range, options)),
        Kind::Counter(range) => Kind::Counter(convert::outward_range(range, options)),
        kind => kind,
    };
    shown.light = shown.kind == Kind::Switch && options.appearance == Some(Appearance::Light);
    shown.decimals = options.precision.or(shown.decimals.filter(|_| options.scale.is_none()));
    let fits = |class: &str| {
        !shown.light
            && classes::of_kind(shown.kind).contains(&class)
            && (!shown.kind.is_numeric() || classes::check_unit(class, shown.unit.as_deref()).is_ok())
    };
    let own_class = options.device_class.as_deref().filter(|class| fits(class));
    if own_class.is_some() && options.icon.is_none() {
        shown.icon = None;
    }
    shown.device_class =
        own_class.map(|class| class.to_owned().into()).or(point.device_class.clone().filter(|c| fits(c)));
    let allowed = shown.device_class.as_deref().filter(|_| shown.kind.is_numeric()).and_then(classes::state_classes);
    shown.state_class = options.state_class.or(match (allowed, point.state_class) {
        (Some(allowed), usual) if own_class.is_some() && !usual.is_some_and(|usual| allowed.contains(&usual)) => {
            Some(allowed[0])
        }
        (_, usual) => usual,
    });
    shown
}

type Verdict = Result<(), (&'static str, String)>;

/// Checks a point's options against its row, naming the option at fault.
pub fn check_options(row: &Row, point: &Point, options: &PointOptions) -> Verdict {
    let (kind, numeric) = (point.kind, point.kind.is_numeric());
    let misplaced = [
        ("invert", options.invert == Some(true) && !kind.is_binary()),
        ("scale", options.scale.is_some() && !numeric),
        ("offset", options.offset.is_some() && !numeric),
        ("precision", options.precision.is_some() && !numeric),
        ("deadband", options.deadband.is_some() && !numeric),
        ("unit", options.unit.is_some() && !numeric),
        ("state_class", options.state_class.is_some() && !numeric),
        ("poll", options.poll.is_some() && !kind.has_state()),
        (
            "as",
            options
                .appearance
                .is_some_and(|shown| kind != Kind::Switch && (kind, shown) != (Kind::Dimmer, Appearance::Light)),
        ),
        ("range", options.range.is_some() && row.ranges.is_empty()),
    ];
    if let Some((key, _)) = misplaced.into_iter().find(|(_, wrong)| *wrong) {
        return Err((
            key,
            format!("`{}` is a {}, to which `{key}` does not apply; remove it", point.name, kind.name()),
        ));
    }
    let out_of_range = [
        (
            "scale",
            options.scale.is_some_and(|scale| !(1e-12..=1e12).contains(&scale.abs())),
            "from 1e-12 to 1e12 in size, and not 0",
        ),
        ("offset", options.offset.is_some_and(|offset| offset.abs() > 1e12), "at most 1e12 in size"),
        ("precision", options.precision.is_some_and(|decimals| decimals > 10), "0 to 10"),
        ("deadband", options.deadband.is_some_and(|deadband| deadband < 0.0), "0 or more"),
        ("icon", options.icon.as_ref().is_some_and(|icon| !icon.contains(':')), "a set and a name, like `mdi:gate`"),
    ];
    if let Some((key, _, allowed)) = out_of_range.into_iter().find(|(_, wrong, _)| *wrong) {
        return Err((key, format!("it must be {allowed}")));
    }
    if options.range.is_some_and(|range| !row.ranges.contains(&range)) {
        return Err(("range", format!("the ranges are {:?}", row.ranges)));
    }
    check_class(row, point, options)
}

fn check_class(row: &Row, point: &Point, options: &PointOptions) -> Verdict {
    let shown = present(point, options);
    if let Some(class) = &options.device_class {
        let mut known = classes::of_kind(shown.kind);
        if row.may_be_input {
            known.extend(classes::of_kind(Kind::BinarySensor));
        }
        if shown.light || !known.contains(&class.as_str()) {
            let kind = if shown.light { "light" } else { shown.kind.name() };
            let advice = if shown.light || known.is_empty() { "remove it".into() } else { suggest(class, known) };
            return Err(("device_class", format!("{} is not a device class of a {kind}; {advice}", quoted(class))));
        }
        if shown.kind.is_numeric() {
            let key = if options.unit.is_some() { "unit" } else { "device_class" };
            classes::check_unit(class, shown.unit.as_deref()).map_err(|why| (key, why))?;
        }
    }
    let Some(state) = options.state_class else { return Ok(()) };
    let allowed = shown.device_class.as_deref().and_then(classes::state_classes);
    if allowed.is_some_and(|allowed| !allowed.contains(&state))
        || state == StateClass::MeasurementAngle && shown.unit.as_deref() != Some("°")
    {
        return Err((
            "state_class",
            "Home Assistant warns about this one with this device class or unit; remove it".into(),
        ));
    }
    Ok(())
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
