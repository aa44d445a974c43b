//! Finding out what is in use, subscribing to it, and polling the rest.

use std::ops::RangeInclusive;
use std::time::Duration;

use indexmap::IndexSet;

use super::facts::{Bits, Facts};
use super::schedule::{Poll, Task};
use super::subscriptions::Subscriptions;
use crate::driver::{Context, Polling, Setup};
use crate::families::laurent::points::TABLE;
use crate::families::laurent::spec::Source;
use crate::families::laurent::values::inventory::Inventory;
use crate::families::laurent::values::sensors::Sensors;
use crate::families::laurent::wire::query::Query;
use crate::model::{Category, Slots, Value};

const OLD_ADC_CHANNELS: usize = 4;
/// The bytes of a read and its reply.
const TYPICAL_EXCHANGE_BYTES: usize = 32;

/// How much a detection asks for besides the settings.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Settings,
    /// Also what the module seems to lack, which one run of bad luck can make it seem.
    Missing,
    /// Also what cannot change, such as the number of relays.
    Everything,
}

/// The questions about the hardware and the firmware, each with whether the module seems to lack that.
fn hardware_queries(facts: &Facts) -> impl Iterator<Item = (Query, bool)> {
    let events = [(Query::OldEvents, !facts.sends_old_events), (Query::OldStream, !facts.is_streaming)];
    let lines = Bits::ALL.map(|bits| (Query::Bits(bits), !facts.has(bits, 1)));
    let channels = (1..=OLD_ADC_CHANNELS).map(|channel| (Query::OldVolts(channel), channel > facts.adc_channels));
    let volts = [(Query::Volts, facts.adc_channels == 0)].into_iter().chain(channels);
    events.into_iter().chain(lines).chain(volts).chain([(Query::Gsm, !facts.gsm_in_use)])
}

/// The questions that show what is in use, and the description that follows from them.
pub fn tasks(facts: &Facts, subscriptions: &Subscriptions, scope: Scope, is_ready: bool) -> Vec<Task> {
    let mut queries = Vec::new();
    if scope != Scope::Settings && is_ready {
        queries.push(Query::Identify);
        queries.extend(facts.is_old.then_some(Query::ProbeMsg));
    }
    queries.push(Query::CheckUnsubscribed("TSMS"));
    if scope == Scope::Settings {
        queries.extend((facts.answers_gsm && !facts.gsm_in_use).then_some(Query::Gsm));
    } else {
        let hardware = hardware_queries(facts).filter(|(_, is_missing)| *is_missing || scope == Scope::Everything);
        queries.extend(hardware.map(|(query, _)| query));
    }
    let rows = TABLE
        .iter()
        .enumerate()
        .filter(|(_, spec)| spec.detect.is_some())
        .map(|(row, _)| Task::DetectFrom { row, slot: *slots_of(row).start() });
    let last_queries = [Query::OldTemperature, Query::SensorCount]
        .into_iter()
        .chain(subscriptions.names().map(Query::CheckSubscribed));
    queries
        .into_iter()
        .map(Task::Ask)
        .chain(rows)
        .chain(last_queries.map(Task::Ask))
        .chain([Task::AnnouncePoints])
        .collect()
}

pub fn slots_of(row: usize) -> RangeInclusive<usize> {
    match TABLE[row].row.slots {
        Slots::Numbers(first, last) => first.into()..=last.into(),
        _ => 0..=0,
    }
}

pub fn needed_reports(inventory: &Inventory) -> Vec<&'static str> {
    // TIME shows a reboot, and 1WT a new sensor.
    let always = ["TIME"].into_iter().chain(inventory.facts.uses_ds18b20().then_some("1WT"));
    let needed: IndexSet<_> = always.chain(inventory.points().flat_map(|(_, spec)| spec.reports).copied()).collect();
    needed.into_iter().collect()
}

/// Gives a new point its first value, or the read that will.
pub fn first_read(name: &str, inventory: &Inventory, sensors: &Sensors, cx: &mut Context) -> Option<Task> {
    match inventory.query_for(name) {
        // A new sensor's first report is what brought it here.
        Some(Query::Temperature(rom)) if sensors.has_reported(&rom) => cx.value(name, inventory.facts.number(name)),
        Some(query) => return Some(Task::Ask(query)),
        // Replaces whatever an earlier run left on the topic.
        None if inventory.has_state(name) => cx.value(name, Value::Unknown),
        None => {}
    }
    None
}

/// What the points' own `poll` ask of the line. The rest is reported, or depends on what the module turns out to have.
pub fn own_polling(setup: &Setup) -> Vec<Polling> {
    let mut intervals = Vec::new();
    for spec in TABLE.iter() {
        let row = &spec.row;
        let slots = if row.point.optional { setup.slots_of_interest(row) } else { row.slots.all() };
        let names = slots.iter().map(|slot| row.name(slot));
        let enabled = names.filter(|name| setup.enabled(name).unwrap_or(!row.point.optional));
        let own = enabled.filter_map(|name| setup.own_poll(&name));
        match spec.source {
            Source::None => {}
            Source::Register { .. } => intervals.extend(own),
            // One request reads the whole row.
            _ => intervals.extend(own.min()),
        }
    }
    intervals.into_iter().map(|every| Polling { every, bytes: TYPICAL_EXCHANGE_BYTES, exchanges: 1 }).collect()
}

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
        match setup.own_poll(name) {
            Some(every) => polls.push((query, every, false)),
            None if is_reported => {}
            None if spec.row.point.category == Category::Primary => polls.push((query, setup.poll, false)),
            None => polls.push((query, settings_poll, true)),
        }
    }
    polls
}
