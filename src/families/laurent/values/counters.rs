//! Guards pulse counters against false decreases.
//!
//! Home Assistant's statistics take a decrease for a reset, so one is published only once a read has confirmed it.

use std::collections::HashMap;

struct Count {
    published: f64,
    /// Since the count was published, a lower one has been seen or the counter has been written.
    may_decrease: bool,
}

/// The last published count of each counter, by the name of its point.
#[derive(Default)]
pub struct Counters(HashMap<String, Count>);

impl Counters {
    /// Records a count, and returns whether to publish it.
    ///
    /// A lower count is published only if `can_confirm` is set, and it follows a write or another lower count.
    pub fn accept(&mut self, point: &str, count: f64, can_confirm: bool) -> bool {
        let Some(last) = self.0.get_mut(point) else {
            self.0.insert(point.to_owned(), Count { published: count, may_decrease: false });
            return true;
        };
        let is_accepted = count >= last.published || (last.may_decrease && can_confirm);
        last.may_decrease = !is_accepted;
        if is_accepted {
            last.published = count;
        }
        is_accepted
    }

    /// Lets the next read of a counter be lower, because the counter has been written.
    pub fn record_write(&mut self, point: &str) {
        if let Some(count) = self.0.get_mut(point) {
            count.may_decrease = true;
        }
    }

    pub fn has(&self, point: &str) -> bool {
        self.0.contains_key(point)
    }
}
