//! What a line counts and records for those who watch it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

const TRACED_FRAMES: usize = 200;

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

#[derive(Default)]
pub struct StationMeters {
    pub requests: Counter,
    pub timeouts: Counter,
    pub bad_frames: Counter,
    pub reply_time: Counter,
    /// Replies by the first of `REPLY_BOUNDS` that their time does not exceed, and the slower ones last.
    pub replies: [Counter; Self::REPLY_BOUNDS.len() + 1],
}

impl StationMeters {
    pub const REPLY_BOUNDS: [f64; 8] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0];

    pub fn replied(&self, after: Duration) {
        self.reply_time.add_time(after);
        self.replies[Self::REPLY_BOUNDS.partition_point(|bound| *bound < after.as_secs_f64())].add(1);
    }
}

#[derive(Clone)]
pub struct TracedFrame {
    pub number: u64,
    pub time: SystemTime,
    pub device: Arc<str>,
    pub sent: bool,
    pub text: String,
}

#[derive(Default)]
pub struct LineMeters {
    pub reconnects: Counter,
    pub busy_time: Counter,
    trace: Option<Mutex<VecDeque<TracedFrame>>>,
}

impl LineMeters {
    pub fn new(traced: bool) -> Self {
        Self { trace: traced.then(Mutex::default), ..Self::default() }
    }

    /// Logs and records a frame. `text` is only called if anybody is looking.
    pub fn frame(&self, device: &Arc<str>, sent: bool, text: impl FnOnce() -> String) {
        if self.trace.is_none() && !tracing::enabled!(tracing::Level::TRACE) {
            return;
        }
        let text = text();
        tracing::trace!(device = &**device, "{} {text}", if sent { '>' } else { '<' });
        if let Some(trace) = &self.trace {
            let mut trace = trace.lock().unwrap_or_else(PoisonError::into_inner);
            let number = trace.back().map_or(1, |last| last.number + 1);
            if trace.len() == TRACED_FRAMES {
                trace.pop_front();
            }
            trace.push_back(TracedFrame { number, time: SystemTime::now(), device: device.clone(), sent, text });
        }
    }

    pub fn trace(&self) -> Vec<TracedFrame> {
        let frames = |trace: &Mutex<VecDeque<_>>| trace.lock().unwrap_or_else(PoisonError::into_inner).clone().into();
        self.trace.as_ref().map(frames).unwrap_or_default()
    }
}
