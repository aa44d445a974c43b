//! Decides which job gets the line next: the queue of commands, and its balance with the polls.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use super::deadlines::Deadlines;
use super::station::ProbeGates;
use crate::behaviour::Delay;
use crate::line::{Key, Station};
use crate::model::{Action, Command, ErrorCode, Outcome, Ticket, Update};

/// A poll that is due gets a turn after this many commands.
const COMMANDS_PER_POLL: u32 = 4;
/// Background work that is due gets a turn after this many polls.
const POLLS_PER_BACKGROUND: u32 = 10;
/// After a failed probe, the line is left to the devices that answer for this many times what the probe has cost.
const PROBE_PAUSE_FACTOR: u32 = 25;
/// How often a command may be postponed other than for the disk. More means that something keeps switching on another
/// output of its interlock.
const MAX_WAITS: u8 = 8;
/// A command is held back for a neighbour's deadline only if it then has this long left before it expires.
const TIME_FOR_OFF: Duration = Duration::from_millis(500);

/// A command in the queue.
struct Queued {
    key: Key,
    ticket: Ticket,
    command: Command,
    expires: Option<Instant>,
    /// The command has had a turn, and was postponed by this delay.
    wait: Option<Delay>,
    /// How often the command has been postponed, other than for the disk.
    waits: u8,
}

impl Queued {
    /// Counts `command_expiry` from `start`. An OFF without `for`, or a STOP, expires only at a deadline that its
    /// sender has given.
    fn set_expiry_from(&mut self, start: Instant, station: &Station) {
        let queue_deadline = (!self.command.is_untimed_off()).then(|| start + station.settings.expiry);
        self.expires = self.command.deadline.into_iter().chain(queue_deadline).min();
    }

    /// Whether a later command must stay behind this one while it waits.
    fn holds_up(&self, later: &Self, station: &Station) -> bool {
        let (own, other) = (&self.command, &later.command);
        let Some(wait) = self.wait else { return false };
        if self.key != later.key || other.is_off {
            return false;
        }
        let is_same_batch = own.batch.is_some() && own.batch == other.batch;
        wait.is_for_disk || is_same_batch || station.settings.behaviours.must_keep_order(&own.point, &other.point)
    }

    fn expiry(&self, now: Instant) -> Option<Outcome> {
        if self.expires.is_none_or(|expires| now < expires) {
            None
        } else if self.command.deadline == self.expires {
            Some(Outcome::past_deadline())
        } else {
            Some(
                ErrorCode::Expired.with_message("the line was busy for longer than `command_expiry`; nothing was sent"),
            )
        }
    }
}

/// The job that gets the line.
pub enum Turn {
    Poll { background: bool },
    Watchdog,
    UrgentJob,
    Command { ticket: Ticket, command: Command, is_first_try: bool },
}

/// What a free line does next.
pub enum NextTurn {
    /// The station with this index starts a job.
    Start(usize, Turn),
    /// A poll is next, unless something else comes before it may start.
    PollAfterGap,
    None,
}

/// The queue of a line's commands, and the state that shares the line fairly.
#[derive(Default)]
pub struct Turns {
    queue: VecDeque<Queued>,
    /// The command that last had a turn.
    running: Option<Box<Queued>>,
    /// The time of an urgent job or a postponed command that is due so soon that an unanswered probe could make it
    /// late.
    imminent_turn: Option<Instant>,
    /// The stations whose polls wait for a neighbour's deadline.
    polls_held: HashSet<Key>,
    /// The stations whose commands wait for a neighbour's deadline.
    commands_held: HashSet<Key>,
    /// Until when stations that have already failed are not probed.
    probe_gate: Option<Instant>,
    commands_in_a_row: u32,
    polls_in_a_row: u32,
}

