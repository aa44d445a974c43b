//! What a transcript says about one device.

use std::fmt;
use std::time::Duration;

use indexmap::IndexMap;

use super::record::escaped;
use super::read::Transcript;
use crate::bridge::DeviceSettings;
use crate::driver::{Evidence, Verdict};
use crate::families;
use crate::line::Key;
use crate::model::{Identity, Point, Span, Trouble, Update, Value, convert, printable};

const MOST_LISTED: usize = 50;
/// A time-out leaves room for a reply this many times slower than the slowest seen.
const MARGIN: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Finding {
    Online,
    NotOnline,
    /// The transcript lacks what it takes to bring the device online.
    Undecided,
}

pub struct Diagnosis<'a> {
    device: &'a DeviceSettings,
    evidence: Evidence,
    finding: Finding,
    identity: Identity,
    points: Vec<Point>,
    values: IndexMap<String, Value>,
    /// Each with how often it came.
    not_understood: IndexMap<String, usize>,
    troubles: IndexMap<String, usize>,
}

fn rounded_up(time: Duration) -> Span {
    Span(Duration::from_millis((time.as_millis() as u64).next_multiple_of(50).max(100)))
}

impl<'a> Diagnosis<'a> {
    pub fn new(transcript: &Transcript, device: &'a DeviceSettings) -> Self {
        let mut diagnosis = Self {
            device,
            evidence: transcript.evidence(device),
            finding: Finding::NotOnline,
            identity: Identity::default(),
            points: Vec::new(),
            values: Default::default(),
            not_understood: Default::default(),
            troubles: Default::default(),
        };
        let line = transcript.line_of(device);
        let key = line.iter().position(|other| other.station.id == device.station.id).unwrap_or(0) as Key;
        let replay = transcript.replay(&line);
        for (_, update) in replay.updates.into_iter().filter(|(other, _)| *other == key) {
            // Up to here the driver was expecting a start that the device had long behind it.
            if update == Update::Online && replay.lacks_start && diagnosis.finding != Finding::Online {
                diagnosis.not_understood.clear();
                diagnosis.troubles.clear();
            }
            diagnosis.take(update);
        }
        if diagnosis.has_failed() && replay.lacks_start && !diagnosis.was_silent() {
            diagnosis.finding = Finding::Undecided;
        }
        diagnosis
    }

    /// Whether the transcript shows that the device did not come online.
    pub fn has_failed(&self) -> bool {
        self.finding == Finding::NotOnline
    }

    /// It was asked more than once, so not just as the recording ended, and said nothing.
    fn was_silent(&self) -> bool {
        let Evidence { exchanges, unasked, .. } = &self.evidence;
        exchanges.len() > 1 && unasked.is_empty() && exchanges.iter().all(|exchange| exchange.reply().is_none())
    }

    fn take(&mut self, update: Update) {
        match update {
            Update::Online => self.finding = Finding::Online,
            Update::Identity(identity) => self.identity = identity,
            Update::Points(points) | Update::PointsSoFar(points) => self.points = points,
            Update::Value(point, value) => _ = self.values.insert(point, value),
            Update::Unclaimed(frame) => {
                *self.not_understood.entry(format!("`{frame}` answers no request and is no report")).or_default() += 1;
            }
            Update::Fault(Trouble::BadFrame, why) => *self.not_understood.entry(why).or_default() += 1,
            Update::Fault(_, why) | Update::Offline(_, why) | Update::Notice(why) | Update::EventDropped(why) => {
                *self.troubles.entry(why).or_default() += 1;
            }
            Update::Event(_) | Update::Left | Update::Alarm(_) | Update::Done(..) => {}
            Update::Time(..)
            | Update::Acted(_)
            | Update::Aged(_)
            | Update::Triggered(..)
            | Update::AlarmAsSaved(..)
            | Update::Save(..)
            | Update::Restarted => {}
        }
    }

