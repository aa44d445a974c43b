//! Reports what a transcript shows about one device: its values, reply times and errors, and which assumptions held.

use std::fmt;
use std::time::Duration;

use indexmap::IndexMap;

use super::read::Transcript;
use super::record::escaped;
use crate::bridge::DeviceSettings;
use crate::driver::{CheckResult, Evidence};
use crate::families;
use crate::line::Key;
use crate::model::{DeviceErrorKind, HumanDuration, Identity, Point, Update, Value, convert, printable};

const MAX_LISTED: usize = 50;
/// How many of the frames of a device that did not come online are shown, and how many bytes of each.
const MAX_SAMPLE_FRAMES: usize = 3;
const MAX_SAMPLE_BYTES: usize = 80;
/// The suggested timeout leaves room for a reply that is this many times slower than the slowest that was seen.
const TIMEOUT_MARGIN: u32 = 3;

/// Whether the device came online in the replay.
#[derive(Clone, Copy, PartialEq)]
enum Status {
    Online,
    NotOnline,
    /// The transcript lacks the start of the connection, without which the driver cannot bring the device online.
    Undecided,
}

/// The findings about one device in a transcript. `Display` formats them as a report.
pub struct Diagnosis<'a> {
    device: &'a DeviceSettings,
    evidence: Evidence,
    status: Status,
    identity: Identity,
    points: Vec<Point>,
    values: IndexMap<String, Value>,
    /// The messages about frames that were not understood, each with how often it occurred.
    not_understood: IndexMap<String, usize>,
    /// All other errors and warnings, each with how often it occurred.
    problems: IndexMap<String, usize>,
    /// The last of `problems`, if it is a timeout in silence. A late reply may yet explain it.
    last_silence: Option<String>,
    /// The longest that a reply has taken, of those that came after their timeout.
    slowest_late_reply: Option<Duration>,
}

/// Rounds a suggested time up to a multiple of 50 ms, and to at least 100 ms.
fn rounded_up(time: Duration) -> HumanDuration {
    HumanDuration(Duration::from_millis((time.as_millis() as u64).next_multiple_of(50).max(100)))
}

impl<'a> Diagnosis<'a> {
    /// Replays the line of one of the transcript's devices, and collects what its driver finds.
    pub fn new(transcript: &Transcript, device: &'a DeviceSettings) -> Self {
        let mut diagnosis = Self {
            device,
            evidence: transcript.evidence(device),
            status: Status::NotOnline,
            identity: Identity::default(),
            points: Vec::new(),
            values: Default::default(),
            not_understood: Default::default(),
            problems: Default::default(),
            last_silence: None,
            slowest_late_reply: None,
        };
        let line = transcript.devices_on_line_of(device);
        let key = line.iter().position(|other| other.station.id == device.station.id).unwrap_or(0) as Key;
        let replay = transcript.replay(&line);
        diagnosis.slowest_late_reply = replay.slowest_late_replies.get(key as usize).copied().flatten();
        for (_, update) in replay.updates.into_iter().filter(|(other, _)| *other == key) {
            // Without the start of the connection, the errors so far arose because the driver expected that start.
            // They say nothing about the device.
            let is_first_online = update == Update::Online && diagnosis.status != Status::Online;
            if is_first_online && replay.lacks_start {
                diagnosis.not_understood.clear();
                diagnosis.problems.clear();
            }
            diagnosis.handle_update(update);
        }
        if diagnosis.has_failed() && replay.lacks_start && !diagnosis.was_silent() {
            diagnosis.status = Status::Undecided;
        }
        diagnosis
    }

    /// Whether the transcript shows that the device did not come online.
    pub fn has_failed(&self) -> bool {
        self.status == Status::NotOnline
    }

    /// Whether the device sent nothing at all. One request is not enough to tell, as the recording may have ended
    /// there.
    fn was_silent(&self) -> bool {
        let Evidence { exchanges, unsolicited, .. } = &self.evidence;
        exchanges.len() > 1 && unsolicited.is_empty() && exchanges.iter().all(|exchange| exchange.reply().is_none())
    }

    fn handle_update(&mut self, update: Update) {
        match update {
            Update::Online => self.status = Status::Online,
            Update::Identity(identity) => self.identity = identity,
            Update::Points(points) | Update::PartialPoints(points) => self.points = points,
            Update::Value(point, value) => _ = self.values.insert(point, value),
            Update::UnexpectedFrame(frame) => {
                count(&mut self.not_understood, format!("`{frame}` answers no request and is no report"));
            }
            Update::Error(DeviceErrorKind::BadFrame, message) => count(&mut self.not_understood, message),
            Update::Error(kind, message) | Update::Offline(kind, message) => self.handle_error(kind, message),
            Update::Warning(message) | Update::EventDropped(message) => count(&mut self.problems, message),
            Update::Event(_)
            | Update::Stopped
            | Update::SafetyAlert(_)
            | Update::Done(..)
            | Update::Time(..)
            | Update::Acted(_)
            | Update::ReadDelay(_)
            | Update::Triggered(..)
            | Update::AlarmUnchanged(..)
            | Update::Save(..)
            | Update::CommandHeldUp
            | Update::Explanation(..)
            | Update::Restarted => {}
        }
    }

