//! Tests of the OM 621's driver against the simulator, and against scripted frames from the manual.

use super::points::TABLE;
use super::values::{parse, parse_display};
use crate::driver::{Framer, Piece};
use crate::model::Kind;
use crate::test_support::{Rig, check_any_input};

/// A rig with one instrument at address 1, which has had time to start.
fn meter(settings: &str, controls: &[&str]) -> Rig {
    let mut rig = Rig::line("om621", &[&format!("address: 1, {settings}")], &["1"], controls);
    rig.run(1500);
    rig
}

fn messbus_meter(settings: &str, controls: &[&str]) -> Rig {
    meter(&format!("protocol: messbus_rs485, {settings}"), &[&["protocol messbus_rs485"], controls].concat())
}

#[test]
fn the_documented_exchanges() {
    let mut rig = meter("", &[]);
    assert_eq!(rig.script(&[("#011x\r", "!01\r"), ("#01\r", "> 1234.5\r")]).get("channel_a"), "1234.5");
    rig.script(&[("#011L250.5\r", "!01\r"), ("#011K\r", "!01\r"), ("#01\r", ">  250.5\r")]);
    assert_eq!(rig.set("limit_1_threshold", "250.5"), "ok");
    assert_eq!(rig.script(&[("#011L1\r", "?01\r")]).set("limit_1_threshold", "1"), "refused");
    assert_eq!(rig.identity(), "|OM 621, 041-13012004|");
}

#[test]
fn numbers_may_be_padded_and_anything_else_is_rejected() {
    for (data, number) in
        [(" 1234.5", 1234.5), ("-   12.", -12.0), ("+ 0.5 ", 0.5), ("P 12.5", 12.5), ("w -3", -3.0), ("000042", 42.0)]
    {
        assert_eq!(parse(data), Some(number), "{data}");
    }
    for data in ["", "------", "E. OVER", "12 34", "3 12.5", "P12.5", "--5", "1.2.3", "1e5", "12345678901"] {
        assert_eq!(parse(data), None, "{data}");
    }
}

#[test]
fn the_relay_character_can_look_like_a_reply_of_its_own() {
    assert_eq!(parse_display("12.5"), None);
    let mut rig = meter("", &[]);
    for (reply, expected) in
        [(">? 12.5\r", "12.5 ON ON ON ON"), (">> -1.\r", "-1 OFF ON ON ON"), (">1 E.OVER\r", "None ON OFF OFF OFF")]
    {
        rig.script(&[("#011X\r", "!01\r"), ("#01\r", reply)]).get("display");
        assert_eq!(rig.values("display limit_1 limit_2 limit_3 limit_4"), expected);
    }
}

#[test]
fn overflow_a_refusal_or_an_index_off_the_list_makes_the_point_unknown() {
    let rig = meter("", &["value 1x E.OVER", "refuse 9x", "value 8s 9", "status Q"]);
    assert_eq!(rig.values("channel_a math brightness channel_b"), "None None None 42");
}

#[test]
fn a_value_is_rounded_to_fit_the_display_and_one_that_cannot_is_not_sent() {
    let mut rig = meter("", &[]);
    assert_eq!(["-123456", "1000000"].map(|payload| rig.set("limit_1_threshold", payload)), ["invalid"; 2]);
    assert_eq!(rig.sent("#011L"), 0);
    let exact = ["999999", "-99999", "1234.56", "-0.1234"].map(|payload| (payload, payload));
    for (payload, shown) in
        [("1234.567", "1234.57"), ("-1234.56", "-1234.6"), ("0.000001", "0")].into_iter().chain(exact)
    {
        assert_eq!((rig.set("limit_2_threshold", payload), rig.value("limit_2_threshold")), ("ok", shown.into()));
    }
}

