//! The counters of a line and its devices, for the metrics and the status page.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::line::Recorder;
use crate::model::RequestFailure;

/// A count, or a sum of times in microseconds.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn add_time(&self, time: Duration) {
        self.add(time.as_micros() as u64);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub fn seconds(&self) -> f64 {
        self.get() as f64 / 1e6
    }
}

/// The counters of one device.
#[derive(Default)]
pub struct StationMeters {
    pub requests: Counter,
    pub timeouts: Counter,
    pub late_replies: Counter,
    pub bad_frames: Counter,
    /// Of the bad frames, the sound ones that came in place of a reply.
    pub foreign_replies: Counter,
    failures: [Counter; RequestFailure::ALL.len()],
    pub reply_time: Counter,
    last_seen: Mutex<Option<Instant>>,
    /// A histogram of reply times. Each reply counts for the first of `REPLY_BOUNDS` that it does not exceed, and the
    /// last bucket has the slower ones.
    pub replies: [Counter; Self::REPLY_BOUNDS.len() + 1],
}

impl StationMeters {
    /// The upper bounds of the histogram's buckets, in seconds.
    pub const REPLY_BOUNDS: [f64; 8] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0];

    /// The counter of the requests that have failed in this way.
    pub fn failures(&self, kind: RequestFailure) -> &Counter {
        &self.failures[kind as usize]
    }

    /// Records that a reply or a report has come.
    pub fn record_seen(&self, now: Instant) {
        if let Ok(mut last_seen) = self.last_seen.lock() {
            *last_seen = Some(now);
        }
    }

    pub fn last_seen(&self) -> Option<Instant> {
        *self.last_seen.lock().ok()?
    }

    pub fn record_reply(&self, after: Duration) {
        self.reply_time.add_time(after);
        let bucket = Self::REPLY_BOUNDS.partition_point(|bound| *bound < after.as_secs_f64());
        self.replies[bucket].add(1);
    }
}

/// The counters and the recorder of one line.
#[derive(Default)]
pub struct LineMeters {
    pub reconnects: Counter,
    pub busy_time: Counter,
    pub recorder: Recorder,
}

impl LineMeters {
    pub fn new(recorder: Recorder) -> Self {
        Self { recorder, ..Self::default() }
    }
}
