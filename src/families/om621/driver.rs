//! The OM 621's driver. It turns polls and commands into the operations of a protocol, and their answers into values.

use std::time::{Duration, Instant};

use super::entry::{Entry, all_entries};
use super::points::{ACTIONS, DISPLAY, IDENTIFICATION, PollClass};
use super::wire::{Answer, Operation, Progress, WRONG_CHECKSUM, WireProtocol};
use super::{Protocol, Settings, ascii, messbus, values};
use crate::driver::poll_plan::{PollPlan, Recheck};
use crate::driver::{Context, Damage, Driver, DueTimes, FrameKind, LineEvent, LineNeeds, Mismatch, Setup, Step, text};
use crate::model::{Action, Command, DeviceErrorKind, ErrorCode, Identity, Kind, Outcome, Update, Value};

const MIN_STATISTICS_INTERVAL: Duration = Duration::from_secs(5);
/// How many times a read is retried after a second master has interfered with it.
const MAX_READ_RETRIES: u8 = 3;
/// How long an instrument that refuses every reading is left alone.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

/// The steps that a session takes before it polls.
#[derive(Clone, Copy, PartialEq)]
enum Startup {
    NeedsProbe,
    NeedsIdentification,
    Done,
}

/// What the current operation is for. `entry` is an index into [`Meter::entries`].
#[derive(Default)]
enum Job {
    #[default]
    Idle,
    Probe,
    Identify,
    /// Reads the quantity with this code.
    Read(String),
    /// Reads the display after measurements were refused. Every mode has a display, so this shows whether the
    /// instrument refuses everything.
    CheckDisplay,
    Write {
        entry: usize,
        value: Value,
    },
    ReadBack {
        entry: usize,
        value: Value,
    },
    Press,
    Raw,
}

/// The driver of one instrument.
pub struct Meter {
    address: u8,
    protocol: Protocol,
    settings_poll: Duration,
    setup: Setup,
    /// The first `enabled_count` entries are the enabled points. The rest are disabled settings that have had a
    /// command.
    entries: Vec<Entry>,
    enabled_count: usize,
    wire: Box<dyn WireProtocol>,
    /// The reads that recur, by their select codes.
    poll_plan: PollPlan<String>,
    job: Job,
    startup: Startup,
    /// When to ask for the identification again, as long as the instrument has not given it.
    recheck: Recheck,
    /// The identification that the instrument last gave.
    identification: Option<String>,
    /// The instrument has given data since it last refused a measurement.
    gives_data: bool,
    /// The code that the job is reading, kept for a retry.
    read_code: String,
    read_retries: u8,
    /// How many frames have disturbed the current operation, not counting late replies.
    unexplained_frames: usize,
}

impl Meter {
    pub fn new(settings: &Settings, setup: Setup) -> Self {
        let &Settings { address, protocol, bcc, settings_poll } = settings;
        let entries: Vec<_> = all_entries(protocol).filter(|entry| setup.wants(&entry.point)).collect();
        let wire: Box<dyn WireProtocol> = match protocol {
            Protocol::Ascii => Box::new(ascii::Ascii::new(address)),
            Protocol::MessbusRs485 => Box::new(messbus::Polled::new(address, bcc)),
            Protocol::MessbusRs232 => Box::new(messbus::Stream::new(address, bcc)),
        };
        Self {
            address,
            protocol,
            settings_poll: settings_poll.0,
            setup,
            enabled_count: entries.len(),
            entries,
            wire,
            poll_plan: PollPlan::default(),
            job: Job::Idle,
            startup: Startup::NeedsProbe,
            recheck: Recheck::default(),
            identification: None,
            gives_data: false,
            read_code: String::new(),
            read_retries: 0,
            unexplained_frames: 0,
        }
    }

    /// The index of a point's entry. A disabled setting gets an entry when it is first asked for.
    fn find_or_add_entry(&mut self, name: &str) -> Option<usize> {
        if let Some(index) = self.entries.iter().position(|entry| entry.point.name == name) {
            return Some(index);
        }
        let mut settings = all_entries(self.protocol).filter(|entry| entry.point.is_setting());
        let entry = settings.find(|entry| entry.point.name == name)?;
        self.entries.push(entry);
        Some(self.entries.len() - 1)
    }

