//! How a station takes over from the station that the same device had before a reload.

use std::any::Any;
use std::collections::BTreeSet;
use std::time::Instant;

use super::{Key, Station};
use crate::behaviour::HostEvent;
use crate::driver::{Context, LineEvent};
use crate::model::Trust;

/// The station on the same line whose state this one takes over, once that station has shut down.
pub struct Predecessor {
    key: Key,
    /// The points that were given an OFF in the meantime. The predecessor's state does not know of those commands, and
    /// must not switch these points back on.
    missed_offs: BTreeSet<String>,
    /// Likewise, the points whose last value must no longer be rewritten.
    outdated_rewrites: BTreeSet<String>,
}

impl Predecessor {
    /// Remembers an event that must be applied again to the state that is taken over.
    pub fn record_event(&mut self, event: &HostEvent) {
        match event {
            HostEvent::OffQueued(point) | HostEvent::OffFailed(point) => _ = self.missed_offs.insert(point.clone()),
            HostEvent::RewriteOutdated(point) => _ = self.outdated_rewrites.insert(point.clone()),
            _ => {}
        }
    }
}

impl Station {
    /// Makes this station replace the one with `key`, on the line that it is about to join, and take over its state.
    pub fn set_predecessor(&mut self, key: Key) {
        self.predecessor = Some(Predecessor { key, missed_offs: BTreeSet::new(), outdated_rewrites: BTreeSet::new() });
    }

    /// The key of the station that this one still waits to take over from.
    pub(in crate::line) fn predecessor(&self) -> Option<Key> {
        self.predecessor.as_ref().map(|predecessor| predecessor.key)
    }

    /// Copies what a reload passes on and a restart does not: what the previous station's driver knew of the same
    /// device, and the values that are being rewritten.
    pub fn inherit_unsaved_state(&mut self, previous: &Self, now: Instant) {
        self.behaviours.inherit_rewrites(&previous.behaviours);
        let mut cx = Context::new(now);
        self.driver.handle_line_event(LineEvent::Replaces(&*previous.driver as &dyn Any), &mut cx);
    }

    /// Takes over the driver's knowledge and the saved state from the predecessor, which has shut down.
    pub(in crate::line) fn take_over_from(&mut self, previous: &Self, now: Instant) {
        self.inherit_unsaved_state(previous, now);
        self.restore(&previous.saved_state(), Trust::Full, now);
        if let Some(predecessor) = self.predecessor.take() {
            let offs = predecessor.missed_offs.into_iter().map(HostEvent::OffFailed);
            for event in offs.chain(predecessor.outdated_rewrites.into_iter().map(HostEvent::RewriteOutdated)) {
                self.behaviours.handle_event(event, now);
            }
        }
        self.flush_updates(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::Rig;

    #[test]
    fn a_value_that_is_given_up_before_the_hand_over_is_not_rewritten_after_it() {
        for (point, rewrites) in [("relay_1", 0), ("relay_2", 2)] {
            let mut rig = Rig::new("laurent", "points: {relay_1: {rewrite: 2s}}", &[]);
            assert_eq!(rig.set("relay_1", "ON"), "ok");
            let now = rig.now;
            rig.reload_with(|station| station.handle_event(HostEvent::RewriteOutdated(point.into()), now));
            assert_eq!(rig.run(5000).sent("$KE,REL,1,1") - 1, rewrites, "{point}");
        }
    }
}
