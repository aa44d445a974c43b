//! Runs the real scheduler and drivers against a transcript, on a clock that jumps.
//!
//! A driver need not ask in the recorded order, so that a transcript outlives changes to it. Each request gets the next
//! reply that was recorded for it, and what came unasked comes at its time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::read::{Conversation, Transcript};
use crate::bridge::DeviceSettings;
use crate::devices::Exchange;
use crate::link::{Happening, Key, Observer, Scheduler, Station};
use crate::model::{Ticket, Update};

/// The driver may lag behind the recording by this much.
const OVERTIME: Duration = Duration::from_millis(500);
/// So that `poll: 0s` lets the clock move.
const LEAST_EXCHANGE: Duration = Duration::from_micros(50);
/// A command comes this much early or late, so that it keeps its order with a poll that was due with it.
const COMMAND_PLAY: Duration = Duration::from_millis(2);
const MOST_STEPS: usize = 3_000_000;

#[derive(Default)]
pub struct Replay {
    /// Each with its device's position on the line.
    pub updates: Vec<(Key, Update)>,
    /// The points of the commands, by ticket.
    pub commands: Vec<String>,
    /// Requests that the transcript does not have.
    pub unrecorded: Vec<Vec<u8>>,
}

impl Observer for Mutex<Vec<(Key, Update)>> {
    fn observe(&self, key: Key, update: Update) {
        self.lock().unwrap_or_else(PoisonError::into_inner).push((key, update));
    }
}

/// Picks the recorded exchange for each request.
struct Answers<'a> {
    exchanges: Vec<&'a Exchange>,
    /// The positions of the exchanges with each request, and of those not yet used.
    by_request: HashMap<&'a [u8], (Vec<usize>, BTreeSet<usize>)>,
    /// The last one given, and whether that was a repeat.
    last: Option<(usize, bool)>,
    /// What was read before a command must not be read after it.
    floor: usize,
}

impl<'a> Answers<'a> {
    fn new(conversation: &'a Conversation) -> Self {
        let exchanges: Vec<_> = conversation.exchanges.iter().map(|(_, exchange)| exchange).collect();
        let mut by_request: HashMap<_, (Vec<_>, BTreeSet<_>)> = HashMap::new();
        for (position, exchange) in exchanges.iter().enumerate() {
            let (all, unused) = by_request.entry(&exchange.request[..]).or_default();
            all.push(position);
            unused.insert(position);
        }
        Self { exchanges, by_request, last: None, floor: 0 }
    }

    /// The exchanges from `reach` on follow a command that is still to come.
    fn take(&mut self, request: &[u8], reach: usize) -> Option<&'a Exchange> {
        let (all, unused) = self.by_request.get_mut(request)?;
        // A request may mean something only after the one before, as a meter's fetch does.
        let successor = self.last.and_then(|(last, was_repeat)| {
            let next = last + 1;
            (unused.contains(&next) && next < reach || was_repeat && all.binary_search(&next).is_ok()).then_some(next)
        });
        let first_unused = unused.range(self.floor..reach.max(self.floor)).next().copied();
        let latest = all[all.partition_point(|position| *position < reach).saturating_sub(1)];
        let position = successor.or(first_unused).unwrap_or(latest);
        let is_new = position < reach && unused.remove(&position);
        self.last = Some((position, !is_new));
        Some(self.exchanges[position])
    }

    fn has_reached(&self, position: usize) -> bool {
        self.last.map_or(0, |(last, _)| last + 1) >= position
    }

    /// A recording may end between a request and its reply, which is not the device's silence. After its end, an old
    /// reply given again would undo what was reported since.
    fn have_run_out(&self, is_over: bool) -> bool {
        self.last.is_some_and(|(last, was_repeat)| {
            was_repeat && is_over || last + 1 == self.exchanges.len() && self.exchanges[last].replies.is_empty()
        })
    }
}