    /// How often a point is read, and whether it is a background read that uses only the line's spare time.
    fn poll_interval(&self, entry: &Entry) -> (Duration, bool) {
        match (self.setup.own_poll(&entry.point.name), entry.poll_class) {
            (Some(interval), _) => (interval, false),
            (None, PollClass::Measurement) => (self.setup.poll, false),
            (None, PollClass::Statistic) => (self.setup.poll.max(MIN_STATISTICS_INTERVAL), true),
            (None, PollClass::Setting) => (self.settings_poll, true),
        }
    }

    /// The shortest interval of each code that is read outside the background.
    pub fn foreground_intervals(&self) -> Vec<Duration> {
        let mut reads = Vec::new();
        for entry in &self.entries {
            let Some(code) = &entry.select else { continue };
            let (interval, is_background) = self.poll_interval(entry);
            if !is_background {
                reads.push((code, interval));
            }
        }
        reads.sort();
        reads.dedup_by_key(|(code, _)| *code);
        reads.into_iter().map(|(_, interval)| interval).collect()
    }

    fn plan_polls(&mut self, now: Instant) {
        self.poll_plan = PollPlan::default();
        for entry in &self.entries[..self.enabled_count] {
            let Some(code) = entry.select.clone() else { continue };
            let (interval, is_background) = self.poll_interval(entry);
            self.poll_plan.add(code, interval, is_background, now);
        }
        if self.poll_plan.due_times().poll.is_none() {
            // With no measurement enabled, something must still show that the instrument is there.
            self.poll_plan.add(DISPLAY.to_owned(), MIN_STATISTICS_INTERVAL, false, now);
        }
    }

    fn start(&mut self, job: Job, operation: Operation) -> Step {
        self.job = job;
        self.unexplained_frames = 0;
        if let Operation::Read(code) = &operation {
            self.read_code.clone_from(code);
            self.read_retries = 0;
        }
        self.wire.start(operation)
    }

    /// Sets every point that `code` selects from `data`. Without data, those points become unknown.
    fn publish(&mut self, code: &str, data: Option<&str>, cx: &mut Context) {
        self.poll_plan.record_has_data(&code.to_owned(), data.is_some(), cx.now);
        let display = data.and_then(values::parse_display);
        for Entry { point, .. } in self.entries.iter().filter(|entry| entry.is_selected_by(code)) {
            let limit = point.name.strip_prefix("limit_").and_then(|limit| limit.parse::<u8>().ok());
            let value = match (code, limit) {
                (DISPLAY, Some(limit)) => display.map(|(relays, _)| (relays >> (limit - 1)) & 1 == 1).into(),
                (DISPLAY, None) => display.and_then(|(_, shown)| shown).into(),
                _ => data.map_or(Value::Unknown, |data| values::decode(&point.kind, data)),
            };
            cx.emit_value(&point.name, value);
        }
    }

    /// Handles a request that may or may not have changed something.
    ///
    /// Most menu items appear and disappear with other settings, so everything is read again. A point that the request
    /// writes and that cannot be read becomes unknown.
    fn handle_possible_write(&mut self, request: &str, cx: &mut Context) {
        for Entry { point, select, write, .. } in &self.entries {
            match (select, write) {
                (Some(code), _) => self.poll_plan.bring_forward(code, cx.now),
                (None, Some(code)) if point.assumed && request.starts_with(code) => {
                    cx.emit_value(&point.name, Value::Unknown)
                }
                _ => {}
            }
        }
    }

    /// Publishes the value that was written to a point that cannot be read.
    ///
    /// A list has a point for its index and may have another for its names. Writing either makes the other unknown.
    fn publish_assumed(&self, entry: usize, value: Value, cx: &mut Context) {
        let written = &self.entries[entry];
        for other in &self.entries {
            if other.write == written.write && other.point != written.point {
                cx.emit_value(&other.point.name, Value::Unknown);
            }
        }
        cx.emit_value(&written.point.name, value);
    }

    /// Makes the reads of these classes due now.
    fn read_again(&mut self, classes: &[PollClass], now: Instant) {
        for entry in self.entries.iter().filter(|entry| classes.contains(&entry.poll_class)) {
            if let Some(code) = &entry.select {
                self.poll_plan.bring_forward(code, now);
            }
        }
    }

