//! Whether a line carries the polling that its devices ask for.

use std::time::Duration;

use crate::bridge::DeviceSettings;
use crate::model::Span;

/// The estimates are no better than this.
const TOLERANCE: f64 = 1.05;

/// How often the most frequent reads will be made, if that is less often than they ask for.
pub fn slowed_poll(devices: &[&DeviceSettings]) -> Option<Duration> {
    let line = &devices.first()?.line;
    let polls = devices.iter().flat_map(|device| device.station.profile.polling(&device.station.setup));
    // With `poll: 0s` the line is meant to be full.
    let reads: Vec<_> = polls
        .filter(|poll| !poll.every.is_zero())
        .map(|poll| (line.format.time_for(poll.bytes) + line.gap * poll.exchanges, poll.every))
        .collect();
    let load = |shortest: Duration| -> f64 {
        reads.iter().map(|(cost, every)| cost.div_duration_f64(shortest.max(*every))).sum()
    };
    if load(Duration::ZERO) <= TOLERANCE {
        return None;
    }
    // The line takes the reads in turn, so the rare ones keep their pace and the others share the rest.
    let mut low = Duration::ZERO;
    let mut high = reads.iter().map(|(cost, _)| *cost).sum::<Duration>();
    while high - low > Duration::from_millis(1) {
        let middle = (low + high) / 2;
        if load(middle) > 1.0 { low = middle } else { high = middle }
    }
    Some(Duration::from_millis((high.as_millis() as u64).next_multiple_of(10)))
}

pub fn overload_warning(devices: &[&DeviceSettings]) -> Option<String> {
    let every = Span(slowed_poll(devices)?);
    let line = &devices.first()?.line;
    Some(format!(
        "the devices on {} ask for more polling than {} baud carries, so values will be read about every {every} at \
         best; lengthen `poll`, disable points, or raise `baud`",
        line.port, line.format.baud
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::{Rig, config};

    #[test]
    fn the_warning_says_what_an_overloaded_line_really_gives() {
        for (family, keys, addresses, request) in [
            ("om621", "poll: 100ms", ["1", "2"], "#011x"),
            ("om621", "poll: 100ms, gap: 20ms, points: {channel_b: {poll: 1m}}", ["1", "2"], "#011x"),
            ("gsnet", "poll: 50ms, sensors: 3", ["51", "52"], "051RC0"),
            ("swse", "poll: 20ms", ["P", "Q"], "P?%"),
        ] {
            let devices = addresses.map(|address| format!("address: {address}, baud: 2400, {keys}"));
            let mut rig = Rig::line(family, &[&devices[0], &devices[1]], &addresses, &["baud 2400"]);
            let before = rig.run(60_000).sent(request);
            let really = 100.0 / (rig.run(100_000).sent(request) - before) as f64;
            let said = slowed_poll(&rig.devices().iter().collect::<Vec<_>>()).unwrap().as_secs_f64();
            assert!((0.7..1.3).contains(&(said / really)), "{family} {keys}: {said} for {really}");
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
    fn only_a_line_of_known_speed_that_is_asked_too_much_is_warned_of() {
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
