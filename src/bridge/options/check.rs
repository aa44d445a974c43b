//! Which options make sense for a point.

use super::classes;
use super::presentation::{present, usable_icon};
use crate::model::{
    Alarm, Appearance, Category, ConfigError, Kind, Point, PointOptions, Row, convert, quoted, suggest,
};

/// Checks the options under one key, naming the one at fault. `all` also has what other keys give the point.
pub fn check_options(row: &Row, point: &Point, own: &PointOptions, all: &PointOptions) -> Result<(), ConfigError> {
    let range = (own.range.is_some() && row.ranges.is_empty()).then_some("range");
    let of_inputs =
        [("debounce", own.debounce.is_some()), ("gestures", own.gestures.is_some()), ("when", own.when.is_some())];
    let is_output = point.kind == Kind::Switch && !row.may_be_input;
    let of_input = of_inputs.into_iter().find_map(|(key, is_set)| (is_set && is_output).then_some(key));
    if let Some(key) = own.clone().remove_misplaced(&point.kind).into_iter().chain(range).chain(of_input).next() {
        let name = &point.name;
        let kind = point.kind.name();
        return Err(ConfigError::at(key, format!("`{name}` is a {kind}, to which `{key}` does not apply; remove it")));
    }
    check_values(row, own)?;
    let is_sensor =
        !point.kind.takes_commands() || all.read_only == Some(true) || matches!(point.kind, Kind::Counter(_));
    if own.entity_category == Some(Category::Config) && is_sensor {
        return Err(ConfigError::at(
            "entity_category",
            "Home Assistant takes `config` only for what it can set; use `diagnostic`",
        ));
    }
    check_limits(point, all)?;
    check_output(own, all)?;
    check_alarm(point, own, all).map_err(|why| ConfigError::at("alarm", why))?;
    if own.device_class.is_none() && own.state_class.is_none() {
        return Ok(());
    }
    let device_class = own.device_class.clone();
    let state_class = own.state_class;
    check_class(row, point, &PointOptions { device_class, state_class, ..all.clone() })
}

/// Options that are accepted but left unused, because Home Assistant would reject the entity.
pub fn unused_options(point: &Point, options: &PointOptions) -> Vec<(&'static str, &'static str)> {
    let mut unused = Vec::new();
    if options.icon.as_deref().is_some_and(|icon| usable_icon(icon).is_none()) {
        unused.push(("icon", "an icon's name cannot have spaces; write it like `mdi:garage-open`"));
    }
    if options.device_class.as_deref().is_some_and(|class| !classes::suits_events(class, &point.kind)) {
        unused.push(("device_class", "a doorbell needs an event `ring`, which this point lacks; use `button`"));
    }
    unused
}

/// Why the device, as it has turned out to be, cannot drive what the options say.
pub fn unfit_output(point: &Point, options: &PointOptions, has_point: impl Fn(&str) -> bool) -> Option<String> {
    let name = &point.name;
    match point.kind {
        Kind::BinarySensor if options.appearance.is_some() => {
            Some(format!("`{name}` is an input on this device; make it an output there, or remove its `as`"))
        }
        Kind::Gate => options.contact.as_deref().filter(|contact| !has_point(contact)).map(|contact| {
            format!("the device lacks `{contact}`, so the gate `{name}` will not move; choose another `contact`")
        }),
        Kind::Switch if options.is_shutter() => options.second_output().map(|(key, second)| {
            format!(
                "the device has no output `{second}`, so the shutter `{name}` will not move; choose another `{key}`"
            )
        }),
        Kind::BinarySensor if options.guards_output() => {
            Some(format!("`{name}` is an input on this device, so the bridge cannot guard it; make it an output there"))
        }
        Kind::Switch if options.watches_input() => {
            Some(format!("`{name}` is an output on this device, so it triggers nothing; make it an input there"))
        }
        _ => None,
    }
}

