//! Shuts down the stations of a line. They take turns at their shutdown jobs, and are removed when they have finished
//! or run out of time.

use std::time::{Duration, Instant};

use crate::line::{Key, Station};
use crate::model::Update;

const MAX_SHUTDOWN_ATTEMPTS: u32 = 8;
/// How long a finished station is kept, for a successor that was already on its way to the line.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(60);

/// When the first station runs out of time for its shutdown.
pub fn deadline(stations: &[Station]) -> Option<Instant> {
    stations.iter().filter_map(|station| Some(station.shutdown.as_ref()?.deadline)).min()
}

/// Whether a finished station is recent enough to be kept for a successor.
pub fn may_get_successor(station: &Station, now: Instant) -> bool {
    station.shutdown.as_ref().is_some_and(|shutdown| now < shutdown.deadline + SUCCESSOR_TIMEOUT)
}

/// Removes the stations that have finished shutting down, or have no time or attempts left for it. Returns those that
/// have no successor.
pub fn remove_finished(stations: &mut Vec<Station>, now: Instant) -> Vec<Station> {
    remove(stations, now, |station, stations| {
        let Some(shutdown) = &station.shutdown else { return false };
        let has_successor = successor_of(stations, station.key).is_some();
        let may_retry = now < shutdown.deadline && shutdown.attempts < MAX_SHUTDOWN_ATTEMPTS;
        has_successor || !station.shutdown_needs_line() || !may_retry
    })
}

/// Removes all stations, however far their shutdowns have got. Returns those that have no successor.
pub fn remove_all(stations: &mut Vec<Station>, now: Instant) -> Vec<Station> {
    remove(stations, now, |_, _| true)
}

/// Removes the stations for which `is_done` holds, and hands their state to their successors. The oldest station goes
/// first, since its successor may be shutting down too.
fn remove(stations: &mut Vec<Station>, now: Instant, is_done: impl Fn(&Station, &[Station]) -> bool) -> Vec<Station> {
    let mut finished = Vec::new();
    while let Some(index) = stations.iter().position(|station| is_done(station, stations)) {
        let mut removed = stations.remove(index);
        removed.finish();
        match successor_of(stations, removed.key) {
            Some(successor) => stations[successor].take_over_from(&removed, now),
            None => {
                report_risk(&removed);
                finished.push(removed);
            }
        }
    }
    finished
}

fn successor_of(stations: &[Station], key: Key) -> Option<usize> {
    stations.iter().position(|station| station.predecessor() == Some(key))
}

/// Emits a safety alert if the station has left its device in an unsafe state.
fn report_risk(station: &Station) {
    if let Some(risk) = station.shutdown_risk() {
        let id = &station.settings.id;
        station.emit(Update::SafetyAlert(format!("`{id}` did not answer as the bridge left it: {risk}")));
    }
}

/// Picks the station for the next shutdown job, and counts the attempt. The stations take turns, so that a dead device
/// does not use up the time.
pub fn next_attempt(stations: &mut [Station]) -> Option<usize> {
    let shutdowns =
        stations.iter_mut().enumerate().filter_map(|(index, station)| Some((index, station.shutdown.as_mut()?)));
    let (index, shutdown) = shutdowns.min_by_key(|(_, shutdown)| shutdown.attempts)?;
    shutdown.attempts += 1;
    Some(index)
}