#[test]
fn every_writable_row_is_accepted_by_the_instrument_and_reads_back() {
    let points: Vec<_> = TABLE
        .iter()
        .flat_map(|quantity| quantity.row.slots.all().into_iter().map(|slot| quantity.row.point(&slot)))
        .collect();
    let enabled: Vec<_> = points.iter().map(|point| format!("{}: {{enabled: true}}", point.name)).collect();
    let settings = format!("points: {{{}}}", enabled.join(", "));
    for mut rig in [meter(&settings, &[]), meter(&settings, &["immediate"]), messbus_meter(&settings, &[])] {
        for point in points.iter().filter(|point| point.is_writable()) {
            let payload = match &point.kind {
                Kind::Select(options) => &options[options.len() - 1],
                Kind::Button => "PRESS",
                _ => "12",
            };
            assert_eq!(rig.set(&point.name, payload), "ok", "{}", point.name);
            assert!(!point.kind.has_state() || rig.value(&point.name) == payload, "{}", point.name);
        }
        let mut codes: Vec<_> = rig.device_actions().iter().map(|action| action[3..5].to_owned()).collect();
        let written = codes.len();
        codes.sort();
        codes.dedup();
        let siblings = points.iter().filter(|point| point.name.ends_with("_option")).count();
        assert_eq!(codes.len() + siblings, written, "two rows share a code");
        assert_eq!(rig.value("configuration"), "DUAL,4 LIM,RS485,AO");
    }
}

#[test]
fn lists_are_written_by_index_and_constants_by_number() {
    let mut rig = meter("", &[]);
    for (point, payload) in [
        ("gate_time", "2 s"),
        ("input_filter", "10hz"),
        ("limit_1_type", "batch"),
        ("constant_f", "-2"),
        ("set_tare", "PRESS"),
    ] {
        rig.set(point, payload);
    }
    assert_eq!(rig.device_actions(), ["01 6Z3", "01 2Z15", "01 1t2", "01 6Q-2", "01 3T"]);
    assert_eq!((rig.run(50).value("tare"), rig.set("limit_2_type", "batch")), ("1234.5".into(), "invalid"));
}

#[test]
fn a_write_without_effect_is_a_mismatch() {
    let mut rig = meter("", &["stuck 1L"]);
    assert_eq!((rig.set("limit_1_threshold", "5"), rig.value("limit_1_threshold")), ("mismatch", "1000".into()));
}

#[test]
fn every_read_selects_first_so_a_power_cut_cannot_mix_up_readings() {
    let mut rig = meter("", &[]);
    rig.control("restart").run(3000);
    assert_eq!(rig.history("channel_b"), ["42"]);
    assert!(rig.wire.windows(2).all(|pair| pair[1].1 != "#01\r" || pair[0].1.len() == "#011x\r".len()));
}

#[test]
fn how_selections_are_answered_is_detected_once_at_start() {
    let answers_immediately = meter("", &["immediate"]);
    assert_eq!(
        (answers_immediately.values("channel_a channel_b"), answers_immediately.sent("#01\r")),
        ("1234.5 42".into(), 0)
    );
    let mut rig = meter("", &[]);
    assert_eq!(rig.script(&[("#012x\r", "> 999\r!01\r"), ("#01\r", "> 43\r")]).get("channel_b"), "42");
    assert_eq!(rig.history("channel_b"), ["42"], "the fetch is retried after unexpected data");
}

#[test]
fn one_stray_data_frame_at_start_is_not_taken_for_immediate_answers() {
    let mut rig = Rig::line("om621", &["address: 1"], &["1"], &[]);
    rig.script(&[("#011x\r", "> 999\r")]).run(2000);
    assert_eq!((rig.history("channel_a"), rig.log()), (vec!["1234.5".into()], String::new()));
}

#[test]
fn an_instrument_that_ignores_one_code_stays_online() {
    let mut rig = meter("", &["ignore 1Y"]);
    rig.control("ignore 2x").run(10_000);
    assert_eq!((rig.availability(), rig.history("channel_b")), (vec![true], vec!["42".into(), "None".into()]));
}

#[test]
fn thirty_two_instruments_share_a_line_and_settings_take_little_of_it() {
    let addresses: Vec<String> = (0..32).map(|address| address.to_string()).collect();
    let devices: Vec<String> = addresses.iter().map(|address| format!("address: {address}, poll: 0s")).collect();
    let controls: Vec<String> =
        (0..32).map(|address| format!("@{address:02} value 2x {address}")).chain(["baud 9600".into()]).collect();
    fn as_strs(texts: &[String]) -> Vec<&str> {
        texts.iter().map(String::as_str).collect()
    }
    let mut rig = Rig::line("om621", &as_strs(&devices), &as_strs(&addresses), &as_strs(&controls));
    rig.run(60_000);
    let measurements: usize = ["1x\r", "2x\r", "9x\r", "1X\r"].map(|code| rig.sent(code)).iter().sum();
    assert!(measurements * 100 >= rig.wire.len() / 2 * 88, "{measurements} of {}", rig.wire.len() / 2);
    for device in 0..32 {
        rig.focus = device;
        assert_eq!(rig.history("channel_b"), [device.to_string()]);
    }
    let before = rig.wire.len();
    assert_eq!(rig.set("limit_1_threshold", "7"), "ok");
    assert!(rig.wire[before..].iter().position(|(_, frame)| frame == "#311L7\r").unwrap() <= 1);
}

