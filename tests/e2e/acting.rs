//! What the bridge does by itself: timers through a kill, the state file, `fail_safe`, shutters and rules.

use serde_json::json;

use crate::support::{Sim, Site, device, eventually};

pub fn wait_for_actions(sim: &Sim, actions: &[&str]) {
    eventually(|| format!("{actions:?}, after {:?}", sim.did()), || (sim.did() == actions).then_some(()));
}

#[test]
fn a_timer_that_falls_due_while_the_bridge_is_dead_is_made_up_for() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    let bridge = site.run(&[device("panel", "swse", &sim, "")]);
    assert!(!site.path("bridge.yaml.state.json").exists(), "there was nothing to keep");
    site.client.command("panel/contact_b", r#"{"value":"ON","for":"20m"}"#);
    assert_eq!(
        site.client.command("panel/contact_a", r#"{"value":"ON","for":2}"#),
        json!({"ok": true, "timer": "bridge"})
    );
    drop(bridge);
    let _bridge = site.start("panel");
    wait_for_actions(&sim, &["contact_b 1", "contact_a 1", "contact_a 0"]);
    let act = site.client.json("panel/acted");
    assert_eq!(
        json!([act["event_type"], act["point"], act["value"], act["ok"]]),
        json!(["timer", "contact_a", "OFF", true])
    );
}

#[test]
fn a_timer_that_cannot_be_stored_fails_its_command_and_nothing_else() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    site.configure_with("", "state_file: missing/state.json", &[device("panel", "swse", &sim, "")]);
    let _bridge = site.start("bridge/state panel");
    let result = site.client.command("panel/contact_a", r#"{"value":"ON","for":60}"#);
    assert!(result["message"].as_str().unwrap().contains("missing/state.json"), "{result}");
    assert_eq!((site.client.set("panel/contact_b", "ON"), sim.did()), ("ok".into(), vec!["contact_b 1".into()]));
}

#[test]
fn a_fail_safe_acts_when_home_assistant_has_gone_and_at_a_stop() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &["contacts AB"]));
    let points = "points: {contact_a: {fail_safe: {value: 'OFF', after: 200ms, causes: home_assistant}}, \
                  contact_b: {fail_safe: {value: 'OFF', causes: stop}}}";
    let bridge = site.run(&[device("panel", "swse", &sim, points)]);
    let before = sim.did().len();
    site.client.publish("homeassistant/status", "offline", false);
    site.client.expect("panel/contact_a", "OFF");
    assert_eq!(site.client.json("panel/acted")["event_type"], "fail_safe");
    bridge.stop();
    assert_eq!(sim.did()[before..], ["contact_a 0", "contact_b 0"]);
}

#[test]
fn a_shutters_position_outlives_a_restart() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let bridge =
        site.run(&[device("d", "laurent", &sim, "points: {relay_1: {as: shutter, down: relay_2, travel_time: 1s}}")]);
    assert_eq!([site.client.set("d/relay_2", "ON"), site.client.set("d/relay_1", "CLOSE")], ["read_only", "ok"]);
    site.client.expect("d/relay_1", "closed");
    bridge.stop();
    let from = site.client.len();
    let _bridge = site.start("d");
    assert_eq!(site.client.wait_from(from, "d/relay_1_position", |_| true), "0");
}

#[test]
fn an_input_and_a_listed_tag_command_another_device_and_the_tag_stays_out_of_the_log() {
    let (site, module, board) = (Site::new(), Sim::tcp("laurent", &["equip", "input 2 0"]), Sim::tcp("swse", &[]));
    let rules = "points: {input_2: {when: {'ON': {b/contact_a: TOGGLE}}}, rfid: {when: {40a3c7: {b/contact_b: 'ON'}}}}";
    site.configure(&[device("l", "laurent", &module, rules), device("b", "swse", &board, "")]);
    let bridge = crate::support::Process::start(crate::support::fieldbridge("run -c").arg(site.path("bridge.yaml")));
    ["l/availability", "b/availability"].into_iter().for_each(|topic| site.client.expect(topic, "online"));
    ["input 2 1", "report RFID,40A3C8", "report RFID,40A3C7"].into_iter().for_each(|control| module.control(control));
    wait_for_actions(&board, &["contact_a 1", "contact_b 1"]);
    site.client.wait_from(0, "b/acted", |act| act.contains(r#""event_type":"rule""#) && act.contains("contact_b"));
    assert_eq!(site.client.latest("b/contact_a/result"), None, "nobody who listens has sent that command");
    assert!(!bridge.err.text().to_lowercase().contains("40a3c7"));
}

#[test]
fn an_alarm_reaches_a_device_that_comes_online_after_it() {
    let (site, meter, board) = (Site::new(), Sim::tcp("om621", &[]), Sim::tcp("swse", &["contacts A", "power off"]));
    let points = "points: {channel_a: {alarm: {above: 80}}, channel_a_alarm: {when: {'ON': {b/contact_a: 'OFF'}}}}";
    site.configure(&[device("tank", "om621", &meter, points), device("b", "swse", &board, "")]);
    let _bridge = site.start("bridge/state tank");
    site.client.expect("tank/channel_a_alarm", "ON");
    assert_eq!(
        site.client.json("homeassistant/binary_sensor/fieldbridge/tank-channel_a_alarm/config")["device_class"],
        "problem"
    );
    board.control("power on");
    site.client.wait_from(0, "b/acted", |act| act.contains(r#""value":"OFF","ok":true"#));
}

#[test]
fn a_timer_ends_though_its_output_has_been_disabled() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let bridge = site.run(&[device("d", "laurent", &sim, "")]);
    assert_eq!(site.client.command("d/relay_1", r#"{"value":"ON","for":2.5}"#)["timer"], "bridge");
    drop(bridge);
    let _bridge = site.run(&[device("d", "laurent", &sim, "points: {relay_1: {enabled: false}}")]);
    wait_for_actions(&sim, &["relay_1 1", "relay_1 0"]);
}

#[test]
fn a_reload_lets_a_run_end_first_and_forgets_the_position_of_what_is_no_shutter_any_more() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge =
        site.run(&[device("d", "laurent", &sim, "points: {relay_1: {as: shutter, down: relay_2, travel_time: 1s}}")]);
    site.configure(&[device("d", "laurent", &sim, "")]);
    assert_eq!([site.client.set("d/relay_1", "CLOSE"), site.client.set("bridge/reload", "PRESS")], ["ok", "ok"]);
    site.client.wait_from(0, "d/relay_1", |state| state == "closed");
    let stored = || std::fs::read_to_string(site.path("bridge.yaml.state.json")).unwrap();
    eventually(stored, || (!stored().contains("relay")).then_some(()));
}
