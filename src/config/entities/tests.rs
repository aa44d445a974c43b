use std::io::Write;

use crate::config::{Config, DescriptionFile};
use crate::model::Value;
use crate::model::entity::{Entity, MemberCommand};
use crate::test_support::config;

const POINTS: &str = "format: 1
protocol: modbus
points:
  room: {type: sensor, holding: 0, unit: °C}
  outside: {type: sensor, holding: 1, unit: °F}
  setpoint: {type: number, holding: 2, min: 12, max: 30, unit: °C}
  raw_number: {type: number, holding: 3}
  mode: {type: select, holding: 4, values: {'Off': 0, Comfort: 1, Heat: 2, Fan only: 3}}
  program: {type: select, holding: 5, values: {Aus: 0, Heizen: 1, Kühlen: 2}}
  running: {type: switch, coil: 0}
  bell: {type: switch, coil: 1, as: button}
  speed: {type: select, holding: 6, values: {'off': 0, low: 1, mid: 2, high: 3}}
  level: {type: number, holding: 7, min: 1, max: 4}
";

fn description(entity: &str) -> String {
    format!("{POINTS}entities:\n  it: {{{entity}}}\n")
}

/// A device whose description has the entity `it`.
fn device(entity: &str, keys: &str) -> Result<Config, String> {
    let mut model = tempfile::NamedTempFile::new().unwrap();
    model.write_all(description(entity).as_bytes()).unwrap();
    let path = model.path().display();
    config(format!("devices: {{d: {{type: modbus, port: /dev/line, model: '{path}', {keys}}}}}").as_bytes())
}

fn entity(keys: &str) -> std::sync::Arc<Entity> {
    device(keys, "").unwrap().devices[0].entity("it").unwrap().clone()
}

fn commands(entity: &Entity, payload: &str) -> String {
    let describe = |command: MemberCommand| match command {
        MemberCommand::Read(point) => format!("{point}?"),
        MemberCommand::Set(point, value) => format!("{point}={value}"),
        MemberCommand::TurnOn(point, value) => format!("{point}||={value}"),
    };
    let commands = entity.commands(payload, None);
    commands.map_or("invalid".into(), |commands| commands.into_iter().map(describe).collect::<Vec<_>>().join(" "))
}

#[test]
fn check_names_the_line_and_the_cause_for_a_wrong_member() {
    for (keys, expected) in [
        ("target: setpoint", "it: `type` is missing"),
        ("type: climate", "it: `target` is missing"),
        ("type: climate, target: setpiont", "it.target: unknown point `setpiont`"),
        ("type: climate, target: room", "it.target: `room` is a sensor, and `target` needs a number"),
        ("type: climate, target: setpoint, temperature: outside", "it.temperature: its unit is not that of `target`"),
        ("type: climate, target: setpoint, mode: running", "it.mode: `running` is a switch, and `mode` needs a select"),
        ("type: climate, target: setpoint, mode: program", "it.mode: Home Assistant has no name for `Aus`, `Heizen`"),
        ("type: climate, target: setpoint, mode: program, modes: {Heizen: haet}", "did you mean `heat`"),
        ("type: climate, target: setpoint, mode: program, modes: {Heitzen: heat}", "did you mean `Heizen`"),
        ("type: climate, target: setpoint, mode: program, modes: {heat: Heitzen}", "did you mean `Heizen`"),
        ("type: climate, target: setpoint, mode: mode, modes: {Heizen: heat}", "the point has no state `Heizen`"),
        ("type: climate, target: setpoint, power: bell", "it.power: `bell` is only pulsed"),
        ("type: climate, target: setpoint, fixed_mode: auto, action: running", "it.action: say what its ON means"),
        ("type: water_heater, target: setpoint, fan: speed", "it.fan: a `water_heater` has no `fan`"),
        ("type: fan, power: running", "it: `speed` is missing"),
        ("type: fan, speed: raw_number", "it.speed: full speed would write 65535"),
        ("type: fan, sped: speed", "did you mean `speed`"),
    ] {
        let error = DescriptionFile::parse("unit.yaml", description(keys).as_bytes()).err().unwrap();
        assert!(error.starts_with("unit.yaml:15: entities.it") && error.contains(expected), "{keys}: {error}");
    }
}

#[test]
fn an_unnamed_mode_and_a_target_without_limits_get_a_warning() {
    let warnings = device("type: climate, target: raw_number, mode: mode", "").unwrap().warnings;
    assert!(warnings[0].contains("from 0 to 65535") && warnings[1].contains("no name for `Comfort`"), "{warnings:?}");
}

#[test]
fn a_fan_that_cannot_stop_and_a_misspelt_entity_get_a_warning() {
    let warnings = device("type: fan, speed: program", "entities: {ti: {enabled: false}}").unwrap().warnings;
    assert!(
        warnings[0].contains("always shown as on") && warnings[1].contains("no entity of this name"),
        "{warnings:?}"
    );
}

