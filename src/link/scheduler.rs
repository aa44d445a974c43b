//! Runs a line's jobs, one exchange at a time. It takes bytes and the time, and says what to send and when to wake.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::receiver::Receiver;
use super::station::MISSES_ALLOWED;
use super::turns::{Turn, Turns};
use super::{Key, LineMeters, LineSettings, Station};
use crate::devices::{Framing, Heard, Piece, Request, Step, Wait};
use crate::model::{Code, Command, Outcome, Span, Ticket, Update};

/// A network peer that has ignored three requests over this long is taken to be gone.
const PEER_SILENCE: Duration = Duration::from_millis(4500);
const LONGEST_SETTLING: Duration = Duration::from_secs(5);

struct Job {
    station: usize,
    ticket: Option<Ticket>,
    started: Instant,
    /// When it is too late to begin sending.
    deadline: Option<Instant>,
    /// Something of it has gone out, so it may have taken effect.
    sent: bool,
    replied: bool,
    /// Some of what came was too long to keep.
    lost_input: bool,
}

enum Phase {
    Closed,
    Idle,
    /// The request goes out once the gap has passed, unless the line is still not silent by `until`.
    Sending {
        request: Request,
        until: Instant,
    },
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
    turns: Turns,
    phase: Phase,
    job: Option<Job>,
    /// The station that unclaimed input is blamed on.
    last_addressed: usize,
    /// When the last byte left or will leave the wire.
    wire_free: Instant,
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
            turns: Turns::default(),
            phase: Phase::Closed,
            job: None,
            last_addressed: 0,
            wire_free: now,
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
        for station in self.stations.iter_mut().filter(|station| chosen(station.key)) {
            station.leaving = true;
            self.turns.cancel(station, "the bridge is stopping, or reloading this device");
        }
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

    pub fn was_last_request_heard(&self) -> bool {
        self.unanswered.is_none()
    }

    pub fn expire_commands(&mut self, now: Instant) {
        self.turns.expire(&self.stations, now);
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.turns.next_expiry()
    }

