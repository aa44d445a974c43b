//! How stations leave a line: after their farewells, or with an alarm.

use std::time::{Duration, Instant};

use super::station::PendingShutdown;
use crate::driver::Leaving;
use crate::line::Station;
use crate::model::Update;

/// How long farewells are tried. A stop waits a little longer than this.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(3700);
const MAX_SHUTDOWN_ATTEMPTS: u32 = 8;
/// How long a station that has left is kept for a successor that was already on its way.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(60);

impl PendingShutdown {
    pub fn new(reason: Leaving, now: Instant) -> Self {
        Self { reason, deadline: now + SHUTDOWN_TIMEOUT, attempts: 0 }
    }
}

pub fn has_pending_shutdown(station: &Station) -> bool {
    shutdown_risk(station).is_some()
}

fn shutdown_risk(station: &Station) -> Option<&'static str> {
    let reason = station.shutdown.as_ref()?.reason;
    if station.unfinished_shutdown().is_some() {
        return Some("an output that was to be switched may have stayed as it was; check it");
    }
    let farewell = station.driver.needs().farewell?;
    (farewell.is_due_at_stop || reason != Leaving::Stop).then_some(farewell.danger)
}

pub fn deadline(stations: &[Station]) -> Option<Instant> {
    stations.iter().filter_map(|station| Some(station.shutdown.as_ref()?.deadline)).min()
}

pub fn may_get_successor(station: &Station, now: Instant) -> bool {
    station.shutdown.as_ref().is_some_and(|shutdown| now < shutdown.deadline + SUCCESSOR_TIMEOUT)
}

/// Removes the leaving stations that have nothing more to do, or no more time for it. Returns those without a successor.
pub fn remove_finished(stations: &mut Vec<Station>, now: Instant) -> Vec<Station> {
    remove(stations, now, |station, has_successor| {
        let Some(shutdown) = &station.shutdown else { return false };
        let may_try_again = now < shutdown.deadline && shutdown.attempts < MAX_SHUTDOWN_ATTEMPTS;
        has_successor || !has_pending_shutdown(station) || !may_try_again
    })
}

/// The same for a line that ends, however far its stations have got.
pub fn remove_all(stations: &mut Vec<Station>, now: Instant) -> Vec<Station> {
    remove(stations, now, |_, _| true)
}

/// The oldest go first, since a successor may be leaving too.
fn remove(stations: &mut Vec<Station>, now: Instant, is_done: impl Fn(&Station, bool) -> bool) -> Vec<Station> {
    let successor_of = |stations: &[Station], key| stations.iter().position(|other| other.predecessor() == Some(key));
    let has_successor = |stations: &[Station], station: &Station| {
        station.is_shutting_down() && successor_of(stations, station.key).is_some()
    };
    let mut finished = Vec::new();
    while let Some(index) = stations.iter().position(|station| is_done(station, has_successor(stations, station))) {
        let mut removed = stations.remove(index);
        removed.finish();
        match successor_of(stations, removed.key) {
            Some(successor) => stations[successor].take_over_from(&removed, now),
            None => {
                raise_alarm(&removed);
                finished.push(removed);
            }
        }
    }
    finished
}

fn raise_alarm(station: &Station) {
    if let Some(danger) = shutdown_risk(station) {
        station
            .emit(Update::Alarm(format!("`{}` did not answer as the bridge left it: {danger}", station.settings.id)));
    }
}

/// The station whose farewell is to be tried next. They take turns, so that a dead one does not use up the time.
pub fn next_attempt(stations: &mut [Station]) -> Option<usize> {
    let shutdowns =
        stations.iter_mut().enumerate().filter_map(|(index, station)| Some((index, station.shutdown.as_mut()?)));
    let (index, shutdown) = shutdowns.min_by_key(|(_, shutdown)| shutdown.attempts)?;
    shutdown.attempts += 1;
    Some(index)
}
