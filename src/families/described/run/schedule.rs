//! When each read of a description is made.

use std::time::Duration;

use crate::driver::Setup;
use crate::driver::agenda::{HEARTBEAT, ONCE};
use crate::families::described::format::description::{Description, Read};
use crate::families::described::format::source::Pace;

fn interval(description: &Description, read: &Read, setup: &Setup) -> Option<Duration> {
    let length = |pace: Option<Pace>| match pace.or(read.pace) {
        Some(Pace::Once) => ONCE,
        Some(Pace::Every(every)) => every.0,
        None => setup.poll,
    };
    if read.reply.points().next().is_none() {
        return Some(length(None));
    }
    let specs = read.reply.points().map(|point| &description.specs[point]).filter(|spec| setup.wants(&spec.point));
    specs.map(|spec| setup.own_poll(&spec.point.name).unwrap_or_else(|| length(spec.pace))).min()
}

/// The reads that the enabled points need, by their index, and how often.
pub fn intervals(description: &Description, setup: &Setup) -> Vec<(usize, Duration)> {
    let reads = description.reads.iter().enumerate().filter(|_| !setup.raw_only);
    let mut intervals: Vec<_> =
        reads.filter_map(|(index, read)| Some((index, interval(description, read, setup)?))).collect();
    let needs_heartbeat = !setup.raw_only && !description.reads.is_empty() && description.stale.is_none();
    if needs_heartbeat && intervals.iter().all(|(_, every)| *every == ONCE) {
        match intervals.first_mut() {
            Some((_, every)) => *every = HEARTBEAT,
            None => intervals.push((0, HEARTBEAT)),
        }
    }
    intervals
}
