//! Keeps a shared line free for a timer's OFF.
//!
//! A request that gets no reply holds the line for its timeout, and as long again for a late reply. That wait cannot be
//! cut short, since the two frames could collide. So shortly before a deadline, the other devices are not asked.

use std::time::{Duration, Instant};

use crate::line::Station;

/// The time for the exchanges of a job that come before the one which times out.
const MARGIN: Duration = Duration::from_millis(250);

/// The two earliest deadlines of different stations on a line, each with its station's index. Two are enough,
/// because at most one of them is a given station's own.
#[derive(Default)]
pub struct Deadlines(Vec<(Instant, usize)>);

/// How long a job of this station holds the line if its device stops answering.
fn worst_case(station: &Station) -> Duration {
    station.settings.timeout * 2 + MARGIN
}

impl Deadlines {
    pub fn of(stations: &[Station], now: Instant) -> Self {
        if stations.len() < 2 {
            return Self::default();
        }
        let all = stations.iter().enumerate().filter_map(|(index, station)| Some((station.off_deadline()?, index)));
        let mut deadlines: Vec<_> = all.filter(|(deadline, _)| now < *deadline).collect();
        deadlines.sort_unstable();
        deadlines.truncate(2);
        Self(deadlines)
    }

    /// A neighbour's deadline that a job of this station could overrun if it began now.
    pub fn at_risk_from(&self, index: usize, station: &Station, now: Instant) -> Option<Instant> {
        let (deadline, _) = self.0.iter().find(|(_, owner)| *owner != index)?;
        (*deadline <= now + worst_case(station)).then_some(*deadline)
    }

    /// Whether a poll that has been due since `due` must wait. A series of deadlines does not hold it back for ever.
    pub fn must_hold_poll(&self, index: usize, station: &Station, due: Instant, now: Instant) -> bool {
        let latest = due.max(station.last_served) + worst_case(station) * 2;
        self.at_risk_from(index, station, now).is_some_and(|deadline| deadline <= latest)
    }
}
