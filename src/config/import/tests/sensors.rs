//! Sensors and binary sensors.

use super::*;

/// The table, the data type, the swap and the mask of each point.
fn layouts(keys: &str) -> (Vec<String>, Vec<String>) {
    let (points, notes) = entity("sensors", keys);
    let layout = |(name, point): (&String, &Json)| {
        let values = ["holding", "data", "count", "swap", "mask"].into_iter().filter_map(|key| point.get(key));
        values.fold(name.clone(), |text, value| format!("{text} {value}")).replace('"', "")
    };
    (points.as_object().unwrap().iter().map(layout).collect(), notes)
}

#[test]
fn a_structure_gives_a_point_for_each_field() {
    for (keys, expected) in [
        ("structure: '>3h', count: 3", &["a 10 int16", "a_1 11 int16", "a_2 12 int16"][..]),
        ("structure: '!H 2x f q'", &["a 10 uint16", "a_1 12 float32", "a_2 14 int64"]),
        ("structure: '<HL'", &["a 10 uint16 bytes", "a_1 11 uint32 both"]),
        ("structure: 'hl'", &["a 10 int16 bytes", "a_1 14 int64 both"]),
        ("structure: '>2B'", &["a 10 uint16 0xFF00", "a_1 10 uint16 0x00FF"]),
        ("structure: '>xHx'", &["a 10 uint32 0xFFFF00"]),
        ("structure: '>4sh'", &["a 10 string 2", "a_1 12 int16"]),
        ("structure: '>hI', swap: word", &["a 12 int16", "a_1 10 uint32 words"]),
        ("structure: '<f', swap: byte", &["a 10 float32 words"]),
        ("structure: '>hH', virtual_count: 1", &["a 10 int16", "a_1 11 uint16", "a_2 12 int16", "a_3 13 uint16"]),
    ] {
        let (layouts, notes) = layouts(&format!("data_type: custom, {keys}"));
        assert_eq!(layouts, expected, "{keys}");
        assert_notes(&notes, &[]);
    }
}

#[test]
fn a_data_type_keeps_its_swap_in_each_virtual_entity() {
    for (keys, expected) in [
        ("swap: byte", &["a 10 int16 bytes"][..]),
        ("data_type: uint64, swap: word_byte, slave_count: 1", &["a 10 uint64 both", "a_1 14 uint64 both"]),
        ("data_type: float, count: 4", &["a 10 float64"]),
        ("data_type: string, count: 8, swap: byte, scale: 2", &["a 10 string 8 bytes"]),
    ] {
        assert_eq!(layouts(keys), (expected.iter().map(|layout| layout.to_string()).collect(), vec![]), "{keys}");
    }
}

#[test]
fn what_cannot_be_read_in_the_same_way_is_left_out_and_named() {
    for (keys, kept, note) in [
        ("structure: '>Bb'", 1, "A 1: all of it: its `structure`"),
        ("structure: '>99999999999999999999999h'", 0, "125 registers"),
        ("structure: '>2z'", 0, "`2z` is no field"),
        ("structure: '>2h', count: 3", 2, "its `count`"),
        ("data_type: float16", 0, "`float16`"),
        ("scale: !secret ratio ", 0, "its `scale`: the value is not in this file"),
        ("swap: words", 0, "its `swap`"),
        ("input_type: coil", 0, "its `input_type`"),
        ("scale: 0", 0, "scale: it must be"),
        ("precision: 11", 1, "its `precision`"),
        ("unit_of_measurement: W, state_class: sum", 1, "its `state_class`"),
        ("data_type: string, count: 2, unit_of_measurement: W", 1, "its `unit`: it is a"),
        ("max_value: 9, zero_suppress: 0", 1, "its `max_value`"),
        ("zero_suppress: 0.1", 1, "its `zero_suppress`"),
        ("scan_interval: !secret often ", 1, "its `scan_interval`"),
    ] {
        let (layouts, notes) = layouts(keys);
        assert_eq!(layouts.len(), kept, "{keys}");
        assert_notes(&notes, &[note]);
    }
}

#[test]
fn nan_value_is_a_number_of_either_sign() {
    for (keys, unknown, notes) in [
        ("nan_value: 0x8000", json!([-32768]), &[][..]),
        ("nan_value: '-0x8000'", json!([-32768]), &[]),
        ("data_type: uint32, nan_value: 7FFF_FFFF", json!([0x7FFF_FFFF]), &[]),
        ("nan_value: 0x7FFF", json!([32767, -32767]), &[]),
        ("nan_value: -1", json!([1, -1]), &[]),
        ("nan_value: 0", json!([0]), &[]),
        ("nan_value: 0xFFFF", Json::Null, &["Home Assistant ignores it too"]),
        ("data_type: uint16, nan_value: FFFF", json!([65535]), &[]),
        ("data_type: int32, nan_value: '0x80000000'", json!([-2147483648i64]), &[]),
        ("data_type: uint64, nan_value: 0xFFFFFFFFFFFFFFFF", json!([u64::MAX]), &[]),
        ("data_type: float32, nan_value: 9999", json!([9999, -9999]), &[]),
        ("data_type: float32, nan_value: 0x80000000", json!(["0x4F000000", "0xCF000000"]), &[]),
        ("structure: '>Bx', nan_value: 255", Json::Null, &["its `nan_value`"]),
    ] {
        let (points, left_out) = entity("sensors", keys);
        assert_eq!(points["a"]["unknown"], unknown, "{keys}");
        assert_notes(&left_out, notes);
    }
}

#[test]
fn a_value_is_rounded_as_home_assistant_rounds_it() {
    for (keys, precision) in [
        ("scale: 10", None),
        ("scale: 0.1", Some(0)),
        ("offset: 0.5", Some(0)),
        ("scale: 0.1, precision: 1", Some(1)),
        ("data_type: float32", Some(2)),
        ("structure: '>h', scale: 0.1", None),
        ("structure: '>h', scale: 0.001", Some(2)),
    ] {
        assert_eq!(entity("sensors", keys).0["a"]["precision"], json!(precision), "{keys}");
    }
}

#[test]
fn a_class_stays_if_its_unit_is_only_spelled_in_another_way() {
    for (keys, expected, notes) in [
        ("VAr, device_class: Reactive_Power", json!(["var", "reactive_power", null]), &[][..]),
        ("kwh, device_class: energy, state_class: total_increasing", json!(["kWh", "energy", "total_increasing"]), &[]),
        ("mW, device_class: power", json!(["mW", "power", null]), &[]),
        ("MPa, device_class: pressure", json!(["MPa", null, null]), &["its `device_class`"]),
        ("kWh, device_class: energy", json!(["kWh", "energy", "total"]), &[]),
        ("kWh, device_class: energy, state_class: measurement", json!(["kWh", "energy", "total"]), &["`state_class`"]),
    ] {
        let (points, left_out) = entity("sensors", &format!("unit_of_measurement: {keys}"));
        assert_eq!(json!(["unit", "device_class", "state_class"].map(|key| &points["a"][key])), expected, "{keys}");
        assert_notes(&left_out, notes);
    }
}

#[test]
fn a_binary_sensor_is_a_coil_or_the_lowest_bit_of_a_register() {
    let (points, _) = entity("binary_sensors", "scan_interval: 0");
    assert_eq!(points, json!({"a": {"type": "binary_sensor", "coil": 10, "poll": "once"}}));
    let (points, _) = entity("binary_sensors", "input_type: input, virtual_count: 300");
    assert_eq!(points["a_300"], json!({"type": "binary_sensor", "input": 310, "bit": 0}));
}
