//! What the real state file carries through a kill, and what goes on without it.

use std::os::unix::fs::PermissionsExt;

use crate::acting::wait_for_actions;
use crate::support::{Sim, Site, device, eventually};

const STATE_FILE: &str = "bridge.yaml.state.json";
const ON_FOR_AN_HOUR: &str = r#"{"value":"ON","for":"1h"}"#;
const GATE: &str = "relay_1: {as: gate, contact: input_1, travel_time: 1h}";

#[test]
fn a_device_that_is_taken_out_while_the_bridge_is_dead_is_switched_off_and_its_password_forgotten() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &["password s3cret"]));
    let bridge = site.run(&[device("d", "laurent", &sim, "password: s3cret")]);
    assert_eq!(site.client.command("d/relay_1", ON_FOR_AN_HOUR)["ok"], true);
    drop(bridge);
    assert_eq!(site.path(STATE_FILE).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let bridge = site.run(&[]);
    wait_for_actions(&sim, &["relay_1 1", "relay_1 0"]);
    let stored = || std::fs::read_to_string(site.path(STATE_FILE)).unwrap();
    eventually(stored, || (!stored().contains("s3cret")).then_some(()));
    assert!(!bridge.err.text().contains("s3cret"));
}

#[test]
fn a_moving_gate_a_rest_and_the_devices_own_timer_outlive_a_kill() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &["input 1 0"]));
    let bridge = site.run(&[device("d", "laurent", &sim, &format!("points: {{{GATE}, relay_2: {{min_off: 1h}}}}"))]);
    assert_eq!(site.client.command("d/relay_3", r#"{"value":"ON","for":250}"#)["ok"], true);
    let commands = [("d/relay_2", "ON"), ("d/relay_2", "OFF"), ("d/relay_1", "OPEN")];
    assert_eq!(commands.map(|(point, value)| site.client.set(point, value)), ["ok"; 3]);
    drop(bridge);
    let _bridge = site.start("d");
    let commands = [("d/relay_1", "OPEN"), ("d/relay_2", "ON"), ("d/relay_3", "ON")];
    assert_eq!(commands.map(|(point, value)| site.client.set(point, value)), ["busy"; 3]);
}

#[test]
fn an_output_that_an_edited_description_moves_is_switched_off_where_it_was() {
    let (site, sim) = (Site::new(), Sim::start("modbus --listen 127.0.0.1:0", &["coil 5 1"]));
    let describe = |coil: u8| {
        let points = format!("points: {{valve: {{type: switch, coil: {coil}}}}}");
        std::fs::write(site.path("unit.yaml"), format!("format: 1\nprotocol: modbus\nmodel: Unit\n{points}")).unwrap();
    };
    describe(0);
    let _bridge = site.run(&[device("d", "modbus", &sim, "model: unit.yaml, framing: tcp")]);
    assert_eq!(site.client.command("d/valve", ON_FOR_AN_HOUR)["ok"], true);
    describe(5);
    assert_eq!(site.client.set("bridge/reload", "PRESS"), "ok");
    wait_for_actions(&sim, &["1 coil_0 1", "1 coil_0 0"]);
}

#[test]
fn a_timed_off_is_not_ended_on_another_unit_at_the_same_port() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let bridge = site.run(&[device("d", "laurent", &sim, "")]);
    assert_eq!(site.client.command("d/relay_1", r#"{"value":"OFF","for":"1h"}"#)["ok"], true);
    drop(bridge);
    sim.control("serial AAAA-BBBB-CCCC-DDDD");
    let _bridge = site.start("d");
    site.client.wait_from(0, "d/acted", |act| act.contains("another unit answers in its place"));
}

#[test]
fn a_gate_a_shutter_and_a_fail_safe_work_without_a_state_file() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &["input 1 0"]));
    let fail_safe = "fail_safe: {value: CLOSE, after: 100ms, causes: home_assistant}";
    let points = format!("points: {{{GATE}, relay_2: {{as: shutter, down: relay_3, travel_time: 1h, {fail_safe}}}}}");
    site.configure_with("", "state_file: missing/state.json", &[device("d", "laurent", &sim, &points)]);
    let _bridge = site.start("bridge/state d");
    assert_eq!([site.client.set("d/relay_1", "OPEN"), site.client.set("d/relay_2", "OPEN")], ["ok"; 2]);
    site.client.publish("homeassistant/status", "offline", false);
    site.client.expect("d/relay_2", "closing");
}
