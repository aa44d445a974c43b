//! Climate entities, and the thermostats that they become.

use super::*;

/// The thermostat of an entity `A` with these keys too.
fn thermostat(keys: &str) -> Json {
    imported(&format!("climates: [{{name: A, address: 10, {keys}}}]"), None).0["entities"]["a"].take()
}

#[test]
fn a_climate_entity_gives_its_two_temperatures() {
    let keys = "target_temp_register: 11, scale: 0.1, max_temp: 80, temperature_unit: F";
    let expected = json!({
        "a_temperature": {
            "type": "sensor", "data": "int16", "holding": 10, "scale": 0.1, "precision": 0,
            "unit": "°F", "device_class": "temperature",
        },
        "a_target": {
            "type": "number", "data": "int16", "holding": 11, "scale": 0.1, "min": 5, "max": 80, "step": 0.5,
            "unit": "°F", "device_class": "temperature",
        },
    });
    assert_eq!(entity("climates", keys), (expected, vec![]));
    let expected = json!({"type": "climate", "name": "A", "fixed_mode": "auto", "temperature": "a_temperature", "target": "a_target"});
    assert_eq!(thermostat(keys), expected);

    let (points, notes) = entity("climates", "target_temp_register: 1, temperature_unit: °F");
    assert_eq!(points["a_temperature"]["unit"], "°C");
    assert_notes(&notes, &["its `temperature_unit`"]);
}

#[test]
fn the_mode_the_power_the_fan_mode_and_the_action_are_members() {
    let keys = "target_temp_register: 11, hvac_onoff_register: 12, hvac_on_value: 0xAA, hvac_off_value: 0x55,
        write_registers: true,
        hvac_mode_register: {address: 13, values: {state_cool: [2, 3], state_heat: 1, state_auto: 1}},
        fan_mode_register: {address: [14], values: {state_fan_high: 2, state_fan_low: 0}},
        hvac_action_register: {address: 15, input_type: input, values: {action_idle: 0, action_heating: 1}},
        swing_mode_register: {address: 16, values: {swing_mode_state_on: 1, swing_mode_state_off: 0}}";
    let (points, notes) = entity("climates", keys);
    for (name, expected) in [
        ("a_power", json!({"type": "switch", "holding": 12, "values": {"ON": 170, "OFF": 85}, "write_function": 16})),
        ("a_mode", json!({"type": "select", "holding": 13, "values": {"heat": [1], "cool": [2, 3]}})),
        (
            "a_fan_mode",
            json!({"type": "select", "holding": 14, "values": {"low": [0], "high": [2]}, "write_function": 16}),
        ),
        ("a_action", json!({"type": "sensor", "input": 15, "values": {"heating": [1], "idle": [0]}})),
        ("a_swing_mode", json!({"type": "select", "holding": 16, "values": {"on": [1], "off": [0]}})),
    ] {
        assert_eq!(points[name], expected);
    }
    assert_notes(&notes, &["`hvac_mode_register.values.state_auto`: an earlier state", "`swing_mode_register`"]);
    let members = ["mode", "power", "fan", "action", "fixed_mode"].map(|key| thermostat(keys)[key].take());
    assert_eq!(json!(members), json!(["a_mode", "a_power", "a_fan_mode", "a_action", null]));
}

#[test]
fn an_on_off_register_that_is_the_modes_own_becomes_one_more_mode() {
    let mode = "target_temp_register: 11, hvac_mode_register: {address: 0, values: {state_heat: 2}}";
    let (points, _) = entity("climates", &format!("{mode}, hvac_onoff_register: 0"));
    assert_eq!((&points["a_mode"]["values"], points.get("a_power")), (&json!({"off": [0], "heat": [2]}), None));
    let (points, notes) = entity("climates", &format!("{mode}, hvac_onoff_register: 0, hvac_off_value: 2"));
    assert_eq!(points["a_mode"]["values"], json!({"off": [2]}));
    assert!(notes[0].contains("`heat` has the code that switches the unit off"), "{notes:?}");
    assert_eq!(
        entity("climates", &format!("{mode}, hvac_onoff_coil: 0")).0["a_power"],
        json!({"type": "switch", "coil": 0})
    );
}

#[test]
fn there_is_no_thermostat_whose_target_or_mode_would_be_wrong() {
    let per_mode = |values| {
        format!("target_temp_register: [1, 2, 1, 1, 3, 1, 1], hvac_mode_register: {{address: 0, values: {{{values}}}}}")
    };
    assert_eq!(entity("climates", &per_mode("state_off: 0, state_heat: 1")).0["a_target"]["holding"], 3);
    let two_targets = per_mode("state_cool: 0, state_heat: 1");
    let (points, notes) = entity("climates", &two_targets);
    assert_eq!(json!([points["a_target_cool"]["holding"], points["a_target_heat"]["holding"]]), json!([2, 3]));
    assert_notes(&notes, &["it depends on the mode"]);

    let hidden_power = "target_temp_register: 1, hvac_onoff_register: !secret on ";
    assert_notes(&entity("climates", hidden_power).1, &["A power: all of it", "A: its thermostat"]);
    assert_eq!([thermostat(&two_targets), thermostat(hidden_power)], [Json::Null, Json::Null]);
}

#[test]
fn a_thermostat_gives_way_to_a_point_or_a_topic_of_its_name() {
    let climate = |name| json!({"name": name, "address": 1, "target_temp_register": 2});
    let file = json!({"climates": [climate("Hall"), climate("Record")], "sensors": [{"name": "Hall", "address": 1}]});
    let (parsed, _) = imported(&file.to_string(), None);
    assert_eq!(Vec::from_iter(parsed["entities"].as_object().unwrap().keys()), ["hall_2", "record_2"]);
}