    /// Queues a command, or hands back how it fails.
    pub fn submit(&mut self, key: Key, ticket: Ticket, command: Command, now: Instant) -> Result<(), Outcome> {
        let station = self.stations.iter().find(|station| station.key == key && station.online && !station.leaving);
        let station = station.ok_or_else(|| Code::Offline.because("the device is offline"))?;
        self.turns.queue(station, ticket, command, now);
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
                    self.job.iter_mut().for_each(|job| job.lost_input = true);
                    self.bad_frame("a line without end is being skipped; check `baud` and the wiring".into())
                }
            }
        }
    }

    /// Does all that is due, up to the next bytes to send.
    pub fn advance(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.expire_commands(now);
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
                Phase::Sending { .. } if self.is_too_late(now) => self.withdraw_job(now),
                Phase::Sending { .. } if self.send_at() <= now || self.settings.gap.is_zero() => return self.send(now),
                // A device that speaks unasked need never leave a gap, and is on a line of its own.
                Phase::Sending { until, .. } if until <= now && self.framing.unsolicited => return self.send(now),
                Phase::Sending { until, .. } if until <= now => self.time_out(until, now),
                Phase::Awaiting { wait: Wait::Reply, since, until } if until <= now => self.time_out(since, now),
                Phase::Awaiting { wait, until, .. } if until <= now => self.proceed(wait, now),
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
        let timers = self.stations.iter().filter_map(|station| station.driver.due().timer);
        let phase = match self.phase {
            Phase::Closed => None,
            Phase::Idle => self.turns.next_due(&self.stations),
            Phase::Sending { until, .. } => Some(self.send_at().min(until)),
            Phase::Awaiting { until, .. } | Phase::Settling { until, .. } => Some(until),
        };
        timers.chain(phase).chain(self.next_expiry()).min()
    }

    fn send_at(&self) -> Instant {
        self.wire_free + self.settings.gap
    }

    fn is_too_late(&self, now: Instant) -> bool {
        self.job.as_ref().is_some_and(|job| !job.sent && job.deadline.is_some_and(|deadline| deadline <= now))
    }

    fn withdraw_job(&mut self, now: Instant) {
        self.stations[self.last_addressed].drive(now, |driver, cx| driver.abandon(cx));
        self.end_job(Outcome::past_deadline(), now);
        self.phase = Phase::Idle;
    }

    fn start_job(&mut self, now: Instant) -> bool {
        if let Some(index) = self.stations.iter().position(|station| station.leaving) {
            let station = &mut self.stations[index];
            // Clearing `online` makes this the last job, however it ends.
            match std::mem::take(&mut station.online).then(|| station.driver.farewell()).flatten() {
                Some(request) => self.begin(index, None, None, Step::Send(request), now),
                None => drop(self.stations.remove(index)),
            }
            return true;
        }
        let Some((station, turn)) = self.turns.take(&self.stations, now) else { return false };
        let (ticket, deadline, step) = self.stations[station].drive(now, |driver, cx| match turn {
            Turn::Poll { background } => (None, None, driver.poll(background, cx)),
            Turn::Command(ticket, command) => (Some(ticket), command.deadline, driver.command(command, cx)),
        });
        self.begin(station, ticket, deadline, step, now);
        true
    }

    fn begin(&mut self, station: usize, ticket: Option<Ticket>, deadline: Option<Instant>, step: Step, now: Instant) {
        self.job =
            Some(Job { station, ticket, started: now, deadline, sent: false, replied: false, lost_input: false });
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
            Step::Send(request) => {
                self.phase = Phase::Sending {
                    request,
                    until: self.send_at().max(now) + self.stations[station].settings.timeout,
                };
            }
            Step::Done(mut outcome) => {
                // Only a whole job counts: a meter may acknowledge every selection and never give its data.
                if self.job.as_ref().is_some_and(|job| job.replied) {
                    self.stations[station].forgive_misses();
                }
                if outcome.reply.is_some() && self.job.as_ref().is_some_and(|job| job.lost_input) {
                    outcome
                        .error
                        .get_or_insert((Code::Invalid, "a line over 1024 bytes is missing from `reply`".into()));
                }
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

    fn send(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (Phase::Sending { request: Request { bytes, wait }, .. }, Some(job)) =
            (std::mem::replace(&mut self.phase, Phase::Idle), &mut self.job)
        else {
            return None;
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
        Some(bytes)
    }

    fn proceed(&mut self, wait: Wait, now: Instant) {
        // Silence ends the last line of a dump as well as a line end would.
        if wait == Wait::Quiet
            && let Some(frame) = self.receiver.take_partial_frame()
        {
            return self.take_frame(&frame, now);
        }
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
                station.answering = true;
                self.job.iter_mut().for_each(|job| job.replied = true);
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
        let advice = if matches!(self.phase, Phase::Sending { .. }) {
            "the line was never silent for the `gap`; check for a second master or noise"
        } else if self.receiver.misses_echo() {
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
        let (was_answering, was_online) = (station.answering, station.online);
        station.meters.timeouts.add(1);
        station.drive(now, |driver, cx| driver.abandon(cx));
        if was_answering {
            station.tell(Update::Fault(reason.clone()));
        }
        let lost = station.missed(now);
        let doubt = "the command may or may not have taken effect, and is not sent again";
        let outcome = match &self.job {
            Some(job) if job.sent => Code::Timeout.because(format!("no reply within {}; {doubt}", Span(timeout))),
            _ => Code::Expired.because("the line was never silent for the `gap`; nothing was sent"),
        };
        self.end_job(outcome, now);
        if lost {
            if !was_online && self.stations[index].suspect && self.any_online() {
                let time_outs = if was_answering { MISSES_ALLOWED } else { 1 };
                self.turns.ration_probes((now - asked_at + timeout) * time_outs, now);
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
        self.stations[station].lose(reason, now);
        self.turns.cancel(&self.stations[station], "the device went offline before its turn came");
    }
}
