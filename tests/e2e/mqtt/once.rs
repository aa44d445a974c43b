//! A command runs at most once, and its sender can always learn its result.

use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::support::{Sim, Site, Verdict, device, eventually};

#[test]
fn a_repeat_gets_the_first_result_under_its_own_id_and_is_not_run() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device("garage", "laurent", &sim, "timeout: 30s")]);
    let toggle = |id: u32| json!({"value": "TOGGLE", "once": "k", "id": id}).to_string();
    sim.signal("STOP");
    (1..=2).for_each(|id| site.client.publish("fieldbridge/garage/relay_1/set", toggle(id), false));
    assert_eq!(site.client.set("garage/input_1", "ON"), "read_only");
    sim.signal("CONT");
    site.client.expect("garage/relay_1/result", r#"{"ok":true,"id":2}"#);
    let late = json!({"value": "TOGGLE", "once": "k", "until": "2020-01-01T00:00:00Z"}).to_string();
    assert_eq!(site.client.command("garage/relay_1", late), json!({"ok": true}));
    assert_eq!(site.client.payloads(0, "garage/relay_1/result").len(), 3);
    assert_eq!(site.client.command("garage/relay_2", toggle(3))["ok"], true);
    assert_eq!(sim.did(), ["relay_1 1", "relay_2 1"]);
}

#[test]
fn nothing_is_sent_after_until_whether_it_passes_before_or_in_the_queue() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device("garage", "laurent", &sim, "timeout: 50s, command_expiry: 5m")]);
    let on_until =
        |time| json!({"value": "ON", "until": humantime::format_rfc3339_millis(time).to_string()}).to_string();
    assert_eq!(site.client.command("garage/relay_1", on_until(SystemTime::UNIX_EPOCH))["error"], "expired");
    sim.signal("STOP");
    site.client.publish("fieldbridge/garage/relay_2/set", r#"{"value":"ON","until":"9999-12-31T23:59:59Z"}"#, false);
    let soon = SystemTime::now() + Duration::from_millis(300);
    assert_eq!(site.client.command("garage/relay_3", on_until(soon))["error"], "expired");
    sim.signal("CONT");
    eventually(|| "the command that could wait".into(), || site.client.latest("garage/relay_2/result"));
    assert_eq!(sim.did(), ["relay_2 1"]);
}

#[test]
fn a_command_that_the_broker_delivers_again_runs_once() {
    const DUPLICATE: u8 = 0b1000;
    let site = Site::behind(|packet| {
        if !packet.from_bridge && packet.topic().ends_with("relay_1/set") {
            let mut again = packet.bytes.clone();
            again[0] |= DUPLICATE;
            packet.bytes.extend(again);
        }
        Verdict::Pass
    });
    let sim = Sim::tcp("laurent", &[]);
    let _bridge = site.run(&[device("garage", "laurent", &sim, "")]);
    (0..2).for_each(|_| assert_eq!(site.client.command("garage/relay_1", "TOGGLE")["ok"], true));
    assert_eq!(site.client.set("garage/relay_2", "ON"), "ok");
    assert_eq!(sim.did(), ["relay_1 1", "relay_1 0", "relay_2 1"]);
}

#[test]
fn clearing_a_stored_command_is_no_command() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    site.client.publish("fieldbridge/garage/relay_1/set", "ON", true);
    site.client.expect("garage/relay_1/set", "ON");
    let _bridge = site.run(&[device("garage", "laurent", &sim, "")]);
    assert_eq!(site.client.json("garage/relay_1/result")["error"], "retained");
    site.client.publish("fieldbridge/garage/relay_1/set", "", true);
    assert_eq!(site.client.set("garage/relay_2", "ON"), "ok");
    assert_eq!(site.client.payloads(0, "garage/relay_1/result").len(), 1);
}
