//! Commands, results and states.

use serde_json::json;

use crate::support::{Families, Sim, Site, device, eventually};

#[test]
fn each_family_is_written_and_confirmed_on_its_state_and_result_topics() {
    let site = Site::new();
    let sims = site.families();
    let _bridge = site.run(&sims.devices(""));
    for (point, value, _) in Families::WRITES {
        assert_eq!(site.client.command(point, value), json!({"ok": true}));
        assert_eq!(site.client.latest(point).as_deref(), Some(value), "the state comes before the result");
    }
    assert_eq!(sims.did(), Families::WRITES.map(|(.., done)| done));
    let retained = site.client.retained();
    assert_eq!((&*retained["garage/relay_1"], &*retained["press/channel_a"]), ("ON", "1234.5"));
    assert!(!retained.keys().any(|topic| topic.ends_with("/result")));
}

#[test]
fn a_bad_command_gets_its_code_and_sends_nothing() {
    let site = Site::new();
    let mut devices = Vec::new();
    let sims = site.families();
    devices.push(device(
        "garage",
        "laurent",
        &sims.garage,
        "points: {relay_4: {read_only: true}, output_5: {enabled: false}}",
    ));
    devices.extend(sims.devices("").into_iter().skip(1));
    let _bridge = site.run(&devices);
    let too_long = format!("ON{}", " ".repeat(4095));
    for (point, payload, code) in [
        ("garage/relay_1", &b"maybe"[..], "invalid"),
        ("garage/relay_1", b"", "invalid"),
        ("garage/relay_1", b"\xff\xfe", "invalid"),
        ("garage/relay_1", too_long.as_bytes(), "invalid"),
        ("panel/contact_a", br#"{"value":"ON","for":"8d"}"#, "invalid"),
        ("press/limit_1_threshold", b"1,500", "invalid"),
        ("press/limit_1_threshold", b"12345678", "invalid"),
        ("garage/relay_4", b"ON", "read_only"),
        ("garage/input_1", b"ON", "read_only"),
        ("panel/contact_k", b"ON", "read_only"),
        ("garage/output_5", b"ON", "unknown_point"),
        ("garage/relay_9", b"ON", "unknown_point"),
        ("garage/raw", b"REL,1,1", "unknown_point"),
        ("гараж/реле", b"ON", "unknown_point"),
    ] {
        let result = site.client.command(point, payload);
        assert_eq!((&result["ok"], &result["error"]), (&json!(false), &json!(code)), "{point}: {result}");
        assert!(result["message"].as_str().unwrap().len() > 10);
    }
    assert_eq!(site.client.command("garage/nothing", r#"{"value":1,"id":[7]}"#)["id"], json!([7]));
    assert_eq!(sims.did(), [""; 0]);
}

#[test]
fn point_options_apply_in_both_directions() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &["equip", "adc 3 1.2345"]));
    let points = "points: {relay_1: {invert: yes}, input_4_count: {scale: 0.01}, adc_3: {scale: 2, offset: -1, precision: 2, deadband: 0.05}}";
    let _bridge = site.run(&[device("garage", "laurent", &sim, points)]);
    let client = &site.client;
    assert_eq!(
        ["relay_1", "input_4_count", "adc_3"].map(|point| client.latest(&format!("garage/{point}")).unwrap()),
        ["ON", "57.8", "1.47"]
    );
    assert_eq!(
        [
            client.set("garage/relay_1", "OFF"),
            client.set("garage/input_4_count", "12,34"),
            client.set("garage/input_4_count", "-0.5")
        ],
        ["ok", "ok", "invalid"]
    );
    assert_eq!(sim.did(), ["relay_1 1", "IPL,VAL,L,4 1234"]);
    sim.control("adc 3 1.25");
    sim.control("report ADCV,0,0,1.25,0,0");
    sim.control("adc 3 1.3");
    client.expect("garage/adc_3", "1.60");
    assert_eq!(client.payloads(0, "garage/adc_3"), ["1.47", "1.60"]);
}

#[test]
fn get_reads_now_and_publishes_even_what_is_unchanged() {
    let (site, sim) = (Site::new(), Sim::start("om621", &[]));
    let _bridge = site.run(&[device("press", "om621", &sim, "poll: 1h")]);
    for value in ["42", "43"] {
        let from = site.client.len();
        sim.control(&format!("value 2x {value}"));
        site.client.publish("fieldbridge/press/channel_b/get", "", false);
        site.client.wait_from(from, "press/channel_b", |payload| payload == value);
    }
}