impl Transcript {
    /// `devices` share a line.
    pub(super) fn replay(&self, devices: &[&DeviceSettings]) -> Replay {
        let (mut replay, conversation) = (Replay::default(), self.conversation(devices));
        let Some(first) = devices.first() else { return replay };
        let (start, news) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let first_record =
            self.records.iter().find(|record| devices.iter().any(|device| *device.station.id == record.device));
        let mut now = start + first_record.map(|record| record.at).unwrap_or_default();
        let mut scheduler = Scheduler::new(first.line.clone(), first.station.profile.framing(), Arc::default(), now);
        for (key, device) in (0..).zip(devices) {
            scheduler.add(Station::new(key, device.station.clone(), Arc::default(), news.clone(), now), now);
        }
        // The page's download begins in the middle of a connection.
        if first_record.is_some_and(|record| record.what != Happening::Opened) {
            scheduler.opened(now);
        }
        let (mut answers, mut timeline) = (Answers::new(&conversation), &conversation.timeline[..]);
        let mut commands =
            timeline.iter().filter(|(record, _)| matches!(record.what, Happening::Command(_))).peekable();
        let mut arrivals: BTreeMap<(Instant, usize), &[u8]> = BTreeMap::new();
        let (mut count, end) = (0, start + self.length() + OVERTIME);
        for _ in 0..MOST_STEPS {
            let next_record = timeline.first().map(|(record, before)| match record.what {
                Happening::Command(_) if answers.has_reached(*before) => start + record.at.saturating_sub(COMMAND_PLAY),
                Happening::Command(_) => start + record.at + COMMAND_PLAY,
                _ => start + record.at,
            });
            if let Some(arrival) = arrivals.first_entry().filter(|arrival| arrival.key().0 <= now) {
                scheduler.receive(arrival.remove(), now);
            } else if let Some(((record, before), rest)) = timeline.split_first().filter(|_| next_record <= Some(now)) {
                timeline = rest;
                match &record.what {
                    Happening::Opened => scheduler.opened(now),
                    Happening::Closed => _ = scheduler.hung_up("the connection was closed", now),
                    Happening::Received(frame) | Happening::Sent(frame) => scheduler.receive(frame, now),
                    Happening::Command(command) => {
                        let key =
                            devices.iter().position(|device| *device.station.id == record.device).unwrap_or(0) as Key;
                        let ticket = replay.commands.len() as Ticket;
                        replay.commands.push(command.point.clone());
                        commands.next();
                        answers.floor = *before;
                        if let Err(outcome) = scheduler.submit(key, ticket, (**command).clone(), now) {
                            news.observe(key, Update::Done(ticket, outcome));
                        }
                    }
                }
            } else if let Some(bytes) = scheduler.advance(now) {
                let request = devices.iter().fold(bytes, |bytes, device| device.station.profile.hide_secrets(&bytes));
                let reach = commands.peek().map_or(usize::MAX, |(_, before)| *before);
                let answer = answers.take(&request, reach);
                let is_over = now + COMMAND_PLAY + OVERTIME >= end;
                if answer.is_some() && timeline.is_empty() && answers.have_run_out(is_over) {
                    break;
                }
                let replies = match (answer, &self.otherwise) {
                    (Some(exchange), _) => exchange.replies.iter().map(|(delay, frame)| (*delay, &frame[..])).collect(),
                    (None, Some(reply)) => vec![(Duration::ZERO, &reply[..])],
                    (None, None) => {
                        replay.unrecorded.push(request);
                        Vec::new()
                    }
                };
                for (delay, frame) in replies {
                    count += 1;
                    arrivals.insert((now + delay.max(LEAST_EXCHANGE), count), frame);
                }
            } else if now < end {
                let next = [scheduler.deadline(), arrivals.keys().next().map(|(at, _)| *at), next_record];
                now = next.into_iter().flatten().fold(end, Instant::min).max(now + Duration::from_micros(1));
            } else {
                break;
            }
        }
        replay.updates = std::mem::take(&mut news.lock().unwrap_or_else(PoisonError::into_inner));
        replay
    }
}
