//! What shows of a failure beside its result.

use crate::support::{Sim, Site, device, http, page_address};

#[test]
fn a_failed_command_is_logged_an_event_and_the_last_error_and_an_assumed_state_is_restored() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    site.configure_with("", "web: {listen: '127.0.0.1:0'}", &[device("g", "gsnet", &sim, "address: 52, relays: 1")]);
    let bridge = site.start("bridge/state g");
    assert_eq!(site.client.set("g/relay_1", "OFF"), "ok");
    let from = site.client.len();
    assert_eq!(site.client.set("g/relay_1", "maybe"), "invalid");
    assert_eq!(site.client.payloads(from, "g/relay_1"), ["OFF"]);
    let event = site.client.json("g/command_failed");
    assert_eq!([&event["event_type"], &event["point"]], ["invalid", "relay_1"]);
    assert!(bridge.err.wait_for("a command to `relay_1` failed: invalid: `maybe`").contains("WARN"));
    assert!(http(&page_address(&bridge), "GET /api/devices", "", "").1.contains("a command to `relay_1` failed"));
}

#[test]
fn a_flood_of_failures_fills_neither_the_log_nor_the_events() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    let bridge = site.run(&[device("b", "swse", &sim, "")]);
    for number in 0..300 {
        site.client.publish(&format!("fieldbridge/b/nothing_{number}/set"), "ON", false);
        site.client.publish(&format!("fieldbridge/nobody_{number}/x{number}/set"), "ON", false);
    }
    site.client.wait_from(0, "nobody_299/x299/result", |_| true);
    bridge.err.wait_for("nobody_299");
    // A slow machine may take two periods.
    assert!((10..=20).contains(&bridge.err.count("WARN a command to")), "{}", bridge.err.count("WARN"));
    assert!((50..=100).contains(&site.client.payloads(0, "b/command_failed").len()));
}

#[test]
fn a_configured_point_that_the_device_lacks_is_warned_of_once() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let points =
        "points: {relay_1: {name: A}, relay_9: {name: B}, relay_10: {enabled: false}, 'relay_2*': {icon: 'a:b'}}";
    let bridge = site.run(&[device("l", "laurent", &sim, points)]);
    let from = site.client.len();
    site.client.set("l/reboot", "PRESS");
    site.client.wait_from(from, "l/uptime", |_| true);
    assert_eq!(site.client.set("l/relay_1", "ON"), "ok");
    assert!(bridge.err.wait_for("lacks or does not use `relay_9`;").contains("remove that from `points:`"));
    assert_eq!(bridge.err.count("lacks or does not use"), 1);
}
