//! Which reports are on, and whether they still come.

use std::time::{Duration, Instant};

use super::frame;

/// Old firmware's stream stops at a reboot, which nothing else need show.
const STREAM_SILENCE: Duration = Duration::from_secs(5);
/// The timed reports that give states and nothing else, so that a repeat can be passed over.
const SUMMARIES: [&str; 14] =
    ["RELE", "IN", "OUT", "IOD", "IOI", "IOO", "ADCV", "ADCR", "ACS", "PWM", "IPLL", "IPLI", "HMD", "GST"];

#[derive(Default)]
pub struct Subscriptions {
    on: Vec<&'static str>,
    uptime_heard: Option<Instant>,
    /// The last timed report of each name, while nothing else has touched its points. Most say the same every second.
    last_reports: Vec<String>,
}

impl Subscriptions {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.on.iter().copied()
    }

    pub fn has(&self, name: &str) -> bool {
        self.on.contains(&name)
    }

    pub fn set(&mut self, name: &'static str, is_on: bool) {
        self.on.retain(|known| *known != name);
        self.on.extend(is_on.then_some(name));
    }

    pub fn note_uptime(&mut self, now: Instant) {
        self.uptime_heard = Some(now);
    }

    pub fn has_stream_stopped(&self, now: Instant) -> bool {
        self.uptime_heard.is_some_and(|heard| now - heard > STREAM_SILENCE)
    }

    pub fn is_repeat(&self, report: &str) -> bool {
        self.last_reports.iter().any(|last| last == report)
    }

    pub fn note_report(&mut self, report: &str, was_taken: bool) {
        match frame::head(report) {
            "EIN" | "EIOI" => self.forget_repeats(),
            name if SUMMARIES.contains(&name) => {
                self.last_reports.retain(|last| frame::head(last) != name);
                self.last_reports.extend(was_taken.then(|| report.to_owned()));
            }
            _ => {}
        }
    }

    /// Something else has set points, so the next reports must be read even if they are as before.
    pub fn forget_repeats(&mut self) {
        self.last_reports.clear();
    }
}