fn check_values(row: &Row, options: &PointOptions) -> Result<(), ConfigError> {
    let mut gesture_times = options.gesture_times().into_iter().flat_map(|it| [it.double(), it.hold()]).flatten();
    let out_of_range = [
        (
            "scale",
            options.scale.is_some_and(|scale| !(1e-12..=1e12).contains(&scale.abs())),
            "from 1e-12 to 1e12 in size, and not 0",
        ),
        ("offset", options.offset.is_some_and(|offset| offset.abs() > 1e12), "at most 1e12 in size"),
        ("precision", options.precision.is_some_and(|decimals| decimals > 10), "0 to 10"),
        ("repeat", options.repeat.is_some_and(|every| every.0.as_millis() < 100), "100ms or more"),
        ("deadband", options.deadband.is_some_and(|deadband| deadband < 0.0), "0 or more"),
        ("gestures", gesture_times.any(|time| time.as_millis() < 50), "times of 50ms or more"),
        ("icon", options.icon.as_ref().is_some_and(|icon| !icon.contains(':')), "a set and a name, like `mdi:gate`"),
    ];
    if let Some((key, _, allowed)) = out_of_range.into_iter().find(|(_, wrong, _)| *wrong) {
        return Err(ConfigError::at(key, format!("it must be {allowed}")));
    }
    if options.range.is_some_and(|range| !row.ranges.contains(&range)) {
        return Err(ConfigError::at("range", format!("the ranges are {:?}", row.ranges)));
    }
    Ok(())
}

fn check_limits(point: &Point, options: &PointOptions) -> Result<(), ConfigError> {
    if options.min.zip(options.max).is_some_and(|(min, max)| min > max) {
        return Err(ConfigError::at("min", "it is above `max`; swap them"));
    }
    let Some(range) = point.kind.range().filter(|range| convert::limited_range(*range, options).is_none()) else {
        return Ok(());
    };
    let whole = convert::accepted_range(range, &PointOptions { min: None, max: None, ..options.clone() });
    let why =
        format!("`min` and `max` leave none of the point's values, which are from {} to {}", whole.min, whole.max);
    Err(ConfigError::at(if options.min.is_some() { "min" } else { "max" }, why))
}

fn check_alarm(point: &Point, own: &PointOptions, all: &PointOptions) -> Result<(), &'static str> {
    let Some(Alarm { above, below, hysteresis, delay, open_for }) = own.chosen_alarm() else { return Ok(()) };
    let (is_number, is_gate) = (point.kind.is_numeric(), all.kind_of(point) == Kind::Gate);
    let room = above.zip(below).map(|(above, below)| above - below);
    let faults = [
        (!is_number && !is_gate, "it is for a number or a gate; remove it"),
        (is_number && above.or(below).is_none(), "give a bound, as in `{above: 80}`"),
        (is_number && open_for.is_some(), "`open_for` is for a gate; a number has `for`"),
        (is_gate && (hysteresis.is_some() || delay.is_some()), "a gate's alarm is `true`, or has only `open_for`"),
        (room.is_some_and(|room| room < 0.0), "`below` is higher than `above`, so it would never end; swap them"),
        (hysteresis.is_some_and(|it| it < 0.0), "`hysteresis` must be 0 or more"),
        (
            room.zip(hysteresis).is_some_and(|(room, it)| it * 2.0 > room),
            "with this `hysteresis` the bounds cross, so it would never end",
        ),
    ];
    faults.into_iter().find(|(is_wrong, _)| *is_wrong).map_or(Ok(()), |(_, why)| Err(why))
}

