//! Runs the GS-NET driver against a simulated module.

use crate::test_support::{Rig, check_any_input};

/// A generic module with three relays and one enabled parameter, which has had time to come online.
fn generic(controls: &[&str]) -> Rig {
    Rig::new("gsnet", "address: 052, relays: 3, points: {parameter_07: {enabled: true}}", controls)
}

/// A NESTOR whose gate is closed, which has had time to come online.
fn nestor() -> Rig {
    Rig::new("gsnet", "address: 052, model: nestor, travel_time: 10s", &["nestor", "fields 0;022;045"])
}

#[test]
fn the_exchanges_in_the_manual_work() {
    let mut rig = Rig::line("gsnet", &["address: 052, model: nestor"], &[], &[]);
    rig.script(&[("ATX000052RST\r", "NESTOR V10c - MOD: 52\r"), ("ATX000052RC0\r", "OK052RC0#1;022;045\r")])
        .finish_script();
    assert_eq!(rig.identity(), "NESTOR V10c - MOD: 52|V10c|");
    assert_eq!(rig.values("gate_open temperature humidity"), "ON 22 45");
    assert_eq!(rig.script(&[("ATX000052TR199999\r", "OK052TR199999\r")]).set("gate_trigger", "PRESS"), "ok");
}

#[test]
fn sensors_are_counted_from_the_first_reply_and_may_have_a_sign() {
    let rig = generic(&["fields -005;+12;000;7"]);
    assert_eq!(rig.count("sensor_"), 4);
    assert_eq!(rig.values("sensor_1 sensor_2 sensor_3 sensor_4"), "-5 12 0 7");
}

#[test]
fn a_reply_that_has_lost_a_field_moves_no_reading_to_another_point() {
    let mut rig = generic(&[]);
    rig.script(&[("ATX000052RC0\r", "OK052RC0#1022;045\r")]).finish_script().run(5000);
    assert_eq!((rig.history("sensor_1"), rig.history("sensor_2")), (vec!["1".into()], vec!["22".into()]));
    assert!(rig.log().contains("2 fields where 3"));
}

#[test]
fn a_damaged_or_impossible_field_is_unknown() {
    assert_eq!(
        nestor().control("fields 7;0x2;145").run(2500).values("gate_open temperature humidity"),
        "None None None"
    );
}

#[test]
fn a_reply_may_have_the_letter_o_for_zero_as_in_the_manuals_table() {
    assert_eq!(generic(&[]).script(&[("ATX000052RC0\r", "OK052RCO#9;022;045\r")]).get("sensor_1"), "9");
}

