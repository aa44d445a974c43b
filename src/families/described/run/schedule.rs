//! Chooses which reads of a description are polled, and how often. The shared poll plan then times them.

use std::time::Duration;

use crate::driver::Setup;
use crate::driver::poll_plan::{HEARTBEAT, ONCE, described_interval, point_interval};
use crate::families::described::format::description::{Description, Read};

/// The shortest interval that any enabled point of the read asks for, or `None` if all its points are disabled.
fn interval(description: &Description, read: &Read, setup: &Setup) -> Option<Duration> {
    // A read that gives no points cannot be disabled.
    if read.reply.points().next().is_none() {
        return Some(described_interval(read.poll_rate, setup));
    }
    let specs = read.reply.points().map(|point| &description.specs[point]);
    let enabled = specs.filter(|spec| setup.wants(&spec.point));
    enabled.map(|spec| point_interval(&spec.point.name, spec.poll_rate.or(read.poll_rate), setup)).min()
}

/// The index and the interval of each read that the enabled points need.
pub fn intervals(description: &Description, setup: &Setup) -> Vec<(usize, Duration)> {
    let mut intervals = Vec::new();
    if setup.raw_only {
        return intervals;
    }
    for (index, read) in description.reads.iter().enumerate() {
        if let Some(every) = interval(description, read, setup) {
            intervals.push((index, every));
        }
    }
    // Unless reports show that the device is alive, some read must recur.
    let needs_heartbeat = !description.reads.is_empty() && description.stale.is_none();
    if needs_heartbeat && intervals.iter().all(|(_, every)| *every == ONCE) {
        match intervals.first_mut() {
            Some((_, every)) => *every = HEARTBEAT,
            None => intervals.push((0, HEARTBEAT)),
        }
    }
    intervals
}
