//! Between a device's values and those that users see.

use crate::model::{Kind, PointOptions, Range, Value, round_to};

/// Rounds away the noise of binary arithmetic, which is relative to the largest number that went in.
fn tidy(number: f64, magnitude: f64) -> f64 {
    round_to(number, (13.0 - magnitude.abs().max(1e-9).log10().ceil()).clamp(0.0, 20.0) as usize)
}

fn is_scaled(options: &PointOptions) -> bool {
    options.scale.is_some() || options.offset.is_some()
}

fn scaled(number: f64, options: &PointOptions) -> f64 {
    let (product, offset) = (number * options.scale.unwrap_or(1.0), options.offset.unwrap_or(0.0));
    if is_scaled(options) { tidy(product + offset, product.abs().max(offset.abs())) } else { number }
}

pub fn outward(value: &Value, options: &PointOptions) -> Value {
    match value {
        Value::Bool(on) => Value::Bool(on ^ (options.invert == Some(true))),
        Value::Number(number) => {
            let number = scaled(*number, options);
            let number = options.precision.map_or(number, |decimals| round_to(number, decimals.into()));
            Some(number).filter(|number| number.is_finite()).into()
        }
        other => other.clone(),
    }
}

fn inward(number: f64, options: &PointOptions) -> f64 {
    let (scale, offset) = (options.scale.unwrap_or(1.0), options.offset.unwrap_or(0.0));
    tidy((number - offset) / scale, number.abs().max(offset.abs()) / scale)
}

/// The number in the device's `range` that is nearest to a user's; `None` if that is out of range.
pub fn nearest_inward(number: f64, range: Range, options: &PointOptions) -> Option<f64> {
    if !outward_range(range, options).spans(number) {
        return None;
    }
    range.nearest(inward(number, options)).map(|nearest| tidy(nearest, nearest))
}

pub fn outward_range(range: Range, options: &PointOptions) -> Range {
    let (a, b) = (scaled(range.min, options), scaled(range.max, options));
    let step = range.step.map(|step| step * options.scale.unwrap_or(1.0).abs()).map(|step| tidy(step, step));
    Range { min: a.min(b), max: a.max(b), step }
}

/// A state as it is published.
pub fn text(value: &Value, kind: Kind, options: &PointOptions) -> String {
    match (value, kind, options.precision) {
        (Value::Bool(open), Kind::Gate, _) => if *open { "open" } else { "closed" }.to_owned(),
        (Value::Number(number), _, Some(decimals)) => format!("{number:.0$}", usize::from(decimals)),
        _ => value.to_string(),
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
    fn a_deadband_hides_small_moves_but_not_the_loss_of_a_reading() {
        let options = PointOptions { deadband: Some(0.05), ..PointOptions::default() };
        assert!(!has_moved(&1.1.into(), &1.14.into(), &options));
        assert!(has_moved(&1.1.into(), &1.15.into(), &options));
        assert!(has_moved(&1.1.into(), &Value::Unknown, &options));
    }
}