    fn retry_after_interference(&mut self, cx: &mut Context) -> Step {
        let is_second_master = std::mem::take(&mut self.unexplained_frames) > 0;
        let message = if is_second_master {
            "a second master is using the line, so a reading could be another quantity's; take the other master off \
             the line"
        } else {
            "late replies keep coming, so a reading could be another quantity's; raise the slow device's `timeout`"
        };
        let code = self.read_code.clone();
        self.read_retries += 1;
        if self.read_retries > MAX_READ_RETRIES {
            self.publish(&code, None, cx);
            self.poll_plan.record_reply(&code);
            return Step::fail(ErrorCode::Timeout, message);
        }
        // The line has already logged a late reply.
        if is_second_master {
            cx.emit(Update::Error(DeviceErrorKind::Other, message.into()));
        }
        self.wire.start(Operation::Read(code)).after_silence()
    }

    /// Publishes the answer to a read. Returns the next step if the instrument seems to refuse every measurement.
    fn handle_reading(&mut self, code: &str, data: Option<&str>, cx: &mut Context) -> Option<Step> {
        self.publish(code, data, cx);
        self.poll_plan.record_reply(&code.to_owned());
        if data.is_some() {
            self.gives_data = true;
            return None;
        }
        // A refused setting shows nothing, because it may just not apply in the instrument's mode.
        let is_measurement = code == DISPLAY
            || self
                .entries
                .iter()
                .any(|entry| entry.poll_class == PollClass::Measurement && entry.is_selected_by(code));
        if !is_measurement {
            return None;
        }
        cx.record_refusal();
        if self.gives_data {
            self.gives_data = false;
            return None;
        }
        Some(self.start(Job::CheckDisplay, Operation::Read(DISPLAY.into())))
    }

    fn send_raw(&mut self, frame: &str, cx: &mut Context) -> Step {
        let prefix = format!("#{:02}", self.address);
        let body = frame.strip_prefix(&prefix).unwrap_or(frame).to_owned();
        if !body.is_ascii() || body.contains('#') || !(2..=12).contains(&body.len()) {
            let form = "a frame must be a digit, a letter and at most 10 ASCII characters of data, such as `1L250.5`";
            return Step::fail(ErrorCode::Invalid, format!("{form}; it may start with {prefix}"));
        }
        let is_selection = body.len() == 2 && !ACTIONS.contains(&body.as_str());
        if is_selection && self.protocol != Protocol::MessbusRs232 {
            // The next poll would change the selection, so its data is fetched in the same job.
            return self.start(Job::Raw, Operation::Read(body));
        }
        self.handle_possible_write(&body, cx);
        self.start(Job::Raw, Operation::Command { body, may_retry: false })
    }

    /// The result of a raw frame, with the reply written as the protocol has it.
    fn raw_outcome(&self, answer: Answer) -> Outcome {
        let accepted = answer != Answer::Refused;
        let reply = match (answer, self.protocol) {
            (Answer::Sent, _) => return Outcome::UNCONFIRMED,
            (Answer::Data(data), Protocol::Ascii) => format!(">{data}"),
            (Answer::Data(data), _) => data,
            (_, Protocol::Ascii) => format!("{}{:02}", if accepted { '!' } else { '?' }, self.address),
            _ if accepted => "<DLE>1".to_owned(),
            _ => "<NAK>".to_owned(),
        };
        Outcome::from_raw_reply(accepted, reply)
    }

