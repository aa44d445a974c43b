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

#[test]
fn a_changed_setting_and_a_replaced_device_are_told() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let bridge =
        site.run(&[device("d", "laurent", &sim, "settings_poll: 1s, points: {pwm_frequency: {enabled: true}}")]);
    site.client.expect("d/pwm_frequency", "400");
    let told = |count: usize| {
        let mut event: Value =
            eventually(String::new, || site.client.payloads(0, "d/changed").get(count)?.parse().ok());
        event.as_object_mut().unwrap().remove("time");
        event
    };
    site.client.command("d/pwm_frequency", r#"{"value":500,"id":"shift 2"}"#);
    let expected = json!({"event_type": "setting", "point": "pwm_frequency", "old": 400, "new": 500, "source": "mqtt", "id": "shift 2"});
    assert_eq!(told(0), expected);
    sim.control("ke PFR,SET,600");
    assert_eq!(told(1)["source"], "device");
    ["serial AAAA-BBBB", "reboot"].into_iter().for_each(|control| sim.control(control));
    assert_eq!((&told(2)["event_type"], &told(2)["new"]["serial"]), (&json!("replaced"), &json!("AAAA-BBBB")));
    bridge.err.wait_for("`pwm_frequency` has changed from 400 to 500 (source: mqtt, id `shift 2`)");
}

#[test]
fn a_steady_devices_json_shows_that_it_is_still_read() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    let _bridge = site.run(&[device("d", "swse", &sim, "json: {every: 100ms}")]);
    let first = site.client.json("d/json");
    let later = eventually(String::new, || Some(site.client.json("d/json")).filter(|it| it["read"] != first["read"]));
    assert_eq!((&later["time"], &later["values"]), (&first["time"], &first["values"]));
}
