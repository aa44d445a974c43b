//! What a transcript says about one device.

use std::fmt;
use std::time::Duration;

use indexmap::IndexMap;

use super::line::escaped;
use super::read::Transcript;
use crate::bridge::{DeviceSettings, published_value};
use crate::devices::{self, Evidence, Verdict};
use crate::link::Key;
use crate::model::{Identity, Point, Span, Trouble, Update, Value, printable};

const MOST_LISTED: usize = 50;
/// A time-out leaves room for a reply this many times slower than the slowest seen.
const MARGIN: u32 = 3;

pub struct Diagnosis<'a> {
    device: &'a DeviceSettings,
    evidence: Evidence,
    pub came_online: bool,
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
            came_online: false,
            identity: Identity::default(),
            points: Vec::new(),
            values: Default::default(),
            not_understood: Default::default(),
            troubles: Default::default(),
        };
        let line = transcript.line_of(device);
        let key = line.iter().position(|other| other.station.id == device.station.id).unwrap_or(0) as Key;
        let replay = transcript.replay(&line);
        // A time-out of a request that was never made in the recording says nothing of the device.
        let has_gaps = !replay.unrecorded.is_empty();
        for (_, update) in replay.updates.into_iter().filter(|(other, _)| *other == key) {
            diagnosis.take(update, has_gaps);
        }
        diagnosis
    }

    fn take(&mut self, update: Update, has_gaps: bool) {
        match update {
            Update::Online => self.came_online = true,
            Update::Identity(identity) => self.identity = identity,
            Update::Points(points) | Update::PointsSoFar(points) => self.points = points,
            Update::Value(point, value) => _ = self.values.insert(point, value),
            Update::Unclaimed(frame) => {
                *self.not_understood.entry(format!("`{frame}` answers no request and is no report")).or_default() += 1;
            }
            Update::Fault(Trouble::BadFrame, why) => *self.not_understood.entry(why).or_default() += 1,
            Update::Fault(Trouble::NoReply, _) | Update::Offline(Trouble::NoReply, _)
                if has_gaps && self.came_online => {}
            Update::Fault(_, why) | Update::Offline(_, why) | Update::Notice(why) | Update::EventDropped(why) => {
                *self.troubles.entry(why).or_default() += 1;
            }
            Update::Event(_) | Update::Alarm(_) | Update::Done(..) => {}
        }
    }

    fn write_findings(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = &self.device.station.id;
        let line = &self.device.line;
        let state = if self.came_online { "answers" } else { "did NOT come online" };
        writeln!(f, "{id} ({} on {}) {state}.", self.device.family, line.port)?;
        let Identity { model, firmware, serial } = &self.identity;
        for (name, text) in [("Model", model), ("Firmware", firmware), ("Serial number", serial)] {
            text.iter().try_for_each(|text| writeln!(f, "  {name}: {text}"))?;
        }
        for point in self.points.iter().filter(|_| self.came_online) {
            let Some(value) = self.values.get(&point.name) else { continue };
            let options = self.device.options.of(point).unwrap_or_default();
            let state = published_value(value, &point.kind, &options).to_string();
            writeln!(f, "  {} = {}", point.name, printable(state.as_bytes()))?;
        }
        let heard = self.evidence.exchanges.iter().flat_map(|exchange| &exchange.replies).chain(&self.evidence.unasked);
        for (_, bytes) in heard.take(3).filter(|_| !self.came_online) {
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
        let assumptions = devices::family(self.device.family).map_or(&[][..], |family| family.assumptions);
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
        write_counted(f, "Frames not understood", &self.not_understood)?;
        write_counted(f, "Other trouble", &self.troubles)?;
        self.write_assumptions(f)
    }
}