    /// Handles the end of an operation, and returns the job's next step.
    fn handle_answer(&mut self, answer: Answer, cx: &mut Context) -> Step {
        if answer == Answer::Interference && !matches!(self.job, Job::Probe) {
            return self.retry_after_interference(cx);
        }
        let data = if let Answer::Data(data) = &answer { Some(data.as_str()) } else { None };
        match std::mem::take(&mut self.job) {
            Job::Idle => {}
            Job::Probe => self.finish_probe(cx),
            // A damaged byte must not pass for another instrument, so a reply that differs is asked for again.
            Job::Identify if data.zip(self.identification.as_deref()).is_some_and(|(new, old)| new != old) => {
                self.identification = None;
                return self.start(Job::Identify, Operation::Read(IDENTIFICATION.into()));
            }
            Job::Identify => {
                self.finish_identification();
                if let Some(data) = data {
                    self.identification = Some(data.to_owned());
                    self.recheck = Recheck::default();
                }
                cx.emit(Update::Identity(Identity { firmware: data.map(text::label), ..Identity::default() }));
            }
            Job::Read(code) => {
                if let Some(step) = self.handle_reading(&code, data, cx) {
                    return step;
                }
            }
            Job::CheckDisplay if data.is_none() => {
                cx.record_refusal();
                let reason = "the instrument refuses every reading; check that it is an OM 621, and not in its menu";
                return Step::Unusable { reason: reason.into(), retry: RETRY_INTERVAL };
            }
            Job::CheckDisplay => {
                // The instrument works, so the job ends with the refusal of the read that led to this check.
                self.gives_data = true;
                return Step::Done(refusal());
            }
            Job::Write { .. } if answer == Answer::Refused => cx.record_refusal(),
            Job::Write { entry, value } => {
                // One setting can change others.
                self.read_again(&[PollClass::Setting], cx.now);
                match self.entries[entry].select.clone() {
                    Some(code) => return self.start(Job::ReadBack { entry, value }, Operation::Read(code)),
                    None => self.publish_assumed(entry, value, cx),
                }
            }
            Job::ReadBack { entry, value } => {
                let code = self.entries[entry].select.clone().unwrap_or_default();
                self.publish(&code, data, cx);
                let kind = &self.entries[entry].point.kind;
                let is_confirmed = data.is_some_and(|data| values::decode(kind, data) == value);
                return Step::Done(Outcome::from_read_back(is_confirmed));
            }
            Job::Press => self.read_again(&[PollClass::Measurement, PollClass::Statistic], cx.now),
            Job::Raw => return Step::Done(self.raw_outcome(answer)),
        }
        Step::Done(match answer {
            Answer::Refused => refusal(),
            Answer::Sent => Outcome::UNCONFIRMED,
            _ => Outcome::OK,
        })
    }

    fn finish_probe(&mut self, cx: &mut Context) {
        self.startup = match self.protocol {
            // An instrument that streams cannot be asked for its identification.
            Protocol::MessbusRs232 => Startup::Done,
            _ => Startup::NeedsIdentification,
        };
        for entry in self.entries.iter().filter(|entry| entry.point.assumed) {
            cx.emit_value(&entry.point.name, Value::Unknown);
        }
    }

    fn finish_identification(&mut self) {
        if self.startup == Startup::NeedsIdentification {
            self.startup = Startup::Done;
        }
    }
}

fn refusal() -> Outcome {
    ErrorCode::Refused.with_message("the instrument refused; the item may not apply in its present mode")
}

impl Driver for Meter {
    fn reset(&mut self, cx: &mut Context) {
        self.startup = Startup::NeedsProbe;
        self.gives_data = false;
        self.wire.reset();
        self.plan_polls(cx.now);
        let points = self.entries[..self.enabled_count].iter().map(|entry| entry.point.clone()).collect();
        cx.emit(Update::Points(points));
    }

    fn is_ready(&self) -> bool {
        self.startup == Startup::Done && self.poll_plan.is_first_round_done()
    }

    fn due_times(&self) -> DueTimes {
        self.poll_plan.due_times()
    }

    fn start_poll(&mut self, background: bool, cx: &mut Context) -> Step {
        let is_identification_due = match self.startup {
            Startup::NeedsProbe => return self.start(Job::Probe, Operation::Probe),
            Startup::NeedsIdentification => {
                self.recheck.start(cx.now);
                true
            }
            Startup::Done => self.recheck.poll_due(cx.now),
        };
        if is_identification_due {
            return self.start(Job::Identify, Operation::Read(IDENTIFICATION.into()));
        }
        match self.poll_plan.next_read(background, cx.now) {
            Some(code) => self.start(Job::Read(code.clone()), Operation::Read(code)),
            None => Step::OK,
        }
    }

