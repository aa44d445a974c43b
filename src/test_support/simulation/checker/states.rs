//! Checks that each published state is one that its point really had a short time ago.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::{CheckResult, ensure};

const UNKNOWN: &str = "None";

/// The true states of one point, and what has been published for it.
#[derive(Default)]
struct TrackedPoint {
    current: String,
    /// The earlier states, each with the time until which it held. An empty state stands for any, since what a setting
    /// was before its first write is not tracked.
    past: VecDeque<(String, Instant)>,
    published: Option<String>,
    is_assumed: bool,
}

impl TrackedPoint {
    /// Whether the point has this state, or had it no longer than `max_age` ago.
    fn had_state(&self, state: &str, max_age: Duration) -> bool {
        let mut recent = self.past.iter().filter(|(_, until)| until.elapsed() <= max_age);
        self.current == state || recent.any(|(past, _)| past == state || past.is_empty())
    }
}

pub struct StateChecker {
    /// The points that the simulation changes, by `device/point`.
    points: BTreeMap<String, TrackedPoint>,
    /// How long after its end a state may still be published.
    max_age: Duration,
}

impl StateChecker {
    pub fn new(max_age: Duration) -> Self {
        Self { points: BTreeMap::new(), max_age }
    }

    pub fn record_true_state(&mut self, path: &str, state: String) {
        let point = self.points.entry(path.to_owned()).or_default();
        point.past.retain(|(_, until)| until.elapsed() <= self.max_age);
        let previous = std::mem::replace(&mut point.current, state);
        point.past.push_back((previous, Instant::now()));
    }

    pub fn is_true_state(&self, path: &str, state: &str) -> bool {
        self.points.get(path).is_some_and(|point| point.current == state)
    }

    pub fn is_tracked(&self, path: &str) -> bool {
        self.points.contains_key(path)
    }

    pub fn set_assumed(&mut self, path: &str, is_assumed: bool) {
        if let Some(point) = self.points.get_mut(path) {
            point.is_assumed = is_assumed;
        }
    }

    pub fn record_pause(&mut self, pause: Duration) {
        for (_, until) in self.points.values_mut().flat_map(|point| &mut point.past) {
            *until += pause;
        }
    }

    /// Returns the path of each tracked point, and the state that was last published for it.
    pub fn published(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.points.iter().map(|(path, point)| (path.as_str(), point.published.as_deref()))
    }

    pub fn handle_published(&mut self, path: &str, state: &str) -> CheckResult {
        let Some(point) = self.points.get_mut(path) else { return Ok(()) };
        let is_repeat = point.published.as_deref() == Some(state);
        let is_true = state == UNKNOWN || is_repeat || point.had_state(state, self.max_age);
        point.published = Some(state.to_owned());
        ensure(is_true, || format!("{path} is {}, and was not {state} just now", point.current))
    }

    /// Checks a value in a row of the record. A row may arrive late, so the value's age does not matter.
    pub fn check_recorded(&self, path: &str, state: &str) -> CheckResult {
        let Some(point) = self.points.get(path) else { return Ok(()) };
        ensure(state == UNKNOWN || point.had_state(state, Duration::MAX), || format!("{path} was never {state}"))
    }

    /// Checks that each point's current state has been published. An assumed state may be unknown instead.
    pub fn check_up_to_date(&self) -> CheckResult {
        for (path, TrackedPoint { current, published, is_assumed, .. }) in &self.points {
            let is_current = published.as_ref() == Some(current);
            let is_unknown = published.as_deref() == Some(UNKNOWN);
            let is_right = is_current || (*is_assumed && is_unknown);
            ensure(is_right, || format!("{path} is {current}, and is published as {published:?}"))?;
        }
        Ok(())
    }
}
