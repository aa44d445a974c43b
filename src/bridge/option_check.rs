//! Which options make sense for a point.

use super::presentation::present;
use super::{classes, convert};
use crate::model::{Kind, Point, PointOptions, Row, quoted, suggest};

type Verdict = Result<(), (&'static str, String)>;

/// Checks the options under one key, naming the one at fault. `all` also has what other keys give the point.
pub fn check_options(row: &Row, point: &Point, own: &PointOptions, all: &PointOptions) -> Verdict {
    let range = (own.range.is_some() && row.ranges.is_empty()).then_some("range");
    if let Some(key) = own.clone().remove_misplaced(point.kind).into_iter().chain(range).next() {
        let (name, kind) = (&point.name, point.kind.name());
        return Err((key, format!("`{name}` is a {kind}, to which `{key}` does not apply; remove it")));
    }
    check_values(row, own)?;
    check_limits(point, all)?;
    if own.device_class.is_none() && own.state_class.is_none() {
        return Ok(());
    }
    let (device_class, state_class) = (own.device_class.clone(), own.state_class);
    check_class(row, point, &PointOptions { device_class, state_class, ..all.clone() })
}

fn check_values(row: &Row, options: &PointOptions) -> Verdict {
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
    Ok(())
}

fn check_limits(point: &Point, options: &PointOptions) -> Verdict {
    if options.min.zip(options.max).is_some_and(|(min, max)| min > max) {
        return Err(("min", "it is above `max`; swap them".into()));
    }
    let Some(range) = point.kind.range().filter(|range| convert::limited_range(*range, options).is_none()) else {
        return Ok(());
    };
    let whole = convert::accepted_range(range, &PointOptions { min: None, max: None, ..options.clone() });
    let why =
        format!("`min` and `max` leave none of the point's values, which are from {} to {}", whole.min, whole.max);
    Err((if options.min.is_some() { "min" } else { "max" }, why))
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
    if options.state_class.is_some() && shown.state_class != options.state_class {
        return Err((
            "state_class",
            "Home Assistant warns about this one with this device class or unit; remove it".into(),
        ));
    }
    Ok(())
}
