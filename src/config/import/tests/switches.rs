//! Switches, lights and fans.

use super::*;

#[test]
fn a_switch_writes_and_reads_the_codes_that_home_assistant_does() {
    for (keys, mut expected) in [
        ("", json!({"holding": 10, "write_only": true})),
        ("write_type: coil, command_on: 0xFF00", json!({"coil": 10, "write_only": true})),
        ("write_type: coils, command_on: 0xFF00, verify: ", json!({"coil": 10, "write_function": 15})),
        (
            "write_type: coil, command_on: 0, command_off: 0xFF00, verify: {}",
            json!({"coil": 10, "values": {"ON": [0], "OFF": [1]}}),
        ),
        (
            "write_type: holdings, command_on: 256, command_off: 512, verify: {state_on: [1, 3], state_off: [0, 3]}",
            json!({"holding": 10, "write_function": 16, "values": {"ON": [256, 1, 3], "OFF": [512, 0]}}),
        ),
        (
            "command_on: on, verify: {address: 0xA, input_type: holdings, delay: 2}",
            json!({"holding": 10, "settle": "2s"}),
        ),
    ] {
        expected["type"] = "switch".into();
        assert_eq!(entity("switches", keys), (json!({"a": expected}), vec![]), "{keys}");
    }
    assert_eq!([entity("lights", "").0["a"]["as"].take(), entity("fans", "").0["a"]["as"].take()], ["light", "fan"]);
}

#[test]
fn a_switch_that_is_verified_elsewhere_or_with_other_codes_is_read_back_there() {
    let inverted = json!({"ON": [0], "OFF": [1]});
    for (keys, mut expected) in [
        ("verify: {state_on: 0, state_off: 1}", json!({"holding": 10, "values": inverted})),
        ("verify: {address: 11, delay: 2}, scan_interval: 0", json!({"holding": 11, "settle": "2s", "poll": "once"})),
        ("verify: {input_type: discrete_input, state_on: 0}", json!({"discrete": 10, "values": inverted})),
    ] {
        expected["type"] = "switch".into();
        expected["write"] = json!({"holding": 10, "values": {"ON": 1, "OFF": 0}});
        assert_eq!(entity("switches", keys), (json!({"a": expected}), vec![]), "{keys}");
    }
    let (points, _) = entity("lights", "write_type: coils, command_on: 0xFF00, verify: {address: 11}");
    assert_eq!(
        json!([points["a"]["coil"], points["a"]["write"]["coil"], points["a"]["write_function"]]),
        json!([11, 10, 15])
    );
}

#[test]
fn a_verify_that_can_show_only_one_state_gets_a_point_of_its_own() {
    let (points, notes) = entity("switches", "verify: {state_on: [0, 2]}");
    let state = json!({"type": "binary_sensor", "holding": 10, "values": {"ON": [0, 2]}});
    assert_eq!(points, json!({"a": {"type": "switch", "holding": 10, "write_only": true}, "a_state": state}));
    assert_notes(&notes, &["A: its `verify`"]);
}

#[test]
fn one_code_for_both_commands_makes_a_button() {
    let (points, notes) = entity("lights", "write_type: coil, command_on: 1, command_off: 2");
    assert_eq!(points, json!({"a": {"type": "button", "coil": 10, "press": 1}}));
    assert_notes(&notes, &["its `command_off`"]);
}

#[test]
fn no_default_takes_the_place_of_a_value_that_cannot_be_read() {
    for keys in ["command_on: !secret code ", "command_off: 65536", "write_type: input"] {
        let (points, notes) = entity("switches", keys);
        assert_eq!(points, json!({}), "{keys}");
        assert_notes(&notes, &[keys.split(':').next().unwrap()]);
    }
    for (keys, note) in [("verify: !include v.yaml ", "`verify`"), ("verify: {state_on: [x]}", "`verify.state_on`")] {
        let (points, notes) = entity("switches", keys);
        assert_eq!(points, json!({"a": {"type": "switch", "holding": 10, "write_only": true}}), "{keys}");
        assert_notes(&notes, &[note]);
    }
    assert_notes(&entity("switches", "verify: {state_of: 2}").1, &["`verify.state_of`"]);
}
