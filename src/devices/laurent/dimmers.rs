//! The level that `ON` gives each dimmer.

use std::collections::HashMap;

const FULL: f64 = 100.0;

#[derive(Default)]
pub struct Dimmers(HashMap<String, f64>);

impl Dimmers {
    pub fn on_level(&self, point: &str, present: Option<f64>) -> f64 {
        present.filter(|level| *level > 0.0).or(self.0.get(point).copied()).unwrap_or(FULL)
    }

    pub fn note_write(&mut self, point: &str, wanted: Option<f64>, present: Option<f64>) {
        if let Some(level) = [wanted, present].into_iter().flatten().find(|level| *level > 0.0) {
            self.0.insert(point.to_owned(), level);
        }
    }
}
