//! Remembers the level that `ON` gives each dimmer. That is its last target level, not a level in the middle of a fade.

use std::collections::HashMap;
use std::time::Instant;

const FULL_LEVEL: f64 = 100.0;

/// A dimmer as it is, or will be once its fade has ended.
#[derive(Clone, Copy)]
pub struct Dimmer {
    pub is_on: bool,
    pub on_level: f64,
}

/// Each dimmer as it was last written, and the time from which its reported level can be trusted again.
#[derive(Clone, Default)]
pub struct Dimmers(HashMap<String, (Dimmer, Instant)>);

impl Dimmers {
    /// The state of a dimmer whose last known level is `current_level`.
    pub fn get(&self, point: &str, current_level: Option<f64>, now: Instant) -> Dimmer {
        let last_write = self.0.get(point);
        if let Some((written, settles_at)) = last_write
            && now < *settles_at
        {
            return *written;
        }
        match current_level {
            Some(on_level) if on_level > 0.0 => Dimmer { is_on: true, on_level },
            _ => Dimmer { is_on: false, on_level: last_write.map_or(FULL_LEVEL, |(written, _)| written.on_level) },
        }
    }

    pub fn record_write(&mut self, point: &str, previous: Dimmer, level: f64, settles_at: Instant) {
        let is_on = level > 0.0;
        let written = Dimmer { is_on, on_level: if is_on { level } else { previous.on_level } };
        self.0.insert(point.to_owned(), (written, settles_at));
    }
}