#[test]
fn a_relay_is_unknown_until_acknowledged_and_is_off_when_its_timer_expires() {
    let mut rig = generic(&[]);
    assert!(rig.point("relay_1").assumed);
    assert_eq!(rig.set("relay_1", "TOGGLE"), "invalid");
    assert_eq!(rig.set("relay_1", r#"{"value":"ON","for":"2m"}"#), "ok");
    assert_eq!(rig.sent("ATX000052TR100120\r"), 1);
    assert_eq!(rig.run(119_900).value("relay_1"), "ON");
    assert_eq!(rig.run(200).history("relay_1"), ["None", "ON", "OFF"]);
    assert_eq!(rig.device_actions(), ["052 relay_1 1", "052 relay_1 0 (timer)"]);
}

#[test]
fn an_untimed_command_cancels_the_assumed_timer() {
    let mut rig = generic(&[]);
    assert_eq!([rig.set("relay_1", r#"{"value":"ON","for":"2s"}"#), rig.set("relay_1", "ON")], ["ok", "ok"]);
    assert_eq!(rig.run(5000).value("relay_1"), "ON");
    assert_eq!([rig.set("relay_1", r#"{"value":"OFF","for":"2s"}"#), rig.set("relay_1", "TOGGLE")], ["ok", "ok"]);
    assert_eq!((rig.sent("TR100000"), rig.sent("TR199999")), (1, 2));
}

#[test]
fn pk_is_refused_and_assumes_nothing() {
    let mut rig = generic(&[]);
    assert_eq!((rig.set("relay_3", "ON"), rig.value("relay_3")), ("refused", "None".into()));
    assert!(!rig.control("interface off").run(2500).is_online());
    assert!(!generic(&["interface off"]).is_online());
}

#[test]
fn a_relay_is_unknown_again_after_a_timeout_a_reboot_or_a_raw_write() {
    let disturbances: [fn(&mut Rig) -> &'static str; 3] = [
        |rig| rig.control("drop").set("relay_1", "OFF"),
        |rig| rig.set("reboot", "PRESS"),
        |rig| rig.set("raw", "TR100000"),
    ];
    for (disturb, code) in disturbances.into_iter().zip(["timeout", "ok", "ok"]) {
        let mut rig = generic(&[]);
        rig.set("relay_1", "ON");
        assert_eq!((disturb(&mut rig), rig.value("relay_1")), (code, "None".into()));
    }
}

#[test]
fn parameters_and_the_counter_reset_are_written() {
    let mut rig = generic(&[]);
    assert_eq!([rig.set("parameter_07", "0042"), rig.set("reset_counters", "PRESS")], ["ok", "ok"]);
    assert_eq!(rig.set("parameter_07", "1\rATX000052RAZ"), "invalid");
    assert_eq!((rig.device_actions(), rig.value("parameter_07")), (vec!["052 P07 0042", "052 RAC"], "0042".into()));
}

#[test]
fn the_gate_is_polled_fast_after_a_trigger_and_only_for_a_while() {
    let mut rig = nestor();
    rig.set("gate_trigger", "PRESS");
    assert_eq!(rig.run(2300).value("gate_open"), "ON");
    let polls = rig.run(8000).sent("RC1");
    assert!((38..=42).contains(&polls), "{polls}");
    assert_eq!(rig.run(20_000).sent("RC1"), polls);
}

#[test]
fn the_cover_pulses_only_a_stopped_gate_that_is_not_at_its_target() {
    let mut rig = nestor();
    assert_eq!((rig.set("gate", "CLOSE"), rig.device_actions().len()), ("ok", 0));
    assert_eq!([rig.set("gate", "OPEN"), rig.set("gate", "OPEN"), rig.set("gate", "CLOSE")], ["ok", "busy", "busy"]);
    assert_eq!((rig.run(2500).set("gate", "OPEN"), rig.device_actions().len()), ("ok", 1));
    // Somebody closes it by hand, and no poll has seen that yet.
    rig.run(10_000).bus.control("fields 0;022;045", std::time::Instant::now()).unwrap();
    assert_eq!((rig.set("gate", "CLOSE"), rig.device_actions().len()), ("ok", 1));
    assert_eq!(rig.control("fields x;022;045").set("gate", "OPEN"), "refused");
}

#[test]
fn an_inverted_contact_inverts_the_cover_too() {
    let mut rig = Rig::new("gsnet", "address: 52, model: nestor, points: {gate_open: {invert: true}}", &["nestor"]);
    assert_eq!((rig.set("gate", "CLOSE"), rig.device_actions().len()), ("ok", 0));
}

#[test]
fn a_pulse_that_times_out_is_not_sent_again() {
    let mut rig = nestor();
    assert_eq!(rig.control("travel 9000").control("drop").set("gate_trigger", "PRESS"), "timeout");
    assert_eq!(rig.set("gate", "OPEN"), "busy");
    assert_eq!(rig.run(60_000).device_actions(), ["052 pulse"]);
}

#[test]
fn a_reply_is_matched_on_module_and_command() {
    let mut rig = Rig::line("gsnet", &["address: 1, relays: 1", "address: 999"], &["1", "999"], &["@999 fields 5;6"]);
    assert_eq!(rig.run(1000).value("sensor_2"), "22");
    for wrong in ["OK999TR199999\r", "OK001RC0#1;2;3\r", "OK001TR100000\r"] {
        assert_eq!(rig.run(3000).script(&[("ATX000001TR199999\r", wrong)]).set("relay_1", "ON"), "timeout");
    }
    rig.focus = 1;
    assert_eq!((rig.count("sensor_"), rig.value("sensor_2")), (2, "6".into()));
}

#[test]
fn erasing_and_dumping_are_raw_only_and_a_dump_comes_whole() {
    let mut rig = generic(&["baud 9600"]);
    let lines: Vec<String> = (0..300).map(|line| format!("{line:04};022;045")).collect();
    rig.control(&format!("log {}", lines.join(" "))).run(60_000);
    assert_eq!(["RAZ", "RHC", "VHM"].map(|command| rig.sent(command)), [0; 3]);
    assert_eq!(rig.raw("VHM"), lines.join("\n"));
    assert_eq!([rig.raw("ATX000052RHC"), rig.raw("RST")], ["OK052RHC", "GS-IO V10c - MOD: 52"]);
    assert_eq!(
        ["ATX000053RAZ", "RC0\rRAZ", "P0112345678901234567", "XYZ"].map(|frame| rig.set("raw", frame)),
        ["invalid", "invalid", "invalid", "refused"]
    );
}

#[test]
fn no_input_panics_and_its_splitting_changes_nothing() {
    let line = |settings: &'static str| move || Rig::line("gsnet", &[settings], &[], &[]);
    let pattern = "((OK|PK)05[23](RC[0-9O]|RST|TR1é?)(#([-+0-9é]{0,4};){0,18})?|NESTOR V[0-9é] MOD: 5[23])\r";
    check_any_input(line("address: 52, poll: 100ms, points: {sensor_2: {poll: 70ms}}"), pattern);
    check_any_input(line("address: 52, poll: 100ms, model: nestor"), pattern);
}

#[test]
fn one_pk_at_start_does_not_take_the_sensors_away_but_a_module_may_have_none() {
    let mut rig = Rig::line("gsnet", &["address: 52, relays: 1"], &[], &[]);
    rig.script(&[("ATX000052RST\r", "GS-IO\r"), ("ATX000052RC0\r", "PK052RC0\r")]).run(3000);
    let announced =
        rig.updates(|update| if let crate::model::Update::Points(points) = update { Some(points.len()) } else { None });
    assert!(!announced.is_empty() && announced.iter().all(|points| *points == 6));
    assert_eq!(generic(&["fields"]).run(5000).set("relay_1", "ON"), "ok");
}

#[test]
fn a_pulse_does_not_change_assumed_states() {
    let mut rig = Rig::new("gsnet", "address: 52, model: nestor, points: {parameter_01: {enabled: true}}", &["nestor"]);
    assert_eq!([rig.set("parameter_01", "5"), rig.set("gate_trigger", "PRESS")], ["ok"; 2]);
    assert_eq!(rig.run(60_000).value("parameter_01"), "5");
}

#[test]
fn a_dump_keeps_an_unterminated_last_line_and_reports_a_lost_line() {
    assert_eq!(generic(&[]).script(&[("ATX000052VHM\r", "a\r\nb")]).raw("VHM"), "a\nb");
    let mut rig = generic(&[]);
    let ticket = rig.script(&[("ATX000052VHM\r", &format!("a\r{}\rb\r", "x".repeat(2000)))]).submit("raw", "VHM");
    assert_eq!((rig.code(ticket), rig.outcome(ticket).reply), ("invalid", Some("a\nb".into())));
}

#[test]
fn an_opening_gate_is_busy_even_once_its_contact_has_changed() {
    let mut rig = nestor();
    rig.control("early").control("travel 8000");
    assert_eq!(rig.set("gate", "OPEN"), "ok");
    assert_eq!(rig.run(2000).value("gate_open"), "ON");
    assert_eq!([rig.set("gate", "CLOSE"), rig.set("gate", "OPEN")], ["busy", "ok"]);
    assert_eq!(rig.device_actions(), ["052 pulse"]);
    assert_eq!((rig.run(9000).set("gate", "CLOSE"), rig.device_actions().len()), ("ok", 2));
}

#[test]
fn a_gates_pulse_is_never_sent_to_a_module_that_is_not_a_nestor() {
    let mut rig = Rig::new("gsnet", "address: 052, model: nestor", &[]);
    assert_eq!((rig.run(5000).is_online(), rig.sent("TR")), (false, 0));
    assert!(rig.log().contains("not a NESTOR"), "{}", rig.log());
}

#[test]
fn the_other_sensors_keep_their_readings_when_one_is_refused() {
    let mut rig = generic(&[]);
    rig.script(&[
        ("ATX000052RC0\r", "PK052RC0\r"),
        ("ATX000052RC1\r", "OK052RC1#1\r"),
        ("ATX000052RC2\r", "PK052RC2\r"),
        ("ATX000052RC3\r", "OK052RC3#046\r"),
    ]);
    assert_eq!(rig.finish_script().values("sensor_2 sensor_3"), "None 46");
}

#[test]
fn a_dump_that_a_disconnect_cuts_short_is_still_returned() {
    let mut rig = generic(&["log one two"]);
    let dump = rig.submit("raw", "VHM");
    rig.run(100).unplug();
    let outcome = rig.outcome(dump);
    assert_eq!((outcome.reply.as_deref(), outcome.error.is_some()), (Some("one\ntwo"), true));
}

#[test]
fn a_second_masters_switching_makes_the_relays_unknown() {
    let mut rig = generic(&[]);
    assert_eq!(rig.set("relay_1", "ON"), "ok");
    assert_eq!(rig.inject("OK052TR100000\r").value("relay_1"), "None");
}

#[test]
fn a_sensor_that_was_refused_in_a_round_of_single_reads_is_found_later() {
    let mut rig = Rig::line("gsnet", &["address: 52, poll: 40s"], &[], &[]);
    let round = |rig: &mut Rig, working: usize| {
        rig.script(&[("ATX000052RC0\r", "PK052RC0\r")]);
        for field in 1..=9 {
            let reply = if field <= working { format!("OK052RC{field}#7\r") } else { format!("PK052RC{field}\r") };
            rig.script(&[(&format!("ATX000052RC{field}\r"), &reply)]);
        }
        rig.finish_script().count("sensor_")
    };
    rig.script(&[("ATX000052RST\r", "GS-IO\r")]);
    assert_eq!([round(&mut rig, 1), round(&mut rig, 3)], [1, 3]);
}
