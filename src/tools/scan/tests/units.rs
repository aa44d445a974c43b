//! Looking into a Modbus unit: its registers, and its SunSpec chain.

use super::*;
use crate::config::DescriptionFile;
use crate::test_support::{Rig, simulator};

const UNIT: [&str; 7] = [
    "sparse",
    "holding 100 0 0 0 0 0xFF9C 0",
    "holding 150 0x5344 0x4D31 0x3230",
    "holding 199 7",
    "input 40 0 0x4366",
    "coil 3 1 1 0",
    "refuse 2 1",
];

/// A unit on a line at 9600 baud, which takes `latency` milliseconds to answer and is never written.
fn unit(controls: &[&str], latency: u64) -> Peer {
    let mut unit = devices("modbus", controls, &[("7", 0)]);
    Box::new(move |request| {
        assert!(request[1] <= 4, "{request:?}");
        let on_the_wire = |action| match action {
            Action::Send(_, reply) => Action::Send(latency + (request.len() + reply.len()) as u64 * 25 / 24, reply),
            other => other,
        };
        unit(request).into_iter().map(on_the_wire).collect()
    })
}

fn ranges(text: &str) -> Vec<&str> {
    text.lines()
        .filter(|line| ["holding", "input", "coil", "discrete"].iter().any(|name| line.starts_with(name)))
        .collect()
}

const RANGES: [&str; 4] = [
    "holding: 100-105, 150-152, 199",
    "input: 40-41",
    "coil: 3-5",
    "discrete: none; the unit does not have this table",
];

#[test]
fn the_registers_are_listed_with_each_way_to_read_them() {
    let text = scan("/dev/x --registers 0-199", unit(&UNIT, 5)).text;
    assert_eq!(ranges(&text), RANGES);
    let cells = |address: &str| {
        let mut rows = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        rows.find(|cells| cells.first() == Some(&address)).unwrap().join(" ")
    };
    assert_eq!(cells("104"), "104 FF9C 65436 -100 4288413696 -6553600 65436");
    assert_eq!(cells("40"), "40 17254 1130758144 230");
    assert_eq!(cells("199"), "199 0007 7");
    assert!(text.contains(r#"from 150: "SDM120", or "DS1M02""#) && text.contains("  on: 3-4"), "{text}");
    assert!(!text.contains(" 101 "), "{text}");
}

#[test]
fn two_hundred_addresses_in_four_tables_take_less_than_a_minute() {
    for controls in [&["sparse", "holding 77 1"][..], &["sparse", "input 0 1 1 1 1"]] {
        let report = scan("/dev/x --registers 0-199", unit(controls, 40));
        assert!(report.time < Duration::from_secs(60) && ranges(&report.text).len() == 4, "{:?}", report.time);
    }
}

#[test]
fn lost_late_and_busy_replies_change_nothing_in_the_list() {
    for (period, delay) in [(37, None), (41, Some(1300)), (43, Some(400))] {
        let (mut unit, mut counts) = (unit(&UNIT, 5), 1..);
        let faulty = Box::new(move |request: &[u8]| match (unit(request).pop(), counts.next().unwrap() % period) {
            (Some(Action::Send(_, reply)), 0) => Vec::from_iter(delay.map(|delay| Action::Send(delay, reply))),
            (action, _) => Vec::from_iter(action),
        });
        assert_eq!(ranges(&scan("/dev/x --addresses 7 --registers 0-199", faulty).text), RANGES, "{period}");
    }
    let busy = [&UNIT[..], &["refuse 4 6 2"]].concat();
    assert_eq!(ranges(&scan("/dev/x --registers 40-41", unit(&busy, 5)).text)[1], RANGES[1]);
}

#[test]
fn a_table_that_was_not_read_is_not_listed_as_empty() {
    let interrupted = scan_for(Duration::from_secs(2), "/dev/x --addresses 7 --registers 0-199", unit(&UNIT, 5)).text;
    assert!(ranges(&interrupted)[1].starts_with("input: none; the scan was interrupted"), "{interrupted}");
    let busy = scan("/dev/x --registers 0-199", unit(&[&UNIT[..], &["refuse 4 6"]].concat(), 5)).text;
    assert_eq!(ranges(&busy)[1..3], ["input: none; the unit was busy from 1 on, so try again", RANGES[2]]);
}

#[test]
fn a_unit_that_ignores_what_it_lacks_is_looked_into_although_no_sweep_finds_it() {
    let silent = [&UNIT[..], &["sparse silent"]].concat();
    assert_eq!(ranges(&scan("/dev/x --addresses 7 --registers 0-199", unit(&silent, 5)).text), RANGES);
    let text = scan("/dev/x --addresses 8 --registers 0-9", unit(&silent, 5)).text;
    assert!(text.starts_with("no device found"), "{text}");
}

#[test]
fn a_meter_that_gives_only_whole_floats_is_read_in_pairs() {
    let mut meter = unit(&["sparse", "input 6 0x4366 0 0 0", "input 13 1 1"], 5);
    let only_pairs = Box::new(move |request: &[u8]| match request {
        [7, 4, _, _, _, count, ..] if count % 2 == 1 => vec![Action::Send(5, hex("07 84 02 22 C0"))],
        _ => meter(request),
    });
    assert_eq!(ranges(&scan("/dev/x --registers 0-19", only_pairs).text)[1], "input: 6-9, 13-14");
}

fn inverter() -> Peer {
    let now = std::time::Instant::now();
    let mut bus = simulator("modbus", Some("sunspec"), &["126".into()], now);
    Box::new(move |request| {
        bus.receive(request, now);
        assert!(!bus.log.iter().any(|line| line.starts_with("= ")));
        vec![Action::Send(5, bus.advance(now))]
    })
}

#[test]
fn a_sunspec_device_is_recognised_and_its_printed_description_reads_the_same() {
    let report = scan_for(Duration::from_secs(10), "/dev/x --type modbus", inverter());
    assert!(report.devices["modbus_126"]["model"] == "sunspec" && !report.text.contains("add its"), "{}", report.text);

    let Report { text: description, time, .. } = scan("/dev/x --describe", inverter());
    assert!(time < Duration::from_secs(10), "{time:?}");
    assert_eq!(DescriptionFile::parse("printed", description.as_bytes()).unwrap().warnings, [""; 0]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, description).unwrap();
    let mut generated = Rig::new("modbus", "model: sunspec", &[]);
    let mut printed = Rig::line("modbus", &[&format!("model: '{}', address: 1", file.path().display())], &[], &[]);
    printed.bus = simulator("modbus", Some("sunspec"), &[], printed.now);
    let names = Vec::from_iter(generated.points().into_keys()).join(" ");
    assert_eq!(printed.run(1000).values(&names), generated.run(1).values(&names));
    assert_eq!(printed.points().len(), 15);

    assert!(scan("/dev/x --describe", unit(&UNIT, 5)).text.contains("no unit that was found speaks SunSpec"));
}
