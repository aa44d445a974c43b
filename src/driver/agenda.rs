//! A driver's list of recurring reads.

use std::time::{Duration, Instant};

use super::Due;
use crate::util::Backoff;

/// The interval of a read that is made only once in a session.
pub const ONCE: Duration = Duration::from_secs(10 * 365 * 86_400);
/// The interval of the read that shows that a device is alive, where no other read recurs.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// How long a read that the device ignores or refuses is left out. A read that is ignored costs two timeouts each time.
pub const SUSPENSION: Duration = Duration::from_secs(30);

const RETRIES: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(7 * 24 * 3600));
const RECHECKS: Backoff = Backoff::new(Duration::from_secs(30), Duration::from_secs(3600));

/// When to ask again for what a device is asked only once, since that answer may have been lost or damaged.
pub struct Recheck {
    waits: Backoff,
    at: Option<Instant>,
}

impl Default for Recheck {
    fn default() -> Self {
        Self { waits: RECHECKS, at: None }
    }
}

impl Recheck {
    pub fn start(&mut self, now: Instant) {
        self.waits.reset();
        self.at = Some(now + self.waits.next());
    }

    pub fn is_running(&self) -> bool {
        self.at.is_some()
    }

    /// True if one is due, after which the next takes twice as long to be.
    pub fn take(&mut self, now: Instant) -> bool {
        let is_due = self.at.is_some_and(|at| at <= now);
        if is_due {
            self.at = Some(now + self.waits.next());
        }
        is_due
    }
}

struct Item<K> {
    key: K,
    every: Duration,
    next: Instant,
    background: bool,
    misses: u8,
    tried: bool,
    /// The waits after reads in a row that gave nothing.
    retries: Backoff,
}

pub struct Agenda<K> {
    items: Vec<Item<K>>,
    answered_since_miss: bool,
    last_answered: Option<K>,
    /// A request other than `last_answered` has timed out.
    needs_liveness_check: bool,
}

impl<K> Default for Agenda<K> {
    fn default() -> Self {
        Self { items: Vec::new(), answered_since_miss: false, last_answered: None, needs_liveness_check: false }
    }
}

impl<K: Clone + PartialEq> Agenda<K> {
    /// Makes a plan of reads and their intervals. All are due at once, in the given order.
    pub fn new(reads: impl IntoIterator<Item = (K, Duration)>, now: Instant) -> Self {
        let mut plan = Self::default();
        for (key, every) in reads {
            plan.add(key, every, false, now);
        }
        plan
    }

    /// Replaces the reads and their intervals. A read that stays keeps its timing.
    pub fn set_reads(&mut self, reads: impl IntoIterator<Item = (K, Duration)>, now: Instant) {
        let previous = std::mem::replace(self, Self::new(reads, now));
        self.carry_on_from(previous);
    }

    /// Adds a read, first due at `first`. One that is there already keeps the shorter interval.
    pub fn add(&mut self, key: K, every: Duration, background: bool, first: Instant) {
        match self.item(&key) {
            Some(item) => {
                item.every = item.every.min(every);
                item.background &= background;
            }
            None => {
                self.items.push(Item { key, every, next: first, background, misses: 0, tried: false, retries: RETRIES })
            }
        }
    }

    /// Makes a new agenda go on from where an earlier one had got to.
    pub fn carry_on_from(&mut self, mut earlier: Self) {
        let was_done = earlier.first_round_done();
        for item in &mut self.items {
            let same = earlier.item(&item.key);
            item.tried = was_done || same.as_ref().is_some_and(|same| same.tried);
            item.next = same.map_or(item.next, |same| same.next.min(item.next + item.every));
        }
        self.last_answered = earlier.last_answered;
        self.needs_liveness_check = earlier.needs_liveness_check;
    }

