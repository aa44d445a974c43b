//! The driver of a contact board. It sends the requests of polls and commands, and turns their replies into values.

use std::time::Duration;

use super::counter::CounterLoad;
use super::firmware::Firmware;
use super::frame::{CONTACT_COUNT, ESC, Envelope, Levels, MAX_REQUEST_BYTES, Reply};
use super::job::{AfterRead, Job, PendingRequest, Read};
use super::points::{FINE_RANGE, FULL_RANGE, contact_point_name};
use super::polling::{FULL_READ_INTERVAL, WatchdogUse};
use super::raw::RawFrame;
use super::watchdog::{DISARM, WatchdogManager};
use super::{Settings, frame, points, polling};
use crate::driver::poll_plan::{PollPlan, Recheck};
use crate::driver::{
    Context, Driver, DueTimes, FrameKind, LineEvent, LineNeeds, Mismatch, Setup, ShutdownAction, Step, text,
};
use crate::model::{Action, Command, ErrorCode, Outcome, Point, Update, Value, printable};

/// A board ignores requests for about 3 s after its watchdog has fired, and is not offline for that.
const UNRESPONSIVE_AFTER_FIRING: Duration = Duration::from_secs(4);
const STILL_ARMED_WARNING: &str =
    "its watchdog may still be armed, and will then switch its contacts; disarm it with `fieldbridge send`";

/// The driver of one board.
pub struct Board {
    settings: Settings,
    setup: Setup,
    envelope: Envelope,
    poll_plan: PollPlan<Read>,
    pending: Option<PendingRequest>,
    /// The last request that timed out.
    unanswered: Option<PendingRequest>,
    firmware: Option<Firmware>,
    /// A different answer to `??`, which replaces `firmware` if the next answer is the same.
    unconfirmed_firmware: Option<Firmware>,
    /// When to ask `??` again.
    recheck: Recheck,
    levels: [bool; CONTACT_COUNT],
    /// `levels` is complete and no change can have been lost since, so polling for changes is enough.
    are_levels_in_sync: bool,
    /// The board letters its sensors K to P, so its replies to `?%` are ambiguous and it is not polled for changes.
    has_shifted_letters: bool,
    watchdog: WatchdogManager,
    /// The read that the last reply refused.
    last_refused_read: Option<Read>,
    /// The next request starts with ESC, because the boards' receive buffers may hold stray bytes.
    needs_escape: bool,
    /// The board is being shut down, and the next poll disarms its watchdog.
    is_disarm_pending: bool,
}

impl Board {
    pub fn new(settings: Settings, setup: Setup) -> Self {
        let watchdog = if setup.is_passive {
            WatchdogManager::passive()
        } else if setup.raw_only {
            WatchdogManager::new(None)
        } else {
            WatchdogManager::new(settings.watchdog.clone())
        };
        Self {
            envelope: settings.envelope(),
            watchdog,
            settings,
            setup,
            poll_plan: PollPlan::default(),
            pending: None,
            unanswered: None,
            firmware: None,
            unconfirmed_firmware: None,
            recheck: Recheck::default(),
            levels: [false; CONTACT_COUNT],
            are_levels_in_sync: false,
            has_shifted_letters: false,
            last_refused_read: None,
            needs_escape: true,
            is_disarm_pending: false,
        }
    }

    fn voltage_range(&self, contact: usize) -> f64 {
        self.setup.range(&contact_point_name("voltage", contact)).unwrap_or(FULL_RANGE)
    }

    fn send_frame(&mut self, job: Job, body: String, mut bytes: Vec<u8>) -> Step {
        if bytes.len() > MAX_REQUEST_BYTES {
            return Step::fail(
                ErrorCode::Invalid,
                format!("with its route the request is longer than {MAX_REQUEST_BYTES} bytes"),
            );
        }
        if std::mem::take(&mut self.needs_escape) {
            bytes.insert(0, ESC);
        }
        let is_write = !matches!(job, Job::Read(..));
        self.pending = Some(PendingRequest { job, body });
        Step::request(bytes).writes(is_write)
    }

    fn send(&mut self, job: Job, body: String) -> Step {
        let bytes = self.envelope.request(&body);
        self.send_frame(job, body, bytes)
    }

