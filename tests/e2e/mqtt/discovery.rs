//! What is announced, and what is erased.

use serde_json::json;

use crate::support::{Sim, Site, device, eventually};

fn config(platform: &str, object: &str) -> String {
    format!("homeassistant/{platform}/fieldbridge/{object}/config")
}

fn retained_about(site: &Site, text: &str) -> Vec<String> {
    site.client.retained().into_keys().filter(|topic| topic.contains(text)).collect()
}

#[test]
fn a_point_is_announced_as_the_contract_says() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device(
        "garage",
        "laurent",
        &sim,
        "name: Гараж, area: Yard, points: {relay_1: {name: '{{ x }}', icon: 'mdi:gate'}}",
    )]);
    let expected = json!({
        "name": "{{ x }}",
        "unique_id": "fieldbridge-garage-relay_1",
        "default_entity_id": "switch.garage_relay_1",
        "state_topic": "fieldbridge/garage/relay_1",
        "command_topic": "fieldbridge/garage/relay_1/set",
        "availability": [{"topic": "fieldbridge/bridge/state"}, {"topic": "fieldbridge/garage/availability"}],
        "availability_mode": "all",
        "icon": "mdi:gate",
        "device": {
            "identifiers": ["fieldbridge-garage"],
            "name": "Гараж",
            "manufacturer": "KernelChip",
            "model": "Laurent-5",
            "sw_version": "1.501",
            "serial_number": "BG78-NJ7A-6ZU2-K892",
            "suggested_area": "Yard",
            "via_device": "fieldbridge",
        },
        "origin": {"name": "fieldbridge", "sw_version": env!("CARGO_PKG_VERSION")},
    });
    assert_eq!(site.client.json(&config("switch", "garage-relay_1")), expected);
    site.client.wait_from(0, "bridge/info", |info| info.contains("adc_1"));
    let info = &site.client.json("bridge/info")["devices"]["garage"];
    assert_eq!((&info["type"], &info["serial"]), (&json!("laurent"), &json!("BG78-NJ7A-6ZU2-K892")));
    assert_eq!(info["points"]["adc_1"], json!({"name": "ADC 1", "type": "sensor", "writable": false, "unit": "V"}));
}

#[test]
fn home_assistants_birth_message_brings_discovery_and_state_again() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    let _bridge = site.run(&[device("gate", "gsnet", &sim, "address: 52")]);
    let from = site.client.len();
    site.client.publish("homeassistant/status", "online", false);
    for topic in [
        &config("sensor", "gate-sensor_2"),
        &config("binary_sensor", "bridge-state"),
        "gate/sensor_2",
        "gate/availability",
    ] {
        site.client.wait_from(from, topic, |payload| !payload.is_empty());
    }
}

#[test]
fn a_line_turned_round_changes_its_platform() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device("garage", "laurent", &sim, "")]);
    sim.control("ke IOD,SET,3,1");
    site.client.expect(&config("switch", "garage-io_3"), "");
    assert_eq!(site.client.json(&config("binary_sensor", "garage-io_3"))["state_topic"], "fieldbridge/garage/io_3");
    assert_eq!(site.client.set("garage/io_3", "ON"), "read_only");
}

#[test]
fn our_own_leftovers_are_erased_at_start_and_nobody_elses() {
    let site = Site::new();
    let sims = site.families();
    let devices = sims.devices("");
    site.run(&devices).stop();
    let foreign = [
        ("homeassistant/switch/other/gate-relay_1/config", r#"{"state_topic":"other/gate/relay_1"}"#),
        // Another base topic can come to the same node name.
        ("homeassistant/switch/fieldbridge/pump-relay_1/config", r#"{"state_topic":"field/bridge/pump/relay_1"}"#),
        ("fieldbridge/notes/today", "somebody's own"),
    ];
    foreign.iter().for_each(|(topic, payload)| site.client.publish(topic, *payload, true));
    let panel_before = retained_about(&site, "panel");
    sims.panel.control("power off");
    sims.garage.control("sensor 28091FEA09000047 missing");
    sims.garage.control("ke IPL,ENB,L,4,SET,0");
    let garage = device("garage", "laurent", &sims.garage, "points: {relay_1: {as: light}, relay_2: {enabled: false}}");
    site.configure(&[garage, devices[3].clone()]);
    let _bridge = site.start("garage");
    for topic in [
        config("switch", "garage-relay_1"),
        config("switch", "garage-relay_2"),
        config("sensor", "garage-input_4_count"),
    ] {
        site.client.expect(&topic, "");
    }
    site.client.expect("garage/temperature_28091fea09000047", "None");
    let gone = || {
        ["press", "fieldbridge/gate", "gate/", "gate_errors", "garage/relay_2"]
            .map(|text| retained_about(&site, text))
            .concat()
    };
    eventually(|| format!("these to go: {:?}", gone()), || gone().is_empty().then_some(()));
    assert_eq!(retained_about(&site, "panel"), panel_before);
    assert_eq!(retained_about(&site, "garage-temperature_28").len(), 1);
    let retained = site.client.retained();
    assert!(foreign.iter().all(|(topic, _)| retained.contains_key(topic.trim_start_matches("fieldbridge/"))));
}

#[test]
fn without_discovery_leftover_states_are_still_erased() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    site.configure_with("", "homeassistant: {enabled: false}", &[device("gate", "gsnet", &sim, "address: 52")]);
    site.start("gate bridge/state").stop();
    assert_eq!(retained_about(&site, "homeassistant"), [""; 0]);
    site.configure_with("", "homeassistant: {enabled: false}", &[]);
    let _bridge = site.start("");
    ["gate/sensor_1", "gate/availability", "bridge/gate_errors"].iter().for_each(|topic| site.client.expect(topic, ""));
}

#[test]
fn several_bridges_share_a_broker_each_under_its_own_base_topic() {
    let site = Site::new();
    let bases = ["fieldbridge", "fieldbridge/barn", "дача"];
    let running = bases.map(|base| {
        let sim = Sim::tcp("laurent", &[]);
        site.configure_with(&format!("base_topic: {base}"), "", &[device("io", "laurent", &sim, "")]);
        (site.start(format!("{base}/io/availability").trim_start_matches("fieldbridge/")), sim)
    });
    assert_eq!(site.client.set("barn/io/relay_1", "ON"), "ok");
    assert_eq!(running.each_ref().map(|(_, sim)| sim.did().len()), [0, 1, 0]);
    let barn = site.client.json("homeassistant/switch/fieldbridge_barn/io-relay_1/config");
    assert_eq!(
        (&barn["unique_id"], &barn["default_entity_id"]),
        (&json!("fieldbridge_barn-io-relay_1"), &json!("switch.fieldbridge_barn_io_relay_1"))
    );
    // The first one starts again without its device, and erases only its own.
    running[0].0.stop();
    site.configure(&[]);
    let _emptied = site.start("");
    site.client.expect(&config("switch", "io-relay_1"), "");
    assert_eq!(retained_about(&site, "io-relay_1").len(), 2);
    assert!(running[1..].iter().all(|(bridge, _)| bridge.err.count("lost the broker") == 0));
}
