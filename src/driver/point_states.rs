//! The states that a driver remembers for its points.
//!
//! An output that cannot be read back has an assumed state: the last write that the device accepted. The driver needs
//! that state to toggle the output, and must itself report when the device's timer has switched the output back.
//! A state that comes in a report can expire in the same way, to unknown.

use std::time::Instant;

use indexmap::IndexMap;

use super::Context;
use crate::model::{Point, Value};

#[derive(Default)]
struct State {
    /// `None` until a value has been emitted, even an unknown one.
    value: Option<Value>,
    /// When the state changes without the device saying so, and to what.
    expiry: Option<(Instant, Value)>,
}

/// The last state of each point, by the point's name. Every change is also emitted as an update.
#[derive(Default)]
pub struct PointStates(IndexMap<String, State>);

impl PointStates {
    /// Starts with no state for these points. States that change together are emitted in the order of `names`.
    /// Any other point is added at the end when it gets a state.
    pub fn new(names: impl IntoIterator<Item = String>) -> Self {
        Self(names.into_iter().map(|name| (name, State::default())).collect())
    }

    /// A point's state, which is unknown until it has been set.
    pub fn value(&self, name: &str) -> &Value {
        self.0.get(name).and_then(|state| state.value.as_ref()).unwrap_or(&Value::Unknown)
    }

    /// Sets and emits a point's state, and cancels the expiry of its previous state.
    pub fn set(&mut self, name: &str, value: Value, cx: &mut Context) {
        cx.emit_value(name, value.clone());
        *self.state_mut(name) = State { value: Some(value), expiry: None };
    }

    /// Makes a point's state become `next` at the time `at`, unless the point is set again before then.
    pub fn expire_at(&mut self, name: &str, at: Instant, next: Value) {
        self.state_mut(name).expiry = Some((at, next));
    }

    /// Finds or adds a point's state. This runs for every reading, so the name is copied only for a new point.
    fn state_mut(&mut self, name: &str) -> &mut State {
        match self.0.get_index_of(name) {
            Some(index) => &mut self.0[index],
            None => self.0.entry(name.to_owned()).or_default(),
        }
    }

    /// Drops a point, and its place in the order, without emitting anything.
    pub fn remove(&mut self, name: &str) {
        self.0.shift_remove(name);
    }

    /// Makes these points unknown. Points that have no state, such as buttons, are skipped.
    pub fn forget<'a>(&mut self, points: impl IntoIterator<Item = &'a Point>, cx: &mut Context) {
        for point in points {
            if point.kind.has_state() {
                self.set(&point.name, Value::Unknown, cx);
            }
        }
    }

    /// Makes the assumed points among these unknown, as after a raw frame that may have switched any of them.
    pub fn forget_assumed<'a>(&mut self, points: impl IntoIterator<Item = &'a Point>, cx: &mut Context) {
        self.forget(points.into_iter().filter(|point| point.assumed), cx);
    }

    /// Makes every point unknown that has a known state.
    pub fn forget_known(&mut self, cx: &mut Context) {
        self.forget_where(|state| state.value.as_ref().is_some_and(|value| *value != Value::Unknown), cx);
    }

    /// Emits an unknown state for each point that has not been set, so that an earlier run's state does not stay.
    pub fn fill_gaps(&mut self, cx: &mut Context) {
        self.forget_where(|state| state.value.is_none(), cx);
    }

    fn forget_where(&mut self, is_chosen: impl Fn(&State) -> bool, cx: &mut Context) {
        for (name, state) in &mut self.0 {
            if is_chosen(state) {
                cx.emit_value(name, Value::Unknown);
                *state = State { value: Some(Value::Unknown), expiry: None };
            }
        }
    }

    /// When [`Self::handle_timer`] next has work.
    pub fn next_expiry(&self) -> Option<Instant> {
        self.0.values().filter_map(|state| state.expiry.as_ref()).map(|(at, _)| *at).min()
    }

    /// Emits the next state of each point whose state has expired.
    pub fn handle_timer(&mut self, cx: &mut Context) {
        for (name, state) in &mut self.0 {
            if let Some((_, next)) = state.expiry.take_if(|(at, _)| *at <= cx.now) {
                cx.emit_value(name, next.clone());
                state.value = Some(next);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::{Kind, Update};

    const SECOND: Duration = Duration::from_secs(1);

    /// Removes the states that have been emitted, as the point's name and whether it is on.
    fn take_emitted(cx: &mut Context) -> Vec<(String, Option<bool>)> {
        let name_and_state = |update| match update {
            Update::Value(name, value) => (name, value.as_bool()),
            _ => panic!("only values are emitted"),
        };
        cx.updates.drain(..).map(name_and_state).collect()
    }

    #[test]
    fn a_state_expires_at_its_time_unless_it_is_set_again() {
        let mut cx = Context::new(Instant::now());
        let mut states = PointStates::default();
        let expiry = cx.now + SECOND;
        for name in ["a", "b"] {
            states.set(name, true.into(), &mut cx);
            states.expire_at(name, expiry, false.into());
        }
        states.set("b", true.into(), &mut cx);
        take_emitted(&mut cx);

        states.handle_timer(&mut cx);
        assert!(take_emitted(&mut cx).is_empty());
        assert_eq!(states.next_expiry(), Some(expiry));

        cx.now = expiry;
        states.handle_timer(&mut cx);
        assert_eq!(take_emitted(&mut cx), [("a".into(), Some(false))]);
        assert_eq!([states.value("a").as_bool(), states.value("b").as_bool()], [Some(false), Some(true)]);
        assert_eq!(states.next_expiry(), None);
    }

    #[test]
    fn forgetting_assumed_states_cancels_their_expiry_and_leaves_other_points_alone() {
        let points = [
            Point::new("relay", "Relay", Kind::Switch).assumed(),
            Point::new("pump", "Pump", Kind::Switch),
            Point::new("reboot", "Restart", Kind::Button).assumed(),
        ];
        let mut cx = Context::new(Instant::now());
        let mut states = PointStates::default();
        states.set("pump", true.into(), &mut cx);
        states.set("relay", true.into(), &mut cx);
        states.expire_at("relay", cx.now + SECOND, false.into());
        take_emitted(&mut cx);

        states.forget_assumed(&points, &mut cx);
        assert_eq!(take_emitted(&mut cx), [("relay".into(), None)]);
        assert_eq!(states.next_expiry(), None);
    }

    #[test]
    fn gaps_and_known_states_become_unknown_once_and_in_the_given_order() {
        let mut cx = Context::new(Instant::now());
        let mut states = PointStates::new(["a", "b", "c"].map(String::from));
        states.set("c", true.into(), &mut cx);
        states.set("a", false.into(), &mut cx);
        take_emitted(&mut cx);

        states.fill_gaps(&mut cx);
        states.fill_gaps(&mut cx);
        assert_eq!(take_emitted(&mut cx), [("b".into(), None)]);
        states.forget_known(&mut cx);
        assert_eq!(take_emitted(&mut cx), [("a".into(), None), ("c".into(), None)]);
    }
}
