//! Runs the real scheduler and drivers against a transcript, on a simulated clock.
//!
//! A driver need not send its requests in the recorded order, so that a transcript stays valid when the driver changes.
//! Each request gets the next reply that was recorded for it, and each report arrives at its recorded time.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Record;
use super::read::{Conversation, Transcript};
use crate::bridge::DeviceSettings;
use crate::driver::Exchange;
use crate::line::{Key, Observer, RecordedEvent, Scheduler, Station};
use crate::model::{Ticket, Update};

/// The replay goes on for this long after the last record, because the driver may lag behind the recording.
const OVERTIME: Duration = Duration::from_millis(500);
/// Each reply takes at least this long, so that the clock moves even with `poll: 0s`.
const MIN_REPLY_DELAY: Duration = Duration::from_micros(50);
/// A command is submitted this much early or late, so that it keeps its order with a poll that was due at the same
/// time.
const COMMAND_SHIFT: Duration = Duration::from_millis(2);
/// A request that the transcript lacks takes this long, because its driver may repeat it at once.
const SKIPPED_EXCHANGE_TIME: Duration = Duration::from_millis(10);
const MAX_STEPS: usize = 3_000_000;

/// The result of a replay.
#[derive(Default)]
pub struct Replay {
    /// What the drivers have reported. The key is the position of the device on its line.
    pub updates: Vec<(Key, Update)>,
    /// The point of each command, indexed by the command's ticket.
    pub commands: Vec<String>,
    /// The requests that the transcript does not have.
    pub unrecorded: Vec<Vec<u8>>,
    /// Whether the transcript begins in the middle of a connection.
    pub lacks_start: bool,
    /// For each device, the longest that a reply has taken, of those that came after their timeout.
    pub slowest_late_replies: Vec<Option<Duration>>,
}

impl Observer for Mutex<Vec<(Key, Update)>> {
    fn observe(&self, key: Key, update: Update) {
        self.lock().unwrap_or_else(PoisonError::into_inner).push((key, update));
    }
}

/// The positions of all exchanges that have the same request.
#[derive(Default)]
struct Positions {
    all: Vec<usize>,
    unused: BTreeSet<usize>,
}

/// An exchange that was picked for a request.
#[derive(Clone, Copy)]
struct Pick {
    position: usize,
    /// Whether the exchange was picked without being used up: it was used before, or it lies beyond the next command.
    is_repeat: bool,
}

/// Picks the recorded exchange for each request that the driver sends.
struct ExchangePicker<'a> {
    exchanges: Vec<&'a Exchange>,
    by_request: HashMap<&'a [u8], Positions>,
    transaction_id_bytes: usize,
    last_pick: Option<Pick>,
    /// The position of the first exchange after the last command. What was read before a command must not be read
    /// after it.
    window_start: usize,
    /// The device of each exchange.
    keys: Vec<Key>,
    progress: Vec<Progress>,
}

/// How far the replay has got with the exchanges of one device.
#[derive(Clone, Default)]
struct Progress {
    /// The positions of the device's exchanges that are not behind a failed try.
    positions: VecDeque<usize>,
    /// The position of the device's exchange that was used up last.
    last_used: Option<usize>,
}

impl<'a> ExchangePicker<'a> {
    /// The first `transaction_id_bytes` of each request are ignored when requests are compared.
    fn new(conversation: &'a Conversation, devices: &[&DeviceSettings], transaction_id_bytes: usize) -> Self {
        let keys: Vec<_> =
            conversation.exchanges.iter().map(|(record, _)| key_of(devices, record).unwrap_or(0)).collect();
        let mut progress = vec![Progress::default(); devices.len()];
        let exchanges: Vec<_> = conversation.exchanges.iter().map(|(_, exchange)| exchange).collect();
        let mut by_request: HashMap<_, Positions> = HashMap::new();
        for (position, exchange) in exchanges.iter().enumerate() {
            let request = exchange.request.get(transaction_id_bytes..).unwrap_or_default();
            let positions = by_request.entry(request).or_default();
            positions.all.push(position);
            positions.unused.insert(position);
            progress[keys[position] as usize].positions.push_back(position);
        }
        Self { exchanges, by_request, last_pick: None, window_start: 0, keys, progress, transaction_id_bytes }
    }

