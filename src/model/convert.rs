//! Between a device's values and those that users see.

use super::{Kind, PointOptions, Range, Value, round_to};

/// Rounds away the noise of binary arithmetic, which is relative to the largest number that went in.
fn tidy(number: f64, magnitude: f64) -> f64 {
    round_to(number, (13.0 - magnitude.abs().max(1e-9).log10().ceil()).clamp(0.0, 20.0) as usize)
}

fn is_scaled(options: &PointOptions) -> bool {
    options.scale.is_some() || options.offset.is_some()
}

fn scaled(number: f64, options: &PointOptions) -> f64 {
    let product = number * options.scale.unwrap_or(1.0);
    let offset = options.offset.unwrap_or(0.0);
    if is_scaled(options) { tidy(product + offset, product.abs().max(offset.abs())) } else { number }
}

pub fn outward(value: &Value, options: &PointOptions) -> Value {
    match value {
        Value::Bool(on) => Value::Bool(on ^ options.is_inverted()),
        Value::Number(number) => {
            let number = scaled(*number, options);
            let number = options.precision.map_or(number, |decimals| round_to(number, decimals.into()));
            Some(number).filter(|number| number.is_finite()).into()
        }
        other => other.clone(),
    }
}

fn inward(number: f64, options: &PointOptions) -> f64 {
    let scale = options.scale.unwrap_or(1.0);
    let offset = options.offset.unwrap_or(0.0);
    tidy((number - offset) / scale, number.abs().max(offset.abs()) / scale)
}

/// A reading as it is published. A setting is shown whatever its `min` and `max`, since it is no measurement.
pub fn state(reading: &Value, kind: &Kind, options: &PointOptions) -> Value {
    let value = outward(reading, options);
    let is_outside =
        |number| options.min.is_some_and(|min| number < min) || options.max.is_some_and(|max| number > max);
    if value.number().is_some_and(is_outside) && !matches!(kind, Kind::Number(_)) { Value::Unknown } else { value }
}

fn scaled_range(range: Range, options: &PointOptions) -> Range {
    let a = scaled(range.min, options);
    let b = scaled(range.max, options);
    let step = range.step.map(|step| step * options.scale.unwrap_or(1.0).abs()).map(|step| tidy(step, step));
    Range { min: a.min(b), max: a.max(b), step }
}

/// What a command may ask for, in published units.
pub fn accepted_range(range: Range, options: &PointOptions) -> Range {
    let whole = scaled_range(range, options);
    Range {
        min: whole.min.max(options.min.unwrap_or(f64::MIN)),
        max: whole.max.min(options.max.unwrap_or(f64::MAX)),
        ..whole
    }
}

/// The part of the device's `range` that `min` and `max` leave, if they leave any.
pub fn limited_range(range: Range, options: &PointOptions) -> Option<Range> {
    if options.min.is_none() && options.max.is_none() {
        return Some(range);
    }
    let accepted = Some(accepted_range(range, options)).filter(|accepted| accepted.min <= accepted.max)?;
    let a = inward(accepted.min, options);
    let b = inward(accepted.max, options);
    let part = Range { min: a.min(b).max(range.min), max: a.max(b).min(range.max), ..range };
    Some(Range { min: part.nearest(part.min)?, max: part.nearest(part.max)?, ..range })
}

/// The number in the device's `range` that is nearest to a user's; `None` if that is out of range.
pub fn nearest_inward(number: f64, range: Range, options: &PointOptions) -> Option<f64> {
    if !accepted_range(range, options).spans(number) {
        return None;
    }
    limited_range(range, options)?.nearest(inward(number, options)).map(|nearest| tidy(nearest, nearest))
}

/// The range that users are shown. Its ends are values that the device can hold, and include their own rounding.
pub fn outward_range(range: Range, options: &PointOptions) -> Range {
    let shown = match limited_range(range, options) {
        Some(limited) if range.step.is_some() => scaled_range(limited, options),
        Some(_) => accepted_range(range, options),
        None => scaled_range(range, options),
    };
    let rounded = |end: f64| options.precision.map_or(end, |decimals| round_to(end, decimals.into()));
    Range { min: shown.min.min(rounded(shown.min)), max: shown.max.max(rounded(shown.max)), ..shown }
}

