//! Which reports are on, and whether they still come.

use std::time::{Duration, Instant};

use crate::families::laurent::wire::frame;

/// Old firmware's stream stops at a reboot, which nothing else need show.
const STREAM_TIMEOUT: Duration = Duration::from_secs(5);
/// The timed reports that give states and nothing else, so that a repeat can be passed over.
const STATE_REPORTS: [&str; 14] =
    ["RELE", "IN", "OUT", "IOD", "IOI", "IOO", "ADCV", "ADCR", "ACS", "PWM", "IPLL", "IPLI", "HMD", "GST"];

/// A timed report that has not come for this long has stopped, if an earlier review has found it overdue.
const REPORT_TIMEOUT: Duration = Duration::from_secs(4);
const OVERDUE_AFTER: Duration = Duration::from_secs(2);

pub fn is_timed(name: &str) -> bool {
    name == "TIME" || STATE_REPORTS.contains(&name)
}

struct Subscription {
    name: &'static str,
    heard: Instant,
    /// At the last review. One is not enough: after a pause of the bridge itself, it comes before the reports are read.
    was_overdue: bool,
    has_stopped: bool,
}

#[derive(Default)]
pub struct Subscriptions {
    on: Vec<Subscription>,
    uptime_received_at: Option<Instant>,
    /// The last timed report of each name, while nothing else has touched its points. Most say the same every second.
    report_cache: Vec<String>,
}

impl Subscriptions {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.on.iter().map(|subscription| subscription.name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.names().any(|known| known == name)
    }

    pub fn stopped(&self) -> Vec<&'static str> {
        self.on.iter().filter(|subscription| subscription.has_stopped).map(|subscription| subscription.name).collect()
    }

    /// Whether the report can be relied on. One that is not timed is taken to come while TIME does.
    fn is_arriving(&self, name: &str) -> bool {
        let timed_report = if is_timed(name) { name } else { "TIME" };
        self.has(name)
            && !self.on.iter().any(|subscription| subscription.name == timed_report && subscription.has_stopped)
    }

    /// Whether a point with these reports needs no polling.
    pub fn cover(&self, reports: &[&str]) -> bool {
        let Some((first, others)) = reports.split_first() else { return false };
        self.is_arriving(first) && others.iter().all(|name| !is_timed(name) || self.is_arriving(name))
    }

    pub fn set(&mut self, name: &'static str, is_on: bool, now: Instant) {
        if !is_on {
            self.on.retain(|subscription| subscription.name != name);
        } else if !self.has(name) {
            self.on.push(Subscription { name, heard: now, was_overdue: false, has_stopped: false });
        }
    }

    pub fn record_received(&mut self, name: &str, now: Instant) {
        if let Some(subscription) = self.on.iter_mut().find(|subscription| subscription.name == name) {
            subscription.heard = now;
            subscription.was_overdue = false;
        }
    }

    /// True if a timed report has stopped or come back.
    pub fn check_timeouts(&mut self, now: Instant) -> bool {
        let mut has_changed = false;
        for subscription in self.on.iter_mut().filter(|subscription| is_timed(subscription.name)) {
            let silence = now - subscription.heard;
            let has_stopped = subscription.was_overdue && silence > REPORT_TIMEOUT;
            has_changed |= subscription.has_stopped != has_stopped;
            subscription.has_stopped = has_stopped;
            subscription.was_overdue = silence > OVERDUE_AFTER;
        }
        has_changed
    }

    pub fn record_uptime(&mut self, now: Instant) {
        self.uptime_received_at = Some(now);
    }

    pub fn has_stream_timed_out(&self, now: Instant) -> bool {
        self.uptime_received_at.is_some_and(|heard| now - heard > STREAM_TIMEOUT)
    }

    pub fn is_cached(&self, report: &str) -> bool {
        self.report_cache.iter().any(|last| last == report)
    }

    pub fn cache_report(&mut self, report: &str, was_taken: bool) {
        match frame::head(report) {
            "EIN" | "EIOI" => self.clear_report_cache(),
            name if STATE_REPORTS.contains(&name) => {
                self.report_cache.retain(|last| frame::head(last) != name);
                if was_taken {
                    self.report_cache.push(report.to_owned());
                }
            }
            _ => {}
        }
    }

    /// Something else has set points, so the next reports must be read even if they are as before.
    pub fn clear_report_cache(&mut self) {
        self.report_cache.clear();
    }
}
