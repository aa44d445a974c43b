//! Runs a line's jobs, one exchange at a time. The scheduler does no I/O: it is given bytes and the time, and says what
//! to send and when to wake it.

mod connection;
mod deadlines;
pub mod deframer;
mod explanation;
mod hang_up;
mod input;
mod job;
mod peer;
mod recording;
mod shutdown;
mod slow_adapter;
pub mod station;
mod timeout;
mod turns;
mod urgency;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::observe::recorder::FrameCollector;
use super::{Handover, Key, LineMeters, LineSettings, RecordedEvent, Station, StationSettings};
use crate::behaviour::{CommandStatus, HostEvent};
use crate::driver::{EchoMask, Framing, LineEvent, Request, RetireReason, Step, Wait};
use crate::model::{Command, DeviceErrorKind, ErrorCode, Outcome, Ticket, Update};
use deframer::Deframer;
use job::{Job, JobKind, Phase};
use peer::Peer;
use slow_adapter::AdapterWarning;
use station::PendingShutdown;
use turns::{NextTurn, Turn, Turns};

/// How long a request waits for the silence that it needs, from a device that sends unasked.
const STREAM_SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
/// The longest wait for a reply while a station's shutdown needs the line.
const SHUTDOWN_REPLY_TIMEOUT: Duration = Duration::from_millis(600);
/// A gap up to this long is timed precisely. On a longer one, a millisecond more costs little.
const MAX_SHORT_GAP: Duration = Duration::from_millis(50);
/// Jobs that need no exchange end at once. This limit keeps a run of them from holding up other lines.
const MAX_STEPS_AT_ONCE: usize = 64;

/// The state machine of one line. Call [`Self::advance`] after any input, and at [`Self::deadline`].
pub struct Scheduler {
    settings: LineSettings,
    framing: Framing,
    meters: Arc<LineMeters>,
    deframer: Deframer,
    collector: FrameCollector,
    /// Masks secrets in the echoes among the frames that are logged.
    echo_mask: EchoMask,
    stations: Vec<Station>,
    /// The stations that have just shut down. They are kept because a successor may already be on its way.
    finished: Vec<Station>,
    turns: Turns,
    phase: Phase,
    job: Option<Job>,
    /// The index of the station that was last addressed. Input that no driver claims is attributed to it.
    last_addressed: usize,
    /// When the last byte left or will leave the wire.
    wire_free: Instant,
    /// When the gap after the last job ends. Later input does not move this, so noise cannot keep polls from starting.
    gap_ends: Instant,
    last_input: Instant,
    /// How long the last request's reply may take.
    reply_timeout: Duration,
    /// Until when a reply may still come to a request that was given up on. No job starts before then.
    late_until: Instant,
    /// A serial server has asked that nothing be sent for now.
    is_suspended: bool,
    peer: Peer,
    adapter_warning: AdapterWarning,
}

impl Scheduler {
    pub fn new(settings: LineSettings, framing: Framing, meters: Arc<LineMeters>, now: Instant) -> Self {
        Self {
            deframer: Deframer::new(framing.clone(), settings.echo),
            collector: FrameCollector::new(framing.clone()),
            echo_mask: EchoMask::default(),
            settings,
            framing,
            meters,
            stations: Vec::new(),
            finished: Vec::new(),
            turns: Turns::default(),
            phase: Phase::Closed,
            job: None,
            last_addressed: 0,
            wire_free: now,
            gap_ends: now,
            last_input: now,
            reply_timeout: Duration::ZERO,
            late_until: now,
            is_suspended: false,
            peer: Peer::new(now),
            adapter_warning: AdapterWarning::Unneeded,
        }
    }

    /// Adds a station. If it is the successor of another station, that one shuts down.
    pub fn add(&mut self, mut station: Station, now: Instant) {
        station.start(now);
        if let Some(key) = station.predecessor() {
            self.shut_down(|other| other == key, RetireReason::Handover, now);
            if let Some(predecessor) = self.finished.iter().find(|finished| finished.key == key) {
                station.take_over_from(predecessor, now);
            }
        }
        // Most lines have one station, and a push would make room for four.
        self.stations.reserve_exact(1);
        self.stations.push(station);
        self.finished.retain(|finished| shutdown::may_get_successor(finished, now));
        self.warn_if_adapter_slows_line();
    }