#[test]
fn a_temperatures_unit_may_be_typed_as_any_points_may() {
    let check = |unit: &str| {
        let keys = format!("points: {{room: {{unit: {unit}}}}}, entities: {{it: {{}}}}");
        device("type: climate, target: setpoint, temperature: room", &keys).is_ok()
    };
    assert_eq!(["C", "ºc", "°С", "℃", "degC", "F", "K"].map(check), [true, true, true, true, true, false, false]);
}

#[test]
fn a_device_changes_or_drops_its_descriptions_entity() {
    let fan = "type: fan, speed: speed";
    let entities = |keys| device(fan, keys).unwrap().devices.remove(0).entities;
    assert_eq!(entities("entities: {it: {name: Air}}")[0].label, "Air");
    assert!(entities("entities: {it: {enabled: false}}").is_empty());

    let read_only = device(fan, "points: {'*': {read_only: true}}").unwrap();
    assert!(read_only.devices[0].entities.is_empty() && read_only.warnings[0].contains("`speed` is read-only"));
    let error = device(fan, "entities: {room: {type: fan, speed: speed}}").unwrap_err();
    assert!(error.starts_with("bridge.yaml:1: devices.d.entities.room: `room` is a point"), "{error}");
    let error = device(fan, "entities: {it: {}}, points: {speed: {enabled: false}}").unwrap_err();
    assert!(error.contains("entities.it.speed: `speed` is switched off"), "{error}");
}

#[test]
fn what_check_prints_gives_the_same_entities() {
    let yaml =
        b"devices: {d: {type: laurent, port: /dev/x, entities: {air: {type: fan, speed: pwm_1, power: relay_1}}}}";
    let first = config(yaml).unwrap();
    let second = config(first.summary().collect::<String>().as_bytes()).unwrap();
    assert_eq!((first.devices[0].entities.len(), &first.devices[0].entities), (1, &second.devices[0].entities));
}

#[test]
fn a_mode_is_set_before_the_power_and_off_is_only_the_switch() {
    for modes in ["Comfort: heat", "heat: Comfort"] {
        let both = entity(&format!("type: climate, target: setpoint, mode: mode, power: running, modes: {{{modes}}}"));
        assert_eq!(*both.states, ["off", "heat", "fan_only"]);
        assert_eq!(
            ["heat", "FAN_ONLY", "off", "ON", "cool"].map(|payload| commands(&both, payload)),
            [
                "mode=Heat running? running||=ON",
                "mode=Fan only running? running||=ON",
                "running=OFF",
                "running=ON",
                "invalid"
            ]
        );
    }
    assert_eq!(commands(&entity("type: climate, target: setpoint, power: running"), "heat"), "running? running||=ON");
    let only_mode = entity("type: water_heater, target: setpoint, mode: program, modes: {Aus: 'off'}");
    assert_eq!(["off", "Heizen"].map(|payload| commands(&only_mode, payload)), ["program=Aus", "program=Heizen"]);
}

#[test]
fn a_fan_without_a_switch_is_stopped_by_its_speed_if_that_can() {
    for (keys, expected) in [
        ("speed: speed", ["speed? speed||=mid", "speed=off", "speed=high", "invalid"]),
        ("speed: level", ["", "invalid", "invalid", "level=2"]),
        ("speed: level, power: running", ["running=ON", "running=OFF", "invalid", "level=2 running? running||=ON"]),
    ] {
        let fan = entity(&format!("type: fan, {keys}"));
        assert_eq!(["ON", "OFF", "high", "2"].map(|payload| commands(&fan, payload)), expected, "{keys}");
    }
}

#[test]
fn a_state_is_unknown_while_a_member_that_it_depends_on_is() {
    let (on, off, unknown) = (Value::Bool(true), Value::Bool(false), Value::Unknown);
    let state = |entity: &Entity, power: &Value, other: Value| {
        entity.state(|point| if point == "running" { power } else { &other }).to_string()
    };
    let thermostat = entity("type: climate, target: setpoint, mode: mode, power: running");
    assert_eq!(state(&thermostat, &on, "Heat".into()), "heat");
    assert_eq!(state(&thermostat, &off, Value::Unknown), "off");
    assert_eq!(state(&thermostat, &unknown, "Heat".into()), "None");
    assert_eq!(state(&thermostat, &on, Value::Unknown), "None");
    assert_eq!(state(&thermostat, &on, "Comfort".into()), "None");
    let switched_fan = entity("type: fan, speed: speed, power: running");
    assert_eq!([&on, &off, &unknown].map(|power| state(&switched_fan, power, "low".into())), ["ON", "OFF", "None"]);
    let fan = entity("type: fan, speed: speed");
    assert_eq!(
        ["low".into(), "off".into(), Value::Unknown].map(|speed| state(&fan, &on, speed)),
        ["ON", "OFF", "None"]
    );
}
