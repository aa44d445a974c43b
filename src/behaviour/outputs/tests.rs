use crate::line::Station;
use crate::model::Update;
use crate::test_support::{Rig, config};

const FAN: &str = "'relay_*': {interlock: fan, interlock_wait: 400ms}";

fn module(points: &str, cancels_timers: bool) -> Rig {
    let mut rig = Rig::new("laurent", &format!("password: Laurent, points: {{{points}}}"), &[]);
    rig.raw(&format!("PPO,MOD,SET,{}", u8::from(cancels_timers)));
    rig.bus.log.clear();
    rig
}

fn board(points: &str) -> Rig {
    Rig::new("swse", &format!("points: {{{points}}}"), &[])
}

fn on_for(time: &str) -> String {
    format!(r#"{{"value":"ON","for":"{time}"}}"#)
}

fn millis_between(rig: &Rig, first: &str, second: &str) -> u128 {
    let sent = |frame: &str| rig.wire.iter().rfind(|(_, sent)| sent.starts_with(frame)).unwrap().0;
    (sent(second) - sent(first)).as_millis()
}

#[test]
fn a_long_timer_on_a_laurent_gets_a_backstop_only_with_cancel_timers() {
    for cancels_timers in [true, false] {
        let mut rig = module("", cancels_timers);
        let ticket = rig.submit("relay_1", &on_for("20m"));
        assert!(rig.outcome(ticket).is_timed_by_bridge);
        assert_eq!(rig.run(1_199_000).history("relay_1"), ["OFF", "ON"]);
        assert_eq!(
            (rig.run(2000).value("relay_1"), rig.acted_events()),
            ("OFF".into(), vec!["timer relay_1 OFF ok".into()])
        );
        assert_eq!(rig.sent("KE,REL,1,1,255") > 5, cancels_timers);
        assert_eq!(rig.sent("KE,REL,1,1\r"), usize::from(!cancels_timers));
        assert_eq!(rig.log().matches("cancel_timers").count(), usize::from(!cancels_timers));
        assert_eq!((rig.run(300_000).history("relay_1").len(), rig.sent("PPO,MOD,SET")), (3, 1));
    }
}

#[test]
fn the_devices_timer_ends_a_run_that_the_bridge_cannot_reach_and_it_is_not_begun_again() {
    let mut rig = module("", true);
    rig.set("relay_1", &on_for("20m"));
    rig.unplug();
    assert_eq!(rig.run(256_000).device_actions().last(), Some(&"relay_1 0 (timer)"));
    rig.plug_in();
    assert_eq!(
        (rig.run(1_200_000).value("relay_1"), rig.sent("KE,REL"), rig.acted_events().len()),
        ("OFF".into(), 1, 0)
    );
}

#[test]
fn what_the_device_can_time_is_left_to_it() {
    let mut rig = module("relay_2_until: {enabled: true}", false);
    for relay in ["relay_1", "relay_2"] {
        let ticket = rig.submit(relay, &on_for("5s"));
        assert!(!rig.outcome(ticket).is_timed_by_bridge);
    }
    rig.run(8000);
    let shown = rig.updates(|update| if let Update::Time(_, end) = update { Some(end.is_some()) } else { None });
    assert_eq!((rig.sent(",1,5\r"), rig.sent("KE,REL"), shown), (2, 2, vec![false, true, false]));
}

#[test]
fn a_board_without_a_timer_is_timed_to_the_millisecond_until_a_later_command() {
    let mut rig = board("contact_b: {as: button, pulse: 300ms}");
    rig.set("contact_b", "PRESS");
    assert_eq!((rig.run(1000).history("contact_b").len(), millis_between(&rig, "=B", "=b")), (3, 300));
    rig.set("contact_a", &on_for("2s"));
    rig.set("contact_a", "ON");
    assert_eq!(rig.run(5000).value("contact_a"), "ON");
    rig.set("contact_a", r#"{"value":"TOGGLE","for":2}"#);
    assert_eq!([rig.value("contact_a"), rig.run(2100).value("contact_a")], ["OFF", "ON"]);
}

#[test]
fn a_timer_that_expires_while_the_device_is_offline_ends_when_it_reconnects() {
    let mut rig = board("");
    rig.set("contact_a", &on_for("2s"));
    rig.unplug();
    rig.run(60_000).plug_in();
    assert_eq!(rig.run(1000).value("contact_a"), "OFF");
}

#[test]
fn a_timers_off_is_retried_if_it_is_lost_and_still_comes_after_a_lost_off_command() {
    let mut rig = board("");
    rig.set("contact_a", &on_for("2s"));
    rig.override_reply("=a\r", "").run(6000);
    assert_eq!(rig.acted_events(), ["timer contact_a OFF timeout", "timer contact_a OFF ok"]);
    rig.set("contact_a", &on_for("5s"));
    assert_eq!(rig.override_reply("=a\r", "").set("contact_a", "OFF"), "timeout");
    assert_eq!(rig.run(5000).value("contact_a"), "OFF");
}

#[test]
fn a_timed_off_that_a_lost_command_has_ended_is_cancelled_in_the_device() {
    for (payload, frame) in [("OFF", "$KE,REL,1,0\r\n"), (&on_for("2s"), "$KE,REL,1,1,2\r\n")] {
        let mut rig = module("", true);
        rig.set("relay_1", r#"{"value":"OFF","for":20}"#);
        assert_eq!(rig.override_reply(frame, "").set("relay_1", payload), "timeout");
        assert_eq!(rig.run(30_000).history("relay_1"), ["OFF"], "{payload}");
    }
}

#[test]
fn a_timer_is_stored_before_its_output_is_switched_and_a_failure_to_store_fails_only_it() {
    let mut rig = board("");
    rig.restart_with(Station::use_state_file);
    rig.run(1000);
    let [timed, plain] = [rig.submit("contact_a", &on_for("1h")), rig.submit("contact_b", "ON")];
    assert!(rig.run(2000).device_actions().is_empty() && rig.saved().outputs["contact_a"].timer.is_some());
    rig.store(Err("cannot write state.json"));
    assert!(rig.outcome(timed).error.unwrap().1.contains("state.json"));
    assert_eq!((rig.code(plain), rig.value("contact_a"), rig.saved().outputs.len()), ("ok", "OFF".into(), 0));
    assert_eq!(rig.set("contact_a", &on_for("1h")), "refused", "a disk that never answers");

    let timed = rig.submit("contact_a", &on_for("1h"));
    rig.run(10).store(Ok(())).run(10).store(Ok(()));
    assert_eq!((rig.code(timed), rig.value("contact_a")), ("ok", "ON".into()));
    rig.run(1_800_000).crash_and_restart();
    assert_eq!([rig.run(1_799_000).value("contact_a"), rig.run(2000).value("contact_a")], ["ON", "OFF"]);
    assert!(rig.saved().is_empty());
}

#[test]
fn the_devices_own_timer_is_not_started_unsaved_but_a_pulse_is() {
    let mut rig = module("relay_2: {as: lock, pulse: 2s}", false);
    rig.restart_with(Station::use_state_file);
    rig.run(1000);
    assert_eq!([rig.set("relay_1", &on_for("5s")), rig.set("relay_2", "UNLOCK")], ["refused", "ok"]);
    assert_eq!(rig.run(5000).device_actions(), ["relay_2 1", "relay_2 0 (timer)"]);
}

#[test]
fn a_reload_keeps_a_timer_and_a_stop_ends_only_a_pulse() {
    let mut rig = board("contact_b: {as: lock, pulse: 1m}");
    rig.set("contact_a", &on_for("10s"));
    rig.run(5000).reload();
    assert_eq!([rig.run(4900).value("contact_a"), rig.run(200).value("contact_a")], ["ON", "OFF"]);
    rig.set("contact_a", &on_for("10s"));
    rig.set("contact_b", "UNLOCK");
    rig.stop();
    assert_eq!(rig.run(1000).values("contact_a contact_b"), "ON OFF");
    assert!(rig.scheduler.is_empty() && rig.saved().outputs.contains_key("contact_a"));
}

#[test]
fn max_on_counts_from_going_on_whoever_did_it() {
    let mut rig = module("relay_1: {max_on: 10s}, relay_2: {max_on: 10s, invert: true}", true);
    assert_eq!((rig.set("relay_1", &on_for("11s")), rig.set("relay_1", "ON")), ("invalid", "ok"));
    rig.run(6000).set("relay_1", &on_for("9s"));
    assert_eq!(rig.run(4100).acted_events(), ["max_on relay_2 OFF ok", "max_on relay_1 OFF ok"]);
    assert_eq!(rig.values("relay_1 relay_2"), "OFF ON", "as the device has them");
    rig.raw("REL,1,1");
    assert_eq!([rig.run(9900).value("relay_1"), rig.run(1200).value("relay_1")], ["ON", "OFF"]);
}

#[test]
fn min_off_refuses_on_and_postpones_the_end_of_a_timed_off() {
    let mut rig = board("contact_a: {min_off: 5s}");
    let codes = ["ON", "ON", "OFF", "ON", "TOGGLE", "OFF"].map(|payload| rig.set("contact_a", payload));
    assert_eq!(codes, ["ok", "ok", "ok", "busy", "busy", "ok"]);
    assert_eq!(rig.run(5000).set("contact_a", "ON"), "ok");
    rig.set("contact_a", r#"{"value":"OFF","for":1}"#);
    assert_eq!([rig.run(4900).value("contact_a"), rig.run(200).value("contact_a")], ["OFF", "ON"]);
}

#[test]
fn an_interlock_switches_the_others_off_first_and_waits_without_holding_the_line() {
    for payload in ["ON", "TOGGLE", &on_for("5s")] {
        let mut rig = module(FAN, false);
        rig.set("relay_1", "ON");
        let [second, other] = [rig.submit("relay_2", payload), rig.submit("output_1", "ON")];
        assert_eq!((rig.code(other), rig.code(second)), ("ok", "ok"));
        assert_eq!(rig.device_actions(), ["relay_1 1", "relay_1 0", "output_1 1", "relay_2 1"]);
        assert!((400..410).contains(&millis_between(&rig, "$KE,REL,1,0", "$KE,REL,2,1\r")));
        assert_eq!(rig.acted_events(), ["interlock relay_1 OFF ok"]);
    }
}

#[test]
fn an_on_that_timed_out_counts_for_the_interlocks_wait_and_for_max_on() {
    let unanswered = |points: &str, reads_ahead: usize| {
        let mut rig = Rig::new("swse", &format!("poll: 1h, points: {{{points}}}"), &[]);
        rig.run(5000);
        for _ in 0..reads_ahead {
            rig.control("pass");
        }
        rig.control("drop");
        assert_eq!((rig.set("contact_a", "ON"), rig.device_actions()), ("timeout", vec!["contact_a 1"]));
        rig
    };
    assert_eq!(unanswered("contact_a: {max_on: 5s}", 1).run(6000).device_actions(), ["contact_a 1", "contact_a 0"]);
    let mut rig = unanswered("contact_a: {interlock: fan, interlock_wait: 3s}, contact_b: {interlock: fan}", 2);
    rig.set("contact_a", "OFF");
    rig.submit("contact_b", "ON");
    assert_eq!(rig.run(2500).device_actions(), ["contact_a 1", "contact_a 0"]);
    assert_eq!(rig.run(1500).device_actions().last(), Some(&"contact_b 1"));
}

#[test]
fn commands_of_one_interlock_keep_their_order_and_off_ends_an_on_that_waits() {
    let mut rig = module(FAN, false);
    let tickets = ["relay_1", "relay_2", "relay_1"].map(|relay| rig.submit(relay, "ON"));
    assert_eq!((tickets.map(|ticket| rig.code(ticket)), rig.values("relay_1 relay_2")), (["ok"; 3], "ON OFF".into()));
    let waiting = rig.submit("relay_3", "ON");
    assert_eq!((rig.run(100).set("relay_3", "OFF"), rig.code(waiting)), ("ok", "superseded"));
    assert_eq!(rig.run(2000).sent("KE,REL,3,1"), 0);
}

#[test]
fn the_end_of_a_timed_off_passes_the_interlock_too() {
    let mut rig = module(FAN, true);
    rig.set("relay_1", r#"{"value":"OFF","for":3}"#);
    rig.set("relay_2", "ON");
    assert_eq!(rig.run(5000).acted_events(), ["interlock relay_2 OFF ok", "timer relay_1 ON ok"]);
    assert_eq!((rig.device_actions().ends_with(&["relay_2 0", "relay_1 1"]), rig.sent("KE,REL,1,0,")), (true, 0));
}

#[test]
fn if_a_partner_does_not_go_off_nothing_goes_on_and_two_found_on_both_go_off() {
    let mut rig = module(FAN, false);
    rig.set("relay_1", "ON");
    assert_eq!(rig.override_reply("$KE,REL,1,0\r\n", "#REL,OK\r\n").set("relay_2", "ON"), "mismatch");
    assert_eq!(rig.sent("KE,REL,2"), 0);
    rig.inject("#M,RELE,0100\r\n").inject("#M,RELE,1000\r\n");
    assert_eq!(rig.sent("KE,REL,1,0"), 1, "a swap in one report is no conflict");
    rig.raw("REL,2,1");
    assert_eq!(rig.run(1500).values("relay_1 relay_2"), "OFF OFF");
}

#[test]
fn outputs_that_cannot_be_read_are_switched_off_each_time_and_backed_by_their_timer() {
    let mut rig = Rig::new("gsnet", &format!("address: 52, relays: 2, points: {{{FAN}}}"), &[]);
    assert_eq!(rig.set("relay_1", &on_for("100s")), "ok");
    assert!(rig.sent("TR200000") > 0 && rig.sent("TR100105") == 1);
    assert_eq!((rig.set("relay_2", "ON"), rig.values("relay_1 relay_2")), ("ok", "OFF ON".into()));
}

#[test]
fn check_names_the_line_and_the_cause() {
    let check = |family: &str, points: &str| {
        config(
            format!("devices:\n  d:\n    type: {family}\n    port: /dev/line\n    points:\n      {points}").as_bytes(),
        )
    };
    for (points, cause) in [
        ("relay_1: {interlock: fan}", "no other output"),
        ("'relay_1*': {interlock_wait: 1s}", "add one"),
        ("input_1: {max_on: 1s}", "does not apply"),
        ("relay_1: {max_on: 8d}", "7 days"),
        ("relay_1: {as: button, pulse: 5s, max_on: 2s}", "shorter than `pulse`"),
        ("relay_1: {as: shutter, down: relay_2, travel_time: 9s, max_on: 2s}", "shorter than a full run"),
        ("input_1_until: {enabled: true}", "unknown point"),
    ] {
        let error = check("laurent", points).unwrap_err();
        assert!(error.starts_with("bridge.yaml:6:") && error.contains(cause), "{error}");
    }
    let warnings = check("gsnet\n    address: 1\n    relays: 2\n    raw: true", FAN).unwrap().warnings.join("\n");
    assert!(warnings.contains("acknowledged OFF") && warnings.contains("raw frames bypass"), "{warnings}");
}

#[test]
fn off_and_stop_pass_a_flood_of_commands_that_wait_and_supersede_them() {
    let fan = "relay_3: {interlock: fan}, relay_4: {interlock: fan}";
    let mut rig = module(&format!("relay_1: {{as: shutter, down: relay_2, travel_time: 60s}}, {fan}"), false);
    let flood: Vec<_> = (0..20).map(|n| rig.submit("relay_1", ["OPEN", "CLOSE"][n % 2])).collect();
    assert_eq!((rig.set("relay_1", "STOP"), rig.code(flood[19])), ("ok", "superseded"));
    let flood: Vec<_> = (0..20).map(|n| rig.submit(["relay_3", "relay_4"][n % 2], "ON")).collect();
    let start = rig.now;
    let offs = ["relay_3", "relay_4"].map(|relay| rig.submit(relay, "OFF"));
    assert_eq!((offs.map(|off| rig.code(off)), rig.code(flood[19])), (["ok"; 2], "superseded"));
    assert!((rig.now - start).as_millis() < 100);
    rig.wire.clear();
    assert_eq!((rig.run(20_000).sent("KE,REL"), rig.values("relay_1 relay_3 relay_4")), (0, "stopped OFF OFF".into()));
}

#[test]
fn off_does_not_expire_unless_its_sender_says_so() {
    let mut rig = board("");
    rig.set("contact_a", "ON");
    let now = rig.now;
    let limited = rig.submit_with("contact_c", "OFF", |command| command.deadline = Some(now));
    let tickets = [rig.submit("contact_a", "OFF"), rig.submit("contact_b", "ON"), limited];
    rig.now += std::time::Duration::from_secs(30);
    assert_eq!(tickets.map(|ticket| rig.code(ticket)), ["ok", "expired", "expired"]);
}

#[test]
fn a_timer_ends_on_time_whenever_a_neighbour_falls_silent_and_that_is_still_polled_between_timers() {
    for silent_from in (0..3000).step_by(150) {
        let mut rig = Rig::line("swse", &["address: P", "address: Q"], &["P", "Q"], &[]);
        rig.run(3000).set("contact_a", &on_for("3s"));
        rig.run(silent_from).control("@Q power off").focus = 1;
        let command = rig.submit("contact_a", "ON");
        assert_ne!(rig.code(command), "expired");
        assert_eq!(millis_between(rig.run(6000), "P=A", "P=a"), 3000, "silent from {silent_from} ms");
    }
    let mut rig = Rig::line("swse", &["address: P", "address: Q"], &["P", "Q"], &[]);
    rig.run(3000).control("@Q contacts I");
    for _ in 0..40 {
        rig.run(500).set("contact_a", &on_for("1s"));
    }
    rig.control("@Q contacts i");
    for _ in 0..20 {
        rig.run(500).set("contact_a", &on_for("1s"));
    }
    rig.focus = 1;
    assert!(rig.history("contact_i").ends_with(&["ON".into(), "OFF".into()]));
}

#[test]
fn a_disabled_output_keeps_its_guards_and_has_no_point() {
    let hidden = "relay_2: {interlock: fan, enabled: false}, relay_3: {max_on: 5s, enabled: false}, \
                  relay_4: {fail_safe: {value: 'OFF', causes: stop}, enabled: false}";
    let mut rig = module(&format!("relay_1: {{interlock: fan}}, {hidden}"), false);
    for relay in 2..=4 {
        rig.raw(&format!("REL,{relay},1"));
    }
    assert_eq!((rig.set("relay_1", "ON"), rig.count("relay_")), ("ok", 2), "relay_1 and its `_until`");
    rig.run(7000).stop();
    assert_eq!(rig.run(1000).device_actions()[3..], ["relay_2 0", "relay_1 1", "relay_3 0", "relay_4 0"]);
}

#[test]
fn a_pattern_guards_no_output_that_is_off_by_default_and_a_disabled_points_error_is_a_warning() {
    let read = |points: &str| {
        let yaml =
            format!("devices: {{d: {{type: modbus, port: /dev/line, model: waveshare_relay, points: {{{points}}}}}}}");
        let config = config(yaml.as_bytes()).unwrap();
        (Vec::from_iter(config.devices[0].station.setup.hidden.clone()).join(" "), config.warnings.len())
    };
    assert_eq!(
        read("'relay_*': {max_on: 1m}, relay_2: {enabled: false}, relay_9: {name: Far}"),
        ("relay_2 relay_9".into(), 0)
    );
    assert_eq!(read("relay_2: {enabled: false, fail_safe: {value: TOGGLE, after: 1s}}"), ("relay_2".into(), 1));
}
