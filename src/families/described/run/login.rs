//! Tracks how far a device has got through the steps of its description's `connect`.
//!
//! The steps at the start that have no request are its greeting, which the device sends by itself.

use std::sync::Arc;

use crate::families::described::codec::pattern::KnownFields;
use crate::families::described::format::description::{ConnectStep, Description};

/// A position in the steps of `connect`.
pub struct Login {
    description: Arc<Description>,
    /// The index of the step that comes next.
    next: usize,
}

impl Login {
    /// Starts after the greeting, because a driver that joins an open connection, as after a reload, is not greeted.
    pub fn new(description: Arc<Description>) -> Self {
        Self { next: description.greeting_count(), description }
    }

    /// The step that comes next, or `None` once the device is logged in.
    pub fn pending(&self) -> Option<&ConnectStep> {
        self.description.connect.get(self.next)
    }

    /// The index of [`Self::pending`] in `connect`.
    pub fn position(&self) -> usize {
        self.next
    }

    /// Continues where the driver before a reload had got to on this connection, if `connect` has not changed.
    pub fn inherit(&mut self, previous: &Self) {
        if previous.description.connect == self.description.connect {
            self.next = previous.next;
        }
    }

    pub fn advance(&mut self) {
        self.next += 1;
    }

    pub fn await_greeting(&mut self) {
        self.next = 0;
    }

    pub fn skip_greeting(&mut self) {
        self.next = self.next.max(self.description.greeting_count());
    }

    /// Goes back to the first step that has a request. The greeting does not come twice on one connection.
    pub fn repeat_requests(&mut self) {
        self.next = self.next.min(self.description.greeting_count());
    }

    /// Returns true if `text` is a greeting that no job was waiting for, and goes on from the step after it.
    /// If the first greeting comes again, the device has restarted, and so the login starts again.
    pub fn handle_greeting(&mut self, text: &[u8], known: &KnownFields) -> bool {
        let greetings = &self.description.connect[..self.description.greeting_count()];
        for step in [self.next, 0] {
            let Some(pattern) = greetings.get(step).and_then(|greeting| greeting.reply.as_ref()) else { continue };
            // A pattern without fixed text could match any frame, so it counts only when it is its turn.
            let is_credible = step == self.next || pattern.specificity() > 0;
            if is_credible && pattern.matches(text, known) {
                self.next = step + 1;
                return true;
            }
        }
        false
    }
}
