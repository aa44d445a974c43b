use std::io::Write;

use crate::behaviour::HostEvent;
use crate::model::Outage;
use crate::test_support::{Rig, config};

const DESCRIPTION: &str = "{format: 1, protocol: modbus, points: {
    surplus: {type: number, holding: 5, rewrite: 2s},
    pump: {type: switch, coil: 0, rewrite: 2s},
    heater: {type: switch, coil: 1},
    blind: {type: switch, coil: 2, write_only: true, rewrite: 2s}}}";

fn unit(points: &str) -> Rig {
    let mut model = tempfile::NamedTempFile::new().unwrap();
    model.write_all(DESCRIPTION.as_bytes()).unwrap();
    Rig::new("modbus", &format!("model: '{}', poll: 500ms, points: {{{points}}}", model.path().display()), &[])
}

/// What the unit is written in the next five seconds.
fn next_writes(rig: &mut Rig) -> String {
    rig.bus.log.clear();
    rig.run(5000).device_actions().join(", ")
}

#[test]
fn the_last_commanded_value_is_written_again_and_nothing_before_a_command() {
    let mut rig = unit("");
    assert_eq!(next_writes(&mut rig), "");
    assert_eq!([rig.set("surplus", "900"), rig.set("surplus", "1500")], ["ok"; 2]);
    assert_eq!(next_writes(rig.control("holding 5 0")), "1 surplus 1500, 1 surplus 1500");
    assert_eq!((rig.value("surplus"), rig.log()), ("1500".into(), String::new()));
}

#[test]
fn a_toggle_is_rewritten_as_the_state_that_it_led_to() {
    let mut rig = unit("");
    rig.set("pump", "TOGGLE");
    assert_eq!(next_writes(rig.control("coil 0 0")), "1 pump 1, 1 pump 1");
}

#[test]
fn rewriting_goes_on_after_a_reload_and_an_outage_but_not_after_a_restart() {
    let mut rig = unit("");
    rig.set("surplus", "1500");
    rig.reload();
    assert_eq!(next_writes(&mut rig), "1 surplus 1500, 1 surplus 1500");
    rig.unplug();
    rig.run(60_000).plug_in();
    assert_eq!(next_writes(&mut rig), ["1 surplus 1500"; 3].join(", "));
    rig.crash_and_restart();
    assert_eq!(next_writes(&mut rig), "");
}

#[test]
fn a_fail_safe_replaces_the_value() {
    let mut rig = unit("surplus: {fail_safe: {value: 0, after: 1s}}");
    rig.set("surplus", "1500");
    rig.send_event(HostEvent::Outages(vec![(Outage::Broker, rig.now)]));
    assert_eq!(next_writes(&mut rig), "1 surplus 0, 1 surplus 0");
}

#[test]
fn a_command_that_fails_is_never_repeated() {
    for (control, code, writes) in [
        ("refuse 6 3 1", "refused", "1 surplus 1500, 1 surplus 1500"),
        ("drop", "timeout", ""),
        ("stuck holding 5", "mismatch", ""),
    ] {
        let mut rig = unit("");
        rig.set("surplus", "1500");
        assert_eq!(rig.run(100).control(control).set("surplus", "7"), code);
        assert_eq!(next_writes(&mut rig), writes, "{control}");
    }
}

#[test]
fn an_on_is_not_rewritten_after_an_off_that_has_failed() {
    let mut refused = unit("");
    refused.set("pump", "ON");
    assert_eq!(refused.control("refuse 5 4 1").set("pump", "OFF"), "refused");
    assert_eq!(next_writes(&mut refused), "");
    for event in [HostEvent::OffFailed, HostEvent::RewriteOutdated] {
        let mut unsent = unit("");
        unsent.set("pump", "ON");
        assert_eq!(next_writes(unsent.send_event(event("pump".into()))), "");
    }
}

#[test]
fn the_off_of_a_timer_a_guard_or_an_interlock_replaces_the_on() {
    for (points, payload) in [("", r#"{"value":"ON","for":2.5}"#), ("pump: {max_on: 2500ms}", "ON")] {
        let mut rig = unit(points);
        rig.set("pump", payload);
        assert_eq!(next_writes(&mut rig), "1 pump 1, 1 pump 0, 1 pump 0", "{points}");
    }
    let mut rig = unit("pump: {interlock: a}, heater: {interlock: a}");
    assert_eq!([rig.set("pump", "ON"), rig.set("heater", "ON")], ["ok"; 2]);
    assert_eq!(next_writes(&mut rig), "1 pump 0, 1 pump 0");
}

#[test]
fn a_timed_or_guarded_output_that_has_gone_off_is_not_switched_on_again() {
    for (points, payload) in [
        ("", r#"{"value":"ON","for":60}"#),
        ("pump: {max_on: 1m}", "ON"),
        ("pump: {min_off: 1m}", "ON"),
        ("pump: {interlock: a}, heater: {interlock: a}", "ON"),
    ] {
        for poll in ["500ms", "1h"] {
            let mut rig = unit(&format!("'*': {{poll: {poll}}}, {points}"));
            assert_eq!(rig.run(61_000).set("pump", payload), "ok");
            assert_eq!(next_writes(&mut rig), "1 pump 1, 1 pump 1", "{poll} {points}");
            assert_eq!(next_writes(rig.control("coil 0 0")), "", "{poll} {points}");
            assert_eq!(rig.value("pump"), "OFF");
        }
    }
}

#[test]
fn a_guarded_output_is_not_rewritten_while_its_read_fails_unless_it_cannot_be_read_at_all() {
    let mut rig = unit("pump: {max_on: 1h, poll: 1h}, blind: {max_on: 1h}");
    assert_eq!([rig.set("pump", "ON"), rig.set("blind", "ON")], ["ok"; 2]);
    assert_eq!(next_writes(rig.control("refuse 1 2")), "1 blind 1, 1 blind 1");
}

#[test]
fn a_run_of_failed_rewrites_is_logged_once() {
    let mut rig = unit("");
    rig.set("surplus", "1500");
    assert_eq!(rig.control("refuse 6 4").run(9000).log().matches("a `rewrite` of `surplus` has failed").count(), 1);
}

#[test]
fn check_refuses_a_short_interval_and_a_pulse_and_warns_of_a_setting() {
    let check = |points: &str| {
        config(format!("devices: {{d: {{type: laurent, port: /dev/line, points: {{{points}}}}}}}").as_bytes())
    };
    assert!(check("relay_1: {rewrite: 999ms}").unwrap_err().contains("rewrite: it must be 1s or more"));
    assert!(check("relay_1: {as: button, rewrite: 1s}").unwrap_err().contains("an output that stays on"));
    assert!(check("count_save_interval: {enabled: true, rewrite: 1s}").unwrap().warnings[0].contains("flash"));
}
