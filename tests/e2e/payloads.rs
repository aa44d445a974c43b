//! Commands as Node-RED, sliders and users of other bridges write them.

use serde_json::json;

use crate::support::{Sim, Site, device};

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