#[test]
fn a_device_that_disagrees_has_its_own_value_published() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device("garage", "laurent", &sim, "")]);
    sim.control("quirk stuck");
    assert_eq!(site.client.set("garage/relay_1", "ON"), "mismatch");
    assert_eq!(site.client.payloads(0, "garage/relay_1"), ["OFF", "OFF"]);
}

#[test]
fn a_burst_of_reports_is_published_whole_and_in_order() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let _bridge = site.run(&[device("garage", "laurent", &sim, "timeout: 30s")]);
    sim.control(&format!("send {}#M,RELE,0001\\r\\n", r"#M,EIN,2,1\r\n#M,EIN,2,0\r\n".repeat(3000)));
    site.client.wait_from(0, "garage/relay_4", |payload| payload == "ON");
    assert_eq!(site.client.payloads(0, "garage/input_2")[1..], ["ON", "OFF"].repeat(3000));
}

#[test]
fn past_the_queues_limit_commands_are_busy_and_each_still_has_one_result() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    let _bridge = site.run(&[device(
        "gate",
        "gsnet",
        &sim,
        "address: 52, relays: 1, poll: 1h, timeout: 60s, command_expiry: 3s",
    )]);
    sim.control("power off");
    (0..300).for_each(|id| {
        site.client.publish("fieldbridge/gate/relay_1/set", json!({"value": "ON", "id": id}).to_string(), false)
    });
    let results = eventually(
        || "299 results".into(),
        || Some(site.client.payloads(0, "gate/relay_1/result")).filter(|results| results.len() >= 299),
    );
    let count = |code: &str| results.iter().filter(|result| result.contains(&format!("\"{code}\""))).count();
    assert_eq!((count("busy"), count("expired")), (44, 255));
}

#[test]
fn raw_frames_reach_each_family_once_switched_on() {
    let site = Site::new();
    let sims = site.families();
    let _bridge = site.run(&sims.devices("raw: true"));
    sims.gate.control("log one two");
    for (device, frame, reply) in [
        ("garage", "$KE,RDR,ALL", "#RDR,ALL,0000"),
        ("press", "2x", "> 42"),
        ("gate", "VHM", "one\ntwo"),
        ("panel", "?#", "+#00"),
    ] {
        assert_eq!(site.client.command(&format!("{device}/raw"), frame), json!({"ok": true, "reply": reply}));
        assert_eq!(site.client.set(&format!("{device}/raw"), &format!("{frame}\r{frame}")), "invalid");
    }
}

#[test]
fn a_clean_stop_answers_commands_disarms_the_watchdog_and_says_offline() {
    for signal in ["TERM", "INT"] {
        let (site, board, gate) =
            (Site::new(), Sim::start("swse", &["mode SWSW", "firmware r20"]), Sim::tcp("gsnet", &[]));
        let bridge = site.run(&[
            device("panel", "swse", &board, "watchdog: {after: 2m, apply: A}"),
            device("gate", "gsnet", &gate, "address: 52, relays: 2, poll: 1h, timeout: 60s, command_expiry: 1m"),
        ]);
        gate.control("drop");
        (1..=2).for_each(|relay| site.client.publish(&format!("fieldbridge/gate/relay_{relay}/set"), "ON", false));
        assert_eq!(site.client.set("gate/sensor_1", "1"), "read_only");
        bridge.signal(signal);
        assert_eq!(bridge.exit_code(), 0);
        ["bridge/state", "panel/availability"].iter().for_each(|topic| site.client.expect(topic, "offline"));
        assert_eq!(
            [1, 2].map(|relay| site.client.json(&format!("gate/relay_{relay}/result"))["error"].clone()),
            ["timeout", "offline"]
        );
        assert!(board.out.since(0).contains(&"< R".to_owned()));
    }
}

#[test]
fn a_command_that_follows_a_starting_devices_first_state_waits_for_the_rest_of_its_start() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &["equip", "baud 19200"]));
    site.configure(&[device("garage", "laurent", &sim, "command_expiry: 1m")]);
    let _bridge = site.start("bridge/state");
    site.client.expect("garage/relay_1", "OFF");
    assert_eq!(site.client.set("garage/relay_1", "ON"), "ok");
}
