//! Stops the rules of an input that changes faster and for longer than a person could press it.

use std::time::{Duration, Instant};

/// So many triggers may come at any speed.
pub const MAX_BURST: u32 = 50;
/// Past those, one may come in this time.
const SUSTAINED_INTERVAL: Duration = Duration::from_millis(500);
/// Stopped rules work again once their input has been quiet for this long.
pub const QUIET_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub enum RuleLimit {
    /// With the time at which the whole burst would be available again.
    Running {
        refilled_at: Instant,
    },
    Stopped {
        last_trigger: Instant,
    },
}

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

    /// How many of the triggers run, which come so many milliseconds apart.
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
