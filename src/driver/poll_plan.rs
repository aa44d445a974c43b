//! The poll plan, which says which of a driver's recurring reads comes next, and when.
//!
//! The driver chooses the reads and their intervals, and reports each reply and each timeout. The plan keeps the reads
//! on their intervals, retries those that fail, and tells a read that the device ignores from a device that is gone.

use std::time::{Duration, Instant};

use super::description::PollRate;
use super::{DueTimes, Setup};
use crate::util::Backoff;

/// The interval of a read that is made only once in a session.
pub const ONCE: Duration = Duration::from_secs(10 * 365 * 86_400);
/// The interval of the read that shows that a device is alive, where no other read recurs.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// How long a read that the device ignores or refuses is left out. An ignored read costs two timeouts each time.
pub const SUSPENSION: Duration = Duration::from_secs(30);

const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(7 * 24 * 3600));
const RECHECK_BACKOFF: Backoff = Backoff::new(Duration::from_secs(30), Duration::from_secs(3600));

/// The interval that a description's `poll` stands for. Without one, the device's `poll` applies.
pub fn described_interval(rate: Option<PollRate>, setup: &Setup) -> Duration {
    match rate {
        Some(PollRate::Once) => ONCE,
        Some(PollRate::Every(every)) => every.0,
        None => setup.poll,
    }
}

/// The interval of a described point. Its `poll` in the configuration wins against the `rate` in its description.
pub fn point_interval(name: &str, rate: Option<PollRate>, setup: &Setup) -> Duration {
    setup.own_poll(name).unwrap_or(described_interval(rate, setup))
}

/// A timer for asking again what a device is normally asked only once, since that reply may have been lost or damaged.
/// Its waits double from 30 seconds to an hour.
pub struct Recheck {
    backoff: Backoff,
    due_at: Option<Instant>,
}

impl Default for Recheck {
    fn default() -> Self {
        Self { backoff: RECHECK_BACKOFF, due_at: None }
    }
}

impl Recheck {
    /// Starts the timer, or starts it again, with its shortest wait.
    pub fn start(&mut self, now: Instant) {
        self.backoff.reset();
        self.due_at = Some(now + self.backoff.next());
    }

    pub fn is_running(&self) -> bool {
        self.due_at.is_some()
    }

    /// Returns true if a recheck is due, and then starts the wait for the next one.
    pub fn poll_due(&mut self, now: Instant) -> bool {
        let is_due = self.due_at.is_some_and(|due_at| due_at <= now);
        if is_due {
            self.due_at = Some(now + self.backoff.next());
        }
        is_due
    }
}

/// One recurring read.
struct Entry<K> {
    key: K,
    every: Duration,
    due_at: Instant,
    /// The read only uses spare line time, and the first round does not wait for it.
    is_background: bool,
    /// How many times in a row the read has timed out.
    timeouts: u8,
    /// The read has been answered or given up on since the plan was made.
    was_tried: bool,
    /// The waits before the retries of a read whose replies have no data.
    retry_backoff: Backoff,
}

impl<K> Entry<K> {
    fn bring_forward(&mut self, at: Instant) {
        self.due_at = self.due_at.min(at);
    }
}

/// The poll plan of one device. `K` is whatever its driver knows a read by.
pub struct PollPlan<K> {
    /// Of the reads that are due at the same instant, the one nearest to the front goes first.
    entries: Vec<Entry<K>>,
    has_reply_since_timeout: bool,
    last_answered: Option<K>,
    /// A request other than `last_answered` has timed out.
    needs_liveness_check: bool,
}

impl<K> Default for PollPlan<K> {
    fn default() -> Self {
        Self { entries: Vec::new(), has_reply_since_timeout: false, last_answered: None, needs_liveness_check: false }
    }
}

