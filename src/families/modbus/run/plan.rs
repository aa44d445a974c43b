//! Which reads give a unit's points, and when each is made.

use std::time::{Duration, Instant};

use indexmap::IndexMap;

use crate::driver::Setup;
use crate::driver::agenda::{Agenda, HEARTBEAT, ONCE, Recheck};
use crate::families::described::Pace;
use crate::families::modbus::format::description::Description;
use crate::families::modbus::wire::pdu::Span;

/// What one read covers, and how often it is made.
pub type Key = (Span, Duration);

/// Each read, and its points by address.
pub fn blocks(description: &Description, setup: &Setup) -> IndexMap<Key, Vec<usize>> {
    let registers = &description.registers;
    let interval = |point: usize| match (setup.own_poll(&registers[point].point.name), registers[point].pace) {
        (Some(every), _) => every,
        (None, Some(Pace::Once)) => ONCE,
        (None, Some(Pace::Every(every))) => every.0,
        (None, None) => setup.poll,
    };
    let read = (0..registers.len()).filter(|point| registers[*point].is_read());
    let mut wanted: Vec<_> = read
        .clone()
        .filter(|point| setup.wants(&registers[*point].point))
        .map(|it| (interval(it), registers[it].span(), it))
        .collect();
    wanted.sort();
    let mut blocks: Vec<(Key, Vec<usize>)> = Vec::new();
    for (every, span, point) in wanted {
        let takes_it = |((open, pace), _): &&mut (Key, _)| {
            let is_near = span.first.saturating_sub(open.last) <= description.max_gap.saturating_add(1);
            (*pace, open.table) == (every, span.table)
                && is_near
                && open.joined(span).count() <= description.longest_read(span.table)
        };
        match blocks.last_mut().filter(takes_it) {
            Some(((open, _), points)) => {
                *open = open.joined(span);
                points.push(point);
            }
            None => blocks.push(((span, every), vec![point])),
        }
    }
    if blocks.iter().all(|((_, every), _)| *every == ONCE) {
        // Even a refusal shows that the unit is there.
        let witness = blocks.first().map(|(_, points)| points[0]).or(read.clone().next()).unwrap_or(0);
        blocks.push(((registers[witness].own, HEARTBEAT), Vec::new()));
    }
    blocks.into_iter().collect()
}

/// A unit's blocks, which are divided while the unit refuses them, and the poll plan that times their reads.
#[derive(Default)]
pub struct Plan {
    blocks: IndexMap<Key, Vec<usize>>,
    pub polls: Agenda<Key>,
    /// Runs while a read is divided or set aside.
    recheck: Recheck,
    is_altered: bool,
    /// How many reads a start passes over, in case the unit merely ignores those.
    rotation: usize,
}

impl Plan {
    fn fill(&mut self, description: &Description, setup: &Setup) -> Vec<(Key, Duration)> {
        self.blocks = blocks(description, setup);
        self.is_altered = false;
        let mut reads: Vec<_> = self.blocks.keys().map(|key| (*key, key.1)).collect();
        reads.rotate_left(self.rotation % self.blocks.len());
        reads
    }

    pub fn restart(&mut self, description: &Description, setup: &Setup, now: Instant) {
        self.polls = Agenda::new(self.fill(description, setup), now);
        self.recheck = Recheck::default();
    }

    /// Keeps the pace of the reads that stay.
    pub fn renew(&mut self, description: &Description, setup: &Setup, now: Instant) {
        let reads = self.fill(description, setup);
        self.polls.set_reads(reads, now);
        self.polls.retain(|key| self.blocks.contains_key(key));
    }

    /// Whether it is time to see if the unit now takes the whole reads.
    pub fn take_recheck(&mut self, now: Instant) -> bool {
        self.is_altered && self.recheck.take(now)
    }

    pub fn points(&self, key: &Key) -> &[usize] {
        self.blocks.get(key).map_or(&[], Vec::as_slice)
    }

    /// The points that a read of this span gives.
    pub fn points_within(&self, span: Span, description: &Description) -> Vec<usize> {
        self.blocks
            .values()
            .flatten()
            .copied()
            .filter(|point| span.holds(description.registers[*point].span()))
            .collect()
    }

    pub fn hasten(&mut self, is_chosen: impl Fn(&[usize]) -> bool, at: Instant) {
        self.blocks.iter().filter(|(_, points)| is_chosen(points)).for_each(|(key, _)| self.polls.hasten(key, at));
    }

    /// True if this read goes unanswered while others get through.
    pub fn note_time_out(&mut self, key: Option<Key>, now: Instant) -> bool {
        self.rotation += usize::from(!self.polls.has_any_reply());
        self.polls.missed(key.as_ref(), now)
    }

    fn remove(&mut self, key: Key, now: Instant) -> Vec<usize> {
        if !std::mem::replace(&mut self.is_altered, true) && !self.recheck.is_running() {
            self.recheck.start(now);
        }
        self.polls.retain(|other| *other != key);
        self.blocks.shift_remove(&key).unwrap_or_default()
    }

    /// Makes two reads of one. False if it has only one value, or bits of one.
    pub fn divide(&mut self, key: Key, description: &Description, now: Instant) -> bool {
        let span_of = |point: &usize| description.registers[*point].span();
        let points = self.points(&key);
        let borders: Vec<_> =
            (1..points.len()).filter(|at| span_of(&points[at - 1]) != span_of(&points[*at])).collect();
        let Some(&border) = borders.get(borders.len() / 2) else { return false };
        let points = self.remove(key, now);
        for half in [&points[..border], &points[border..]] {
            let Some(span) = half.iter().map(span_of).reduce(Span::joined) else { continue };
            self.blocks.entry((span, key.1)).or_default().extend(half);
            self.polls.add((span, key.1), key.1, false, now);
        }
        true
    }

    /// Leaves a read out for a while, unless no other would show that the unit is there.
    pub fn set_aside(&mut self, key: Key, now: Instant) {
        if self.blocks.keys().any(|other| *other != key && other.1 <= key.1.max(HEARTBEAT)) {
            self.polls.suspend(key, key.1, now);
        }
    }
}
