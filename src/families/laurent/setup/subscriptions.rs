//! Tracks which reports are switched on, and whether they still arrive.

use std::time::{Duration, Instant};

use crate::families::laurent::wire::frame;

/// After this long without old firmware's stream, the module is taken to have rebooted. There may be no other sign.
const STREAM_TIMEOUT: Duration = Duration::from_secs(5);
/// The timed reports that carry only states, so that one which repeats the last can be skipped.
const STATE_REPORTS: [&str; 14] =
    ["RELE", "IN", "OUT", "IOD", "IOI", "IOO", "ADCV", "ADCR", "ACS", "PWM", "IPLL", "IPLI", "HMD", "GST"];

/// A timed report has stopped once it has been missing for this long, provided that the previous check found it
/// overdue.
const REPORT_TIMEOUT: Duration = Duration::from_secs(4);
const OVERDUE_AFTER: Duration = Duration::from_secs(2);

/// Whether a report comes every second, rather than when something happens.
fn is_timed(name: &str) -> bool {
    name == "TIME" || STATE_REPORTS.contains(&name)
}

struct Subscription {
    name: &'static str,
    received_at: Instant,
    /// The report was overdue at the previous check. A single check proves nothing: after the bridge itself has been
    /// paused, the first check runs before the waiting reports have been read.
    was_overdue: bool,
    has_stopped: bool,
}

/// The reports that are switched on in the current session.
#[derive(Default)]
pub struct Subscriptions {
    active: Vec<Subscription>,
    uptime_received_at: Option<Instant>,
    /// The last state report of each name, as long as nothing else has set its points. Most are the same every second.
    report_cache: Vec<String>,
}

impl Subscriptions {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.active.iter().map(|subscription| subscription.name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.names().any(|known| known == name)
    }

    /// The timed reports that are switched on but no longer arrive.
    pub fn stopped(&self) -> Vec<&'static str> {
        let stopped = self.active.iter().filter(|subscription| subscription.has_stopped);
        stopped.map(|subscription| subscription.name).collect()
    }

    /// Whether a report can be relied on. A report that is not timed is assumed to work as long as `TIME` arrives.
    fn is_arriving(&self, name: &str) -> bool {
        let timed_report = if is_timed(name) { name } else { "TIME" };
        let has_stopped =
            self.active.iter().any(|subscription| subscription.name == timed_report && subscription.has_stopped);
        self.has(name) && !has_stopped
    }

    /// Whether a point with these reports needs no polling.
    pub fn cover(&self, reports: &[&str]) -> bool {
        let Some((first, others)) = reports.split_first() else { return false };
        self.is_arriving(first) && others.iter().all(|name| !is_timed(name) || self.is_arriving(name))
    }

    pub fn set(&mut self, name: &'static str, is_on: bool, now: Instant) {
        if !is_on {
            self.active.retain(|subscription| subscription.name != name);
        } else if !self.has(name) {
            self.active.push(Subscription { name, received_at: now, was_overdue: false, has_stopped: false });
        }
    }

    pub fn record_received(&mut self, name: &str, now: Instant) {
        if let Some(subscription) = self.active.iter_mut().find(|subscription| subscription.name == name) {
            subscription.received_at = now;
            subscription.was_overdue = false;
        }
    }

    /// Updates which timed reports have stopped. Returns true if any has stopped or resumed since the last check.
    pub fn check_timeouts(&mut self, now: Instant) -> bool {
        let mut has_changed = false;
        for subscription in self.active.iter_mut().filter(|subscription| is_timed(subscription.name)) {
            let silence = now - subscription.received_at;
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
        self.uptime_received_at.is_some_and(|received_at| now - received_at > STREAM_TIMEOUT)
    }

    /// Whether a report repeats the last one of its name, and can be skipped.
    pub fn is_cached(&self, report: &str) -> bool {
        self.report_cache.iter().any(|last| last == report)
    }

    /// Updates the cache after a report has been handled. An edge clears it, because an edge sets a point too.
    pub fn cache_report(&mut self, report: &str, is_valid: bool) {
        match frame::head(report) {
            "EIN" | "EIOI" => self.clear_report_cache(),
            name if STATE_REPORTS.contains(&name) => {
                self.report_cache.retain(|last| frame::head(last) != name);
                if is_valid {
                    self.report_cache.push(report.to_owned());
                }
            }
            _ => {}
        }
    }

    /// Makes the next reports count even if they repeat the last ones. Call this when something else has set points.
    pub fn clear_report_cache(&mut self) {
        self.report_cache.clear();
    }
}