    /// Picks an exchange with this request. Those from `window_end` on were recorded after a command that is still to
    /// come, so they are avoided.
    ///
    /// The first choice is the exchange right after the last one, because a request may mean something only after the
    /// request before it, as a meter's fetch does. The second is the first unused exchange in the window. Failing both,
    /// the latest exchange before the window's end is repeated.
    fn pick(&mut self, request: &[u8], window_end: usize) -> Option<&'a Exchange> {
        let Positions { all, unused } = self.by_request.get_mut(request)?;
        let successor = self.last_pick.and_then(|last| {
            let next = last.position + 1;
            let is_unused = next < window_end && unused.contains(&next);
            let continues_repeat = last.is_repeat && all.binary_search(&next).is_ok();
            (is_unused || continues_repeat).then_some(next)
        });
        let window = self.window_start..window_end.max(self.window_start);
        let first_unused = unused.range(window).next().copied();
        let count_before_end = all.partition_point(|position| *position < window_end);
        let latest = all[count_before_end.saturating_sub(1)];
        let position = successor.or(first_unused).unwrap_or(latest);

        let is_repeat = position >= window_end || !unused.contains(&position);
        if !is_repeat {
            unused.remove(&position);
            self.progress[self.keys[position] as usize].last_used = Some(position);
        }
        self.last_pick = Some(Pick { position, is_repeat });
        Some(self.exchanges[position])
    }

    /// Uses up what is left of a device's try that has failed, so that no refusal from it answers a later request.
    /// Returns the position at which the next try begins, unless nothing was used up since the last call.
    fn end_try(&mut self, key: Key) -> Option<usize> {
        let Progress { positions, last_used } = &mut self.progress[key as usize];
        let last_used = last_used.take()?;
        while let Some(position) = positions.pop_front_if(|position| *position <= last_used) {
            let request = self.exchanges[position].request.get(self.transaction_id_bytes..).unwrap_or_default();
            self.by_request.get_mut(request)?.unused.remove(&position);
        }
        positions.front().copied()
    }

    /// Whether the driver has got as far as the first `count` exchanges.
    fn has_reached(&self, count: usize) -> bool {
        self.last_pick.map_or(0, |last| last.position + 1) >= count
    }

    /// Whether the recording ended between the last pick's request and its reply. That is not a timeout.
    fn is_last_pick_cut_off(&self) -> bool {
        self.last_pick.is_some_and(|Pick { position, .. }| {
            position + 1 == self.exchanges.len() && self.exchanges[position].replies.is_empty()
        })
    }

    /// Whether the recording has no true reply to the last request. After the end of the recording, repeating an old
    /// reply would undo what the device has reported since.
    fn is_exhausted(&self, is_past_recording: bool) -> bool {
        let is_repeat = self.last_pick.is_some_and(|last| last.is_repeat);
        self.is_last_pick_cut_off() || (is_repeat && is_past_recording)
    }
}

/// A replay that is in progress.
struct Replayer<'a> {
    transcript: &'a Transcript,
    devices: &'a [&'a DeviceSettings],
    scheduler: Scheduler,
    updates: Arc<Mutex<Vec<(Key, Update)>>>,
    conversation: &'a Conversation<'a>,
    picker: ExchangePicker<'a>,
    /// The reports, commands, openings and closings that are still to come, each with the number of exchanges before
    /// it.
    timeline: &'a [(&'a Record, usize)],
    /// For each command that is still to come, the number of exchanges before it.
    commands_ahead: VecDeque<usize>,
    /// The replies that are on their way, by their time of arrival and then by the order in which they were sent.
    pending_replies: BTreeMap<(Instant, usize), Vec<u8>>,
    transaction_id_bytes: usize,
    replies_sent: usize,
    start: Instant,
    now: Instant,
    replay: Replay,
}