impl Turns {
    /// Queues a command, and answers those that it supersedes.
    pub fn queue(&mut self, station: &Station, ticket: Ticket, command: Command, now: Instant) {
        let key = station.key;
        let last_for_point =
            self.queue.iter().rposition(|queued| queued.key == key && queued.command.point == command.point);
        let replaced = last_for_point.filter(|at| command.mergeable && self.queue[*at].command.mergeable);
        if let Some(at) = replaced
            && let Some(Queued { ticket, .. }) = self.queue.remove(at)
        {
            station.emit(Update::Done(
                ticket,
                ErrorCode::Superseded.with_message("a newer value replaced it in the queue"),
            ));
        }
        let start = command.received_at.unwrap_or(now);
        let mut queued = Queued { key, ticket, command, expires: None, wait: None, waits: 0 };
        queued.set_expiry_from(start, station);
        self.queue.push_back(queued);
        self.supersede_waiting(station);
    }

    /// Ends each command that is postponed, or held up by a postponed one, if an OFF or STOP to its point has followed
    /// it. The OFF goes ahead of such a command, which would otherwise undo it.
    fn supersede_waiting(&mut self, station: &Station) {
        let own = || self.queue.iter().filter(|queued| queued.key == station.key);
        let waiting: Vec<_> = own().filter(|queued| queued.wait.is_some()).collect();
        if waiting.is_empty() {
            return;
        }
        let is_blocked = |queued: &Queued| {
            let mut earlier = waiting.iter().take_while(|other| other.ticket < queued.ticket);
            queued.wait.is_some() || earlier.any(|other| other.holds_up(queued, station))
        };
        let mut switched_off = HashSet::new();
        let mut superseded = HashSet::new();
        for queued in own().rev() {
            let command = &queued.command;
            if switched_off.contains(&command.point) && command.action != Action::Read && is_blocked(queued) {
                superseded.insert(queued.ticket);
            } else if command.is_off {
                switched_off.insert(&command.point);
            }
        }
        let reason = "a later OFF or STOP ended it while it waited for an interlock, a motor's pause or the disk";
        self.fail(station, |queued| {
            superseded.contains(&queued.ticket).then(|| ErrorCode::Superseded.with_message(reason))
        });
    }

    /// Queues the command that has just had its turn again, to start after a delay and ahead of those that came later.
    pub fn requeue(&mut self, station: &Station, wait: Delay) {
        let Some(mut queued) = self.running.take() else { return };
        queued.wait = Some(wait);
        if !wait.is_for_disk {
            queued.waits += 1;
        }
        if queued.waits > MAX_WAITS {
            let reason = "something else keeps switching on an output of its interlock; it was not switched on";
            return station.emit(Update::Done(queued.ticket, ErrorCode::Busy.with_message(reason)));
        }
        queued.set_expiry_from(wait.until, station);
        let position = self.queue.partition_point(|earlier| earlier.ticket < queued.ticket);
        self.queue.insert(position, *queued);
        self.supersede_waiting(station);
    }

    /// Ends the delay of a station's commands that wait for the disk.
    pub fn handle_stored(&mut self, key: Key, now: Instant) {
        let waits = self.queue.iter_mut().filter(|queued| queued.key == key).filter_map(|queued| queued.wait.as_mut());
        for wait in waits.filter(|wait| wait.is_for_disk) {
            wait.until = now;
        }
    }

    /// Answers a station's queued commands as `offline`. With `keeps_wake_commands`, those that may go to a silent
    /// device stay queued.
    pub fn cancel(&mut self, station: &Station, keeps_wake_commands: bool, reason: &str) {
        let is_spared = |queued: &Queued| keeps_wake_commands && queued.command.can_wake;
        self.fail(station, |queued| {
            (!is_spared(queued)).then(|| ErrorCode::Offline.with_message(format!("{reason}; nothing was sent")))
        });
    }

    pub fn expire(&mut self, stations: &[Station], now: Instant) {
        if self.next_expiry().is_some_and(|first| first <= now) {
            for station in stations {
                self.fail(station, |queued| queued.expiry(now));
            }
        }
    }