    fn read(&mut self, read: Read, then: AfterRead) -> Step {
        let query = match read {
            Read::Identity => '?',
            Read::Contacts => '=',
            Read::Changes => '%',
            Read::Counter => '#',
            Read::Watchdog => 'R',
            // The letter's case selects the range: upper case is the full one.
            Read::Voltage(contact) => frame::letter(contact, self.voltage_range(contact) != FINE_RANGE),
        };
        self.send(Job::Read(read, then), format!("?{query}"))
    }

    fn switch(&mut self, contact: usize, on: bool) -> Step {
        let job = Job::Write(Read::Contacts, AfterRead::ConfirmLevel(contact, on));
        self.send(job, format!("={}", frame::letter(contact, on)))
    }

    /// Handles the reply to `??`. A new firmware decides the points and the polls.
    fn handle_identity(&mut self, firmware: Firmware, cx: &mut Context) {
        let unconfirmed = self.unconfirmed_firmware.take();
        if self.firmware.as_ref() == Some(&firmware) {
            return;
        }
        self.recheck.start(cx.now);
        // Either of two different answers may have been damaged, so a change is accepted only when it comes twice.
        if self.firmware.is_some() && unconfirmed.as_ref() != Some(&firmware) {
            self.unconfirmed_firmware = Some(firmware);
            return;
        }
        cx.emit(Update::Identity(firmware.identity.clone()));
        self.watchdog.handle_firmware(firmware.watchdog_unit, cx);
        cx.emit(Update::Points(self.points(&firmware)));
        self.firmware = Some(firmware);
        self.poll_plan = PollPlan::new(self.recurring_reads(), cx.now);
    }

    fn points(&self, firmware: &Firmware) -> Vec<Point> {
        points::of_board(&self.settings, firmware).into_iter().filter(|point| self.setup.wants(point)).collect()
    }

    /// The reads to poll, each with its interval. There are none until the board has been identified.
    fn recurring_reads(&self) -> Vec<(Read, Duration)> {
        let Some(firmware) = &self.firmware else { return Vec::new() };
        let watchdog = match self.settings.watchdog {
            _ if firmware.watchdog_unit.is_none() || self.setup.raw_only => WatchdogUse::None,
            None => WatchdogUse::Unconfigured,
            Some(_) => WatchdogUse::Configured,
        };
        polling::reads(&self.points(firmware), &self.setup, watchdog)
    }

    fn handle_levels(&mut self, levels: &Levels, cx: &mut Context) {
        for &(contact, on) in &levels.contacts {
            self.levels[contact] = on;
            cx.emit_value(contact_point_name("contact", contact), on);
        }
        if levels.counter_changed {
            self.poll_plan.bring_forward(&Read::Counter, cx.now);
        }
        if levels.watchdog_fired {
            let is_new = self.watchdog.record_firing();
            if is_new {
                cx.emit_event("watchdog", "fired", Vec::new());
                self.poll_plan.bring_forward(&Read::Watchdog, cx.now);
            }
        }
    }

    /// Publishes the data of a read, and returns the job's next step. Returns `None` if the data is damaged.
    fn handle_data(&mut self, read: Read, then: AfterRead, data: &[u8], cx: &mut Context) -> Option<Step> {
        let mut count = 0;
        match read {
            Read::Identity => self.handle_identity(Firmware::parse(data)?, cx),
            Read::Changes => self.handle_levels(&Levels::parse_changes(data)?, cx),
            Read::Contacts => {
                let levels = Levels::parse_all(data)?;
                self.handle_levels(&levels, cx);
                self.are_levels_in_sync = true;
                self.has_shifted_letters = levels.has_shifted_letters;
                self.poll_plan.postpone(&Read::Contacts, cx.now);
                self.poll_plan.record_reply(&Read::Changes);
            }
            Read::Counter => {
                count = frame::parse_hex(data, 2)?;
                cx.emit_value("counter", f64::from(count));
                if count > 0 {
                    self.poll_plan.bring_forward(&read, cx.now + polling::running_counter_interval(&self.setup));
                }
            }
            Read::Voltage(contact) => {
                let steps = frame::parse_hex(data.strip_prefix(b"=")?, 3)?;
                cx.emit_value(
                    contact_point_name("voltage", contact),
                    points::volts(steps, self.voltage_range(contact)),
                );
            }
            Read::Watchdog => {
                let is_armed = match data {
                    b"w" => true,
                    b"" => false,
                    _ => return None,
                };
                return Some(self.handle_watchdog_state(is_armed, &then, cx));
            }
        }
        self.poll_plan.record_reply(&read);
        Some(match then {
            AfterRead::Finish | AfterRead::LeaveWatchdog => Step::OK,
            AfterRead::Toggle(contact) => self.switch(contact, !self.levels[contact]),
            AfterRead::ConfirmLevel(contact, on) => Step::Done(Outcome::from_read_back(self.levels[contact] == on)),
            // The counter may already have counted down.
            AfterRead::ConfirmCount(loaded) => Step::Done(Outcome::from_read_back(count <= loaded.into())),
            AfterRead::LoadCounter(load) => {
                self.send(Job::Write(Read::Counter, AfterRead::ConfirmCount(load.count)), load.body(&self.levels))
            }
        })
    }

