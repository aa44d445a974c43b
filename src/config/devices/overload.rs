//! Estimates whether a line can carry the polling that its devices ask for.

use std::time::Duration;

use crate::bridge::DeviceSettings;
use crate::model::HumanDuration;

/// A load up to this counts as fitting, because the estimate is not more exact.
const MAX_LOAD: f64 = 1.05;

/// The warning for the devices of one line, if they overload it.
pub fn warning(devices: &[&DeviceSettings]) -> Option<String> {
    let every = HumanDuration(interval_under_overload(devices)?);
    let line = &devices.first()?.line;
    Some(format!(
        "the devices on {} ask for more polling than {} baud carries, so values will be read about every {every} at \
         best; lengthen `poll`, disable points, or raise `baud`",
        line.port, line.format.baud
    ))
}

/// How often the most frequent reads will really be made. Returns `None` if the line is not overloaded.
fn interval_under_overload(devices: &[&DeviceSettings]) -> Option<Duration> {
    let line = &devices.first()?.line;
    let polls = devices.iter().flat_map(|device| device.station.profile.poll_loads(&device.station.setup));
    // Each read's time on the line, and its interval. With `poll: 0s` the line is meant to be full.
    let reads: Vec<_> = polls
        .filter(|poll| !poll.every.is_zero())
        .map(|poll| (line.format.time_for(poll.bytes) + line.gap * poll.exchanges, poll.every))
        .collect();
    // The share of the time that the line is busy, if no read is made more often than every `min_interval`.
    let load = |min_interval: Duration| -> f64 {
        reads.iter().map(|(time, interval)| time.div_duration_f64(min_interval.max(*interval))).sum()
    };
    if load(Duration::ZERO) <= MAX_LOAD {
        return None;
    }
    // The line takes the reads in turn, so the rare ones keep their interval and the others share the remaining time.
    // A binary search finds the interval at which they just fill the line.
    let mut too_short = Duration::ZERO;
    let mut long_enough = reads.iter().map(|(time, _)| *time).sum::<Duration>();
    while long_enough - too_short > Duration::from_millis(1) {
        let middle = (too_short + long_enough) / 2;
        if load(middle) > 1.0 {
            too_short = middle;
        } else {
            long_enough = middle;
        }
    }
    Some(Duration::from_millis((long_enough.as_millis() as u64).next_multiple_of(10)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::{Rig, config};

    #[test]
    fn the_estimated_interval_is_close_to_the_one_measured_on_an_overloaded_line() {
        for (family, keys, addresses, request) in [
            ("om621", "poll: 100ms", ["1", "2"], "#011x"),
            ("om621", "poll: 100ms, gap: 20ms, points: {channel_b: {poll: 1m}}", ["1", "2"], "#011x"),
            ("gsnet", "poll: 50ms, sensors: 3", ["51", "52"], "051RC0"),
            ("swse", "poll: 20ms", ["P", "Q"], "P?%"),
        ] {
            let devices = addresses.map(|address| format!("address: {address}, baud: 2400, {keys}"));
            let mut rig = Rig::line(family, &[&devices[0], &devices[1]], &addresses, &["baud 2400"]);
            let before = rig.run(60_000).sent(request);
            let measured = 100.0 / (rig.run(100_000).sent(request) - before) as f64;
            let estimated = interval_under_overload(&rig.devices().iter().collect::<Vec<_>>()).unwrap().as_secs_f64();
            assert!((0.7..1.3).contains(&(estimated / measured)), "{family} {keys}: {estimated} for {measured}");
        }
    }

    #[test]
    fn points_of_a_module_that_reports_count_only_with_their_own_poll() {
        for (points, warnings) in [("", 0), ("'relay_*': {poll: 100ms}", 0), ("adc_1: {poll: 20ms}", 1)] {
            let yaml = format!("devices: {{d: {{type: laurent, port: /dev/line, baud: 9600, points: {{{points}}}}}}}");
            assert_eq!(config(yaml.as_bytes()).unwrap().warnings.len(), warnings, "{points}");
        }
    }

    #[test]
    fn only_an_overloaded_line_of_known_speed_gets_a_warning() {
        for (keys, warnings) in [
            ("port: /dev/line, poll: 50ms", 1),
            ("port: 'tcp://server:1', poll: 50ms, baud: 9600", 1),
            ("port: 'tcp://server:1', poll: 50ms", 0),
            ("port: /dev/line, poll: 0s", 0),
            ("port: /dev/line", 0),
        ] {
            let config = config(format!("devices: {{d: {{type: om621, {keys}}}}}").as_bytes()).unwrap();
            assert_eq!(config.warnings.len(), warnings, "{keys}");
        }
    }
}
