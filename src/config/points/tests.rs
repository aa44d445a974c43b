//! Tests that a point behaves the same whether its options come from its own entry, a pattern or a description.

use crate::test_support::Rig;

#[test]
fn a_shutter_takes_commands_when_a_description_makes_it_one() {
    let description = "format: 1
protocol: modbus
points:
  blind: {type: switch, coil: 0, as: shutter, down: lower, travel_time: 10s}
  lower: {type: switch, coil: 1}
";
    let model = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&model, description).unwrap();
    let mut rig = Rig::new("modbus", &format!("model: '{}'", model.path().display()), &[]);
    assert_eq!(rig.run(3000).set("blind", "OPEN"), "ok");
    assert_eq!(rig.run(15_000).values("blind blind_position"), "open 100");
}

#[test]
fn a_stop_ends_a_locks_pulse_when_as_and_pulse_come_from_different_entries() {
    for points in ["contact_b: {as: lock}, '*_b': {pulse: 1m}", "contact_b: {pulse: 1m}, '*_b': {as: lock}"] {
        let mut rig = Rig::new("swse", &format!("points: {{{points}}}"), &[]);
        assert_eq!((rig.set("contact_b", "UNLOCK"), rig.value("contact_b")), ("ok", "ON".into()));
        rig.stop();
        assert_eq!(rig.run(1000).value("contact_b"), "OFF", "{points}");
    }
}

#[test]
fn read_only_false_lifts_a_patterns_read_only_but_not_its_interlock() {
    for (inherited, code) in [("read_only: true", "ok"), ("interlock: fan", "read_only")] {
        let points = format!("'contact_*': {{{inherited}}}, contact_b: {{read_only: false}}");
        let mut rig = Rig::new("swse", &format!("points: {{{points}}}"), &[]);
        assert_eq!(rig.set("counter", r#"{"value":2,"sensor":"L","apply":"B"}"#), code, "{inherited}");
    }
}