    /// Removes and answers each of a station's queued commands for which `failure` gives an outcome.
    fn fail(&mut self, station: &Station, failure: impl Fn(&Queued) -> Option<Outcome>) {
        self.queue.retain(|queued| {
            if queued.key != station.key {
                return true;
            }
            let Some(outcome) = failure(queued) else { return true };
            station.emit(Update::Done(queued.ticket, outcome));
            false
        });
    }

    pub fn has_commands(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.queue.iter().filter_map(|queued| queued.expires).min()
    }

    /// Holds back the probes of all stations that have failed, after one of them has wasted `cost` of the line's time.
    pub fn throttle_probes(&mut self, cost: Duration, now: Instant) {
        self.probe_gate = Some(now + cost * PROBE_PAUSE_FACTOR);
    }

    /// Probes are throttled only while there is an answering neighbour that they would slow down.
    fn probe_gates(&self, stations: &[Station]) -> ProbeGates {
        let throttled = self.probe_gate.filter(|_| stations.iter().any(|station| station.availability.has_replied()));
        ProbeGates { all: self.imminent_turn, after_failure: throttled }
    }

    /// When a free line next has a turn to give.
    pub fn next_due(&self, stations: &[Station]) -> Option<Instant> {
        let gates = self.probe_gates(stations);
        let may_poll = stations.iter().filter(|station| !self.polls_held.contains(&station.key));
        let polls = may_poll.map(|station| station.due(gates)).flat_map(|due| [due.poll, due.background]);
        polls
            .flatten()
            .chain(stations.iter().filter_map(Station::watchdog_due))
            .chain(stations.iter().filter_map(Station::urgent_job_due))
            .chain(self.first_ready(stations))
            .min()
    }

    /// Gives the next turn. Unless `may_poll` is set, a turn that belongs to a poll is left open.
    pub fn next_turn(&mut self, stations: &[Station], may_poll: bool, now: Instant) -> NextTurn {
        let watchdogs =
            stations.iter().enumerate().filter_map(|(index, station)| Some((station.watchdog_due()?, index)));
        if let Some((_, station)) = watchdogs.filter(|(due, _)| *due <= now).min() {
            return NextTurn::Start(station, Turn::Watchdog);
        }
        let urgent_job =
            stations.iter().enumerate().filter_map(|(index, station)| Some((station.urgent_job_due()?, index))).min();
        if let Some((_, station)) = urgent_job.filter(|(due, _)| *due <= now) {
            return NextTurn::Start(station, Turn::UrgentJob);
        }
        let longest_probe = stations.iter().map(|station| station.settings.timeout * 2).max().unwrap_or_default();
        let waits = self.queue.iter().filter_map(|queued| Some(queued.wait?.until));
        self.imminent_turn =
            waits.chain(urgent_job.map(|(due, _)| due)).filter(|due| *due <= now + longest_probe).max();
        self.hold_back_for_deadlines(stations, now);
        let command = self.next_command(stations, now);
        if (command.is_none() || self.commands_in_a_row >= COMMANDS_PER_POLL)
            && let Some((station, background)) = self.next_poll(stations, now)
        {
            if !may_poll {
                return NextTurn::PollAfterGap;
            }
            self.commands_in_a_row = 0;
            self.polls_in_a_row = if background { 0 } else { self.polls_in_a_row.saturating_add(1) };
            return NextTurn::Start(station, Turn::Poll { background });
        }
        self.commands_in_a_row = command.map_or(0, |_| self.commands_in_a_row.saturating_add(1));
        let Some((at, station)) = command else { return NextTurn::None };
        let Some(queued) = self.queue.remove(at) else { return NextTurn::None };
        // Most lines are idle, and on a large site their empty queues add up.
        if self.queue.is_empty() {
            self.queue = VecDeque::new();
        }
        let ticket = queued.ticket;
        let command = queued.command.clone();
        let is_first_try = queued.wait.is_none();
        self.running = Some(Box::new(queued));
        // The commands of one message do not expire from waiting for each other.
        if command.batch.is_some() {
            for next in self.queue.iter_mut().filter(|next| next.command.batch == command.batch) {
                next.set_expiry_from(now, &stations[station]);
            }
        }
        NextTurn::Start(station, Turn::Command { ticket, command, is_first_try })
    }

