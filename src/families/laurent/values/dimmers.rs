//! The level that `ON` gives each dimmer: the last one that it was meant to have, and not wherever a fade has got to.

use std::collections::HashMap;
use std::time::Instant;

const FULL_LEVEL: f64 = 100.0;

/// A dimmer as it is, or will be once its fade has ended.
#[derive(Clone, Copy)]
pub struct Dimmer {
    pub is_on: bool,
    pub on_level: f64,
}

/// Each dimmer as last written, and when it gets there.
#[derive(Clone, Default)]
pub struct Dimmers(HashMap<String, (Dimmer, Instant)>);

impl Dimmers {
    pub fn get(&self, point: &str, present: Option<f64>, now: Instant) -> Dimmer {
        match (self.0.get(point), present.filter(|level| *level > 0.0)) {
            (Some((written, arrives)), _) if now < *arrives => *written,
            (_, Some(on_level)) => Dimmer { is_on: true, on_level },
            (written, None) => {
                Dimmer { is_on: false, on_level: written.map_or(FULL_LEVEL, |(written, _)| written.on_level) }
            }
        }
    }

    pub fn record_write(&mut self, point: &str, before: Dimmer, level: f64, arrives: Instant) {
        let is_on = level > 0.0;
        let written = Dimmer { is_on, on_level: if is_on { level } else { before.on_level } };
        self.0.insert(point.to_owned(), (written, arrives));
    }
}
