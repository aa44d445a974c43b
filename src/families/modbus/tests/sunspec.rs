//! A SunSpec inverter, through its day, its night, and changes of its chain.

use super::*;
use crate::families::modbus::sunspec::{Generated, Progress, Walk};
use crate::families::modbus::wire::pdu::{Answer, parse_exception};

const READINGS: &str = "power energy frequency status string_2_power meter_power meter_export_energy";
const BY_DAY: &str = "2400 7654321 50.01 running 960 -1950 5400000";

fn inverter(keys: &str, controls: &[&str]) -> Rig {
    let mut rig = Rig::line("modbus", &[&format!("model: sunspec, poll: 1s, {keys}")], &[], controls);
    rig.run(20_000);
    rig
}

fn with_limit(controls: &[&str]) -> Rig {
    inverter("points: {'power_limit*': {enabled: true}}", controls)
}

#[test]
fn what_is_implemented_is_offered_in_any_layout_and_at_any_base() {
    for controls in [
        &[][..],
        &["layout float"],
        &["base 0"],
        &["base 50000", "sparse silent"],
        &["limit 60"],
        &["refuse 3 6 1"],
        &["pass", "pass", "drop"],
    ] {
        let rig = inverter("", controls);
        assert_eq!((rig.values(READINGS), rig.is_online()), (BY_DAY.into(), true), "{controls:?}");
        assert_eq!((rig.points().len(), rig.identity()), (15, "Inverter 5000|1.0|INV0001".into()), "{controls:?}");
        assert_eq!(rig.device_actions(), [""; 0]);
    }
}

#[test]
fn a_poll_takes_one_read_for_each_model_with_its_header_and_scale_factors_and_one_for_the_meters_serial_number() {
    let mut rig = with_limit(&[]);
    rig.wire_bytes.clear();
    rig.run(1000);
    assert_eq!(pdus(&rig), ["03 9C 86 00 27", "03 9C BA 00 18", "03 9C D4 00 2C", "03 9D 4A 00 37", "03 9D 38 00 10"]);
    assert_eq!(rig.control("sun 4321").run(1000).history("power"), ["2400", "4321"]);
    assert_eq!(rig.log(), "");
}

#[test]
fn the_night_takes_no_point_away_and_the_morning_adds_those_that_were_missing() {
    let mut rig = inverter("", &["night"]);
    assert_eq!((rig.count("power"), rig.values("energy status")), (0, "7654321 sleeping".into()));
    assert_eq!(rig.control("sun 2400").run(1000).values(READINGS), BY_DAY);
    rig.control("night").control("holding 40094 0 0").run(5000);
    assert_eq!(rig.values("power energy"), "None None");
    rig.control("power off").run(600_000).control("power on").run(20_000);
    assert_eq!((rig.points().len(), rig.availability()), (15, vec![true, false, true]));
    assert_eq!(rig.control("sun 2400").run(1000).history("energy"), ["7654321", "None", "7654321"]);
}

#[test]
fn a_chain_that_moves_is_followed_without_a_wrong_reading() {
    for (limit, control) in [(125, "layout float"), (125, "base 0"), (50, "layout float"), (64, "layout float")] {
        let mut rig = with_limit(&[&format!("limit {limit}")]);
        assert_eq!(rig.control(control).run(3000).values(READINGS), BY_DAY, "{control}");
        for (point, value) in READINGS.split(' ').zip(BY_DAY.split(' ')) {
            assert!(rig.history(point).iter().all(|seen| seen == value || seen == "None"), "{point}");
        }
        assert_eq!((rig.availability(), rig.log().matches("chain has changed").count()), (vec![true], 1));
    }
}

#[test]
fn a_limit_is_not_written_into_a_chain_that_has_just_moved() {
    let mut rig = inverter("points: {'*': {poll: 1h}, power_limit: {enabled: true}}", &[]);
    assert_eq!((rig.control("layout float").set("power_limit", "60"), rig.device_actions()), ("refused", vec![]));
    assert_eq!((rig.run(1000).set("power_limit", "60"), rig.device_actions().len()), ("ok", 2));
}