/// Checks what a switch is said to drive.
fn check_output(own: &PointOptions, all: &PointOptions) -> Result<(), ConfigError> {
    let is_gate = all.appearance == Some(Appearance::Gate);
    const FOR_SHUTTER: &str = "it is for a shutter; add `as: shutter`";
    let is_shutter = all.is_shutter();
    let is_inverted = all.invert == Some(true);
    let pulse = all.pulse_time();
    let longest_run = all.travel_time.into_iter().chain(all.close_time).map(|time| time.0).max();
    let faults = [
        ("pulse", own.pulse.is_some() && pulse.is_none(), "it is for `as: button`, `lock` or `gate`; add one of them"),
        ("contact", own.contact.is_some() && !is_gate, "it is for a gate; add `as: gate`"),
        (
            "travel_time",
            own.travel_time.is_some() && !is_gate && !is_shutter,
            "it is for a gate or a shutter; add its `as`",
        ),
        ("down", own.down.is_some() && !is_shutter, FOR_SHUTTER),
        ("direction", own.direction.is_some() && !is_shutter, FOR_SHUTTER),
        ("close_time", own.close_time.is_some() && !is_shutter, FOR_SHUTTER),
        ("close_time", own.close_time.is_some_and(|time| time.0.as_secs() == 0), "it must be 1s or more"),
        (
            "as",
            is_shutter && all.down.is_some() == all.direction.is_some(),
            "a shutter needs its other output in either `down` or `direction`",
        ),
        (
            "as",
            is_shutter && all.travel_time.is_none(),
            "a shutter needs a `travel_time`; time a full run with a watch",
        ),
        ("travel_time", own.travel_time.is_some_and(|time| time.0.as_secs() == 0), "it must be 1s or more"),
        (
            "as",
            is_gate && all.contact.is_none(),
            "a gate needs a `contact`, the point that is ON while it is not closed; without one, use `as: button`",
        ),
        (
            "invert",
            is_gate && is_inverted,
            "a gate's pulse is always ON; if its state is the wrong way round, invert its contact",
        ),
        ("pulse", pulse.is_some_and(|pulse| pulse.is_zero()), "it must be longer than 0s"),
        ("max_on", own.max_on.is_some_and(|time| time.0.is_zero()), "it must be longer than 0s"),
        ("max_on", all.max_on.zip(pulse).is_some_and(|(max_on, pulse)| max_on.0 < pulse), "it is shorter than `pulse`"),
        (
            "max_on",
            is_shutter && all.max_on.zip(longest_run).is_some_and(|(max_on, run)| max_on.0 < run),
            "it is shorter than a full run, so the shutter would never reach its end; remove it",
        ),
        (
            "interlock_wait",
            own.interlock_wait.is_some() && all.interlock.is_none() && !is_shutter,
            "it is for an `interlock` or a shutter; add one",
        ),
    ];
    faults.into_iter().find(|(_, wrong, _)| *wrong).map_or(Ok(()), |(key, _, why)| Err(ConfigError::at(key, why)))
}

fn check_class(row: &Row, point: &Point, options: &PointOptions) -> Result<(), ConfigError> {
    let shown = present(&Point { kind: options.kind_of(point), ..point.clone() }, options);
    if let Some(class) = &options.device_class {
        let mut known = classes::of_point(&shown);
        if row.may_be_input && shown.appearance == Appearance::Switch {
            known.extend(classes::of_kind(&Kind::BinarySensor));
        }
        if !known.contains(&class.as_str()) {
            let kind = shown.shown_as();
            let advice = if known.is_empty() { "remove it".into() } else { suggest(class, known) };
            return Err(ConfigError::at(
                "device_class",
                format!("{} is not a device class of a {kind}; {advice}", quoted(class)),
            ));
        }
        if shown.kind.is_numeric() {
            let key = if options.unit.is_some() { "unit" } else { "device_class" };
            classes::check_unit(class, shown.unit.as_deref()).map_err(|why| ConfigError::at(key, why))?;
        }
    }
    if options.state_class.is_some() && shown.state_class != options.state_class {
        return Err(ConfigError::at(
            "state_class",
            "Home Assistant warns about this one with this device class or unit; remove it",
        ));
    }
    Ok(())
}