    /// Starts the shutdown of the chosen stations. A running job finishes, and their queued commands fail.
    pub fn shut_down(&mut self, chosen: impl Fn(Key) -> bool, reason: RetireReason, now: Instant) {
        for station in self.stations.iter_mut().filter(|station| chosen(station.key) && !station.is_shutting_down()) {
            station.shutdown = Some(PendingShutdown::new(reason, now));
            self.turns.cancel(station, false, "the bridge is stopping, or reloading this device");
        }
        if self.has_urgent_shutdown()
            && let Phase::Awaiting { until, .. } | Phase::Settling { until, .. } = &mut self.phase
        {
            *until = (*until).min(now + SHUTDOWN_REPLY_TIMEOUT);
        }
    }

    /// Ends the line, however far its stations have got with shutting down.
    pub fn finish(&mut self, now: Instant) -> Handover {
        self.handle_closed("the line has stopped", now);
        self.finished.extend(shutdown::remove_all(&mut self.stations, now));
        let stations = std::mem::take(&mut self.finished);
        Handover { settings: self.settings.clone(), late_until: self.late_until, stations }
    }

    /// Starts no job before `until`, since a reply to a previous line's request may still come.
    pub fn expect_late_reply(&mut self, until: Instant) {
        self.late_until = self.late_until.max(until);
    }

    /// Gives a station settings that it can apply while it runs.
    pub fn retune(&mut self, key: Key, settings: StationSettings, now: Instant) {
        if let Some(station) = self.stations.iter_mut().find(|station| station.key == key) {
            station.retune(settings, now);
        }
        self.warn_if_adapter_slows_line();
    }

    /// Passes an event to a station's behaviours.
    pub fn handle_event(&mut self, key: Key, event: HostEvent, now: Instant) {
        if matches!(event, HostEvent::Stored(..)) {
            self.turns.handle_stored(key, now);
        }
        if let Some(station) = self.stations.iter_mut().find(|station| station.key == key) {
            station.handle_event(event, now);
        }
    }

    /// Whether a station's shutdown needs the line, so that nothing may wait long.
    fn has_urgent_shutdown(&self) -> bool {
        self.stations.iter().any(Station::shutdown_needs_line)
    }

    fn timeout_of(&self, station: usize) -> Duration {
        self.limit_timeout(self.stations[station].settings.timeout)
    }

    fn limit_timeout(&self, timeout: Duration) -> Duration {
        if self.has_urgent_shutdown() { timeout.min(SHUTDOWN_REPLY_TIMEOUT) } else { timeout }
    }

    /// Waits for what follows a request, which has left the wire at `sent`.
    fn await_reply(&mut self, request: &Request, sent: Instant, now: Instant) {
        self.reply_timeout = request.timeout.unwrap_or(self.stations[self.last_addressed].settings.timeout);
        let until = match request.wait {
            Wait::Nothing => now,
            _ => {
                sent + self.limit_timeout(self.reply_timeout)
                    + self.framing.silence.unwrap_or_default()
                    + self.settings.time_on_wire(request.reply_bytes)
            }
        };
        self.phase = Phase::Awaiting { wait: request.wait, since: now, until };
    }

    pub fn set_suspended(&mut self, is_suspended: bool) {
        self.is_suspended = is_suspended;
    }

    /// Emits an update for every station.
    pub fn emit_for_all(&self, update: &Update) {
        for station in &self.stations {
            station.emit(update.clone());
        }
    }

    /// Whether a request waits for a gap that is so short that rounding it up to milliseconds would slow the line.
    pub fn is_in_short_gap(&self) -> bool {
        match self.phase {
            Phase::Sending { gap, .. } => gap <= MAX_SHORT_GAP,
            Phase::BeforePoll { .. } => self.settings.gap <= MAX_SHORT_GAP,
            _ => false,
        }
    }

    pub fn framing(&self) -> Framing {
        self.framing.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.stations.is_empty()
    }

    pub fn any_online(&self) -> bool {
        self.stations.iter().any(|station| station.availability.is_online())
    }

    pub fn peer_is_gone(&self) -> bool {
        self.settings.port.is_network() && self.peer.is_gone()
    }