    fn start_command(&mut self, command: Command, cx: &mut Context) -> Step {
        if let Action::Raw(frame) = &command.action {
            return self.send_raw(frame, cx);
        }
        let Some(index) = self.find_or_add_entry(&command.point) else {
            return Step::unsupported(&command);
        };
        let Entry { point, select, write, .. } = &self.entries[index];
        match (&command.action, select.clone(), write.clone()) {
            (Action::Read, Some(code), _) => self.start(Job::Read(code.clone()), Operation::Read(code)),
            (Action::Read, None, _) => Step::OK,
            (Action::Press, _, Some(body)) if point.kind == Kind::Button => {
                self.start(Job::Press, Operation::Command { body, may_retry: false })
            }
            (Action::Set(value), _, Some(code)) => {
                let value = values::round_to_display(value);
                match values::encode(&point.kind, &value) {
                    Ok(data) => {
                        let operation = Operation::Command { body: code + &data, may_retry: true };
                        self.start(Job::Write { entry: index, value }, operation)
                    }
                    Err(message) => Step::fail(ErrorCode::Invalid, message),
                }
            }
            _ => Step::unsupported(&command),
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind {
        let progress = self.wire.handle_frame(frame, awaited);
        if matches!(progress, Progress::Foreign | Progress::Garbled(_)) {
            self.unexplained_frames += 1;
        }
        match progress {
            Progress::Next(step) => FrameKind::Reply(step),
            Progress::Done(answer) => FrameKind::Reply(self.handle_answer(answer, cx)),
            Progress::Streamed(data) => {
                self.publish(DISPLAY, Some(&data), cx);
                // As long as the stream carries the display, the display need not be polled.
                if values::parse_display(&data).is_some() {
                    self.poll_plan.postpone(&DISPLAY.to_owned(), cx.now);
                }
                FrameKind::Report
            }
            Progress::Foreign => FrameKind::Foreign,
            Progress::Garbled(message) => FrameKind::Garbled(message),
            Progress::WrongChecksum(step) => {
                cx.damage = Some(Damage { bytes: 0..frame.len(), reason: WRONG_CHECKSUM });
                FrameKind::Reply(step)
            }
        }
    }

    fn explain_mismatch(&self, bytes: &[u8]) -> Option<Mismatch> {
        let sender = self.wire.sender(bytes)?;
        (sender != u32::from(self.address)).then(|| Mismatch::other_address("instrument", sender, self.address))
    }

    fn is_late_reply(&self, frame: &[u8]) -> bool {
        self.wire.may_be_reply(frame)
    }

    fn resume_job(&mut self, cx: &mut Context) -> Step {
        match self.wire.resume() {
            Progress::Next(step) => step,
            Progress::Done(answer) => self.handle_answer(answer, cx),
            _ => Step::OK,
        }
    }

    fn abort_job(&mut self, cx: &mut Context) {
        let mut timed_out_code = None;
        match std::mem::take(&mut self.job) {
            Job::Read(code) => timed_out_code = Some(code),
            Job::Write { entry, .. } | Job::ReadBack { entry, .. } => {
                let write_code = self.entries[entry].write.clone().unwrap_or_default();
                self.handle_possible_write(&write_code, cx);
            }
            // An instrument that does not give its identification can still be read.
            Job::Identify => self.finish_identification(),
            _ => {}
        }
        let is_ignored = self.poll_plan.record_timeout(timed_out_code.as_ref(), cx.now);
        if is_ignored {
            self.publish(&timed_out_code.unwrap_or_default(), None, cx);
        }
    }

    fn line_needs(&self) -> LineNeeds {
        LineNeeds { answers_foreign_frames: self.protocol == Protocol::Ascii, ..LineNeeds::default() }
    }

    fn handle_line_event(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::IntervalsChanged(setup) => {
                self.setup = setup;
                let previous = std::mem::take(&mut self.poll_plan);
                self.plan_polls(cx.now);
                self.poll_plan.continue_from(previous);
            }
            LineEvent::DamagedFrame(_) => {
                self.unexplained_frames += 1;
                self.wire.handle_damaged_frame();
            }
            LineEvent::LateReply => self.unexplained_frames = self.unexplained_frames.saturating_sub(1),
            _ => {}
        }
    }
}