/// A state as it is published.
pub fn to_text(value: &Value, kind: &Kind, options: &PointOptions) -> String {
    match (value, kind, options.precision) {
        (Value::Bool(open), Kind::Gate, _) => if *open { "open" } else { "closed" }.to_owned(),
        (Value::Number(number), _, Some(decimals)) => format!("{number:.0$}", usize::from(decimals)),
        _ => value.to_string(),
    }
}

/// A published value as JSON payloads have it.
pub fn typed(value: &Value, kind: &Kind, options: &PointOptions) -> serde_json::Value {
    match value {
        Value::Bool(on) if *kind != Kind::Gate => (*on).into(),
        Value::Number(number) if number.fract() == 0.0 && number.abs() < 1e15 => (*number as i64).into(),
        Value::Number(number) => (*number).into(),
        Value::Unknown => serde_json::Value::Null,
        _ => to_text(value, kind, options).into(),
    }
}

/// Whether a new value is worth publishing after the last one published.
pub fn has_moved(last: &Value, new: &Value, options: &PointOptions) -> bool {
    match (last, new, options.deadband) {
        (Value::Number(last), Value::Number(new), Some(deadband)) if last != new => {
            tidy((new - last).abs(), new.abs().max(last.abs())) >= deadband
        }
        _ => last != new,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(scale: f64, offset: f64) -> PointOptions {
        PointOptions { scale: Some(scale), offset: Some(offset), ..PointOptions::default() }
    }

    #[test]
    fn scaling_leaves_no_float_noise_in_either_direction() {
        for (raw, scale, offset, shown) in [
            (3.0, 0.1, 0.0, "0.3"),
            (0.5001, 2.0, -1.0, "0.0002"),
            (4_294_967_295.0, 0.001, 0.0, "4294967.295"),
            (7.0, -0.07, 0.49, "0"),
        ] {
            assert_eq!(outward(&raw.into(), &options(scale, offset)).to_string(), shown);
            assert_eq!(inward(shown.parse().unwrap(), &options(scale, offset)), raw);
        }
    }

    #[test]
    fn a_negative_scale_turns_the_range_round() {
        assert_eq!(
            outward_range(Range::whole(0, 100), &options(-0.1, 0.0)),
            Range { min: -10.0, max: 0.0, step: Some(0.1) }
        );
    }

    #[test]
    fn a_reading_outside_min_and_max_is_unknown_and_a_setting_is_shown_as_it_is() {
        let loop_of_10_bar = PointOptions { min: Some(-0.2), max: Some(10.5), ..options(4.0, -2.5) };
        let shown = |volts: f64, kind| state(&volts.into(), &kind, &loop_of_10_bar).to_string();
        assert_eq!([0.0, 0.575, 3.25, 3.3].map(|volts| shown(volts, Kind::Sensor)), ["None", "-0.2", "10.5", "None"]);
        assert_eq!(shown(0.0, Kind::Number(Range::whole(0, 9))), "-2.5");
    }

    #[test]
    fn rounding_never_takes_a_command_past_min_or_max() {
        let (range, limits) =
            (Range::whole(0, 100), PointOptions { min: Some(-5.3), max: Some(-1.1), ..options(-0.5, 0.0) });
        assert_eq!(
            [-5.4, -5.3, -1.1, -1.0].map(|number| nearest_inward(number, range, &limits)),
            [None, Some(10.0), Some(3.0), None]
        );
        assert_eq!(outward_range(range, &limits), Range { min: -5.0, max: -1.5, step: Some(0.5) });
    }

    #[test]
    fn a_deadband_hides_small_moves_but_not_the_loss_of_a_reading() {
        let options = PointOptions { deadband: Some(0.05), ..PointOptions::default() };
        assert!(!has_moved(&1.1.into(), &1.14.into(), &options));
        assert!(has_moved(&1.1.into(), &1.15.into(), &options));
        assert!(has_moved(&1.1.into(), &Value::Unknown, &options));
    }
}
