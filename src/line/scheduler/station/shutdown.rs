//! What one station does before it leaves its line: it makes its outputs safe, and lets its driver disarm the device.

use std::time::{Duration, Instant};

use super::Station;
use crate::behaviour::{HostEvent, ShutdownReason, Wakeup};
use crate::driver::{LineEvent, RetireReason, Step};
use crate::model::Update;

/// How long a station tries to shut down. A line that is stopping waits a little longer than this.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(3700);

/// A shutdown that has been asked for.
pub struct PendingShutdown {
    pub reason: RetireReason,
    pub deadline: Instant,
    /// The shutdown jobs that have been started, less those that have made progress.
    pub attempts: u32,
}

impl PendingShutdown {
    pub fn new(reason: RetireReason, now: Instant) -> Self {
        Self { reason, deadline: now + SHUTDOWN_TIMEOUT, attempts: 0 }
    }
}

impl Station {
    pub(in crate::line) fn is_shutting_down(&self) -> bool {
        self.shutdown.is_some()
    }

    /// The reason for the shutdown, if the behaviours must still switch an output for it.
    pub(in crate::line) fn unfinished_shutdown(&self) -> Option<ShutdownReason> {
        let reason = match self.shutdown.as_ref()?.reason {
            RetireReason::Stop => ShutdownReason::Stop,
            RetireReason::Removal => ShutdownReason::Removal,
            // The successor takes over the running timers.
            RetireReason::Handover => return None,
        };
        self.behaviours.has_pending_shutdown(reason).then_some(reason)
    }

    /// Whether the station is shutting down, and still needs the line for that.
    pub(in crate::line) fn shutdown_needs_line(&self) -> bool {
        self.shutdown_risk().is_some()
    }

    /// What could go wrong if the station left its line now, in words for the log.
    pub(in crate::line) fn shutdown_risk(&self) -> Option<&'static str> {
        let reason = self.shutdown.as_ref()?.reason;
        if self.unfinished_shutdown().is_some() {
            return Some("an output that should have been switched may have stayed as it was; check it");
        }
        let action = self.driver.line_needs().shutdown_action?;
        (action.is_needed_at_stop || reason != RetireReason::Stop).then_some(action.risk)
    }

    /// Starts the next job of the shutdown. The behaviours' outputs go first, and then what the driver needs.
    pub(in crate::line) fn start_shutdown_job(&mut self, is_reply_outstanding: bool, now: Instant) -> Step {
        self.may_misread |= is_reply_outstanding;
        if self.driver.is_ready()
            && let Some(reason) = self.unfinished_shutdown()
        {
            self.handle_event(HostEvent::Shutdown(reason), now);
            if self.behaviours.poll_wakeup(Wakeup::UrgentJob).is_some_and(|due| due <= now) {
                return self.start_urgent_job(now);
            }
        }
        if self.driver.line_needs().shutdown_action.is_none() && self.driver.is_ready() {
            return Step::OK;
        }
        self.notify_driver(LineEvent::ShuttingDown, now);
        self.call_driver(now, |driver, cx| driver.start_poll(false, cx))
    }

    /// Emits the station's last updates: the results that are still held, and then [`Update::Stopped`].
    pub(in crate::line) fn finish(&mut self) {
        while let Some(result) = self.held_results.pop() {
            self.emit(result);
        }
        self.emit(Update::Stopped);
    }
}
