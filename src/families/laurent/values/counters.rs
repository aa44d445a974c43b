//! Statistics take a fall in a count for a reset, so one is published only once a read has confirmed it.

use std::collections::HashMap;

struct Count {
    published: f64,
    /// A lower one has been seen or written since.
    may_fall: bool,
}

#[derive(Default)]
pub struct Counters(HashMap<String, Count>);

impl Counters {
    /// Whether to publish this count. One that `confirms` can settle a fall that was seen before.
    pub fn accept(&mut self, point: &str, count: f64, confirms: bool) -> bool {
        let Some(last) = self.0.get_mut(point) else {
            self.0.insert(point.to_owned(), Count { published: count, may_fall: false });
            return true;
        };
        let is_accepted = count >= last.published || last.may_fall && confirms;
        last.may_fall = !is_accepted;
        if is_accepted {
            last.published = count;
        }
        is_accepted
    }

    pub fn record_write(&mut self, point: &str) {
        if let Some(count) = self.0.get_mut(point) {
            count.may_fall = true;
        }
    }

    pub fn has(&self, point: &str) -> bool {
        self.0.contains_key(point)
    }
}
