//! A thermostat's commands, which are those of its members.

use serde_json::json;

use crate::support::{Process, Sim, Site, device};

const DESCRIPTION: &str = "format: 1
protocol: modbus
points:
  setpoint: {type: number, holding: 0, min: 5, max: 30}
  mode: {type: select, holding: 1, values: {cool: 2, heat: 1}}
  running: {type: switch, coil: 0}
  vent: {type: switch, coil: 1}
entities:
  room: {type: climate, target: setpoint, mode: mode, power: running}";

/// A bridge with a unit that is switched off, and set to heat.
fn thermostat(keys: &str) -> (Site, Sim, Process) {
    let site = Site::new();
    std::fs::write(site.path("unit.yaml"), DESCRIPTION).unwrap();
    let unit = Sim::tcp("modbus", &["holding 0 21 1"]);
    let bridge = site.run(&[device("d", "modbus", &unit, &format!("model: unit.yaml, poll: 1h, {keys}"))]);
    site.client.expect("d/room", "off");
    (site, unit, bridge)
}

#[test]
fn a_mode_switches_the_unit_on_only_if_it_is_off_and_each_member_has_its_result() {
    let (site, unit, _bridge) = thermostat("");
    assert_eq!(site.client.command("d/room", r#"{"value":"cool","id":7}"#), json!({"ok": true, "id": 7}));
    assert_eq!(site.client.payloads(0, "d/room"), ["off", "cool"]);
    for member in ["d/mode/result", "d/running/result"] {
        assert_eq!(site.client.json(member), json!({"ok": true, "id": 7}));
    }
    assert_eq!(site.client.set("d/room", "heat"), "ok");
    // No poll has seen that the unit was switched off by hand.
    unit.control("coil 0 0");
    assert_eq!(site.client.set("d/room", "cool"), "ok");
    let modes_and_ons = ["1 holding_1 2", "1 coil_0 1", "1 holding_1 1", "1 holding_1 2", "1 coil_0 1"];
    assert_eq!(unit.did(), modes_and_ons);
}

#[test]
fn the_unit_stays_off_if_its_mode_is_refused_or_a_guard_forbids_it() {
    let (site, unit, _bridge) = thermostat("points: {running: {min_off: 1h}}");
    unit.control("refuse 6 3 1");
    let result = site.client.command("d/room", "cool");
    assert!(result["error"] == "refused" && result["message"].as_str().unwrap().starts_with("`mode`: "), "{result}");
    assert_eq!(site.client.json("d/command_failed")["point"], "room");
    assert_eq!(unit.did(), [""; 0]);

    assert_eq!(["heat", "off", "heat"].map(|mode| site.client.set("d/room", mode)), ["ok", "ok", "busy"]);
    assert_eq!(site.client.latest("d/room").unwrap(), "off");
}

#[test]
fn an_off_that_overtakes_a_mode_is_not_undone() {
    let (site, unit, _bridge) = thermostat("");
    let from = site.client.len();
    // One message makes sure that the OFF comes while the mode is still being written.
    site.client.publish("fieldbridge/d/set", r#"{"room":"cool","running":"OFF"}"#, false);
    site.client.wait_from(from, "d/room/result", |result| result.contains("superseded"));
    assert_eq!(site.client.set("d/setpoint", "20"), "ok");
    assert!(!unit.did().contains(&"1 coil_0 1".to_owned()), "{:?}", unit.did());
}

#[test]
fn a_mode_gives_way_to_a_later_on_in_its_interlock_and_not_to_an_invalid_command() {
    let (site, _unit, _bridge) = thermostat("points: {running: {interlock: a}, vent: {interlock: a}}");
    for (later, result, [room, vent]) in
        [(r#""vent":"ON""#, "superseded", ["off", "ON"]), (r#""running":"maybe""#, r#""ok":true"#, ["cool", "OFF"])]
    {
        let from = site.client.len();
        site.client.publish("fieldbridge/d/set", format!(r#"{{"room":"cool",{later}}}"#), false);
        site.client.wait_from(from, "d/room/result", |seen| seen.contains(result));
        site.client.wait_from(from, "d/vent", |seen| seen == vent);
        assert_eq!(site.client.latest("d/room").unwrap(), room);
    }
}

#[test]
fn a_repeat_of_a_command_with_once_does_not_switch_the_unit_on_again() {
    let (site, _unit, _bridge) = thermostat("");
    let heat = r#"{"value":"heat","once":"morning"}"#;
    for payload in [heat, "off", heat] {
        assert_eq!(site.client.command("d/room", payload)["ok"], true);
    }
    assert_eq!(site.client.payloads(0, "d/room"), ["off", "heat", "off"]);
}

#[test]
fn an_entity_that_has_left_the_configuration_is_erased_at_the_next_start() {
    let (site, unit, bridge) = thermostat("");
    let topics = || site.client.retained().into_keys().filter(|topic| topic.contains("room")).count();
    site.client.wait_from(0, "bridge/info", |info| info.contains(r#""members":{"target":"setpoint""#));
    assert_eq!(topics(), 2);
    bridge.stop();
    let _bridge = site.run(&[device("d", "modbus", &unit, "model: unit.yaml, entities: {room: {enabled: false}}")]);
    crate::support::eventually(|| "the erasure".into(), || (topics() == 0).then_some(()));
}
