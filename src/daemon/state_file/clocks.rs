//! Works out how much time has passed between two runs of the bridge.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::model::Bias;
use crate::util::clock;

/// This is longer than any timer, so a longer time would make no difference.
pub const MAX_ELAPSED: Duration = Duration::from_secs(8 * 24 * 3600);

/// A reading of the machine's clocks. The names of the fields are part of the state file's format.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Clocks {
    /// The id that changes each time the machine boots. It is empty on a system that has no such id.
    pub boot: String,
    pub uptime_ms: i64,
    pub unix_ms: i64,
}

impl Clocks {
    pub fn read() -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned();
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { boot, uptime_ms: clock::uptime().as_millis() as i64, unix_ms: unix.as_millis() as i64 }
    }

    /// The time that has passed since `earlier`: the most that is possible for [`Bias::Early`], and the least for
    /// [`Bias::Late`].
    ///
    /// The date proves nothing, because it can be set, and a Raspberry Pi does not know how long it was off.
    pub fn since(&self, earlier: &Self, bias: Bias) -> Duration {
        let between = |now: i64, then: i64| u64::try_from(now.saturating_sub(then)).ok().map(Duration::from_millis);
        let by_uptime = between(self.uptime_ms, earlier.uptime_ms).filter(|_| self.boot == earlier.boot);
        let by_date = between(self.unix_ms, earlier.unix_ms).unwrap_or_default();
        let elapsed = match (by_uptime, bias) {
            (None, Bias::Early) => MAX_ELAPSED,
            (None, Bias::Late) => Duration::ZERO,
            (Some(by_uptime), _) if !self.boot.is_empty() => by_uptime,
            // Without a boot id, the only sign of a reboot is that the two clocks disagree.
            (Some(by_uptime), Bias::Early) => by_uptime.max(by_date),
            (Some(by_uptime), Bias::Late) => by_uptime.min(by_date),
        };
        elapsed.min(MAX_ELAPSED)
    }
}
