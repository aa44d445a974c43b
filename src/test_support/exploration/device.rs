//! A model device with two outputs, which may have timers of its own.

use std::time::{Duration, Instant};

use super::scenarios::Model;
use crate::model::{Kind, Point, TimerReplacement};

pub const OUTPUTS: [&str; 2] = ["relay_1", "relay_2"];
/// The contact of a gate that never opens, so that each OPEN needs a pulse.
pub const CONTACT: &str = "input_1";
const MAX_TIMER_SECONDS: u64 = 255;

#[derive(Clone, Debug, Hash)]
pub struct Device {
    pub levels: [bool; 2],
    /// When each running timer ends, and its output.
    timers: Vec<(Instant, usize)>,
}

impl Model {
    pub fn points(self) -> Vec<Point> {
        let output = |name: &str| {
            let point = Point { assumed: !self.is_readable, ..Point::new(name, "", Kind::Switch) };
            match self.timer {
                Some(replacement) => point.timer(MAX_TIMER_SECONDS, replacement),
                None => point,
            }
        };
        OUTPUTS.map(output).into_iter().chain([Point::new(CONTACT, "", Kind::BinarySensor)]).collect()
    }
}

impl Device {
    pub fn new(levels: [bool; 2]) -> Self {
        Self { levels, timers: Vec::new() }
    }

    pub fn write(&mut self, model: Model, output: usize, level: bool, hold: Option<Duration>, now: Instant) {
        if model.timer != Some(TimerReplacement::Never) {
            self.timers.retain(|(_, other)| *other != output);
        }
        self.levels[output] = level;
        self.timers.extend(hold.map(|hold| (now + hold, output)));
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.iter().map(|(end, _)| *end).min()
    }

    /// Ends one timer that is due, and returns its output.
    pub fn end_timer(&mut self, now: Instant) -> Option<usize> {
        let (_, output) = self.timers.extract_if(.., |(end, _)| *end <= now).next()?;
        self.levels[output] ^= true;
        Some(output)
    }

    pub fn restart(&mut self, model: Model) {
        self.timers.clear();
        if !model.restores_outputs {
            self.levels = [false; 2];
        }
    }
}