#[test]
fn settings_are_read_at_start_and_then_rarely() {
    let mut rig = meter("", &[]);
    assert_eq!((rig.run(300_000).sent("#011K"), rig.sent("#014R")), (1, 1));
    assert_eq!(rig.run(300_000).sent("#011K"), 2);
}

#[test]
fn messbus_addresses_commands_polls_and_acknowledges() {
    let mut rig = messbus_meter("", &[]);
    rig.script(&[("A\x05", "a\x05"), ("\x02$011x\x03m", "\x101"), ("a\x05", "a 12.5\x03Z"), ("\x101", "")]);
    assert_eq!(rig.get("channel_a"), "12.5");
}

#[test]
fn a_messbus_bcc_may_be_any_character() {
    let mut rig = messbus_meter("", &[]);
    for (data, bcc) in [
        ("P 12", '\x11'),
        ("p 11", '\x32'),
        ("P 9", '\x2b'),
        ("Q 12", '\x10'),
        ("T 12", '\x15'),
        ("P 98", '\x13'),
        ("P 19", '\x1a'),
    ] {
        rig.script(&[
            ("A\x05", "a\x05"),
            ("\x02$011x\x03m", "\x101"),
            ("a\x05", &format!("a{data}\x03{bcc}")),
            ("\x101", ""),
        ]);
        assert_eq!(rig.get("channel_a"), data[2..]);
    }
    let mut framer = Framer::new(super::messbus::framing());
    let pieces = b"aa\x03\x03ag\x03\x05\x101".iter().filter_map(|byte| framer.push(*byte));
    assert_eq!(
        pieces.collect::<Vec<_>>(),
        [&b"aa\x03\x03"[..], b"ag\x03\x05", b"\x101"].map(|frame| Piece::Frame(frame.into()))
    );
}

#[test]
fn a_messbus_frame_is_taken_behind_a_damaged_byte_and_never_with_one_inside() {
    let frames_in = |bytes: &[u8], damaged: usize| {
        let mut framer = Framer::new(super::messbus::framing());
        let pieces = bytes.iter().enumerate().filter_map(|(position, byte)| {
            if position == damaged {
                framer.record_damaged_byte(*byte);
            }
            framer.push(*byte)
        });
        pieces.filter(|piece| matches!(piece, Piece::Frame(_))).collect::<Vec<_>>()
    };
    for frame in [&b"a\x05"[..], b"\x101", b"a 12.5\x03Z"] {
        assert_eq!(frames_in(&[b"\x7f", frame].concat(), 0), [Piece::Frame(frame.into())]);
        assert!((0..frame.len()).all(|damaged| frames_in(frame, damaged).is_empty()), "{frame:?}");
    }
    for bytes in [&b"\x7f\x15"[..], b"\x7fa 12.6\x03Z"] {
        assert_eq!(frames_in(bytes, 0), [], "{bytes:?}");
    }
}

#[test]
fn a_bad_bcc_is_answered_with_nak_and_the_repeated_frame_is_accepted() {
    let mut rig = messbus_meter("", &[]);
    rig.control("value 1x 77").control("corrupt 2");
    assert_eq!((rig.get("channel_a"), rig.sent("\x15")), ("77".into(), 2));
}

#[test]
fn after_a_nak_a_setting_is_retried_and_an_action_is_not() {
    let mut rig = messbus_meter("", &[]);
    assert_eq!((rig.control("nak 1").set("limit_1_threshold", "5"), rig.sent("1L5")), ("ok", 2));
    assert_eq!((rig.run(5000).control("nak 1").set("reset_a", "PRESS"), rig.sent("1N")), ("refused", 1));
}

#[test]
fn the_log_names_the_other_bcc_range_when_every_frame_fits_it() {
    let streaming = meter("protocol: messbus_rs232", &["protocol messbus_rs232", "bcc exclude_start"]);
    for rig in [messbus_meter("", &["bcc exclude_start"]), streaming] {
        assert!(rig.log().contains("set `bcc: exclude_start`") && !rig.is_online(), "{}", rig.log());
    }
    assert_eq!(messbus_meter("bcc: exclude_start", &["bcc exclude_start"]).value("channel_b"), "42");
}

