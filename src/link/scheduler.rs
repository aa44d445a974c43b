//! Decides who has the line. It takes bytes and the time, and says what to send and when to wake.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::receiver::Receiver;
use super::{Key, LineMeters, LineSettings, Station};
use crate::devices::{Framing, Heard, Piece, Request, Step, Wait};
use crate::model::{Code, Command, Outcome, Span, Ticket, Update};

/// A poll that is due gets a turn after so many commands, and background work after so many polls.
const COMMANDS_PER_POLL: u32 = 4;
const POLLS_PER_BACKGROUND: u32 = 10;
/// After a failed probe the line is left to the living for this many times what the probe cost.
const PROBE_PAUSE: u32 = 25;
/// A network peer that has ignored three requests over this long is taken to be gone.
const PEER_SILENCE: Duration = Duration::from_millis(4500);
const LONGEST_SETTLING: Duration = Duration::from_secs(5);

struct Queued {
    key: Key,
    ticket: Ticket,
    command: Command,
    expires: Instant,
}

struct Job {
    station: usize,
    ticket: Option<Ticket>,
    started: Instant,
    /// Something of it has gone out, so it may have taken effect.
    sent: bool,
}

enum Phase {
    Closed,
    Idle,
    /// The request goes out once the gap has passed.
    Sending(Request),
    Awaiting {
        wait: Wait,
        since: Instant,
        until: Instant,
    },
    /// After a time-out: input is dropped until the line has been quiet for `quiet`.
    Settling {
        quiet: Duration,
        since: Instant,
        until: Instant,
    },
}

pub struct Scheduler {
    settings: LineSettings,
    framing: Framing,
    meters: Arc<LineMeters>,
    receiver: Receiver,
    stations: Vec<Station>,
    queue: VecDeque<Queued>,
    phase: Phase,
    job: Option<Job>,
    /// The station that unclaimed input is blamed on.
    last_addressed: usize,
    /// When the last byte left or will leave the wire.
    wire_free: Instant,
    probe_gate: Instant,
    commands_in_a_row: u32,
    polls_in_a_row: u32,
    /// Requests since the last byte came, and when the first was sent.
    unanswered: Option<(u32, Instant)>,
    peer_is_gone: bool,
}

impl Scheduler {
    pub fn new(settings: LineSettings, framing: Framing, meters: Arc<LineMeters>, now: Instant) -> Self {
        Self {
            receiver: Receiver::new(framing, settings.echo),
            settings,
            framing,
            meters,
            stations: Vec::new(),
            queue: VecDeque::new(),
            phase: Phase::Closed,
            job: None,
            last_addressed: 0,
            wire_free: now,
            probe_gate: now,
            commands_in_a_row: 0,
            polls_in_a_row: 0,
            unanswered: None,
            peer_is_gone: false,
        }
    }

    pub fn add(&mut self, mut station: Station, now: Instant) {
        station.drive(now, |driver, cx| driver.reset(cx));
        self.stations.push(station);
    }

