//! Works out how many sensors a module has. Each sensor is one field in the reply to `RC0`.

use super::points::MAX_SENSORS;

/// The last field that can be read by itself, with `RC1` to `RC9`.
pub const MAX_SINGLE_FIELD: usize = 9;

/// What is known about the number of a module's fields.
pub struct FieldCount {
    /// The number that the configuration or the model gives.
    configured: Option<usize>,
    /// The model fixes the fields. A module that gives fewer is another model, whose readings are not these points'.
    is_fixed: bool,
    /// How many fields the reply to `RC0` has.
    width: Option<usize>,
    /// A different width that the last reply had. It is accepted if the next reply has it too.
    unconfirmed_width: Option<usize>,
    /// The highest field that has been read by itself, once all have been tried.
    highest_single: Option<usize>,
    /// The next round tries all fields again, since a sensor that was refused may have come back.
    tries_all: bool,
}

impl FieldCount {
    pub fn new(configured: Option<usize>, is_fixed: bool) -> Self {
        Self { configured, is_fixed, width: None, unconfirmed_width: None, highest_single: None, tries_all: false }
    }

    /// The number of sensors, once the configuration or a reply to `RC0` has given it.
    pub fn certain_count(&self) -> Option<usize> {
        self.configured.or(self.width.map(|width| width.min(MAX_SENSORS.into())))
    }

    /// The number of sensors that are known so far.
    pub fn count(&self) -> usize {
        self.certain_count().or(self.highest_single).unwrap_or(0)
    }

    /// The last field to ask for when `RC0` is refused.
    pub fn last_to_try(&self) -> usize {
        let found_before = if self.tries_all { None } else { self.highest_single };
        let last = self.certain_count().or(found_before).unwrap_or(MAX_SINGLE_FIELD);
        last.min(MAX_SINGLE_FIELD)
    }

    /// Records the highest field that a round of single reads has given.
    /// Returns true if that is the first estimate of the count, or a higher one.
    pub fn record_single_reads(&mut self, highest: usize) -> bool {
        let is_higher = self.highest_single.is_none_or(|previous| previous < highest);
        if is_higher {
            self.highest_single = Some(highest);
        }
        self.tries_all = false;
        is_higher && self.certain_count().is_none()
    }

    pub fn try_all_again(&mut self) {
        self.tries_all = true;
    }

    pub fn forget_single_reads(&mut self) {
        self.highest_single = None;
    }

    /// Records how many fields a reply to `RC0` has, and returns true if that number is new.
    ///
    /// A lost or extra `;` would put readings under the wrong points. So an unexpected width is an error, unless two
    /// replies in a row have it.
    pub fn record_reply_width(&mut self, width: usize) -> Result<bool, String> {
        let expected = self.width.or(self.configured).unwrap_or(width);
        let is_confirmed = self.unconfirmed_width.take() == Some(width);
        let is_other_model = self.is_fixed && width < expected;
        if width != expected && (!is_confirmed || is_other_model) {
            self.unconfirmed_width = Some(width);
            return Err(format!("it has {width} fields where {expected} were expected"));
        }
        let is_new = self.width != Some(width);
        self.width = Some(width);
        Ok(is_new)
    }
}
