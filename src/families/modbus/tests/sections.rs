//! Points that depend on other registers: the signature of their section, and their `enable`.

use super::*;

fn limit(enable_keys: &str) -> String {
    format!(
        "sections: [{{holding: 10, count: 6, signature: [123, 4]}}]
points:
  limit: {{type: number, holding: 12, unknown: 0xFFFF, enable: {{holding: 14, otherwise: 100, {enable_keys}}}}}"
    )
}

#[test]
fn a_section_that_has_moved_gives_no_reading_and_is_not_written() {
    let mut rig = unit(&limit(""), &["holding 10 123 4 70 0 1"]);
    assert_eq!((rig.value("limit"), pdus(&rig)), ("70".into(), vec!["03 00 0A 00 05".to_owned()]));
    assert_eq!(rig.control("holding 10 124").set("limit", "60"), "refused");
    assert_eq!((rig.history("limit"), rig.device_actions()), (vec!["70".into(), "None".into()], vec![]));
    assert!(rig.run(3_600_000).log().contains("holding 10 to 11 have moved"), "{}", rig.log());
}

#[test]
fn a_point_that_no_read_covers_with_its_signature_is_checked_by_a_second_read() {
    let keys = "max_registers: 4
sections: [{holding: 10, count: 20, signature: [123, 18]}]
points: {far: {type: number, holding: 25}}";
    for fault in ["holding 10 124", "hole holding 10", "sparse silent, hole holding 10"] {
        let mut rig = unit(keys, &["holding 10 123 18", "holding 25 70"]);
        assert_eq!(pdus(&rig), ["03 00 19 00 01", "03 00 0A 00 02"]);
        for control in fault.split(", ").chain(["holding 25 9"]) {
            rig.control(control);
        }
        assert_ne!(rig.set("far", "60"), "ok");
        assert!(rig.run(60_000).history("far").iter().all(|seen| seen == "70" || seen == "None"), "{fault}");
        assert_eq!(rig.device_actions(), [""; 0], "{fault}");
    }
}

#[test]
fn a_number_is_put_in_force_after_it_is_written_and_its_other_value_ends_that() {
    for (keys, enable, value, writes) in [
        ("", 0, "60", "1 limit 60, 1 holding_14 1"),
        ("", 1, "60", "1 limit 60, 1 holding_14 1"),
        ("", 1, "100", "1 limit 100, 1 holding_14 0"),
        ("", 0, "100", "1 limit 100"),
        ("", 0xFFFF, "60", "1 limit 60"),
        ("keep: true", 0, "60", "1 limit 60, 1 holding_14 1"),
        ("keep: true", 1, "60", "1 limit 60"),
        ("keep: true", 1, "100", "1 limit 100"),
    ] {
        let mut rig = unit(&limit(keys), &[&format!("holding 10 123 4 70 0 {enable}")]);
        assert_eq!(rig.value("limit"), if enable == 0 { "100" } else { "70" });
        assert_eq!((rig.set("limit", value), rig.value("limit")), ("ok", value.into()));
        assert_eq!(rig.device_actions().join(", "), writes, "{keys} {enable} {value}");
    }
}

#[test]
fn a_number_that_is_not_in_force_is_a_mismatch_and_one_that_cannot_be_read_is_unconfirmed() {
    assert_eq!(unit(&limit(""), &["holding 10 123 4", "stuck holding 14"]).set("limit", "60"), "mismatch");
    for controls in [&["holding 10 123 4 0xFFFF 0 1", "stuck holding 12"][..], &["holding 10 123 4 70 0 0xFFFF"]] {
        let mut rig = unit(&limit(""), controls);
        let ticket = rig.submit("limit", "60");
        assert_eq!(rig.outcome(ticket), crate::model::Outcome::UNCONFIRMED, "{controls:?}");
    }
}
