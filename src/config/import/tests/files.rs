//! Whole files: their hubs, units, names and limits.

use super::*;

const FILE: &str = "
sensor: [{platform: template, sensors: {}}]
modbus:
  - name: Heat pump
    type: serial
    port: !secret port
    baudrate: 19200
    parity: E
    sensors:
      - {name: Außen, slave: 2, address: 30001, input_type: input, scale: 0.1, scale: 2, colour: red}
      - {name: Other, slave: 3, address: 1}
    binary_sensors: !include more.yaml
    covers: {name: Blind, slave: 2, address: 1}
  - {name: second, sensors: [{name: A, address: 1}]}
";

fn names(parsed: &Json) -> Vec<&str> {
    parsed["points"].as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
fn a_hub_becomes_a_description_and_all_else_is_listed() {
    let (parsed, left_out) = imported(FILE, None);
    let point =
        json!({"type": "sensor", "data": "int16", "scale": 2, "input": "0x7531", "name": "Außen", "poll": "15s"});
    let expected = json!({
        "format": 1, "protocol": "modbus", "model": "Heat pump", "address": 2, "timeout": "3s",
        "line": {"baud": 19200, "parity": "even", "gap": "30ms"}, "points": {"aussen": point},
    });
    assert_eq!(parsed, expected);
    assert_notes(
        &left_out,
        &["--hub", "`binary_sensors` in `more.yaml`", "--unit 3", "Außen: its `colour`", "Blind: all"],
    );
}

#[test]
fn another_hub_or_unit_can_be_chosen() {
    let second = convert(FILE.as_bytes(), &Selection { hub: Some("second".into()), unit: None }).unwrap();
    assert_eq!(names(&parse_as_json(&second.description)), ["a"]);
    assert_eq!(names(&imported(FILE, Some(3)).0), ["other"]);
}

#[test]
fn a_hub_keeps_its_timing_and_its_serial_settings() {
    for (keys, expected, notes) in [
        ("type: tcp, delay: 0", json!(["3s", null, null]), &[][..]),
        ("type: rtuovertcp, timeout: 0.5, delay: 5", json!(["500ms", "5s", null]), &[]),
        ("type: tcp, message_wait_milliseconds: 100", json!(["3s", null, {"gap": "100ms"}]), &[]),
        (
            "type: serial, method: ascii, bytesize: 8, parity: N, stopbits: 2, message_wait_milliseconds: 0",
            json!(["3s", null, {"data_bits": 8, "parity": "none", "stop_bits": 2, "gap": "0s"}]),
            &[],
        ),
        (
            "type: serial, timeout: 90, delay: 31, baudrate: !secret b , bytesize: 5, message_wait_milliseconds: 5000",
            json!(["1m", "30s", {"gap": "2s"}]),
            &["`timeout`", "`delay`", "`baudrate`", "`bytesize`", "`message_wait_milliseconds`"],
        ),
    ] {
        let (parsed, left_out) = imported(&format!("{{{keys}, sensors: [{{name: A, address: 1}}]}}"), None);
        assert_eq!(json!([parsed["timeout"], parsed["connect_delay"], parsed["line"]]), expected, "{keys}");
        assert_notes(&left_out, notes);
    }
}

#[test]
fn hubs_are_found_in_packages_and_an_included_file_is_named() {
    let hub = "{sensors: {name: A, address: 1}}";
    for file in [format!("homeassistant: {{packages: {{pump: {{modbus: [{hub}]}}}}}}"), format!("modbus cellar: {hub}")]
    {
        assert_eq!(names(&imported(&file, None).0), ["a"]);
    }
    let (_, left_out) = imported(&format!("modbus: [{hub}, !include meter.yaml ]"), None);
    assert_notes(&left_out, &["`meter.yaml`"]);
    assert!(refusal("modbus: !include hubs.yaml").contains("`hubs.yaml`, which is not read: No such file"));
    assert!(refusal("homeassistant: {packages: !include_dir_named extra }").contains("`extra`, which is not read"));
    assert!(refusal("mqtt: {}").contains("no Modbus hub"));
}

#[test]
fn a_bare_list_gets_its_platform_from_its_keys_or_else_a_note() {
    let types = |second: &str| {
        let (parsed, left_out) =
            imported(&format!("[{{name: A, address: 1}}, {{name: B, address: 2, {second}}}]"), None);
        (json!([parsed["points"]["a"]["type"], parsed["points"]["b"]["type"]]), left_out.len())
    };
    assert_eq!(types("scale: 2"), (json!(["sensor", "sensor"]), 0));
    assert_eq!(types("input_type: discrete_input"), (json!(["binary_sensor", "binary_sensor"]), 0));
    assert_eq!(types("write_type: coil"), (json!(["sensor", "switch"]), 1));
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
    let file = "sensors: [{name: A, address: 1, slave: !secret one }, {name: B, address: 1, slave: !secret two }]";
    let (parsed, left_out) = imported(file, None);
    assert!(parsed.get("address").is_none() && parsed["points"].get("b").is_none());
    assert_notes(&left_out, &["give it with --unit", "write it in"]);
    let (parsed, left_out) = imported(file, Some(7));
    assert_eq!((&parsed["address"], &parsed["points"]["a"]["holding"], left_out.len()), (&json!(7), &json!(1), 1));
}

#[test]
fn numbers_are_read_as_home_assistant_reads_them_and_a_template_elsewhere_does_no_harm() {
    let file = "
template: {state: {{ states('sensor.a') }} }
modbus:
  sensors:
    - {name: A, address: 0x10, device_address: 0x02, scale: 1.50, data_type: uint32, reverse_order: yes}
    - {name: B, address: 0010, slave: '2', scan_interval: 2.5}
    - {name: C, address: 1_000, slave: 2}
    - {name: D, address: 1, slave: 256}";
    let (parsed, left_out) = imported(file, None);
    let [a, b, c] = ["a", "b", "c"].map(|name| &parsed["points"][name]);
    assert_eq!(json!([parsed["address"], a["holding"], a["scale"], a["swap"]]), json!([2, 16, 1.5, "words"]));
    assert_eq!(json!([b["holding"], b["poll"], c["holding"]]), json!([8, "2s", 1000]));
    assert_notes(&left_out, &["B: its `address`: 0010 is taken as the octal number 8", "D: all of it: its `slave`"]);
}

#[test]
fn a_point_has_the_name_of_its_entity_id() {
    let expected = [
        ("Küche", "kuche"),
        ("Kuche", "kuche_2"),
        ("Температура подачи", "temperatura_podachi"),
        ("Щит ёлки, южный подъезд", "shchit_elki_iuzhnyi_podezd"),
        ("Außen °C m³ CO₂", "aussen_degc_m3_co2"),
        ("l'eau 1,5 kW", "l_eau_15_kw"),
        ("温度 传感器", "wen_du_chuan_gan_qi"),
        ("🔥 Heat", "heat"),
        ("***", "unknown"),
        ("JSON", "json_2"),
    ];
    let sensors = expected.map(|(label, _)| json!({"name": label, "address": 1}));
    let (parsed, left_out) = imported(&json!({"sensors": sensors}).to_string(), None);
    assert_eq!(names(&parsed), expected.map(|(_, name)| name));
    assert_notes(&left_out, &[]);
}

#[test]
fn entities_of_one_name_are_numbered_up_to_the_limit_of_a_description() {
    let file = |count| format!("sensors:\n{}", "- {name: A, address: 1}\n".repeat(count));
    let (parsed, left_out) = imported(&file(3), None);
    assert_eq!(names(&parsed), ["a", "a_2", "a_3"]);
    assert_notes(&left_out, &["Home Assistant skips this one"; 2]);
    assert!(refusal(&file(20_000)).contains("limit of 2000 points"));
}

#[test]
fn a_file_has_the_limits_and_the_advice_of_a_configuration() {
    let doubling = (1..40).map(|level| format!("a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1));
    for (file, fragment) in [
        ("[".repeat(200_000), "line 1: more than the limit of 200 brackets"),
        (format!("a0: &a0 x\n{}", doubling.collect::<String>()), "limit"),
        ("modbus:\n\t- name: a".into(), "line 2: this line is indented with a tab"),
        ("sensors: [{name: A, address: 1, virtual_count: 5000}]".into(), "limit of 2000 points"),
    ] {
        let error = refusal(&file);
        assert!(error.contains(fragment), "{error}");
    }
}

#[test]
fn no_name_breaks_out_of_its_comment() {
    let (parsed, left_out) = imported(r#"sensors: [{name: "A\Lpoll: 1s\npoll: 2s", address: 1, other: 1}]"#, None);
    assert_eq!((parsed.get("poll"), left_out.len()), (None, 1));
}
