use crate::test_support::{Rig, config};

const PULSE: &str = "$KE,REL,1,1,2\r\n";

fn garage(more_points: &str, controls: &[&str]) -> Rig {
    let gate = "relay_1: {as: gate, contact: input_2, pulse: 2s, travel_time: 10s}";
    Rig::new("laurent", &format!("password: Laurent, points: {{{gate}, {more_points}}}"), controls)
}

#[test]
fn a_gate_is_pulsed_once_by_the_devices_timer_and_only_if_it_has_to_move() {
    let mut rig = garage("", &["input 2 0"]);
    assert_eq!((rig.set("relay_1", "CLOSE"), rig.sent("KE,REL")), ("ok", 0));
    assert_eq!((rig.set("relay_1", "OPEN"), rig.sent(PULSE)), ("ok", 1));
    assert_eq!(rig.set("relay_1", "OPEN"), "busy");
    rig.control("input 2 1").run(3000);
    assert_eq!(["OPEN", "CLOSE"].map(|payload| rig.set("relay_1", payload)), ["ok", "busy"]);
    assert_eq!((rig.run(8000).set("relay_1", "CLOSE"), rig.sent("KE,REL")), ("ok", 2));
    assert_eq!(rig.control("input 2 0").history("relay_1"), ["OFF", "ON", "OFF"], "the contact, and never the relay");
}

#[test]
fn an_inverted_contact_inverts_its_gate() {
    let mut rig = garage("input_2: {invert: true}", &["input 2 0"]);
    assert_eq!((rig.set("relay_1", "OPEN"), rig.sent("KE,REL")), ("ok", 0));
}

#[test]
fn a_pulse_from_elsewhere_also_starts_the_travel_time() {
    let mut rig = garage("", &["input 2 1"]);
    rig.inject("#M,RELE,1000\r\n");
    assert_eq!((rig.set("relay_1", "CLOSE"), rig.sent("KE,REL")), ("busy", 0));
}

#[test]
fn a_pulse_that_was_refused_may_be_tried_again_and_one_that_timed_out_may_not() {
    for (reply, first, second) in [("#ERR\r\n", "refused", "ok"), ("", "timeout", "busy")] {
        let mut rig = garage("", &["input 2 0"]);
        rig.script(&[("$KE,RD,ALL\r\n", "#RD,000000\r\n"), (PULSE, reply)]);
        assert_eq!([(); 2].map(|()| rig.set("relay_1", "OPEN")), [first, second]);
    }
}

#[test]
fn where_the_device_has_no_timer_the_bridge_ends_the_pulse() {
    let mut rig = garage("", &["model 2", "input 2 0"]);
    assert_eq!((rig.set("relay_1", "OPEN"), rig.run(1900).sent("KE,REL")), ("ok", 1));
    assert_eq!(rig.run(200).sent("$KE,REL,1,0\r\n"), 1);
}

#[test]
fn check_refuses_an_output_that_could_not_be_driven_safely() {
    for (device, points, cause) in [
        ("swse", "contact_a: {as: button, pulse: 0s}", "longer than 0s"),
        ("laurent", "relay_1: {as: light, pulse: 1s}", "it is for `as: button`"),
        ("laurent", "relay_1: {as: gate}", "needs a `contact`"),
        ("laurent", "relay_1: {as: gate, contact: imput_1}", "did you mean `input_1`"),
        ("laurent", "relay_1: {as: gate, contact: adc_1}", "is not ON or OFF"),
        ("laurent", "relay_1: {as: gate, contact: relay_1}", "a gate itself"),
        ("laurent", "relay_1: {as: gate, contact: input_1, invert: true}", "invert its contact"),
        ("laurent", "relay_1: {as: gate, contact: input_1}, input_*: {enabled: false}", "is switched off"),
        ("laurent", "relay_*: {as: gate, contact: input_1}", "by its own name"),
        ("laurent", "relay_1: {as: valve, device_class: outlet}", "use one of `water`, `gas`"),
    ] {
        let yaml = format!("devices: {{d: {{type: {device}, port: /dev/line, points: {{{points}}}}}}}");
        let error = config(yaml.as_bytes()).unwrap_err();
        assert!(error.contains(cause), "{points}: {error}");
    }
}

#[test]
fn a_toggle_is_open_or_close_with_the_same_guards() {
    let mut rig = garage("", &["input 2 0"]);
    assert_eq!([(); 2].map(|()| rig.set("relay_1", "TOGGLE")), ["ok", "busy"]);
    assert_eq!(rig.control("input 2 1").run(3000).set("relay_1", "TOGGLE"), "busy");
    assert_eq!((rig.run(8000).set("relay_1", "TOGGLE"), rig.sent(PULSE)), ("ok", 2));
}
