//! `repeat`, the `json` topic and values on `/metrics`.

use serde_json::{Value, json};

use crate::support::{Sim, Site, device, eventually, http, page_address};

#[test]
fn an_unchanged_value_is_repeated_only_while_its_device_is_online() {
    let (site, sim, other) = (Site::new(), Sim::tcp("om621", &[]), Sim::tcp("om621", &[]));
    let keys = "poll: 100ms, timeout: 200ms, points: {channel_a: {repeat: 100ms}}";
    let _bridge = site.run(&[device("m", "om621", &sim, keys), device("clock", "om621", &other, keys)]);
    let wait_for_repeats = |from, topic| {
        eventually(|| format!("repeats of {topic}"), || (site.client.payloads(from, topic).len() > 4).then_some(()));
    };
    let from = site.client.len();
    wait_for_repeats(from, "m/channel_a");
    assert_eq!(site.client.payloads(from, "m/channel_b"), [""; 0]);
    assert_eq!(site.client.json("homeassistant/sensor/fieldbridge/m-channel_a/config")["force_update"], true);
    sim.control("power off");
    site.client.expect("m/availability", "offline");
    let from = site.client.len();
    wait_for_repeats(from, "clock/channel_a");
    assert_eq!(site.client.payloads(from, "m/channel_a"), [""; 0]);
}

#[test]
fn the_json_topic_has_typed_values_once_for_each_frame_and_goes_with_its_setting() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &["field 1 1", "field 2 2"]));
    let keys = "address: 52, relays: 2, poll: 1h, points: {sensor_2: {scale: 0.25}, sensor_3: {max: -1}}";
    let bridge = site.run(&[device("g", "gsnet", &sim, &format!("json: true, {keys}"))]);
    assert_eq!(site.client.set("g/relay_1", "ON"), "ok");
    sim.control("field 1 5");
    sim.control("field 2 6");
    let from = site.client.len();
    site.client.publish("fieldbridge/g/sensor_1/get", "", false);
    assert_eq!(site.client.set("g/relay_1", "ON"), "ok");
    let [message] = &site.client.payloads(from, "g/json")[..] else { panic!("not one message") };
    let message: Value = serde_json::from_str(message).unwrap();
    assert_eq!(
        message["values"],
        json!({"sensor_1": 5, "sensor_2": 1.5, "sensor_3": null, "relay_1": true, "relay_2": null})
    );
    assert!(humantime::parse_rfc3339(message["time"].as_str().unwrap()).is_ok());
    assert!(site.client.retained().contains_key("g/json"));
    site.configure(&[device("g", "gsnet", &sim, keys)]);
    bridge.signal("HUP");
    site.client.expect("g/json", "");
}

#[test]
fn metrics_have_each_known_value_of_a_device_that_is_online() {
    let (site, sim) = (Site::new(), Sim::tcp("om621", &["value 1x -1.5", "value 2x E.OVER"]));
    site.configure_with("", "web: {listen: '127.0.0.1:0'}", &[device("m", "om621", &sim, "poll: 100ms")]);
    let bridge = site.start("bridge/state m");
    let metrics = || http(&page_address(&bridge), "GET /metrics", "", "").1;
    for sample in [r#"point="channel_a"} -1.5"#, r#"point="limit_1"} 0"#] {
        assert!(metrics().contains(&format!("fieldbridge_point_value{{device=\"m\",{sample}\n")), "{}", metrics());
    }
    assert!(!metrics().contains("channel_b"));
    sim.control("power off");
    site.client.expect("m/availability", "offline");
    assert!(!metrics().contains("channel_a"));
}