impl<K: Clone + PartialEq> PollPlan<K> {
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
        self.continue_from(previous);
    }

    /// Adds a read that is first due at `due_at`. If the plan has that read already, it keeps its place and gets the
    /// shorter interval, and it stays in the background only if both say so.
    pub fn add(&mut self, key: K, every: Duration, is_background: bool, due_at: Instant) {
        if let Some(entry) = self.entry(&key) {
            entry.every = entry.every.min(every);
            entry.is_background &= is_background;
            return;
        }
        let entry =
            Entry { key, every, due_at, is_background, timeouts: 0, was_tried: false, retry_backoff: RETRY_BACKOFF };
        self.entries.push(entry);
    }

    /// Makes a new plan continue where the previous one had got to. A read that both have keeps its due time, unless
    /// its new interval ends sooner. A first round that was finished does not begin again.
    pub fn continue_from(&mut self, mut previous: Self) {
        let was_first_round_done = previous.is_first_round_done();
        for entry in &mut self.entries {
            entry.was_tried = was_first_round_done;
            if let Some(old) = previous.entry(&entry.key) {
                entry.was_tried |= old.was_tried;
                entry.due_at = old.due_at.min(entry.due_at + entry.every);
            }
        }
        self.last_answered = previous.last_answered;
        self.needs_liveness_check = previous.needs_liveness_check;
    }

    /// Removes the reads that `keep` rejects.
    pub fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        self.entries.retain(|entry| keep(&entry.key));
        self.last_answered.take_if(|key| !keep(key));
    }

    /// When the next ordinary read and the next background read are due.
    pub fn due_times(&self) -> DueTimes {
        let earliest = |is_background: bool| {
            let entries = self.entries.iter().filter(|entry| entry.is_background == is_background);
            entries.map(|entry| entry.due_at).min()
        };
        DueTimes { poll: earliest(false), background: earliest(true), timer: None }
    }

    /// Whether every read outside the background has been answered or given up on.
    pub fn is_first_round_done(&self) -> bool {
        self.entries.iter().all(|entry| entry.is_background || entry.was_tried)
    }

    /// Whether the device has answered a read. This is forgotten if [`Self::retain`] removes the last such read.
    pub fn has_any_reply(&self) -> bool {
        self.last_answered.is_some()
    }

    /// Gives the read that has waited longest, or else the one that will be due first, and plans its next turn.
    pub fn next_read(&mut self, is_background: bool, now: Instant) -> Option<K> {
        let rank = |entry: &Entry<K>| {
            // A read that has just timed out yields to other due reads, whose replies show that the device is there.
            let yields = entry.timeouts > 0 && !self.has_reply_since_timeout;
            (entry.due_at.max(now), yields, entry.due_at)
        };
        let candidates = self.entries.iter().enumerate().filter(|(_, entry)| entry.is_background == is_background);
        let (index, _) = candidates.min_by_key(|(_, entry)| rank(entry))?;

        // Moving the read to the back gives turns to reads that are due at the same instant.
        let mut entry = self.entries.remove(index);
        // A read that is a little late keeps its rhythm. One that has missed a whole interval does not catch up.
        let on_rhythm = entry.due_at.min(now) + entry.every;
        entry.due_at = if on_rhythm > now { on_rhythm } else { now + entry.every };
        let key = entry.key.clone();
        self.entries.push(entry);
        Some(key)
    }

    /// After a timeout, gives the read that was answered last, once. Making that read ahead of [`Self::next_read`]
    /// shows whether the device is gone or only ignores one request, which can happen with a user's description.
    pub fn next_liveness_check(&mut self) -> Option<K> {
        let is_needed = std::mem::take(&mut self.needs_liveness_check);
        if is_needed { self.last_answered.clone() } else { None }
    }

    /// Makes a read due no later than `at`.
    pub fn bring_forward(&mut self, key: &K, at: Instant) {
        if let Some(entry) = self.entry(key) {
            entry.bring_forward(at);
        }
    }

    /// Makes every read due no later than `at`.
    pub fn bring_all_forward(&mut self, at: Instant) {
        for entry in &mut self.entries {
            entry.bring_forward(at);
        }
    }

    /// Makes a read due a whole interval from now.
    pub fn postpone(&mut self, key: &K, now: Instant) {
        if let Some(entry) = self.entry(key) {
            entry.due_at = now + entry.every;
        }
    }

    /// Leaves a read out for [`SUSPENSION`], whatever its interval. It counts as answered, so the first round does not
    /// wait for it.
    pub fn suspend(&mut self, key: K, every: Duration, now: Instant) {
        self.entries.retain(|entry| entry.key != key);
        self.add(key.clone(), every, false, now + SUSPENSION);
        self.count_as_answered(&key);
    }

    /// Records that the device has answered a read, even if only with a refusal.
    pub fn record_reply(&mut self, key: &K) {
        self.last_answered = Some(key.clone());
        self.needs_liveness_check = false;
        self.count_as_answered(key);
    }

    fn count_as_answered(&mut self, key: &K) {
        self.has_reply_since_timeout = true;
        if let Some(entry) = self.entry(key) {
            entry.timeouts = 0;
            entry.was_tried = true;
        }
    }

    /// Records whether the reply to a read had data. A read without any may have met with noise, so it is retried
    /// ahead of its interval, after waits that double.
    pub fn record_has_data(&mut self, key: &K, has_data: bool, now: Instant) {
        let Some(entry) = self.entry(key) else { return };
        if has_data {
            entry.retry_backoff.reset();
        } else {
            let wait = entry.retry_backoff.next();
            entry.bring_forward(now + wait);
        }
    }

    /// Records a timeout of a read or, without a `key`, of any other request.
    ///
    /// Returns true if the device ignores this read: it has timed out again, although another was answered in between.
    /// The driver should then make the read's points unknown.
    pub fn record_timeout(&mut self, key: Option<&K>, now: Instant) -> bool {
        self.needs_liveness_check = self.last_answered.as_ref() != key;
        let were_others_answered = std::mem::take(&mut self.has_reply_since_timeout);
        let mut is_ignored = false;
        if let Some(entry) = key.and_then(|key| self.entry(key)) {
            entry.timeouts = entry.timeouts.saturating_add(1);
            if entry.timeouts == 1 {
                entry.bring_forward(now);
            } else if were_others_answered {
                is_ignored = true;
                entry.was_tried = true;
            }
        }
        // The read that is likeliest to be answered falls due, so that a dead device is found out soon.
        let ordinary = self.entries.iter_mut().filter(|entry| !entry.is_background);
        if let Some(most_reliable) = ordinary.min_by_key(|entry| entry.timeouts) {
            most_reliable.bring_forward(now);
        }
        is_ignored
    }

    fn entry(&mut self, key: &K) -> Option<&mut Entry<K>> {
        self.entries.iter_mut().find(|entry| entry.key == *key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Makes and answers every read that is due, and returns those reads in order.
    fn answer_due_reads(plan: &mut PollPlan<char>, now: Instant) -> String {
        let mut reads = String::new();
        while plan.due_times().poll.is_some_and(|due| due <= now) {
            let read = plan.next_read(false, now).unwrap();
            plan.record_reply(&read);
            reads.push(read);
        }
        reads
    }

    #[test]
    fn reads_start_in_the_given_order_and_then_keep_their_own_intervals() {
        let start = Instant::now();
        let mut plan = PollPlan::new([('b', SECOND), ('a', SECOND * 2), ('c', ONCE)], start);
        assert!(!plan.is_first_round_done());
        let rounds = [0, 1, 2, 3].map(|seconds| answer_due_reads(&mut plan, start + SECOND * seconds));
        assert_eq!(rounds, ["bac", "b", "ab", "b"]);
        assert!(plan.is_first_round_done());
    }

    #[test]
    fn a_read_that_stays_keeps_its_timing_when_the_intervals_change() {
        let start = Instant::now();
        let mut plan = PollPlan::new([('a', SECOND * 5), ('b', ONCE)], start);
        answer_due_reads(&mut plan, start);
        plan.set_reads([('a', SECOND * 60), ('b', SECOND * 2), ('c', SECOND * 60)], start + SECOND);
        assert!(plan.is_first_round_done());
        let rounds = [1, 3, 4].map(|seconds| answer_due_reads(&mut plan, start + SECOND * seconds));
        assert_eq!(rounds, ["c", "b", ""]);
        assert_eq!(plan.next_read(false, start + SECOND * 5), Some('a'));
    }

    #[test]
    fn a_timeout_is_followed_by_one_liveness_check_with_another_read() {
        let now = Instant::now();
        let mut plan = PollPlan::new([('a', SECOND), ('b', SECOND)], now);
        plan.record_timeout(Some(&'a'), now);
        assert_eq!(plan.next_liveness_check(), None, "no read has been answered yet");

        plan.record_reply(&'a');
        plan.record_timeout(Some(&'b'), now);
        assert_eq!([plan.next_liveness_check(), plan.next_liveness_check()], [Some('a'), None]);

        plan.record_timeout(Some(&'a'), now);
        assert_eq!(plan.next_liveness_check(), None, "the read that timed out cannot be its own check");

        plan.record_timeout(Some(&'b'), now);
        plan.retain(|read| *read != 'a');
        assert_eq!(plan.next_liveness_check(), None, "a read that has left the plan is not made");
    }

    #[test]
    fn a_read_is_ignored_only_if_it_times_out_again_while_others_are_answered() {
        let now = Instant::now();
        let mut plan = PollPlan::new([('a', SECOND), ('b', SECOND)], now);
        assert!(!plan.record_timeout(Some(&'b'), now));
        assert!(!plan.record_timeout(Some(&'b'), now));
        plan.record_reply(&'a');
        assert!(plan.record_timeout(Some(&'b'), now));
        assert!(plan.is_first_round_done());
    }

    #[test]
    fn a_suspended_read_does_not_hold_up_the_first_round_and_comes_back() {
        let start = Instant::now();
        let mut plan = PollPlan::new([('a', ONCE), ('b', SECOND)], start);
        plan.suspend('b', SECOND, start);
        assert_eq!(answer_due_reads(&mut plan, start + SECOND), "a");
        assert!(plan.is_first_round_done());
        assert_eq!(answer_due_reads(&mut plan, start + SUSPENSION), "b");
    }

    #[test]
    fn a_read_without_data_is_retried_after_waits_that_double() {
        let mut now = Instant::now();
        let mut plan = PollPlan::new([('a', ONCE)], now);
        for seconds in [5, 10, 20] {
            answer_due_reads(&mut plan, now);
            plan.record_has_data(&'a', false, now);
            now += SECOND * seconds;
            assert_eq!(plan.due_times().poll, Some(now));
        }
    }
}