    /// Lets the chosen stations finish the job in hand and take their leave.
    pub fn retire(&mut self, chosen: impl Fn(Key) -> bool) {
        self.stations.iter_mut().filter(|station| chosen(station.key)).for_each(|station| station.leaving = true);
        self.fail_queued(Code::Offline, "the bridge is stopping, or reloading this device", |queued| {
            chosen(queued.key)
        });
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn is_empty(&self) -> bool {
        self.stations.is_empty()
    }

    pub fn any_online(&self) -> bool {
        self.stations.iter().any(|station| station.online)
    }

    pub fn peer_is_gone(&self) -> bool {
        self.peer_is_gone
    }

    /// Queues a command, or hands back how it fails.
    pub fn submit(&mut self, key: Key, ticket: Ticket, command: Command, now: Instant) -> Result<(), Outcome> {
        let station = self.stations.iter().find(|station| station.key == key && station.online && !station.leaving);
        let station = station.ok_or_else(|| Code::Offline.because("the device is offline"))?;
        let last_alike =
            self.queue.iter().rposition(|queued| queued.key == key && queued.command.point == command.point);
        if let Some(earlier) = last_alike.filter(|at| command.mergeable && self.queue[*at].command.mergeable)
            && let Some(earlier) = self.queue.remove(earlier)
        {
            station
                .tell(Update::Done(earlier.ticket, Code::Superseded.because("a newer value replaced it in the queue")));
        }
        self.queue.push_back(Queued { key, ticket, command, expires: now + station.settings.expiry });
        Ok(())
    }

    pub fn opened(&mut self, now: Instant) {
        self.phase = Phase::Idle;
        self.receiver.clear();
        self.stations.iter_mut().for_each(|station| station.connected(now));
    }

    pub fn closed(&mut self, reason: &str, now: Instant) {
        let code = if self.job.as_ref().is_some_and(|job| job.sent) { Code::Timeout } else { Code::Offline };
        self.end_job(code.because(format!("the link failed before the command was confirmed: {reason}")), now);
        (self.phase, self.unanswered, self.peer_is_gone) = (Phase::Closed, None, false);
        (0..self.stations.len()).for_each(|station| self.lose(station, reason, now));
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        (self.wire_free, self.unanswered) = (now, None);
        let echoes_before = self.receiver.echoes;
        let pieces = self.receiver.take(bytes);
        let Some(blamed) = self.stations.get(self.last_addressed).or(self.stations.first()) else { return };
        if echoes_before == 0 && self.receiver.echoes > 0 && !self.settings.echo {
            blamed
                .tell(Update::Notice("the line echoes what is sent, as two-wire adapters do; set `echo: true`".into()));
        }
        if !self.framing.unsolicited {
            self.keep_settling(now);
        }
        self.last_addressed = self.last_addressed.min(self.stations.len() - 1);
        for piece in pieces {
            match piece {
                Piece::Frame(frame) => self.take_frame(&frame, now),
                Piece::Overlong => {
                    self.bad_frame("a line without end is being skipped; check `baud` and the wiring".into())
                }
            }
        }
    }

    /// Does all that is due, up to the next bytes to send.
    pub fn advance(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.fail_queued(Code::Expired, "the line was busy for longer than `command_expiry`", |queued| {
            queued.expires <= now
        });
        for station in &mut self.stations {
            if station.driver.due().timer.is_some_and(|timer| timer <= now) {
                station.drive(now, |driver, cx| driver.tick(cx));
            }
        }
        // Jobs that need no exchange end at once; the limit keeps a run of them from holding up other lines.
        for _ in 0..64 {
            match self.phase {
                Phase::Closed => {
                    self.stations.retain(|station| !station.leaving);
                    return None;
                }
                Phase::Idle => self.start_job(now).then_some(())?,
                Phase::Sending(_) if self.send_at() <= now || self.settings.gap.is_zero() => match self.send(now) {
                    bytes if bytes.is_empty() => {}
                    bytes => return Some(bytes),
                },
                Phase::Awaiting { wait: Wait::Reply, since, until } if until <= now => self.time_out(since, now),
                Phase::Awaiting { until, .. } if until <= now => self.proceed(now),
                Phase::Settling { since, until, .. } if until <= now => {
                    self.meters.busy_time.add_time(now - since);
                    self.phase = Phase::Idle;
                }
                _ => return None,
            }
        }
        None
    }

    /// When `advance` next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let idle = matches!(self.phase, Phase::Idle);
        let gate = self.probe_gate();
        let stations = self
            .stations
            .iter()
            .map(|station| station.due(gate))
            .flat_map(|due| [due.timer, due.urgent.filter(|_| idle), due.background.filter(|_| idle)]);
        let phase = match self.phase {
            Phase::Closed => None,
            Phase::Idle => self.next_command().map(|_| self.wire_free),
            Phase::Sending(_) => Some(self.send_at()),
            Phase::Awaiting { until, .. } | Phase::Settling { until, .. } => Some(until),
        };
        stations.flatten().chain(phase).chain(self.queue.iter().map(|queued| queued.expires)).min()
    }

    fn send_at(&self) -> Instant {
        self.wire_free + self.settings.gap
    }

    /// Probes are rationed only while there is a neighbour to slow down.
    fn probe_gate(&self) -> Option<Instant> {
        self.stations.iter().any(|station| station.answering).then_some(self.probe_gate)
    }

    fn next_command(&self) -> Option<(usize, usize)> {
        self.queue.iter().enumerate().find_map(|(at, queued)| {
            let station =
                self.stations.iter().position(|station| station.key == queued.key && station.driver.ready())?;
            Some((at, station))
        })
    }

