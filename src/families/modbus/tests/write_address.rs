//! Points that are written at another address than the one at which they are read.

use super::*;

const SPEED: &str = "points: {speed: {type: select, input: 4, values: {low: 0, high: 1, defrost: 7}, \
                     write: {holding: 9, values: {low: 2, high: 4}}}}";

#[test]
fn a_state_is_written_with_its_own_code_and_read_back_where_it_is_shown() {
    let mut rig = unit(SPEED, &[]);
    assert_eq!((rig.set("speed", "high"), rig.value("speed")), ("ok", "high".into()));
    assert_eq!(pdus(&rig)[1..], ["06 00 09 00 04", "04 00 04 00 01"]);
}

#[test]
fn a_write_that_the_device_does_not_show_is_a_mismatch() {
    let mut rig = unit(SPEED, &["stuck holding 9"]);
    assert_eq!((rig.set("speed", "high"), rig.value("speed")), ("mismatch", "defrost".into()));
}

#[test]
fn a_state_without_a_code_to_write_is_refused_and_nothing_is_sent() {
    let mut rig = unit(SPEED, &[]);
    assert_eq!((rig.set("speed", "defrost"), pdus(&rig).len()), ("invalid", 1));
}

#[test]
fn each_kind_of_point_is_written_in_the_form_of_its_write_address() {
    for (keys, payload, request) in [
        ("type: switch, discrete: 1, write: {coil: 2}", "ON", "05 00 02 FF 00"),
        ("type: switch, holding: 1, bit: 3, write: {holding: 2}", "TOGGLE", "06 00 02 00 01"),
        ("type: switch, input: 1, values: {'ON': 5, 'OFF': 6}, write: {coil: 2}", "OFF", "05 00 02 00 00"),
        ("type: switch, input: 1, values: {'ON': 5, 'OFF': 6}, write: {holding: 2}", "OFF", "06 00 02 00 06"),
        ("type: switch, coil: 1, write: {holding: 2}, write_function: 16", "ON", "10 00 02 00 01 02 00 01"),
        ("type: number, input: 1, data: int16, scale: 0.1, write: {holding: 2}", "-2.5", "06 00 02 FF E7"),
        ("type: number, input: 1, data: float32, write: {holding: 2, data: int16}", "7.4", "06 00 02 00 07"),
    ] {
        let mut rig = unit(&format!("points: {{p: {{{keys}}}}}"), &[]);
        assert_eq!(rig.set("p", payload), "ok", "{keys}");
        let writes: Vec<_> = pdus(&rig).into_iter().filter(|pdu| pdu.as_str() > "05").collect();
        assert_eq!(writes, [request], "{keys}");
    }
}

#[test]
fn check_names_what_is_wrong_with_a_write() {
    for (keys, expected) in [
        ("type: sensor, holding: 1, write: {holding: 2}", "p.write: it is for a switch"),
        ("type: switch, holding: 1, write: {}", "p.write: give it either"),
        ("type: switch, holding: 1, write_only: true, write: {coil: 2}", "p.write: a `write_only` point"),
        ("type: switch, holding: 1, write: {holding: 2, values: {'ON': 1}}", "both ON and OFF"),
        ("type: switch, holding: 1, write: {coil: 2}, write_function: 16", "p.write_function"),
        ("type: switch, holding: 1, bit: 3, write: {holding: 1}", "p.write: it would overwrite the other bits"),
        ("type: number, holding: 1, write: {coil: 2}", "p.write.coil: a number cannot"),
        ("type: select, holding: 1, values: {low: 1, high: 2}, write: {coil: 2}", "only the codes 0 and 1"),
        ("type: select, holding: 1, values: {low: 1}, write: {holding: 2, values: {lwo: 1}}", "did you mean `low`"),
    ] {
        let file = description_file(&format!("points: {{p: {{{keys}}}}}"));
        let error = DescriptionFile::parse("unit.yaml", file.as_bytes()).err().unwrap();
        assert!(error.starts_with("unit.yaml:3: ") && error.contains(expected), "{keys}: {error}");
    }
}

#[test]
fn a_manuals_register_number_as_the_write_address_gets_a_warning() {
    let file = description_file("points: {p: {type: switch, holding: 1, write: {holding: 40021}}}");
    let warnings = DescriptionFile::parse("unit.yaml", file.as_bytes()).unwrap().warnings;
    assert!(warnings[0].contains("p.write: is 40021 a manual's way to write the address 20?"), "{warnings:?}");
}