    fn handle_watchdog_state(&mut self, is_armed: bool, then: &AfterRead, cx: &mut Context) -> Step {
        cx.emit_value("watchdog_armed", is_armed);
        self.poll_plan.record_reply(&Read::Watchdog);
        self.watchdog.handle_state(is_armed, cx);
        if !matches!(then, AfterRead::Finish) {
            return Step::OK;
        }
        match self.watchdog.next_request(cx) {
            Some(body) => self.send(Job::Write(Read::Watchdog, AfterRead::LeaveWatchdog), body),
            None => Step::OK,
        }
    }

    /// Handles a `-` reply, whose data names the letter that the board stopped at.
    fn handle_refusal(&mut self, job: &Job, data: &[u8], last_refused_read: Option<Read>, cx: &mut Context) -> Step {
        self.needs_escape = true;
        cx.record_refusal();
        let message = format!("the board refused the request at `{}`", printable(data));
        match job {
            // Noise on the line can damage a request so that the board refuses it, so a read is retried once.
            Job::Read(read, then) if last_refused_read != Some(*read) => {
                self.last_refused_read = Some(*read);
                return self.read(*read, then.clone());
            }
            Job::Read(Read::Identity | Read::Contacts, _) => {
                return Step::Unusable {
                    reason: format!("{message}, as it does every read"),
                    retry: FULL_READ_INTERVAL,
                };
            }
            Job::Read(read, _) => self.invalidate(*read, cx),
            Job::Write(Read::Watchdog, _) => self.watchdog.handle_arming_failure(&message, cx),
            // The letters before the bad one have taken effect.
            _ => self.resync_later(cx),
        }
        Step::fail(ErrorCode::Refused, message)
    }

    /// Makes the points of a read unknown, because the board refuses or ignores that read.
    fn invalidate(&mut self, read: Read, cx: &mut Context) {
        self.poll_plan.record_reply(&read);
        match read {
            Read::Identity => {}
            Read::Changes => self.are_levels_in_sync = false,
            Read::Contacts => {
                self.are_levels_in_sync = false;
                self.poll_plan.record_reply(&Read::Changes);
                for contact in 0..CONTACT_COUNT {
                    cx.emit_value(contact_point_name("contact", contact), Value::Unknown);
                }
            }
            Read::Counter => cx.emit_value("counter", Value::Unknown),
            Read::Voltage(contact) => cx.emit_value(contact_point_name("voltage", contact), Value::Unknown),
            Read::Watchdog => cx.emit_value("watchdog_armed", Value::Unknown),
        }
    }

    /// Has the contacts, the counter and the watchdog read soon. A reply to `?%` may have been lost, and with it
    /// changes and flags that the board reports only once.
    fn resync_later(&mut self, cx: &mut Context) {
        self.are_levels_in_sync = false;
        for read in [Read::Contacts, Read::Counter, Read::Watchdog] {
            self.poll_plan.bring_forward(&read, cx.now);
        }
    }