    pub fn was_last_request_answered(&self) -> bool {
        self.peer.was_last_request_answered()
    }

    pub fn expire_commands(&mut self, now: Instant) {
        self.turns.expire(&self.stations, now);
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.turns.next_expiry()
    }

    /// Queues a command, or returns its outcome if it fails at once.
    pub fn submit(&mut self, key: Key, ticket: Ticket, command: Command, now: Instant) -> Result<(), Outcome> {
        let may_wake = command.can_wake && !matches!(self.phase, Phase::Closed);
        let takes_commands =
            |station: &&mut Station| (!station.availability.is_silent() || may_wake) && !station.is_shutting_down();
        let station = self.stations.iter_mut().find(|station| station.key == key).filter(takes_commands);
        let station = station.ok_or_else(|| ErrorCode::Offline.with_message("the device is offline"))?;
        if command.is_untimed_off() {
            station.handle_event(HostEvent::OffQueued(command.point.clone()), now);
        }
        self.turns.queue(station, ticket, command, now);
        Ok(())
    }

    /// Does everything that is due, until there are bytes to send or nothing is left to do.
    pub fn advance(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.expire_commands(now);
        self.end_frame_by_silence(now);
        for station in &mut self.stations {
            station.handle_timers(now);
        }
        for _ in 0..MAX_STEPS_AT_ONCE {
            if let (Phase::Sending { request, .. }, Some(job)) = (&self.phase, &self.job)
                && let Some(expiry) = job.expiry_before(request, now)
            {
                self.cancel_job(expiry, now);
            }
            match self.phase {
                Phase::Reopening { ref reason, until } if until <= now => self.handle_closed(&reason.clone(), now),
                Phase::Closed | Phase::Reopening { .. } => {
                    // A job that waits for the next connection knows its station by its index.
                    if self.job.is_none() {
                        self.finished.extend(shutdown::remove_finished(&mut self.stations, now));
                    }
                    return None;
                }
                Phase::Draining { latest } if self.drained_at(latest) <= now => self.phase = Phase::Idle,
                // The turn is given afresh, since a command may have come.
                Phase::BeforePoll { since } => {
                    self.meters.busy_time.add_time(now - since);
                    self.phase = Phase::Idle;
                }
                Phase::Idle => {
                    let has_started =
                        if self.job.is_some() { self.resume_interrupted_job(now) } else { self.start_job(now) };
                    if !has_started {
                        return None;
                    }
                }
                Phase::Sending { until, .. } if self.is_suspended && until <= now => self.handle_timeout(until, now),
                Phase::Sending { .. } if self.is_suspended => return None,
                Phase::Sending { gap, .. } if gap.is_zero() || self.wire_free + gap <= now => return self.send(now),
                // A device that sends unasked may never leave a gap. It has a line of its own, so nothing can collide.
                Phase::Sending { until, .. } if until <= now && self.framing.unsolicited => return self.send(now),
                Phase::Sending { until, .. } if until <= now => self.handle_timeout(until, now),
                Phase::Awaiting { wait: Wait::Reply, since, until } if until <= now => self.handle_timeout(since, now),
                Phase::Awaiting { wait, until, .. } if until <= now => self.handle_end_of_wait(wait, now),
                Phase::Settling { since, until, .. } if until <= now => {
                    self.meters.busy_time.add_time(now - since);
                    self.phase = Phase::Idle;
                }
                _ => return None,
            }
        }
        None
    }

