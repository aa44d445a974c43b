//! Decides what to ask a module in order to find out what it has in use, and which reports and polls its points need.

use std::ops::RangeInclusive;
use std::time::Duration;

use indexmap::IndexSet;

use super::facts::{Bits, Facts};
use super::schedule::{Poll, Task};
use super::subscriptions::Subscriptions;
use crate::driver::{PollLoad, Setup};
use crate::families::laurent::points::TABLE;
use crate::families::laurent::spec::Source;
use crate::families::laurent::values::inventory::Inventory;

use crate::families::laurent::wire::query::Query;
use crate::model::{Category, Slots};

/// How many analog inputs are probed on a module that can only read them one by one.
const OLD_ADC_CHANNELS: usize = 4;
/// The length of a typical read together with its reply.
const TYPICAL_EXCHANGE_BYTES: usize = 32;

/// How much a detection asks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// Only the settings that show what is in use.
    Settings,
    /// Also what the module seems to lack, since noise on the line can make something look absent.
    Missing,
    /// Also what cannot change, such as the number of relays.
    Everything,
}

/// The queries about the hardware and the firmware, each with whether the module seems to lack what it asks for.
fn hardware_queries(facts: &Facts) -> Vec<(Query, bool)> {
    let mut queries = vec![(Query::OldEvents, !facts.sends_old_events), (Query::OldStream, !facts.is_streaming)];
    queries.extend(Bits::ALL.map(|bits| (Query::Bits(bits), !facts.has(bits, 1))));
    queries.push((Query::Volts, facts.adc_channels == 0));
    queries.extend((1..=OLD_ADC_CHANNELS).map(|channel| (Query::OldVolts(channel), channel > facts.adc_channels)));
    queries.push((Query::Gsm, !facts.gsm_in_use));
    queries
}

/// The tasks of one detection: the queries that show what is in use, and then the announcement of the points.
///
/// A query that does not apply to the module is skipped when its turn comes, since earlier answers decide that.
pub fn tasks(facts: &Facts, subscriptions: &Subscriptions, scope: Scope, is_ready: bool) -> Vec<Task> {
    let mut tasks = Vec::new();
    if scope != Scope::Settings && is_ready {
        tasks.push(Task::Ask(Query::Identify));
        if facts.is_old {
            tasks.push(Task::Ask(Query::ProbeMsg));
        }
    }
    tasks.push(Task::Ask(Query::CheckUnsubscribed("TSMS")));
    if scope != Scope::Settings {
        for (query, is_missing) in hardware_queries(facts) {
            if is_missing || scope == Scope::Everything {
                tasks.push(Task::Ask(query));
            }
        }
    } else if facts.answers_gsm && !facts.gsm_in_use {
        tasks.push(Task::Ask(Query::Gsm));
    }
    for (row, spec) in TABLE.iter().enumerate() {
        if spec.detect.is_some() {
            tasks.push(Task::DetectFrom { row, slot: *slots_of(row).start() });
        }
    }
    tasks.extend([Task::Ask(Query::OldTemperature), Task::Ask(Query::SensorCount)]);
    tasks.extend(subscriptions.names().map(|name| Task::Ask(Query::CheckSubscribed(name))));
    tasks.push(Task::AnnouncePoints);
    tasks
}

/// The slot numbers of a row of the point table. A row that is not numbered has the single slot 0.
pub fn slots_of(row: usize) -> RangeInclusive<usize> {
    match TABLE[row].row.slots {
        Slots::Numbers(first, last) => first.into()..=last.into(),
        _ => 0..=0,
    }
}

/// The names of the reports to subscribe to, each of them once.
pub fn needed_reports(inventory: &Inventory) -> Vec<&'static str> {
    // `TIME` shows a reboot, and `1WT` shows a new sensor, so these two are needed even if no point uses them.
    let mut needed = IndexSet::from(["TIME"]);
    if inventory.facts.uses_ds18b20() {
        needed.insert("1WT");
    }
    for (_, spec) in inventory.points() {
        needed.extend(spec.reports);
    }
    needed.into_iter().collect()
}

/// The load on the line from points that have a `poll` of their own.
///
/// Other points are left out, because they are reported or depend on what the module turns out to have.
pub fn poll_loads(setup: &Setup) -> Vec<PollLoad> {
    let mut intervals = Vec::new();
    for spec in TABLE.iter() {
        let row = &spec.row;
        let slots = if row.point.optional { setup.possibly_enabled_slots(row) } else { row.slots.all() };
        let names = slots.iter().map(|slot| row.name(slot));
        let enabled = names.filter(|name| setup.enabled(name).unwrap_or(!row.point.optional));
        let own_intervals = enabled.filter_map(|name| setup.own_poll(&name));
        match spec.source {
            Source::None => {}
            Source::Register { .. } => intervals.extend(own_intervals),
            // One request reads the whole row.
            _ => intervals.extend(own_intervals.min()),
        }
    }
    intervals.into_iter().map(|every| PollLoad { every, bytes: TYPICAL_EXCHANGE_BYTES, exchanges: 1 }).collect()
}

/// The reads that must recur: those of points with their own `poll`, and of points that no report covers.
pub fn polls(
    inventory: &Inventory,
    subscriptions: &Subscriptions,
    setup: &Setup,
    settings_poll: Duration,
) -> Vec<Poll> {
    let mut polls = Vec::new();
    for (name, spec) in inventory.points() {
        let Some(query) = inventory.query_for(name) else { continue };
        let is_reported = subscriptions.cover(spec.reports);
        let (interval, is_background) = match setup.own_poll(name) {
            Some(interval) => (interval, false),
            None if is_reported => continue,
            None if spec.row.point.category == Category::Primary => (setup.poll, false),
            None => (settings_poll, true),
        };
        polls.push(Poll { query, interval, is_background });
    }
    polls
}