    fn load_counter(&mut self, command: &Command, count: f64) -> Step {
        match CounterLoad::from_command(command, count, &self.settings, &self.setup, self.firmware.as_ref()) {
            Ok(load) => self.read(Read::Contacts, AfterRead::LoadCounter(load)),
            Err(refusal) => Step::Done(refusal),
        }
    }

    fn send_raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let raw = match RawFrame::parse(frame, &self.envelope) {
            Ok(raw) => raw,
            Err(reason) => return Step::fail(ErrorCode::Invalid, reason),
        };
        if raw.body.starts_with('R') && !self.setup.raw_only {
            self.watchdog.record_raw_frame();
        }
        self.resync_later(cx);
        self.send_frame(Job::Raw { accepts_any_ids: raw.accepts_any_ids }, raw.body.into(), raw.bytes)
    }

    /// Handles a reply that does not answer the pending request.
    fn handle_unexpected_reply(&mut self, reply: &Reply, awaited: bool, cx: &mut Context) -> FrameKind {
        let is_own_reply_to = |command| reply.data_from(&self.envelope.address, command).is_some();
        if self.envelope.is_for_host(reply) && (is_own_reply_to(b'%') || is_own_reply_to(b'=')) {
            // This is a late reply from this board, which will not report the changes in it again.
            self.resync_later(cx);
        } else if awaited && is_own_reply_to(b'?') && self.envelope.base.is_empty() && self.firmware.is_none() {
            return FrameKind::Garbled(format!("the board answers to a base; set `base: \"{}\"`", reply.base));
        }
        FrameKind::Foreign
    }
}

impl Driver for Board {
    fn reset(&mut self, _cx: &mut Context) {
        self.poll_plan = PollPlan::default();
        self.pending = None;
        self.firmware = None;
        self.are_levels_in_sync = false;
        self.last_refused_read = None;
        self.needs_escape = true;
    }

    fn is_ready(&self) -> bool {
        self.firmware.is_some() && self.poll_plan.is_first_round_done()
    }

    fn due_times(&self) -> DueTimes {
        self.poll_plan.due_times()
    }

    fn start_poll(&mut self, _background: bool, cx: &mut Context) -> Step {
        if std::mem::take(&mut self.is_disarm_pending) {
            return self.send(Job::Disarm, DISARM.into());
        }
        if self.recheck.poll_due(cx.now) {
            return self.read(Read::Identity, AfterRead::Finish);
        }
        let read = match self.poll_plan.next_read(false, cx.now) {
            // The poll plan is empty until the board has been identified.
            None => Read::Identity,
            Some(Read::Changes) if !self.are_levels_in_sync || self.has_shifted_letters => Read::Contacts,
            Some(read) => read,
        };
        self.read(read, AfterRead::Finish)
    }