    pub fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        self.items.retain(|item| keep(&item.key));
        self.last_answered.take_if(|key| !keep(key));
    }

    /// Leaves a read out for [`SUSPENSION`], whatever its interval. The first round does not wait for it.
    pub fn suspend(&mut self, key: K, every: Duration, now: Instant) {
        self.items.retain(|item| item.key != key);
        self.add(key.clone(), every, false, now + SUSPENSION);
        self.mark_tried(&key);
    }

    /// Whether the device has answered any of the plan's reads.
    pub fn has_any_reply(&self) -> bool {
        self.last_answered.is_some()
    }

    /// After a timeout, gives the read that was answered last, once. Making that read first shows whether the device
    /// is gone or only ignores one request. A driver needs this if a user's description chooses its requests.
    pub fn next_liveness_check(&mut self) -> Option<K> {
        let is_needed = std::mem::take(&mut self.needs_liveness_check);
        if is_needed { self.last_answered.clone() } else { None }
    }

    pub fn due(&self) -> Due {
        let first = |background: bool| self.items.iter().filter(|i| i.background == background).map(|i| i.next).min();
        Due { urgent: first(false), background: first(true), timer: None }
    }

    /// Whether every read outside the background has been answered or given up on.
    pub fn first_round_done(&self) -> bool {
        self.items.iter().all(|item| item.background || item.tried)
    }

    /// The read that has waited longest, which is then due again after its interval.
    pub fn take(&mut self, background: bool, now: Instant) -> Option<K> {
        let candidates = self.items.iter().enumerate().filter(|(_, item)| item.background == background);
        // A read that just timed out yields to the others, whose answers show that the device is there.
        let (index, _) = candidates
            .min_by_key(|(_, item)| (item.next.max(now), item.misses > 0 && !self.answered_since_miss, item.next))?;
        // Moving it to the back gives turns to reads that are due at the same instant.
        let mut item = self.items.remove(index);
        let on_cadence = item.next.min(now) + item.every;
        item.next = if on_cadence > now { on_cadence } else { now + item.every };
        let key = item.key.clone();
        self.items.push(item);
        Some(key)
    }

    /// Makes a read due no later than `at`.
    pub fn hasten(&mut self, key: &K, at: Instant) {
        if let Some(item) = self.item(key) {
            item.next = item.next.min(at);
        }
    }

    pub fn hasten_all(&mut self, at: Instant) {
        self.items.iter_mut().for_each(|item| item.next = item.next.min(at));
    }

    /// Makes a read due a whole interval from now.
    pub fn postpone(&mut self, key: &K, now: Instant) {
        if let Some(item) = self.item(key) {
            item.next = now + item.every;
        }
    }

    pub fn answered(&mut self, key: &K) {
        self.last_answered = Some(key.clone());
        self.needs_liveness_check = false;
        self.mark_tried(key);
    }

    fn mark_tried(&mut self, key: &K) {
        self.answered_since_miss = true;
        if let Some(item) = self.item(key) {
            item.misses = 0;
            item.tried = true;
        }
    }

    /// A read that gave nothing may have met with noise, so it is repeated early, after waits that double.
    pub fn note_outcome(&mut self, key: &K, has_data: bool, now: Instant) {
        let Some(item) = self.item(key) else { return };
        if has_data {
            return item.retries.reset();
        }
        item.next = item.next.min(now + item.retries.next());
    }

    /// Notes a time-out, and brings a read forward so that a dead device is found out soon.
    /// True if this read goes unanswered while others get through: its last value should no longer stand.
    pub fn missed(&mut self, key: Option<&K>, now: Instant) -> bool {
        self.needs_liveness_check = self.last_answered.as_ref() != key;
        let others_answered = std::mem::take(&mut self.answered_since_miss);
        let mut lost = false;
        if let Some(item) = key.and_then(|key| self.item(key)) {
            item.misses = item.misses.saturating_add(1);
            if item.misses == 1 {
                item.next = item.next.min(now);
            }
            lost = item.misses > 1 && others_answered;
            item.tried |= lost;
        }
        if let Some(surest) = self.items.iter_mut().filter(|item| !item.background).min_by_key(|item| item.misses) {
            surest.next = surest.next.min(now);
        }
        lost
    }

    fn item(&mut self, key: &K) -> Option<&mut Item<K>> {
        self.items.iter_mut().find(|item| item.key == *key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Makes and answers every read that is due, and returns those reads in order.
    fn answer_due_reads(plan: &mut Agenda<char>, now: Instant) -> String {
        let mut reads = String::new();
        while plan.due().urgent.is_some_and(|due| due <= now) {
            let read = plan.take(false, now).unwrap();
            plan.answered(&read);
            reads.push(read);
        }
        reads
    }

    #[test]
    fn reads_start_in_the_given_order_and_then_keep_their_own_intervals() {
        let start = Instant::now();
        let mut plan = Agenda::new([('b', SECOND), ('a', SECOND * 2), ('c', ONCE)], start);
        assert!(!plan.first_round_done());
        let rounds = [0, 1, 2, 3].map(|seconds| answer_due_reads(&mut plan, start + SECOND * seconds));
        assert_eq!(rounds, ["bac", "b", "ab", "b"]);
        assert!(plan.first_round_done());
    }

    #[test]
    fn a_read_that_stays_keeps_its_timing_when_the_intervals_change() {
        let start = Instant::now();
        let mut plan = Agenda::new([('a', SECOND * 5), ('b', ONCE)], start);
        answer_due_reads(&mut plan, start);
        plan.set_reads([('a', SECOND * 60), ('b', SECOND * 2), ('c', SECOND * 60)], start + SECOND);
        assert!(plan.first_round_done());
        let rounds = [1, 3, 4].map(|seconds| answer_due_reads(&mut plan, start + SECOND * seconds));
        assert_eq!(rounds, ["c", "b", ""]);
        assert_eq!(plan.take(false, start + SECOND * 5), Some('a'));
    }

    #[test]
    fn a_timeout_is_followed_by_one_liveness_check_with_another_read() {
        let now = Instant::now();
        let mut plan = Agenda::new([('a', SECOND), ('b', SECOND)], now);
        plan.missed(Some(&'a'), now);
        assert_eq!(plan.next_liveness_check(), None, "no read has been answered yet");

        plan.answered(&'a');
        plan.missed(Some(&'b'), now);
        assert_eq!([plan.next_liveness_check(), plan.next_liveness_check()], [Some('a'), None]);

        plan.missed(Some(&'a'), now);
        assert_eq!(plan.next_liveness_check(), None, "the read that timed out cannot be its own check");

        plan.missed(Some(&'b'), now);
        plan.retain(|read| *read != 'a');
        assert_eq!(plan.next_liveness_check(), None, "a read that has left the plan is not made");
    }

    #[test]
    fn a_read_is_ignored_only_if_it_times_out_again_while_others_are_answered() {
        let now = Instant::now();
        let mut plan = Agenda::new([('a', SECOND), ('b', SECOND)], now);
        assert!(!plan.missed(Some(&'b'), now));
        assert!(!plan.missed(Some(&'b'), now));
        plan.answered(&'a');
        assert!(plan.missed(Some(&'b'), now));
        assert!(plan.first_round_done());
    }

    #[test]
    fn a_suspended_read_does_not_hold_up_the_first_round_and_comes_back() {
        let start = Instant::now();
        let mut plan = Agenda::new([('a', ONCE), ('b', SECOND)], start);
        plan.suspend('b', SECOND, start);
        assert_eq!(answer_due_reads(&mut plan, start + SECOND), "a");
        assert!(plan.first_round_done());
        assert_eq!(answer_due_reads(&mut plan, start + SUSPENSION), "b");
    }

    #[test]
    fn a_read_without_data_is_retried_after_waits_that_double() {
        let mut now = Instant::now();
        let mut plan = Agenda::new([('a', ONCE)], now);
        for seconds in [5, 10, 20] {
            answer_due_reads(&mut plan, now);
            plan.note_outcome(&'a', false, now);
            now += SECOND * seconds;
            assert_eq!(plan.due().urgent, Some(now));
        }
    }
}
