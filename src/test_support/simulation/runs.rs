//! The runs of the simulation: which seeds, on which families, for how long.

use std::collections::BTreeMap;
use std::time::Duration;

use super::checker::Stats;
use super::{HOUR, RunOptions, simulate};
use crate::test_support::is_thorough;

const FAMILIES: [&str; 5] = ["om621", "gsnet", "swse", "laurent", "custom"];

const SHORT: RunOptions = RunOptions {
    polls: &[1, 2, 10, 60],
    max_idle_time: Duration::ZERO,
    has_broker: false,
    is_guarded: false,
    is_recorded: false,
};
const LONG: RunOptions = RunOptions { polls: &[10, 30, 60], max_idle_time: HOUR, ..SHORT };

/// Returns the seeds that the environment names as `SEEDS=FIRST..END`, or else `default`.
fn seeds(default: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return default };
    let (first, end) = text.split_once("..").expect("write SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

/// The seeds of a short run. Unless the run is thorough, that is only the first seed of each of `families`.
fn short_seeds(all: std::ops::Range<u64>, families: usize) -> std::ops::Range<u64> {
    let end = if is_thorough() { all.end } else { all.start + families as u64 };
    seeds(all.start..end)
}

/// Runs every seed, also after one has failed. The seeds take the families in turn, each for the time given with it.
fn simulate_all(seeds: std::ops::Range<u64>, options: RunOptions, families: &[(&'static str, Duration)]) -> Stats {
    let mut failed = Vec::new();
    let mut by_family: BTreeMap<&str, Stats> = BTreeMap::new();
    let mut time = Duration::ZERO;
    for seed in seeds {
        let (family, length) = families[seed as usize % families.len()];
        time += length;
        match std::panic::catch_unwind(|| simulate(family, seed, options, length)) {
            Ok(stats) => *by_family.entry(family).or_default() += stats,
            Err(_) => failed.push(seed),
        }
    }
    let mut sum = Stats::default();
    for stats in by_family.values() {
        sum += *stats;
    }
    let days = time.as_secs_f64() / 86_400.0;
    println!("{days:.1} days: {sum:?}");
    assert_eq!(failed, [0; 0], "these seeds failed");

    // A run in which nothing happens breaks no promise, so it must not pass.
    assert!(!by_family.is_empty(), "no seed was run");
    for (family, stats) in by_family {
        assert!(stats.commands_ok > 0, "no command succeeded on {family}: {stats:?}");
        assert!(stats.commands_ok < stats.commands, "no fault ever failed a command on {family}: {stats:?}");
        assert!(stats.states > 0, "no state of {family} was checked: {stats:?}");
        assert!(stats.quiet_phases > 0, "{family} was never checked after its faults had ended: {stats:?}");
        assert!(stats.guarded_writes > 0 || !options.is_guarded, "no guarded output of {family} moved: {stats:?}");
    }
    sum
}

#[test]
fn half_an_hour_on_each_of_a_few_lines() {
    simulate_all(short_seeds(0..30, FAMILIES.len()), SHORT, &FAMILIES.map(|family| (family, HOUR / 2)));
}

#[test]
fn half_an_hour_on_each_of_a_few_brokers() {
    simulate_all(
        short_seeds(100..140, FAMILIES.len()),
        RunOptions { has_broker: true, ..SHORT },
        &FAMILIES.map(|family| (family, HOUR / 2)),
    );
}

#[test]
fn half_an_hour_of_the_record_on_each_of_a_few_brokers() {
    let options = RunOptions { has_broker: true, is_recorded: true, ..SHORT };
    simulate_all(short_seeds(300..315, FAMILIES.len()), options, &FAMILIES.map(|family| (family, HOUR / 2)));
}

#[test]
fn half_an_hour_on_each_of_a_few_modbus_lines() {
    simulate_all(short_seeds(400..408, 1), SHORT, &[("modbus", HOUR / 2)]);
    simulate_all(short_seeds(408..412, 1), RunOptions { is_guarded: true, ..SHORT }, &[("modbus", HOUR / 2)]);
}

const FAMILIES_WITH_OUTPUTS: [&str; 4] = ["gsnet", "swse", "laurent", "custom"];

#[test]
fn half_an_hour_on_each_of_a_few_guarded_devices() {
    let families = FAMILIES_WITH_OUTPUTS.map(|family| (family, HOUR / 2));
    let stats =
        simulate_all(short_seeds(200..220, families.len()), RunOptions { is_guarded: true, ..SHORT }, &families);
    assert!(stats.site_changes > 0, "{stats:?}");
    // The first few seeds do not draw every kind of guard.
    if is_thorough() {
        let counts = [stats.alarms, stats.fail_safes, stats.min_off_refusals, stats.runs_by_direction];
        assert!(!counts.contains(&0), "something was never tried: {stats:?}");
    }
}

#[test]
#[ignore = "takes a long time; see docs/testing.md"]
fn a_thousand_days_of_guarded_outputs() {
    let families = [("gsnet", 48), ("swse", 48), ("laurent", 4), ("custom", 20)];
    let options = RunOptions { is_guarded: true, ..LONG };
    simulate_all(seeds(4000..4800), options, &families.map(|(family, hours)| (family, HOUR * hours)));
}

#[test]
#[ignore = "takes a long time; see docs/testing.md"]
fn a_hundred_days_through_brokers() {
    simulate_all(
        seeds(3000..3600),
        RunOptions { has_broker: true, ..LONG },
        &FAMILIES.map(|family| (family, HOUR * 4)),
    );
}

#[test]
#[ignore = "takes a long time; see docs/testing.md"]
fn a_thousand_days() {
    // An hour of a Laurent's reports takes as long to simulate as a day of some other lines.
    let families = [("om621", 12), ("gsnet", 48), ("swse", 48), ("laurent", 4)];
    simulate_all(seeds(1000..1880), LONG, &families.map(|(family, hours)| (family, HOUR * hours)));
}

#[test]
#[ignore = "takes a long time; see docs/testing.md"]
fn two_hundred_days_of_described_devices() {
    simulate_all(seeds(2000..2400), LONG, &[("custom", HOUR * 12), ("modbus", HOUR * 12)]);
}

#[test]
fn a_seed_repeats_exactly() {
    for (seed, family) in (0..).zip(FAMILIES) {
        let options = RunOptions { polls: &[2], has_broker: seed % 2 == 1, ..SHORT };
        let first = simulate(family, seed, options, HOUR / 6);
        let second = simulate(family, seed, options, HOUR / 6);
        assert_eq!(first, second);
        assert!(first.commands > 0 && first.states > 0 && first.quiet_phases > 0, "{first:?}");
    }
}
