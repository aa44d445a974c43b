//! Commands as Node-RED, sliders and users of other bridges write them.

use std::time::Duration;

use serde_json::json;

use crate::support::{Sim, Site, device, eventually};

#[test]
fn state_stands_for_value_except_where_it_could_be_the_text() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device("l", "laurent", &sim, "points: {lcd_line_1: {enabled: true}}")]);
    assert_eq!(site.client.command("l/relay_1", r#"{"state":"ON","id":1}"#), json!({"ok": true, "id": 1}));
    site.client.expect("l/relay_1", "ON");
    assert_eq!(site.client.command("l/relay_1", r#"{"state":"OFF","value":"ON"}"#)["error"], "invalid");
    site.client.command("l/lcd_line_1", r#"{"state":"x"}"#);
    site.client.expect("l/lcd_line_1", r#"{"state":"x"}"#);
}

#[test]
fn a_scaled_setting_takes_the_nearest_value_that_the_meter_can_show() {
    let (site, sim) = (Site::new(), Sim::tcp("om621", &[]));
    let _bridge = site.run(&[device("m", "om621", &sim, "points: {limit_2_threshold: {scale: 0.3}}")]);
    assert_eq!(site.client.set("m/limit_2_threshold", "10"), "ok");
    assert_eq!(site.client.set("m/limit_1_threshold", "-0.30000000000000004"), "ok");
    assert_eq!(sim.did(), ["00 2L33.3333", "00 1L-0.3"]);
}

#[test]
fn several_commands_in_one_message_run_once_in_order_each_with_its_result() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    // A start's look for leftovers overlaps with these topics.
    let _bridge = site.run(&[device("l", "laurent", &sim, "")]);
    for round in 1..=15 {
        let commands = format!(r#"{{"relay_4":"TOGGLE","nothing":{round},"relay_2":{{"state":"ON"}},"id":7}}"#);
        site.client.publish("fieldbridge/l/set", commands, false);
        eventually(
            || "the results".into(),
            || (site.client.payloads(0, "l/relay_2/result").len() >= round).then_some(()),
        );
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(site.client.command("l", "ON")["error"], "invalid");
    assert_eq!(sim.did()[..3], ["relay_4 1", "relay_2 1", "relay_4 0"]);
    assert_eq!(site.client.payloads(0, "l/relay_4/result"), [r#"{"ok":true,"id":7,"point":"relay_4"}"#; 15]);
    assert_eq!(site.client.json("l/nothing/result")["error"], "unknown_point");
}

#[test]
fn several_commands_that_the_broker_has_stored_are_never_run() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    site.client.publish("fieldbridge/l/set", r#"{"relay_1":"ON"}"#, true);
    site.client.publish("fieldbridge/bridge/gone_errors", "0", true);
    site.client.retained();
    let _bridge = site.run(&[device("l", "laurent", &sim, "")]);
    site.client.expect("bridge/gone_errors", "");
    let results = site.client.payloads(0, "l/relay_1/result");
    assert!(
        !results.is_empty() && results.iter().all(|result| result.contains(r#""error":"retained""#)),
        "{results:?}"
    );
    assert_eq!(sim.did(), [""; 0]);
}