#[test]
fn a_stream_is_kept_on_the_display_and_writes_are_unconfirmed() {
    let mut rig = meter("protocol: messbus_rs232", &["protocol messbus_rs232"]);
    assert_eq!((rig.values("display limit_1 limit_2"), rig.count("channel_")), ("1234.5 ON OFF".into(), 0));
    let ticket = rig.submit("limit_2_threshold", "5");
    assert!(rig.outcome(ticket).unconfirmed && rig.point("limit_2_threshold").assumed);
    assert_eq!(rig.run(200).value("limit_2"), "ON");
    rig.control("restart").run(3000);
    assert_eq!((rig.history("display")[1..].join(" "), rig.availability()), ("1234.5 None 1234.5".into(), vec![true]));
    assert!(!rig.control("power off").run(10_000).is_online());
}

#[test]
fn a_raw_selection_is_fetched_before_a_poll_can_change_it() {
    let mut rig = meter("", &[]);
    assert_eq!(
        ["2x", "#011L9", "4N", "1Y", "0?"].map(|frame| rig.raw(frame)),
        ["> 42", "!01", "!01", ">OM 621, 041-13012004", "?01"]
    );
    assert_eq!(rig.set("raw", "#021N"), "invalid");
}

#[test]
fn any_input_is_survived_however_it_is_split() {
    let line = |protocol: &'static str| {
        move || {
            Rig::line(
                "om621",
                &[&format!("address: 1, protocol: {protocol}")],
                &["1"],
                &[&format!("protocol {protocol}")],
            )
        }
    };
    check_any_input(line("ascii"), "([!?]0[12é]|>[0-?Pé]? ?[-+ .0-9é]{0,12})\r");
    for protocol in ["messbus_rs485", "messbus_rs232"] {
        check_any_input(line(protocol), "[ab]\x05|\x101|\x15|[abé][0-? ]{0,3}\x03[\x00-\x7f]");
    }
}

#[test]
fn a_raw_write_is_followed_by_a_read() {
    let mut rig = meter("", &[]);
    assert_eq!((rig.raw("1L250.5"), rig.run(100).value("limit_1_threshold")), ("!01".into(), "250.5".into()));
}

#[test]
fn a_second_masters_selection_is_not_published_as_ours() {
    let mut rig = meter("", &[]);
    rig.script(&[("#012x\r", "!01\r#011x\r!01\r"), ("#01\r", "> 1234.5\r")]);
    assert_eq!((rig.get("channel_b"), rig.history("channel_b")), ("42".into(), vec!["42".into()]));
    assert!(rig.log().contains("second master"), "{}", rig.log());
}

#[test]
fn a_write_has_the_other_settings_read_again() {
    let mut rig = meter("", &[]);
    rig.run(5000).control("value 2K 77");
    assert_eq!(rig.set("limit_1_threshold", "5"), "ok");
    assert_eq!(rig.run(5000).value("limit_2_threshold"), "77");
}

#[test]
fn a_setting_that_was_refused_by_chance_is_soon_read_again() {
    let mut rig = meter("", &["refuse 1K"]);
    assert_eq!(rig.run(2000).value("limit_1_threshold"), "None");
    assert_eq!(rig.control("refuse none").run(10_000).value("limit_1_threshold"), "1000");
}

#[test]
fn an_identification_that_differs_counts_only_if_it_comes_again() {
    for (second_reply, expected) in [("OM 621 A", "|OM 621 A|"), ("OM 621 B", "|OM 621 B|")] {
        let mut rig = meter("", &["value 1Y OM 621 A"]);
        rig.run(3000).control("value 1Y OM 621 B").control("power off").run(20_000).control("power on");
        rig.run_until(60_000, |rig| rig.sent("1Y") == 2);
        rig.control(&format!("value 1Y {second_reply}"));
        assert_eq!((rig.run(3000).identity(), rig.sent("1Y")), (expected.into(), 3));
    }
}

#[test]
fn a_missing_identification_is_retried_until_it_comes() {
    for fault in ["ignore", "refuse"] {
        let mut rig = meter("", &[&format!("{fault} 1Y")]);
        assert!(rig.run(5000).is_online() && !rig.identity().contains("OM 621"));
        assert!(rig.control(&format!("{fault} 9Z")).run(30_000).identity().contains("OM 621"));
        assert_eq!(rig.run(200_000).sent("1Y"), 2);
    }
}
