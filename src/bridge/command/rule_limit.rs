//! A rate limit that stops the rules of an input which changes faster, and for longer, than a person could press it.
//!
//! Such an input is probably fed by the outputs that its rules switch. The limit is a token bucket.

use std::time::{Duration, Instant};

/// This many triggers may come at any rate.
pub const MAX_BURST: u32 = 50;
/// After a burst, one more trigger is allowed for each such interval.
const SUSTAINED_INTERVAL: Duration = Duration::from_millis(500);
/// Stopped rules run again once their input has been quiet for this long.
pub const QUIET_PERIOD: Duration = Duration::from_secs(10);

/// The rate limit's state for one input.
#[derive(Clone, Copy, Debug)]
pub enum RuleLimit {
    /// `refilled_at` is the time at which a whole burst will be available again.
    Running {
        refilled_at: Instant,
    },
    Stopped {
        last_trigger: Instant,
    },
}

/// What to do with the rules of one trigger.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RuleAction {
    Run,
    StopNow,
    StayStopped,
}

impl RuleLimit {
    pub fn new(now: Instant) -> Self {
        Self::Running { refilled_at: now }
    }

    pub fn handle_trigger(&mut self, now: Instant) -> RuleAction {
        let (next, action) = match *self {
            Self::Stopped { last_trigger } if now < last_trigger + QUIET_PERIOD => {
                (Self::Stopped { last_trigger: now }, RuleAction::StayStopped)
            }
            Self::Stopped { .. } => (Self::Running { refilled_at: now + SUSTAINED_INTERVAL }, RuleAction::Run),
            Self::Running { refilled_at } if refilled_at > now + SUSTAINED_INTERVAL * (MAX_BURST - 1) => {
                (Self::Stopped { last_trigger: now }, RuleAction::StopNow)
            }
            Self::Running { refilled_at } => {
                (Self::Running { refilled_at: refilled_at.max(now) + SUSTAINED_INTERVAL }, RuleAction::Run)
            }
        };
        *self = next;
        action
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Triggers `count` times, `millis` apart, and returns how often the rules were allowed to run.
    fn count_runs(limit: &mut RuleLimit, now: &mut Instant, count: usize, millis: u64) -> usize {
        let mut trigger = || {
            *now += Duration::from_millis(millis);
            limit.handle_trigger(*now)
        };
        (0..count).filter(|_| trigger() == RuleAction::Run).count()
    }

    #[test]
    fn quick_presses_and_a_slow_blink_run_and_a_loop_stops_until_it_is_quiet() {
        let mut now = Instant::now();
        let limit = &mut RuleLimit::new(now);
        assert_eq!(count_runs(limit, &mut now, 60, 100), 60, "both edges of 30 presses in 6 s");
        assert_eq!(count_runs(limit, &mut now, 10_000, 600), 10_000);
        assert_eq!(count_runs(limit, &mut now, 10_000, 10), 50);
        assert_eq!([count_runs(limit, &mut now, 1, 9900), count_runs(limit, &mut now, 1, 10_000)], [0, 1]);
    }
}