    /// The station that has waited longest, and whether its turn is for background work.
    fn next_poll(&self, now: Instant) -> Option<(usize, bool)> {
        let (mut urgent, mut background) = (None, None);
        let gate = self.probe_gate();
        for (index, station) in self.stations.iter().enumerate() {
            let due = station.due(gate);
            // One that has begun to answer finishes starting before silent ones use up the line.
            let starting = station.answering && !station.online;
            for (best, at) in [(&mut urgent, due.urgent), (&mut background, due.background)] {
                let claim = at
                    .filter(|at| *at <= now)
                    .map(|at| (!starting, at.max(station.last_served), station.last_served, index));
                *best = claim.into_iter().chain(*best).min();
            }
        }
        let background = background.filter(|_| urgent.is_none() || self.polls_in_a_row >= POLLS_PER_BACKGROUND);
        background.map(|(.., index)| (index, true)).or(urgent.map(|(.., index)| (index, false)))
    }

    fn start_job(&mut self, now: Instant) -> bool {
        if let Some(index) = self.stations.iter().position(|station| station.leaving) {
            let station = &mut self.stations[index];
            // Clearing `online` makes this the last job, however it ends.
            match std::mem::take(&mut station.online).then(|| station.driver.farewell()).flatten() {
                Some(request) => self.begin(index, None, Step::Send(request), now),
                None => drop(self.stations.remove(index)),
            }
            return true;
        }
        let command = self.next_command();
        let polls_may_go = command.is_none() || self.commands_in_a_row >= COMMANDS_PER_POLL;
        if let Some((station, background)) = polls_may_go.then(|| self.next_poll(now)).flatten() {
            self.commands_in_a_row = 0;
            self.polls_in_a_row = if background { 0 } else { self.polls_in_a_row.saturating_add(1) };
            let step = self.stations[station].drive(now, |driver, cx| driver.poll(background, cx));
            self.begin(station, None, step, now);
            return true;
        }
        let Some((queued, station)) = command.and_then(|(at, station)| Some((self.queue.remove(at)?, station))) else {
            self.commands_in_a_row = 0;
            return false;
        };
        self.commands_in_a_row = self.commands_in_a_row.saturating_add(1);
        let step = self.stations[station].drive(now, |driver, cx| driver.command(queued.command, cx));
        self.begin(station, Some(queued.ticket), step, now);
        true
    }

    fn begin(&mut self, station: usize, ticket: Option<Ticket>, step: Step, now: Instant) {
        self.job = Some(Job { station, ticket, started: now, sent: false });
        self.last_addressed = station;
        self.take_step(station, step, now);
    }

    fn take_step(&mut self, station: usize, step: Step, now: Instant) {
        self.phase = Phase::Idle;
        match step {
            // Going on listening is no new frame, so it needs no gap and must not miss what has already come.
            Step::Send(Request { bytes, wait }) if bytes.is_empty() => {
                self.phase = Phase::Awaiting { wait, since: now, until: now + self.stations[station].settings.timeout };
            }
            Step::Send(request) => self.phase = Phase::Sending(request),
            Step::Done(outcome) => {
                self.end_job(outcome, now);
                if !self.stations[station].leaving {
                    self.stations[station].come_online_if_ready();
                }
            }
            Step::Unusable { reason, retry } => {
                self.end_job(Code::Offline.because(&reason), now);
                self.stations[station].hold(now + retry);
                self.lose(station, &reason, now);
            }
        }
    }

    fn send(&mut self, now: Instant) -> Vec<u8> {
        let (Phase::Sending(Request { bytes, wait }), Some(job)) =
            (std::mem::replace(&mut self.phase, Phase::Idle), &mut self.job)
        else {
            return Vec::new();
        };
        let station = &self.stations[job.station];
        job.sent = true;
        station.meters.requests.add(1);
        self.meters.frame(&station.settings.id, true, || station.settings.profile.show(&bytes));
        if !self.framing.unsolicited {
            self.receiver.drop_partial_frame();
        }
        self.receiver.sending(&bytes);
        self.wire_free = self.wire_free.max(now) + self.settings.time_on_wire(bytes.len());
        let until = if wait == Wait::Nothing { now } else { self.wire_free + station.settings.timeout };
        self.phase = Phase::Awaiting { wait, since: now, until };
        bytes
    }

    fn proceed(&mut self, now: Instant) {
        let step = self.stations[self.last_addressed].drive(now, |driver, cx| driver.proceed(cx));
        self.take_step(self.last_addressed, step, now);
    }