    fn handle_error(&mut self, kind: DeviceErrorKind, message: String) {
        let last_silence = self.last_silence.take();
        match kind {
            DeviceErrorKind::NoReply => self.last_silence = Some(message.clone()),
            // The reply that was missing has come, so the device was not silent.
            DeviceErrorKind::LateReply => last_silence.iter().for_each(|silence| uncount(&mut self.problems, silence)),
            _ => {}
        }
        count(&mut self.problems, message);
    }

    /// The times of the replies, from the fastest to the slowest. A reply that came after the next request counts for
    /// that one here.
    fn reply_times(&self) -> Vec<Duration> {
        let mut times: Vec<_> =
            self.evidence.exchanges.iter().filter_map(|exchange| Some(exchange.reply()?.0)).collect();
        times.sort();
        times
    }

    /// The longest that any reply has taken.
    pub fn slowest_reply(&self) -> Option<Duration> {
        self.reply_times().last().copied().max(self.slowest_late_reply)
    }

    fn write_status(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = &self.device.station.id;
        let line = &self.device.line;
        let state = match self.status {
            Status::Online => "answers",
            Status::NotOnline => "did NOT come online",
            Status::Undecided => "cannot be replayed, since this file lacks the start of its connection",
        };
        writeln!(f, "{id} ({} on {}) {state}.", self.device.family, line.port)?;
        let Identity { manufacturer, model, firmware, serial, .. } = &self.identity;
        for (name, text) in
            [("Manufacturer", manufacturer), ("Model", model), ("Firmware", firmware), ("Serial number", serial)]
        {
            if let Some(text) = text {
                writeln!(f, "  {name}: {text}")?;
            }
        }
        if self.status == Status::Online { self.write_values(f) } else { self.write_sample_frames(f) }
    }

    fn write_values(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for point in &self.points {
            let Some(value) = self.values.get(&point.name) else { continue };
            let options = self.device.options.merged(point).unwrap_or_default();
            let state = convert::published_state(value, &point.kind, &options).to_string();
            writeln!(f, "  {} = {}", point.name, printable(state.as_bytes()))?;
        }
        Ok(())
    }

    fn write_sample_frames(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let replies = self.evidence.exchanges.iter().flat_map(|exchange| &exchange.replies);
        for (_, frame) in replies.chain(&self.evidence.unsolicited).take(MAX_SAMPLE_FRAMES) {
            writeln!(f, "  It sent: {}", escaped(&frame[..frame.len().min(MAX_SAMPLE_BYTES)]))?;
        }
        Ok(())
    }

    fn write_reply_times(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exchanges = &self.evidence.exchanges;
        let times = self.reply_times();
        writeln!(f, "\nReply times, for {} of {} requests:", times.len(), exchanges.len())?;
        let Some(slowest) = self.slowest_reply() else { return writeln!(f, "  none") };
        let median = times.get(times.len() / 2).copied().unwrap_or(slowest);
        let millis = |time: Duration| time.as_secs_f64() * 1000.0;
        writeln!(f, "  usually {:.1} ms, and at most {:.1} ms", millis(median), millis(slowest))?;
        let poll_loads = self.device.station.profile.poll_loads(&self.device.station.setup);
        let exchanges_per_poll = poll_loads.iter().map(|load| load.exchanges).sum::<u32>().max(1);
        let poll_time = (median + self.device.line.gap) * exchanges_per_poll;
        writeln!(f, "  suggested timeout: {}", rounded_up(slowest * TIMEOUT_MARGIN))?;
        writeln!(f, "  suggested poll: {} or more, which leaves half of the line free", rounded_up(poll_time * 2))
    }

    fn write_assumptions(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let assumptions = families::find_family(self.device.family).map_or(&[][..], |family| family.assumptions);
        if !assumptions.is_empty() {
            writeln!(f, "\nAssumptions:")?;
        }
        for assumption in assumptions {
            match (assumption.check)(&self.evidence) {
                CheckResult::Confirmed(reason) => writeln!(f, "  confirmed: {}\n      {reason}", assumption.text)?,
                CheckResult::Contradicted(reason) => {
                    writeln!(f, "  contradicted: {}\n      {reason}", assumption.text)?
                }
                CheckResult::NotSeen => writeln!(f, "  not seen: {}", assumption.text)?,
            }
        }
        Ok(())
    }
}

fn count(counts: &mut IndexMap<String, usize>, message: String) {
    *counts.entry(message).or_default() += 1;
}

fn uncount(counts: &mut IndexMap<String, usize>, message: &str) {
    match counts.get_mut(message) {
        Some(count) if *count > 1 => *count -= 1,
        _ => _ = counts.shift_remove(message),
    }
}

fn write_counted(f: &mut fmt::Formatter<'_>, title: &str, items: &IndexMap<String, usize>) -> fmt::Result {
    writeln!(f, "\n{title}:{}", if items.is_empty() { " none" } else { "" })?;
    for (text, count) in items.iter().take(MAX_LISTED) {
        writeln!(f, "  {count} x {text}")?;
    }
    if items.len() > MAX_LISTED {
        writeln!(f, "  and {} more", items.len() - MAX_LISTED)?;
    }
    Ok(())
}

impl fmt::Display for Diagnosis<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_status(f)?;
        self.write_reply_times(f)?;
        if self.status == Status::Undecided {
            writeln!(f, "\nFor its values and troubles, download the frames again, or use `diagnose --record`.")?;
        } else {
            write_counted(f, "Frames not understood", &self.not_understood)?;
            write_counted(f, "Other trouble", &self.problems)?;
        }
        self.write_assumptions(f)
    }
}
