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