    fn start_command(&mut self, command: Command, cx: &mut Context) -> Step {
        let (prefix, rest) = command.point.split_once('_').unwrap_or((&command.point, ""));
        match (&command.action, prefix, frame::parse_contact(rest)) {
            (Action::Raw(frame), ..) => self.send_raw(frame, cx),
            (Action::Read, "contact", _) => self.read(Read::Contacts, AfterRead::Finish),
            (Action::Read, "voltage", Ok(contact)) => self.read(Read::Voltage(contact), AfterRead::Finish),
            (Action::Read, "counter", _) => self.read(Read::Counter, AfterRead::Finish),
            (Action::Read, "watchdog", _) => self.read(Read::Watchdog, AfterRead::LeaveWatchdog),
            (Action::Set(Value::Bool(on)), "contact", Ok(contact)) => self.switch(contact, *on),
            (Action::Toggle, "contact", Ok(contact)) => self.read(Read::Contacts, AfterRead::Toggle(contact)),
            (Action::Set(Value::Number(count)), "counter", _) => self.load_counter(&command, *count),
            (Action::Press, "counter", _) => {
                self.send(Job::Write(Read::Counter, AfterRead::ConfirmCount(0)), "#".into())
            }
            _ => Step::unsupported(&command),
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind {
        let Some(reply) = Reply::parse(frame) else {
            // On a route, the host also receives each request on its way from one board to the next.
            let is_hop = !self.envelope.route.is_empty() && frame.first().is_some_and(u8::is_ascii_alphanumeric);
            return if is_hop {
                FrameKind::Ignored
            } else {
                FrameKind::Garbled("it has no `+` or `-` at its start".into())
            };
        };
        let Some(pending) = self.pending.clone().filter(|_| awaited) else {
            return self.handle_unexpected_reply(&reply, awaited, cx);
        };
        let Some(data) = pending.data_in(&reply, &self.envelope) else {
            return self.handle_unexpected_reply(&reply, awaited, cx);
        };
        let last_refused_read = self.last_refused_read.take();
        let job = pending.job;
        FrameKind::Reply(match job {
            Job::Raw { .. } => {
                self.needs_escape = !reply.accepted;
                Step::Done(Outcome::from_raw_reply(reply.accepted, text::decode(frame).into_owned()))
            }
            _ if !reply.accepted => self.handle_refusal(&job, data, last_refused_read, cx),
            Job::Disarm => {
                self.watchdog.record_disarmed();
                cx.emit_value("watchdog_armed", false);
                Step::OK
            }
            Job::Write(Read::Watchdog, then) => {
                self.watchdog.record_acknowledgement();
                self.read(Read::Watchdog, then)
            }
            Job::Write(read, then) => self.read(read, then),
            Job::Read(read, then) => match self.handle_data(read, then, data, cx) {
                Some(step) => step,
                None => {
                    self.resync_later(cx);
                    return FrameKind::Garbled(read.describe_damage(data));
                }
            },
        })
    }

    fn explain_mismatch(&self, bytes: &[u8]) -> Option<Mismatch> {
        let asked = &self.envelope.address;
        let reply = Reply::parse(bytes)?;
        if !self.envelope.is_for_host(&reply) {
            let reason = format!("it is for the base `{}`, and the host's is `{}`", reply.base, self.envelope.base);
            return Some(Mismatch { reason, advice: Some("check `base` and `via`") });
        }
        let sender = reply.sender()?;
        let is_from_other_board = sender != asked && asked != frame::BROADCAST;
        let name = |address: &str| if address.is_empty() { "without an id".to_owned() } else { address.to_owned() };
        is_from_other_board.then(|| Mismatch::other_address("board", name(sender), name(asked)))
    }

    fn is_late_reply(&self, frame: &[u8]) -> bool {
        let request_and_reply = self.unanswered.as_ref().zip(Reply::parse(frame));
        request_and_reply.is_some_and(|(request, reply)| request.data_in(&reply, &self.envelope).is_some())
    }

    fn resume_job(&mut self, _cx: &mut Context) -> Step {
        Step::OK
    }

    fn abort_job(&mut self, cx: &mut Context) {
        self.needs_escape = true;
        self.resync_later(cx);
        self.unanswered = self.pending.take();
        let read = match self.unanswered {
            Some(PendingRequest { job: Job::Read(read, _), .. }) => Some(read),
            _ => None,
        };
        let is_ignored = self.poll_plan.record_timeout(read.as_ref(), cx.now);
        if is_ignored && let Some(read) = read {
            self.invalidate(read, cx);
        }
    }

    fn line_needs(&self) -> LineNeeds {
        let has_watchdog = self.firmware.as_ref().is_some_and(|firmware| firmware.watchdog_unit.is_some());
        let disarming =
            ShutdownAction { risk: STILL_ARMED_WARNING, is_needed_at_stop: self.watchdog.must_disarm_on_stop() };
        LineNeeds {
            watchdog_interval: self.watchdog.feed_interval(),
            max_unresponsive: if has_watchdog { UNRESPONSIVE_AFTER_FIRING } else { Duration::ZERO },
            shutdown_action: self.watchdog.must_disarm_on_removal().then_some(disarming),
            ..LineNeeds::default()
        }
    }

    fn handle_line_event(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::IntervalsChanged(setup) => {
                self.setup = setup;
                self.poll_plan.set_reads(self.recurring_reads(), cx.now);
            }
            LineEvent::ShuttingDown => self.is_disarm_pending = true,
            LineEvent::Replaces(previous) => {
                if let Some(previous) = previous.downcast_ref::<Self>() {
                    self.watchdog.inherit(&previous.watchdog);
                }
            }
            _ => {}
        }
    }
}