    fn write_findings(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = &self.device.station.id;
        let line = &self.device.line;
        let state = match self.finding {
            Finding::Online => "answers",
            Finding::NotOnline => "did NOT come online",
            Finding::Undecided => "cannot be replayed, since this file lacks the start of its connection",
        };
        writeln!(f, "{id} ({} on {}) {state}.", self.device.family, line.port)?;
        let Identity { model, firmware, serial } = &self.identity;
        for (name, text) in [("Model", model), ("Firmware", firmware), ("Serial number", serial)] {
            text.iter().try_for_each(|text| writeln!(f, "  {name}: {text}"))?;
        }
        for point in self.points.iter().filter(|_| self.finding == Finding::Online) {
            let Some(value) = self.values.get(&point.name) else { continue };
            let options = self.device.options.of(point).unwrap_or_default();
            let state = convert::state(value, &point.kind, &options).to_string();
            writeln!(f, "  {} = {}", point.name, printable(state.as_bytes()))?;
        }
        let heard = self.evidence.exchanges.iter().flat_map(|exchange| &exchange.replies).chain(&self.evidence.unasked);
        for (_, bytes) in heard.take(3).filter(|_| self.finding != Finding::Online) {
            writeln!(f, "  It sent: {}", escaped(&bytes[..bytes.len().min(80)]))?;
        }
        Ok(())
    }

    fn write_times(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exchanges = &self.evidence.exchanges;
        let mut times: Vec<_> = exchanges.iter().filter_map(|exchange| Some(exchange.reply()?.0)).collect();
        times.sort();
        writeln!(f, "\nReply times, for {} of {} requests:", times.len(), exchanges.len())?;
        let Some(&slowest) = times.last() else { return writeln!(f, "  none") };
        let usual = times[times.len() / 2];
        let millis = |time: Duration| time.as_secs_f64() * 1000.0;
        writeln!(f, "  usually {:.1} ms, and at most {:.1} ms", millis(usual), millis(slowest))?;
        let polling = self.device.station.profile.polling(&self.device.station.setup);
        let round = (usual + self.device.line.gap) * polling.iter().map(|read| read.exchanges).sum::<u32>().max(1);
        writeln!(f, "  suggested timeout: {}", rounded_up(slowest * MARGIN))?;
        writeln!(f, "  suggested poll: {} or more, which leaves half of the line free", rounded_up(round * 2))
    }

    fn write_assumptions(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let assumptions = families::family(self.device.family).map_or(&[][..], |family| family.assumptions);
        if !assumptions.is_empty() {
            writeln!(f, "\nAssumptions:")?;
        }
        for assumption in assumptions {
            match (assumption.judge)(&self.evidence) {
                Verdict::Confirmed(sign) => writeln!(f, "  confirmed: {}\n      {sign}", assumption.text)?,
                Verdict::Contradicted(sign) => writeln!(f, "  contradicted: {}\n      {sign}", assumption.text)?,
                Verdict::NotSeen => writeln!(f, "  not seen: {}", assumption.text)?,
            }
        }
        Ok(())
    }
}

fn write_counted(f: &mut fmt::Formatter<'_>, title: &str, items: &IndexMap<String, usize>) -> fmt::Result {
    writeln!(f, "\n{title}:{}", if items.is_empty() { " none" } else { "" })?;
    items.iter().take(MOST_LISTED).try_for_each(|(text, count)| writeln!(f, "  {count} x {text}"))?;
    match items.len().saturating_sub(MOST_LISTED) {
        0 => Ok(()),
        more => writeln!(f, "  and {more} more"),
    }
}

impl fmt::Display for Diagnosis<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_findings(f)?;
        self.write_times(f)?;
        if self.finding == Finding::Undecided {
            writeln!(f, "\nFor its values and troubles, download the frames again, or use `diagnose --record`.")?;
        } else {
            write_counted(f, "Frames not understood", &self.not_understood)?;
            write_counted(f, "Other trouble", &self.troubles)?;
        }
        self.write_assumptions(f)
    }
}
