//! How stations leave a line: after their farewells, or with an alarm.

use std::time::{Duration, Instant};

use super::station::Leave;
use crate::driver::Leaving;
use crate::line::Station;
use crate::model::Update;

/// How long farewells are tried. A stop waits a little longer than this.
const LONGEST_DEPARTURE: Duration = Duration::from_millis(3700);
const MOST_FAREWELLS: u32 = 8;
/// How long a station that has left is kept for a successor that was already on its way.
const KEPT_FOR: Duration = Duration::from_secs(60);

impl Leave {
    pub fn new(why: Leaving, now: Instant) -> Self {
        Self { why, until: now + LONGEST_DEPARTURE, farewells: 0 }
    }
}

pub fn owes_farewell(station: &Station) -> bool {
    danger_of_leaving(station).is_some()
}

fn danger_of_leaving(station: &Station) -> Option<&'static str> {
    let why = station.departure.as_ref()?.why;
    if station.unfinished_departure().is_some() {
        return Some("an output that was to be switched may have stayed as it was; check it");
    }
    let farewell = station.driver.needs().farewell?;
    (farewell.is_due_at_stop || why != Leaving::Stop).then_some(farewell.danger)
}

pub fn deadline(stations: &[Station]) -> Option<Instant> {
    stations.iter().filter_map(|station| Some(station.departure.as_ref()?.until)).min()
}

pub fn has_just_left(station: &Station, now: Instant) -> bool {
    station.departure.as_ref().is_some_and(|departure| now < departure.until + KEPT_FOR)
}

/// Removes the leaving stations that have nothing more to do, or no more time for it. Returns those without a successor.
pub fn let_go(stations: &mut Vec<Station>, now: Instant) -> Vec<Station> {
    remove(stations, now, |station, has_successor| {
        let Some(departure) = &station.departure else { return false };
        let may_try_again = now < departure.until && departure.farewells < MOST_FAREWELLS;
        has_successor || !owes_farewell(station) || !may_try_again
    })
}

/// The same for a line that ends, however far its stations have got.
pub fn let_all_go(stations: &mut Vec<Station>, now: Instant) -> Vec<Station> {
    remove(stations, now, |_, _| true)
}

/// The oldest go first, since a successor may be leaving too.
fn remove(stations: &mut Vec<Station>, now: Instant, is_done: impl Fn(&Station, bool) -> bool) -> Vec<Station> {
    let successor_of = |stations: &[Station], key| stations.iter().position(|other| other.predecessor() == Some(key));
    let has_successor =
        |stations: &[Station], it: &Station| it.is_leaving() && successor_of(stations, it.key).is_some();
    let mut departed = Vec::new();
    while let Some(index) = stations.iter().position(|station| is_done(station, has_successor(stations, station))) {
        let mut gone = stations.remove(index);
        gone.leave();
        match successor_of(stations, gone.key) {
            Some(successor) => stations[successor].inherit(&gone, now),
            None => {
                raise_alarm(&gone);
                departed.push(gone);
            }
        }
    }
    departed
}

fn raise_alarm(station: &Station) {
    if let Some(danger) = danger_of_leaving(station) {
        station
            .tell(Update::Alarm(format!("`{}` did not answer as the bridge left it: {danger}", station.settings.id)));
    }
}

/// The station whose farewell is to be tried next. They take turns, so that a dead one does not use up the time.
pub fn next_farewell(stations: &mut [Station]) -> Option<usize> {
    let departures =
        stations.iter_mut().enumerate().filter_map(|(index, station)| Some((index, station.departure.as_mut()?)));
    let (index, departure) = departures.min_by_key(|(_, departure)| departure.farewells)?;
    departure.farewells += 1;
    Some(index)
}
