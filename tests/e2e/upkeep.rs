//! The causes of changes, a line's health, and the replacement of a dead module.

use serde_json::{Value, json};

use crate::support::{Process, Sim, Site, device, eventually, fieldbridge, http, page_address, run};

const WEB: &str = "web: {listen: '127.0.0.1:0', token: t, view_token: v}";

fn request(bridge: &Process, request: &str, token: &str, body: &str) -> (u16, String) {
    http(&page_address(bridge), request, &format!("Authorization: Bearer {token}\n"), body)
}

#[test]
fn a_cause_is_in_the_log_the_row_and_the_list_which_outlives_a_restart_and_is_kept_from_viewers() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    site.configure_with("", WEB, &[device("yard", "laurent", &sim, "password: Laurent, record: true")]);
    let bridge = site.start("yard");
    site.client.expect("yard/relay_1", "OFF");
    assert_eq!(site.client.command("yard/relay_1", r#"{"value":"ON","id":"night-flow"}"#)["ok"], true);
    bridge.err.wait_for("`relay_1` has changed to ON (cause: mqtt, id `night-flow`)");
    let row: Value = site.client.wait_from(0, "yard/record", |row| row.contains("causes")).parse().unwrap();
    assert_eq!(row["causes"], json!({"relay_1": {"cause": "mqtt", "id": "night-flow"}}));
    assert_eq!(request(&bridge, "POST /api/devices/yard/relay_1/set", "t", "OFF").0, 200);
    sim.control("ke REL,1,1");
    bridge.err.wait_for("`relay_1` has changed to ON (cause: device)");
    site.client.expect("bridge/yard_failed_requests", "0");
    bridge.stop();

    let bridge = site.start("yard");
    let causes = |token| {
        let device: Value = request(&bridge, "GET /api/devices/yard", token, "").1.parse().unwrap();
        Vec::from_iter(device["changes"].as_array().into_iter().flatten().map(|change| change["cause"].clone()))
    };
    assert_eq!((json!(causes("t")), causes("v").len()), (json!(["device", "page", "mqtt"]), 0));
}

#[test]
fn a_dead_modules_settings_can_still_be_saved_and_are_offered_to_the_one_in_its_place() {
    let (site, old) = (Site::new(), Sim::tcp("laurent", &["serial OLD"]));
    let keys = "password: Laurent, points: {restore_relays: {enabled: true}}";
    let file = site.configure_with("", WEB, &[device("yard", "laurent", &old, keys)]);
    let bridge = site.start("yard");
    assert_eq!(site.client.set("yard/restore_relays", "ON"), "ok");
    bridge.stop();
    drop(old);
    let (code, saved, error) = run(fieldbridge("settings save yard -c").arg(&file));
    assert!(code == 0 && saved.contains("restore_relays: ") && error.contains("stored"), "{saved}{error}");

    let new = Sim::tcp("laurent", &["serial NEW"]);
    site.configure_with("", WEB, &[device("yard", "laurent", &new, keys)]);
    let bridge = site.start("yard");
    bridge.err.wait_for("settings restore yard");
    site.client.expect("yard/restore_relays", "OFF");
    let route = "/api/devices/yard/old-settings";
    assert_eq!(request(&bridge, &format!("GET {route}"), "v", "").0, 403);
    assert!(request(&bridge, &format!("GET {route}"), "t", "").1.contains("serial: OLD"));
    assert!(request(&bridge, &format!("POST {route}"), "t", "").1.contains(r#""ok":true"#));
    site.client.expect("yard/restore_relays", "ON");
    let is_closed = || (request(&bridge, &format!("GET {route}"), "t", "").0 == 409).then_some(());
    eventually(|| "the offer to end".into(), is_closed);
}
