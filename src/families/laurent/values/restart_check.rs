//! Holds back an output that has changed while the module may have restarted.
//!
//! Only the next `TIME` report shows a restart. If that is reported ahead of the change, it counts as the cause.

use std::time::{Duration, Instant};

/// The report comes every second. A module that does not send it must not hold up its outputs for longer than this.
const MAX_WAIT: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub enum RestartCheck {
    #[default]
    Settled,
    /// The module may have restarted, and no output has changed so far.
    Open,
    Withholding {
        outputs: Vec<String>,
        until: Instant,
    },
}

impl RestartCheck {
    pub fn open(&mut self) {
        if matches!(self, Self::Settled) {
            *self = Self::Open;
        }
    }

    /// Returns whether a reading of this output is to be held back.
    pub fn withholds(&mut self, output: &str, has_changed: bool, now: Instant) -> bool {
        if has_changed && matches!(self, Self::Open) {
            *self = Self::Withholding { outputs: Vec::new(), until: now + MAX_WAIT };
        }
        let Self::Withholding { outputs, .. } = self else { return false };
        let is_listed = outputs.iter().any(|listed| listed == output);
        if has_changed && !is_listed {
            outputs.push(output.to_owned());
        }
        has_changed || is_listed
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Self::Withholding { until, .. } = self { Some(*until) } else { None }
    }

    /// Ends the check, and returns the outputs that were held back.
    pub fn settle(&mut self) -> Vec<String> {
        if let Self::Withholding { outputs, .. } = std::mem::take(self) { outputs } else { Vec::new() }
    }
}