impl<'a> Replayer<'a> {
    fn new(
        transcript: &'a Transcript,
        devices: &'a [&'a DeviceSettings],
        conversation: &'a Conversation,
    ) -> Option<Self> {
        let first = devices.first()?;
        let start = Instant::now();
        let updates = Arc::new(Mutex::new(Vec::new()));
        let first_record = transcript.records.iter().find(|record| key_of(devices, record).is_some());
        let now = start + first_record.map(|record| record.at).unwrap_or_default();
        let mut scheduler = Scheduler::new(first.line.clone(), first.station.profile.framing(), Arc::default(), now);
        for (key, device) in (0..).zip(devices) {
            scheduler.add(Station::new(key, device.station.clone(), Arc::default(), updates.clone(), now), now);
        }
        let lacks_start = first_record.is_some_and(|record| record.event != RecordedEvent::Opened);
        if lacks_start {
            scheduler.handle_opened(now);
        }
        let commands =
            conversation.timeline.iter().filter(|(record, _)| matches!(record.event, RecordedEvent::Command(_)));
        let transaction_id_bytes = first.station.profile.traits().transaction_id_bytes;
        Some(Self {
            transaction_id_bytes,
            transcript,
            devices,
            scheduler,
            updates,
            conversation,
            picker: ExchangePicker::new(conversation, devices, transaction_id_bytes),
            timeline: &conversation.timeline,
            commands_ahead: commands.map(|(_, exchanges_before)| *exchanges_before).collect(),
            pending_replies: BTreeMap::new(),
            replies_sent: 0,
            start,
            now,
            replay: Replay { lacks_start, ..Replay::default() },
        })
    }

    fn run(mut self) -> Replay {
        let end = self.start + self.transcript.duration() + OVERTIME;
        for _ in 0..MAX_STEPS {
            if self.step(end).is_break() {
                break;
            }
        }
        let updates = std::mem::take(&mut *self.lock_updates());
        let keys = 0..self.devices.len() as Key;
        let slowest_late_replies = keys.map(|key| self.scheduler.slowest_late_reply(key)).collect();
        Replay { updates, slowest_late_replies, ..self.replay }
    }

    /// Does the next thing that is due, or else moves the clock forward.
    fn step(&mut self, end: Instant) -> ControlFlow<()> {
        let next_record = self.next_record_at();
        if let Some(reply) = self.pending_replies.first_entry().filter(|reply| reply.key().0 <= self.now) {
            self.scheduler.receive(&reply.remove(), self.now);
        } else if next_record.is_some_and(|at| at <= self.now) {
            self.play_next_record();
        } else if let Some(request) = self.scheduler.advance(self.now) {
            return self.handle_request(request, end);
        } else if self.now < end {
            self.follow_recorded_tries();
            let next_reply = self.pending_replies.keys().next().map(|(at, _)| *at);
            let deadlines = [self.scheduler.deadline(), next_reply, next_record];
            let earliest = deadlines.into_iter().flatten().fold(end, Instant::min);
            self.now = earliest.max(self.now + Duration::from_micros(1));
        } else {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    /// Has each device that has failed try again when the recording did. A reload, as with a corrected password, makes
    /// that sooner than the driver would by itself.
    fn follow_recorded_tries(&mut self) {
        for key in self.scheduler.waiting_stations() {
            if let Some(position) = self.picker.end_try(key) {
                let (request, _) = self.conversation.exchanges[position];
                self.scheduler.retry_by(key, self.start + request.at);
            }
        }
    }

    fn next_record_at(&self) -> Option<Instant> {
        let (record, exchanges_before) = self.timeline.first()?;
        let at = match record.event {
            RecordedEvent::Command(_) if self.picker.has_reached(*exchanges_before) => {
                record.at.saturating_sub(COMMAND_SHIFT)
            }
            RecordedEvent::Command(_) => record.at + COMMAND_SHIFT,
            _ => record.at,
        };
        Some(self.start + at)
    }

    fn play_next_record(&mut self) {
        let Some((record, exchanges_before)) = self.timeline.split_off_first() else { return };
        match &record.event {
            RecordedEvent::Opened => self.scheduler.handle_opened(self.now),
            RecordedEvent::Closed => _ = self.scheduler.handle_peer_close("the connection was closed", self.now),
            RecordedEvent::Received(frame) | RecordedEvent::Sent(frame) => self.scheduler.receive(frame, self.now),
            // A transcript that has been parsed has its reads as commands.
            RecordedEvent::Read(_) => {}
            RecordedEvent::Command(command) => {
                let key = key_of(self.devices, record).unwrap_or(0);
                let ticket = self.replay.commands.len() as Ticket;
                self.replay.commands.push(command.point.clone());
                self.commands_ahead.pop_front();
                self.picker.window_start = *exchanges_before;
                if let Err(outcome) = self.scheduler.submit(key, ticket, (**command).clone(), self.now) {
                    self.updates.observe(key, Update::Done(ticket, outcome));
                }
            }
        }
    }

    /// Answers a request of the driver. Ends the replay where the recording was stopped, because the silence from there
    /// on is not the device's.
    fn handle_request(&mut self, mut request: Vec<u8>, end: Instant) -> ControlFlow<()> {
        // The recorded requests have their secrets masked, so this one must be masked too if it is to match.
        for device in self.devices {
            request = device.station.profile.hide_secrets(&request);
        }
        let window_end = self.commands_ahead.front().copied().unwrap_or(usize::MAX);
        let (transaction_id, body) = request.split_at(self.transaction_id_bytes.min(request.len()));
        let Some(exchange) = self.picker.pick(body, window_end) else {
            // A driver may repeat an unanswered request without a pause, and so never let the replay reach its end.
            let is_same_request = |earlier: &Vec<u8>| earlier.get(transaction_id.len()..) == Some(body);
            if self.now >= end && self.replay.unrecorded.iter().any(is_same_request) {
                return ControlFlow::Break(());
            }
            self.handle_unrecorded_request(request);
            return ControlFlow::Continue(());
        };
        let is_past_recording = self.now + COMMAND_SHIFT + OVERTIME >= end;
        if self.timeline.is_empty() && self.picker.is_exhausted(is_past_recording) {
            return ControlFlow::Break(());
        }
        if self.picker.is_last_pick_cut_off() {
            self.skip_exchange();
        } else {
            for (delay, reply) in &exchange.replies {
                self.send_reply(*delay, with_transaction_id(reply, &exchange.request, transaction_id));
            }
        }
        ControlFlow::Continue(())
    }

    fn handle_unrecorded_request(&mut self, request: Vec<u8>) {
        if let Some(reply) = &self.transcript.default_reply {
            self.send_reply(Duration::ZERO, reply.clone());
        } else {
            self.replay.unrecorded.push(request);
            self.skip_exchange();
        }
    }

    fn lock_updates(&self) -> MutexGuard<'_, Vec<(Key, Update)>> {
        self.updates.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ends an exchange whose reply the transcript does not have. What the driver concludes from that says nothing
    /// about the device, so of its updates only the outcome of a command is kept.
    fn skip_exchange(&mut self) {
        let count_before = self.lock_updates().len();
        self.scheduler.skip_exchange(self.now);
        let mut new_updates = self.lock_updates().split_off(count_before);
        new_updates.retain(|(_, update)| matches!(update, Update::Done(..)));
        self.lock_updates().extend(new_updates);
        self.now += SKIPPED_EXCHANGE_TIME;
    }

    fn send_reply(&mut self, delay: Duration, frame: Vec<u8>) {
        self.replies_sent += 1;
        self.pending_replies.insert((self.now + delay.max(MIN_REPLY_DELAY), self.replies_sent), frame);
    }
}

/// Gives a recorded reply the transaction id of the new request, if it began with that of the recorded request.
fn with_transaction_id(reply: &[u8], recorded_request: &[u8], transaction_id: &[u8]) -> Vec<u8> {
    let recorded_id = recorded_request.get(..transaction_id.len());
    match recorded_id.and_then(|recorded| reply.strip_prefix(recorded)) {
        Some(rest) => [transaction_id, rest].concat(),
        None => reply.to_vec(),
    }
}

/// Returns the key of the station that a record belongs to, which is its position among `devices`.
fn key_of(devices: &[&DeviceSettings], record: &Record) -> Option<Key> {
    devices.iter().position(|device| *device.station.id == record.device).map(|position| position as Key)
}

impl Transcript {
    /// Replays the records of `devices`, which must share a line.
    pub(super) fn replay(&self, devices: &[&DeviceSettings]) -> Replay {
        let conversation = self.conversation(devices);
        Replayer::new(self, devices, &conversation).map(Replayer::run).unwrap_or_default()
    }
}