    /// When [`Self::advance`] next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let timers = self.stations.iter().filter_map(Station::wake_at);
        let phase = match self.phase {
            Phase::Closed => shutdown::deadline(&self.stations),
            Phase::Reopening { until, .. } if self.job.is_some() => Some(until),
            Phase::Reopening { until, .. } => {
                Some(shutdown::deadline(&self.stations).map_or(until, |at| at.min(until)))
            }
            Phase::Draining { latest } => Some(self.drained_at(latest)),
            Phase::Idle if self.job.is_some() => Some(self.late_until),
            Phase::Idle if self.stations.iter().any(Station::is_shutting_down) => Some(self.last_input),
            Phase::Idle => self.turns.next_due(&self.stations).map(|due| due.max(self.late_until)),
            Phase::BeforePoll { .. } => Some(self.gap_ends),
            Phase::Sending { until, .. } if self.is_suspended => Some(until),
            Phase::Sending { gap, until, .. } => Some((self.wire_free + gap).min(until)),
            Phase::Awaiting { until, .. } | Phase::Settling { until, .. } => Some(until),
        };
        timers.chain(phase).chain(self.frame_ends_at()).chain(self.next_expiry()).min()
    }

    /// Ends the job without counting a timeout against its device.
    fn cancel_job(&mut self, outcome: Outcome, now: Instant) {
        self.stations[self.last_addressed].abandon_job(CommandStatus::Cancelled, now);
        self.end_job(outcome, now);
        self.phase = Phase::Idle;
    }

    /// Starts the next job, and returns whether there was one. A shutdown goes ahead of everything.
    fn start_job(&mut self, now: Instant) -> bool {
        self.finished.extend(shutdown::remove_finished(&mut self.stations, now));
        if let Some(station) = shutdown::next_attempt(&mut self.stations) {
            let is_reply_outstanding = now < self.late_until && !self.framing.handles_backlog;
            let step = self.stations[station].start_shutdown_job(is_reply_outstanding, now);
            self.begin_job(station, JobKind::Shutdown, step, now);
            return true;
        }
        if now < self.late_until {
            return false;
        }
        let may_poll = self.gap_ends <= now;
        let (station, turn) = match self.turns.next_turn(&self.stations, may_poll, now) {
            NextTurn::Start(station, turn) => (station, turn),
            NextTurn::PollAfterGap => {
                self.phase = Phase::BeforePoll { since: now };
                return false;
            }
            NextTurn::None => return false,
        };
        self.stations[station].mark_asked(now);
        if station != self.last_addressed {
            self.stations[station].notify_driver(LineEvent::OtherDeviceServed, now);
        }
        if let Turn::Command { command, is_first_try: true, .. } = &turn {
            self.record_for(station, now, || RecordedEvent::of_command(command));
        }
        let chosen_station = &mut self.stations[station];
        if self.framing.unsolicited && self.deframer.unframed_bytes().is_some() && matches!(turn, Turn::Poll { .. }) {
            chosen_station.notify_driver(LineEvent::UnframedInput(self.last_input), now);
        }
        let (kind, step) = match turn {
            Turn::Poll { background } => (JobKind::Poll, chosen_station.start_poll(background, now)),
            Turn::Watchdog => (JobKind::Urgent, chosen_station.start_poll(false, now)),
            Turn::UrgentJob => (JobKind::Urgent, chosen_station.start_urgent_job(now)),
            Turn::Command { ticket, command, .. } => {
                let kind =
                    JobKind::Command { ticket, deadline: command.deadline, is_untimed_off: command.is_untimed_off() };
                (kind, chosen_station.start_command(command, now))
            }
        };
        self.begin_job(station, kind, step, now);
        true
    }

    fn begin_job(&mut self, station: usize, kind: JobKind, step: Step, now: Instant) {
        self.job = Some(Job::new(station, kind, now));
        let last = self.stations.get(self.last_addressed);
        self.last_addressed = station;
        let next = &self.stations[station];
        // The device may be answering a frame of another family that it has overheard.
        let may_be_speaking =
            next.driver.line_needs().answers_foreign_frames && last.is_some_and(|last| !last.is_of_family(next));
        self.handle_step(station, if may_be_speaking { step.after_silence() } else { step }, now);
    }

    /// Carries out the next step of the running job.
    fn handle_step(&mut self, station: usize, step: Step, now: Instant) {
        self.phase = Phase::Idle;
        match step {
            // An empty request only goes on listening, so it needs no gap and must not miss what has already come.
            Step::Send(request) if request.bytes.is_empty() => self.await_reply(&request, now, now),
            Step::Send(request) => {
                let may_be_behind = self.may_have_backlog() && !self.framing.unsolicited && self.peer.has_one_reply();
                let needs_silence = request.after_silence || may_be_behind;
                let gap =
                    if needs_silence { self.settings.silence().max(self.settings.gap) } else { self.settings.gap };
                let gap = gap.max(self.wait_for_hang_up());
                let timeout = match needs_silence && self.framing.unsolicited {
                    true => STREAM_SILENCE_TIMEOUT,
                    false => self.timeout_of(station),
                };
                self.phase = Phase::Sending { request, gap, until: (self.wire_free + gap).max(now) + timeout };
            }
            Step::Done(mut outcome) => {
                // Only a whole job counts: a meter may acknowledge every selection and never give its data.
                if self.job.as_ref().is_some_and(|job| job.replied) {
                    self.stations[station].availability.reset_timeouts();
                }
                if outcome.reply.is_some() && self.job.as_ref().is_some_and(|job| job.lost_input) {
                    outcome.error.get_or_insert((
                        ErrorCode::Invalid,
                        "a damaged or overlong line is missing from `reply`".into(),
                    ));
                }
                self.end_job(outcome, now);
                self.stations[station].come_online_if_ready(now);
            }
            Step::Unusable { reason, retry } => {
                self.end_job(ErrorCode::Offline.with_message(&reason), now);
                self.stations[station].availability.set_unusable_until(now + retry);
                self.set_offline(station, DeviceErrorKind::Other, &reason, now);
            }
        }
    }

    fn send(&mut self, now: Instant) -> Option<Vec<u8>> {
        let Phase::Sending { request, .. } = std::mem::replace(&mut self.phase, Phase::Idle) else { return None };
        let job = self.job.as_mut()?;
        job.sent = true;
        job.rejected = None;
        self.peer.record_request(&request);
        if request.is_write {
            self.stations[job.station].handle_command_status(CommandStatus::Sent, now);
        }
        let station = &self.stations[job.station];
        let bytes = &request.bytes;
        station.meters.requests.add(1);
        self.trace('>', bytes);
        if !self.framing.unsolicited {
            self.record_unframed_bytes();
            self.deframer.drop_partial_frame();
        }
        self.record_request(bytes, now);
        if self.settings.echo || self.deframer.is_echoing || !request.may_equal_reply {
            self.deframer.expect_echo(bytes);
        }
        self.wire_free = self.wire_free.max(now) + self.settings.time_on_wire(bytes.len());
        self.await_reply(&request, self.wire_free, now);
        Some(request.bytes)
    }

    /// Continues the job after a wait whose end is no timeout.
    fn handle_end_of_wait(&mut self, wait: Wait, now: Instant) {
        // Silence ends the last line of a dump as well as a line end would.
        if wait == Wait::Quiet
            && let Some(frame) = self.deframer.take_partial_frame()
        {
            return self.handle_frame(&frame, now);
        }
        let step = self.stations[self.last_addressed].continue_job(now);
        self.handle_step(self.last_addressed, step, now);
    }

    fn end_job(&mut self, outcome: Outcome, now: Instant) {
        let Some(job) = self.job.take() else { return };
        self.gap_ends = self.wire_free + self.settings.gap;
        let station = &mut self.stations[job.station];
        station.last_served = now;
        let has_more_to_do = station.unfinished_shutdown().is_some();
        self.meters.busy_time.add_time(now - job.started);
        match (job.kind, station.postponed.take(), &mut station.shutdown) {
            (JobKind::Command { .. }, Some(wait), None) => self.turns.requeue(station, wait),
            (JobKind::Command { ticket, .. }, Some(_), _) => {
                let reason = "the bridge is stopping, or reloading this device; it was not switched";
                station.emit(Update::Done(ticket, ErrorCode::Offline.with_message(reason)));
            }
            (JobKind::Command { ticket, .. }, ..) => station.finish_command(ticket, outcome, now),
            // Each output takes a shutdown job of its own, so only the jobs that fail use up attempts.
            (JobKind::Shutdown, _, Some(shutdown)) if job.replied && outcome.error.is_none() && has_more_to_do => {
                shutdown.attempts = shutdown.attempts.saturating_sub(1);
            }
            _ => {}
        }
    }

    fn set_offline(&mut self, station: usize, cause: DeviceErrorKind, reason: &str, now: Instant) {
        self.stations[station].go_offline(cause, reason, now);
        let keeps_wake_commands = !matches!(self.phase, Phase::Closed);
        self.turns.cancel(&self.stations[station], keeps_wake_commands, "the device went offline before its turn came");
    }
}