#[test]
fn a_meter_that_goes_becomes_unknown_and_one_that_comes_is_found() {
    let mut rig = inverter("", &["meter off"]);
    assert_eq!((rig.count("meter_"), rig.control("meter on").run(30_000).value("meter_power")), (0, "-1950".into()));
    rig.control("meter off").run(3000);
    assert_eq!((rig.count("meter_"), rig.values("meter_power power")), (3, "None 2400".into()));
}

#[test]
fn a_walk_that_a_busy_device_cuts_short_takes_no_point_away_even_after_a_refused_poll() {
    let mut rig = inverter("", &[]);
    rig.control("refuse 3 2 1").run(5000);
    let is_reading_inverter_header = |rig: &Rig| pdus(rig).last().is_some_and(|pdu| pdu == "03 9C 86 00 02");
    rig.run_until(120_000, is_reading_inverter_header);
    rig.run_until(1000, |rig| !is_reading_inverter_header(rig));
    rig.control("refuse 3 6 2").run(5000);
    assert_eq!((rig.values(READINGS), rig.log().contains("chain has changed")), (BY_DAY.into(), false));
}

#[test]
fn a_limit_is_written_and_switched_on_as_each_maker_needs_it() {
    for (maker, writes) in [
        (
            "Fronius",
            "10 9C BF 00 01 02 17 70, 10 9C C3 00 01 02 00 01, 10 9C BF 00 01 02 27 10, 10 9C C3 00 01 02 00 00",
        ),
        ("SMA", "10 9C BF 00 01 02 17 70, 10 9C C3 00 01 02 00 01, 10 9C BF 00 01 02 27 10"),
        ("KOSTAL", "06 9C BF 17 70, 06 9C C3 00 01, 06 9C BF 27 10, 06 9C C3 00 00"),
    ] {
        let mut rig = with_limit(&[&format!("maker {maker}"), "sun 4000"]);
        assert_eq!((rig.set("power_limit", "60"), rig.run(1000).value("power")), ("ok", "3000".into()));
        assert_eq!(["100", "101"].map(|limit| rig.set("power_limit", limit)), ["ok", "invalid"]);
        let sent: Vec<_> = pdus(&rig).into_iter().filter(|pdu| !pdu.starts_with("03")).collect();
        assert_eq!(sent.join(", "), writes, "{maker}");
    }
}

/// The registers are as in the published dumps of a Sunny Boy, with its first firmware and with a later one.
#[test]
fn what_an_sma_gives_in_place_of_a_value_is_unknown() {
    for (maker, expected) in [("SMA", "None None None"), ("Fronius", "327.68 0 OFF")] {
        let mut rig = inverter("points: {'*': {enabled: true}}", &[&format!("maker {maker}")]);
        rig.control("holding 40074 0x8000").control("holding 40126 0 0").control("holding 40131 1");
        assert_eq!(rig.run(1000).values("current_l2 power_limit grid_connection"), expected);
    }
}

#[test]
fn a_limit_that_an_sma_does_not_show_is_written_and_unconfirmed() {
    let mut rig = with_limit(&["maker SMA", "holding 40127 0", "holding 40131 1", "stuck holding 40127"]);
    let ticket = rig.submit("power_limit", "60");
    assert_eq!((rig.outcome(ticket), rig.device_actions()), (crate::model::Outcome::UNCONFIRMED, vec!["1 limit 6000"]));
}

#[test]
fn a_limit_that_reverts_is_shown_as_none_unless_it_is_rewritten() {
    for (options, expected) in [("", &["100", "60", "100"][..]), ("rewrite: 10s", &["100", "60"])] {
        let points = format!("points: {{power_limit: {{enabled: true, {options}}}, '*_time': {{enabled: true}}}}");
        let mut rig = inverter(&points, &[]);
        assert_eq!([rig.set("power_limit_revert_time", "30"), rig.set("power_limit", "60")], ["ok"; 2]);
        assert_eq!(rig.run(120_000).history("power_limit"), expected);
    }
}