    fn hold_back_for_deadlines(&mut self, stations: &[Station], now: Instant) {
        let deadlines = Deadlines::of(stations, now);
        let gates = self.probe_gates(stations);
        self.polls_held.clear();
        self.commands_held.clear();
        for (index, station) in stations.iter().enumerate() {
            let Some(deadline) = deadlines.at_risk_from(index, station, now) else { continue };
            if deadlines.must_hold_poll(index, station, station.due(gates).poll.unwrap_or(now), now) {
                self.polls_held.insert(station.key);
            }
            // A device's commands keep their order, so either all of them wait or none does.
            let can_wait = |queued: &Queued| {
                !queued.command.is_off && queued.expires.is_some_and(|expires| deadline + TIME_FOR_OFF < expires)
            };
            if self.queue.iter().filter(|queued| queued.key == station.key).all(can_wait) {
                self.commands_held.insert(station.key);
            }
        }
    }

    /// The commands that nothing else holds up. Each has its position in the queue, its station's index, and the end of
    /// its own delay.
    fn unblocked(&self, stations: &[Station]) -> impl Iterator<Item = (usize, usize, Option<Instant>)> {
        self.queue.iter().enumerate().filter_map(|(at, queued)| {
            let accepts_it = |station: &Station| station.driver.is_ready() || queued.command.can_wake;
            let station = stations.iter().position(|station| station.key == queued.key && accepts_it(station))?;
            let is_held_up = self.queue.range(..at).any(|earlier| earlier.holds_up(queued, &stations[station]));
            if is_held_up || self.commands_held.contains(&queued.key) {
                return None;
            }
            Some((at, station, queued.wait.map(|wait| wait.until)))
        })
    }

    /// When the first queued command can start.
    fn first_ready(&self, stations: &[Station]) -> Option<Instant> {
        let mut first = None;
        for (_, station, until) in self.unblocked(stations) {
            let Some(until) = until else { return Some(stations[station].last_served) };
            first = first.into_iter().chain([until]).min();
        }
        first
    }

    /// The position in the queue of the first command that can start now, and its station's index.
    fn next_command(&self, stations: &[Station], now: Instant) -> Option<(usize, usize)> {
        let ready = self.unblocked(stations).find(|(.., until)| until.is_none_or(|until| until <= now));
        ready.map(|(at, station, _)| (at, station))
    }

    /// The station that has waited longest for a poll, and whether its turn is for background work.
    fn next_poll(&self, stations: &[Station], now: Instant) -> Option<(usize, bool)> {
        let mut poll = None;
        let mut background = None;
        let gates = self.probe_gates(stations);
        for (index, station) in stations.iter().enumerate() {
            if self.polls_held.contains(&station.key) {
                continue;
            }
            let due = station.due(gates);
            // The lowest rank wins. A device that has begun to answer finishes starting before silent ones use up
            // the line.
            let rank = |due: Option<Instant>| {
                let waiting_since = due.filter(|due| *due <= now)?.max(station.last_served);
                Some((!station.availability.is_starting(), waiting_since, station.last_served, index))
            };
            poll = [poll, rank(due.poll)].into_iter().flatten().min();
            background = [background, rank(due.background)].into_iter().flatten().min();
        }
        let is_backgrounds_turn = poll.is_none() || self.polls_in_a_row >= POLLS_PER_BACKGROUND;
        match background {
            Some((.., index)) if is_backgrounds_turn => Some((index, true)),
            _ => poll.map(|(.., index)| (index, false)),
        }
    }
}
