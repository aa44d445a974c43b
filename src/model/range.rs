//! The numbers that a point accepts.

/// The part of a step that is put down to binary arithmetic.
const DUST: f64 = 1e-9;

/// The numbers a point accepts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub min: f64,
    pub max: f64,
    /// The distance between values, where there is a fixed one.
    pub step: Option<f64>,
}

impl Range {
    pub fn whole(min: impl Into<f64>, max: impl Into<f64>) -> Self {
        Self { min: min.into(), max: max.into(), step: Some(1.0) }
    }

    pub fn decimal(min: impl Into<f64>, max: impl Into<f64>) -> Self {
        Self { min: min.into(), max: max.into(), step: None }
    }

    pub fn holds(&self, number: f64) -> bool {
        let is_on_step = |step: f64| (number / step - (number / step).round()).abs() < DUST;
        (self.min..=self.max).contains(&number) && self.step.is_none_or(is_on_step)
    }

    /// Whether the number is between the ends, or past one by no more than binary arithmetic errs.
    pub fn spans(&self, number: f64) -> bool {
        let slack = |end: f64| DUST * 1e-4 * end.abs().max(1.0);
        (self.min - slack(self.min)..=self.max + slack(self.max)).contains(&number)
    }

    /// The nearest number that it holds, if it holds any.
    pub fn nearest(&self, number: f64) -> Option<f64> {
        let Some(step) = self.step else { return Some(number.min(self.max).max(self.min)) };
        let lowest = (self.min / step - DUST).ceil();
        let highest = (self.max / step + DUST).floor();
        (lowest <= highest).then(|| (number / step).round().clamp(lowest, highest) * step)
    }
}