    fn take_frame(&mut self, frame: &[u8], now: Instant) {
        let index = self.last_addressed;
        let asked_at = match self.phase {
            Phase::Awaiting { wait: Wait::Reply | Wait::Quiet, since, .. } => Some(since),
            _ => None,
        };
        let station = &mut self.stations[index];
        self.meters.frame(&station.settings.id, false, || station.settings.profile.show(frame));
        match station.drive(now, |driver, cx| driver.hear(frame, asked_at.is_some(), cx)) {
            Heard::Reply(step) => {
                station.replied();
                station.meters.replied(now - asked_at.unwrap_or(now));
                self.take_step(index, step, now);
            }
            Heard::Report => {}
            Heard::Foreign => {
                self.keep_settling(now);
                // It may be a neighbour's late reply, and tell that driver that it has missed something.
                for (_, other) in self.stations.iter_mut().enumerate().filter(|(other, _)| *other != index) {
                    other.drive(now, |driver, cx| driver.hear(frame, false, cx));
                }
            }
            Heard::Garbled(why) => {
                let shown: String = station.settings.profile.show(frame).chars().take(80).collect();
                self.bad_frame(format!("skipped the garbled frame `{shown}`: {why}"));
            }
        }
    }

    fn bad_frame(&self, message: String) {
        let station = &self.stations[self.last_addressed];
        station.meters.bad_frames.add(1);
        station.tell(Update::Fault(message));
    }

    fn keep_settling(&mut self, now: Instant) {
        let Phase::Settling { quiet, since, until } = &mut self.phase else { return };
        let endless = now - *since > LONGEST_SETTLING.max(*quiet * 3);
        if !(endless && self.framing.unsolicited) {
            *until = now + *quiet;
        }
        if endless && !self.framing.unsolicited {
            self.meters.busy_time.add_time(now - std::mem::replace(since, now));
            let reason = "the line never falls quiet; check `baud`, the protocol, and for a second master or noise";
            (0..self.stations.len()).for_each(|station| self.lose(station, reason, now));
        }
    }

    fn explain_silence(&self, timeout: Duration) -> String {
        let advice = if self.receiver.misses_echo() {
            "the request did not come back as `echo: true` expects; remove that unless the adapter echoes"
        } else if self.receiver.loose_bytes > 0 && !self.framing.unsolicited {
            "bytes came but made no frame; check `baud`, `parity` and the protocol"
        } else {
            "check its power, wiring, `address` and `baud`"
        };
        format!("no reply on {} within {}: {advice}", self.settings.port, Span(timeout))
    }

    fn time_out(&mut self, asked_at: Instant, now: Instant) {
        let index = self.last_addressed;
        let timeout = self.stations[index].settings.timeout;
        let reason = self.explain_silence(timeout);
        if self.stations[index].online || !self.any_online() {
            let (count, since) = self.unanswered.get_or_insert((0, asked_at));
            *count += 1;
            self.peer_is_gone = self.settings.port.is_network() && *count >= 3 && now - *since >= PEER_SILENCE;
        }
        let station = &mut self.stations[index];
        let was_answering = station.answering;
        station.meters.timeouts.add(1);
        station.drive(now, |driver, cx| driver.abandon(cx));
        if was_answering {
            station.tell(Update::Fault(reason.clone()));
        }
        let lost = station.missed(now);
        let doubt = "the command may or may not have taken effect, and is not sent again";
        self.end_job(Code::Timeout.because(format!("no reply within {}; {doubt}", Span(timeout))), now);
        if lost {
            if !was_answering && self.stations[index].suspect && self.probe_gate().is_some() {
                self.probe_gate = now + (now - asked_at + timeout) * PROBE_PAUSE;
            }
            self.lose(index, &reason, now);
        }
        self.receiver.forget_echo();
        self.phase = Phase::Settling { quiet: timeout, since: now, until: now + timeout };
    }

    fn end_job(&mut self, outcome: Outcome, now: Instant) {
        let Some(job) = self.job.take() else { return };
        let station = &mut self.stations[job.station];
        station.last_served = now;
        self.meters.busy_time.add_time(now - job.started);
        if let Some(ticket) = job.ticket {
            station.tell(Update::Done(ticket, outcome));
        }
    }

    fn lose(&mut self, station: usize, reason: &str, now: Instant) {
        let key = self.stations[station].key;
        self.stations[station].lose(reason, now);
        self.fail_queued(Code::Offline, "the device went offline before its turn came", |queued| queued.key == key);
    }

    fn fail_queued(&mut self, code: Code, why: &str, chosen: impl Fn(&Queued) -> bool) {
        let stations = &self.stations;
        self.queue.retain(|queued| {
            let station = chosen(queued).then(|| stations.iter().find(|station| station.key == queued.key)).flatten();
            station
                .map(|s| s.tell(Update::Done(queued.ticket, code.because(format!("{why}; nothing was sent")))))
                .is_none()
        });
    }
}