#[test]
fn a_chain_without_its_end_mark_is_used_with_one_warning() {
    for controls in [&["holding 40373 0 0"][..], &["hole holding 40374"], &["hole holding 40374", "sparse silent"]] {
        let mut rig = inverter("", controls);
        assert_eq!((rig.run(600_000).values(READINGS), rig.availability()), (BY_DAY.into(), vec![true]));
        assert_eq!(
            rig.log(),
            "the SunSpec chain stops at holding 40373 without its end mark; the other models are read"
        );
    }
}

#[test]
fn a_device_without_a_usable_chain_is_named_and_costs_little() {
    for (control, reason, reads_per_walk) in [
        ("holding 40000 0", "no SunSpec marker", 3),
        ("refuse 3 6", "it answers exception 6", 6),
        ("holding 40070 64001 65000", "leads past the last address", 4),
        ("holding 40070 0xFFFF", "no model of an inverter", 4),
    ] {
        let mut rig = inverter("", &[control]);
        rig.run(600_000);
        assert!(!rig.is_online() && rig.log().contains(reason), "{}", rig.log());
        assert!(rig.wire.len() <= 14 * reads_per_walk, "{control}: {}", rig.wire.len());
    }
}

/// Walks a device whose registers from 40002 on are `words`, again and again. Returns the number of reads too.
fn walk(words: &[u16]) -> (Result<Generated, String>, usize) {
    let mut walk = Walk::new(0, 125);
    for reads in 1.. {
        let range = walk.next_read();
        let word = |address: u16| match address.checked_sub(40_002) {
            Some(index) => words[usize::from(index) % words.len()],
            None => [0x5375, 0x6e53][usize::from(address % 2)],
        };
        let answer = match range.quantity() {
            ..=125 => {
                Answer::Data((range.first..=range.last).flat_map(|address| word(address).to_be_bytes()).collect())
            }
            _ => Answer::Refusal(parse_exception(&[0x83, 3]).unwrap()),
        };
        match walk.handle_answer(answer) {
            Progress::Continue(next) => walk = next,
            Progress::Done(chain) => return (chain.and_then(|chain| Generated::new(&chain)), reads),
        }
    }
    unreachable!()
}

#[test]
fn an_endless_chain_ends_after_a_bounded_number_of_reads() {
    let (generated, reads) = walk(&[64_001, 0]);
    assert!(generated.err().unwrap().contains("no end after 64 models") && reads == 66);
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn any_chain_gives_only_points_of_the_catalog_or_a_reason(
        models in prop::collection::vec(
            (prop::sample::select(&[1, 101, 113, 123, 124, 160, 203, 213, 701, 704, 713, 802, 9][..]), 0..260u16, any::<u16>()),
            1..8,
        ),
    ) {
        let model = |(id, length, filler): &(u16, u16, u16)| [vec![*id, *length], vec![*filler; usize::from(*length)]].concat();
        let (generated, reads) = walk(&models.iter().flat_map(model).collect::<Vec<_>>());
        prop_assert!(reads <= 130);
        let Ok(Ok(description)) = generated.map(|generated| generated.to_description()) else { return Ok(()) };
        static CATALOG: std::sync::LazyLock<crate::model::Catalog> = std::sync::LazyLock::new(|| {
            crate::model::Catalog::new(DescriptionFile::load("sunspec", "".as_ref()).unwrap().description.catalog())
        });
        for register in &description.registers {
            let (_, listed) = crate::model::find_row(&CATALOG, &register.point.name).unwrap();
            prop_assert_eq!((listed.kind.name(), listed.kind.choices()), (register.point.kind.name(), register.point.kind.choices()));
            prop_assert!(register.signature.is_some());
        }
    }
}
