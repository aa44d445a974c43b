//! Tests of `fieldbridge import`.

use super::*;
use crate::config::yaml::parser::parse_as_json;

const FILE: &str = "
sensor: [{platform: template, sensors: {}}]
modbus:
  - name: Heat pump
    type: serial
    port: !secret port
    baudrate: 19200
    parity: E
    sensors:
      - {name: Außen, slave: 2, address: 30001, input_type: input, scale: 0.1, scale: 0.5, unit_of_measurement: °C, min_value: -40}
      - {name: Energy, slave: 2, address: 0x10, data_type: uint32, swap: word, unit_of_measurement: kwh, device_class: energy, nan_value: 0xFFFFFFFF}
      - {name: Cell, slave: 2, address: 20, virtual_count: 1, data_type: float32, scan_interval: 0}
      - {name: Odd, slave: 2, address: 30, data_type: custom, structure: '>2B'}
      - {name: Other, slave: 3, address: 1}
    switches:
      - {name: Pump, slave: 2, address: 5, write_type: holdings, command_on: 256, command_off: 512, verify: {state_on: 1, state_off: 0}}
      - {name: Pump, slave: 2, address: 6}
    binary_sensors: !include more.yaml
    climates:
      - {name: Room, slave: 2, address: 40, target_temp_register: 41, scale: 0.1, max_temp: 28, hvac_mode_register: {address: 42}}
  - {name: second, sensors: [{name: A, address: 1}]}
";

#[test]
fn a_hub_becomes_a_description_and_all_else_is_listed() {
    let Import { description, left_out } = convert(FILE.as_bytes(), &Selection::default()).unwrap();
    let parsed = parse_as_json(&description);
    assert_eq!((&parsed["address"], &parsed["line"]), (&json!(2), &json!({"baud": 19200, "parity": "even"})));
    let expected = json!({
        "au_en": {"type": "sensor", "data": "int16", "scale": 0.5, "unit": "°C", "input": "0x7531", "name": "Außen", "poll": "15s"},
        "energy": {"type": "sensor", "data": "uint32", "swap": "words", "unit": "kwh", "unknown": "0xFFFFFFFF", "holding": 16, "name": "Energy", "poll": "15s"},
        "cell_1": {"type": "sensor", "data": "float32", "holding": 22, "name": "Cell 1", "poll": "once"},
        "pump": {"type": "switch", "values": {"ON": [256, 1], "OFF": [512, 0]}, "write_function": 16, "holding": 5, "name": "Pump", "poll": "15s"},
        "pump_2": {"type": "switch", "write_only": true, "holding": 6, "name": "Pump", "poll": "15s"},
    });
    for (name, point) in expected.as_object().unwrap() {
        assert_eq!(&parsed["points"][name], point);
    }
    assert_eq!(
        (&parsed["points"]["room_target"]["holding"], &parsed["points"]["room_target"]["max"]),
        (&json!(41), &json!(28))
    );
    let fragments =
        ["--hub", "`binary_sensors`", "`min_value`", "`device_class`", "`>2B`", "--unit 3", "`hvac_mode_register`"];
    assert!(
        left_out.len() == fragments.len()
            && left_out.iter().zip(fragments).all(|(note, fragment)| note.contains(fragment)),
        "{left_out:#?}"
    );
}

#[test]
fn another_hub_or_unit_can_be_chosen_and_a_bare_list_is_one_of_sensors() {
    let first_point = |text: &str, selection| {
        convert(text.as_bytes(), &selection)
            .map(|import| import.description.split("points:\n  ").nth(1).unwrap()[..2].to_owned())
    };
    assert_eq!(first_point(FILE, Selection { hub: Some("second".into()), unit: None }).unwrap(), "a:");
    assert_eq!(first_point(FILE, Selection { hub: None, unit: Some(3) }).unwrap(), "ot");
    assert_eq!(first_point("- {name: B, address: 1}", Selection::default()).unwrap(), "b:");
    assert!(first_point("mqtt: {}", Selection::default()).unwrap_err().contains("no Modbus hub"));
}

fn imported(text: &str, unit: Option<u8>) -> (Json, Vec<String>) {
    let Import { description, left_out } = convert(text.as_bytes(), &Selection { hub: None, unit }).unwrap();
    (parse_as_json(&description), left_out)
}

#[test]
fn every_merge_key_of_a_block_is_applied() {
    let (parsed, _) = imported(
        "- name: A
  address: 1
  <<: &wide {data_type: uint32, slave: 3, scale: 2}
  <<: &fine {<<: {precision: 1}, scale: 0.1}
- {name: B, address: 3, precision: 2, <<: [*wide, *fine]}",
        None,
    );
    let keys = |point: &str| json!(["data", "scale", "precision"].map(|key| &parsed["points"][point][key]));
    assert_eq!([keys("a"), keys("b")], [json!(["uint32", 0.1, 1]), json!(["uint32", 2, 2])]);
    assert_eq!(parsed["address"], 3);
}

#[test]
fn a_unit_behind_a_secret_is_not_guessed_nor_mixed_with_another() {
    let file = "[{name: A, address: 1, slave: !secret one }, {name: B, address: 1, slave: !secret two }]";
    let (parsed, left_out) = imported(file, None);
    assert!(parsed.get("address").is_none() && parsed["points"].get("b").is_none());
    assert!(left_out[0].ends_with("give it with --unit") && left_out[1].ends_with("write it in"), "{left_out:?}");
    let (parsed, left_out) = imported(file, Some(7));
    assert_eq!((&parsed["address"], &parsed["points"]["a"]["holding"], left_out.len()), (&json!(7), &json!(1), 1));
}

#[test]
fn a_bare_list_may_be_one_of_switches_or_binary_sensors() {
    let file = "[{name: A, address: 1, write_type: coil}, {name: B, address: 2, input_type: discrete_input}]";
    let (parsed, _) = imported(file, None);
    assert_eq!(parsed["points"]["a"], json!({"type": "switch", "coil": 1, "name": "A", "poll": "15s"}));
    assert_eq!(parsed["points"]["b"], json!({"type": "binary_sensor", "discrete": 2, "name": "B", "poll": "15s"}));
}

#[test]
fn a_hubs_own_keys_are_carried_over_or_listed() {
    let sensor =
        "{name: Ток, unique_id: fan_current, address: 1, slave: 0, unit_of_measurement: A, device_class: Current}";
    let (parsed, left_out) =
        imported(&format!("{{timeout: 3, delay: 5, baudrate: !secret b , sensors: [{sensor}]}}"), None);
    assert_eq!((&parsed["timeout"], &parsed["address"]), (&json!("3s"), &json!(0)));
    assert_eq!(parsed["points"]["fan_current"]["device_class"], "current");
    assert_eq!(left_out, ["the hub's `delay`, `baudrate`"]);
}

#[test]
fn numbers_and_booleans_are_read_by_their_value_and_a_template_elsewhere_does_no_harm() {
    let file = "
template: {state: {{ states('sensor.a') }} }
modbus: {sensors: [{name: A, address: 0x10, slave: 0x02, scale: 1.50, data_type: uint32, reverse_order: True}]}";
    let (parsed, left_out) = imported(file, None);
    let point = &parsed["points"]["a"];
    assert_eq!(
        json!([parsed["address"], point["holding"], point["scale"], point["swap"]]),
        json!([2, 16, 1.5, "words"])
    );
    assert_eq!(left_out, [""; 0]);
}
