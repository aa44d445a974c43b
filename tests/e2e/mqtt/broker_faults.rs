//! What goes wrong on the broker's side.

use crate::support::{Broker, Families, Process, Sim, Site, device, eventually, fieldbridge};

#[test]
fn a_retained_command_moves_nothing_however_large_it_is() {
    let site = Site::new();
    let sims = site.families();
    site.client.publish("fieldbridge/garage/relay_2/set", "x".repeat(300_000), true);
    for (point, value, _) in Families::WRITES {
        site.client.publish(&format!("fieldbridge/{point}/set"), value, true);
        site.client.expect(&format!("{point}/set"), value);
    }
    let bridge = site.run(&sims.devices(""));
    for point in Families::WRITES.map(|(point, ..)| point).into_iter().chain(["garage/relay_2"]) {
        assert_eq!(site.client.json(&format!("{point}/result"))["error"], "retained");
    }
    assert_eq!(site.client.command("garage/relay_3", "x".repeat(300_000))["error"], "invalid");
    assert_eq!((sims.did().len(), bridge.err.count("connected to the broker")), (0, 1));
}

#[test]
fn a_killed_bridge_is_offline_by_its_last_will() {
    let site = Site::new();
    drop(site.run(&[]));
    site.client.expect("bridge/state", "offline");
    assert_eq!(site.client.retained()["bridge/state"], "offline");
}

#[test]
fn everything_returns_after_a_broker_that_was_absent_or_restarted_empty_and_nothing_stale() {
    let mut site = Site::new();
    let sims = site.families();
    let file = site.configure(&sims.devices("poll: 50ms"));
    site.broker.kill();
    let bridge = Process::start(&mut fieldbridge(&format!("run -vv -c {file}")));
    bridge.err.wait_for("check that it is running");
    for (start, last) in [(2, "103"), (3, "203")] {
        // Each value is seen by the bridge, which is still polling, while there is no broker to tell.
        for value in [&last.replace('3', "1"), &last.replace('3', "2"), last] {
            sims.press.control(&format!("value 2x {value}"));
            bridge.err.wait_for(&format!("< > {value} "));
        }
        let from = site.client.len();
        site.broker.restart();
        site.client.wait_for_subscription(start);
        site.client.wait_from(from, "bridge/state", |payload| payload == "online");
        for (point, value, _) in Families::WRITES {
            site.client.expect(&format!("{}/availability", point.split('/').next().unwrap()), "online");
            assert_eq!(site.client.set(point, value), "ok");
        }
        site.client.expect("press/channel_b", last);
        site.client.wait_from(from, "bridge/info", |_| true);
        assert!(site.client.payloads(from, "press/channel_b").iter().all(|value| value == last));
        let retained = site.client.retained();
        for topic in [
            "bridge/info",
            "garage/adc_1",
            "gate/availability",
            "homeassistant/switch/fieldbridge/panel-contact_a/config",
        ] {
            assert!(retained.contains_key(topic), "{topic}");
        }
        let logged = bridge.err.len();
        site.broker.kill();
        bridge.err.wait_from(logged, "lost the broker");
    }
}

#[test]
fn an_offline_devices_last_values_are_not_sent_to_a_new_broker() {
    let (mut site, sim) = (Site::new(), Sim::tcp("om621", &[]));
    let _bridge = site.run(&[device("press", "om621", &sim, "")]);
    drop(sim);
    site.client.expect("press/availability", "offline");
    let from = site.client.len();
    site.broker.restart();
    site.client.wait_from(from, "bridge/state", |payload| payload == "online");
    let retained = site.client.retained();
    assert_eq!((retained.get("press/channel_a"), &*retained["press/availability"]), (None, "offline"));
}

#[test]
#[cfg(target_os = "linux")]
fn memory_stays_flat_through_a_long_outage() {
    let (mut site, sim) = (Site::new(), Sim::tcp("laurent", &["equip"]));
    let file = site.configure(&[device("garage", "laurent", &sim, "timeout: 30s")]);
    site.broker.kill();
    let bridge = Process::start(&mut fieldbridge(&format!("run -c {file}")));
    bridge.err.wait_for("online");
    let flood = |rounds: usize| {
        for _ in 0..rounds {
            let logged = bridge.err.len();
            let reports = r"#M,EIN,2,1\r\n#M,EIN,2,0\r\n#M,RFID,40A3C7\r\n".repeat(2500);
            sim.control(&format!(r"send {reports}#M,TIME,9,1,1,1,1,1,1,1\r\n#M,TIME,0,1,1,1,1,1,1,1\r\n"));
            bridge.err.wait_from(logged, "has restarted");
        }
        bridge.memory_kib("VmRSS")
    };
    // Another build may run under an emulator, whose own memory takes longer to settle.
    let settling = if std::env::var_os("FIELDBRIDGE_TEST_BINARY").is_some() { 13 } else { 3 };
    let (settled, later) = (flood(settling), flood(12));
    assert!(later < settled + 1024, "{settled} KiB, then {later} KiB");
    assert!(bridge.err.count("dropped an event") > 30_000);
}

#[test]
fn events_wait_for_the_broker_but_a_tag_read_does_not_wait_long() {
    let (mut site, sim) = (Site::new(), Sim::tcp("laurent", &["equip"]));
    site.configure_with("tag_expiry: 1s", "", &[device("garage", "laurent", &sim, "")]);
    let bridge = site.start("garage");
    site.broker.kill();
    bridge.err.wait_for("lost the broker");
    sim.control("report ECAT,T,3,1");
    sim.control("report RFID,40A3C7");
    bridge.err.wait_for("dropped an event of `rfid`");
    // Held still until the test is listening again, since an event is not retained.
    bridge.signal("STOP");
    site.broker.restart();
    site.client.wait_for_subscription(2);
    bridge.signal("CONT");
    let event = site.client.json("garage/cat");
    assert_eq!((&event["event_type"], &event["rule"]), (&"triggered".into(), &3.into()));
    assert!(humantime::parse_rfc3339(event["time"].as_str().unwrap()).is_ok());
    assert!(!site.client.retained().contains_key("garage/cat"));
    assert_eq!((site.client.payloads(0, "garage/cat").len(), site.client.latest("garage/rfid")), (1, None));
}

#[test]
fn a_broker_that_freezes_is_given_up_and_found_again() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let bridge = site.run(&[device("garage", "laurent", &sim, "")]);
    site.broker.process.as_ref().unwrap().signal("STOP");
    bridge.err.wait_for("it has not answered");
    sim.control("input 1 1");
    site.broker.process.as_ref().unwrap().signal("CONT");
    site.client.expect("garage/input_1", "ON");
    site.client.expect("bridge/state", "online");
}

#[test]
fn wrong_credentials_are_named_and_the_right_ones_may_come_from_a_file_or_the_environment() {
    let mut site = Site::new();
    site.broker = Broker::embedded("username: bridge, password: hunter2");
    std::fs::write(site.path("secret"), "hunter2\r\n").unwrap();
    for (keys, logged) in [
        ("", "rejected the credentials"),
        ("username: bridge, password: hunter3", "rejected the credentials"),
        ("username: other, password: hunter2", "rejected the credentials"),
        ("username: bridge, password_file: secret", "connected to the broker"),
        ("username: bridge, password: '${PASSWORD}'", "connected to the broker"),
    ] {
        let file = site.configure_with(keys, "", &[]);
        let bridge = Process::start(fieldbridge(&format!("run -vv -c {file}")).env("PASSWORD", "hunter2"));
        bridge.err.wait_for(logged);
        if logged.starts_with("rejected") {
            bridge.err.wait_for("again in 800ms");
        }
        assert!(!bridge.err.text().contains("hunter"));
    }
}

#[test]
fn two_bridges_with_one_client_id_back_off_and_say_so() {
    let site = Site::new();
    let first = site.run(&[]);
    std::fs::copy(site.path("bridge.yaml"), site.path("copy.yaml")).unwrap();
    let bridges = [first, Process::start(fieldbridge("run -c").arg(site.path("copy.yaml")))];
    let both = |text: &str| bridges.iter().any(|bridge| bridge.err.count(text) > 0).then_some(());
    eventually(|| "the hint".into(), || both("is another bridge running with the client id"));
    eventually(|| "a longer wait".into(), || both("again in 1s 600ms"));
}

#[test]
fn an_erasure_that_died_with_the_connection_is_made_again() {
    let (mut site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    let bridge = site.run(&[device("gate", "gsnet", &sim, "address: 52")]);
    site.broker.process.as_ref().unwrap().signal("STOP");
    site.configure(&[]);
    bridge.signal("HUP");
    bridge.err.wait_for("it has not answered");
    bridge.signal("STOP");
    site.broker.restart();
    site.client.wait_for_subscription(2);
    bridge.signal("CONT");
    site.client.expect("homeassistant/sensor/fieldbridge/gate-sensor_1/config", "");
}

#[test]
fn an_event_that_is_still_waiting_at_a_stop_is_logged() {
    let (mut site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let bridge = site.run(&[device("garage", "laurent", &sim, "")]);
    site.broker.kill();
    bridge.err.wait_for("lost the broker");
    sim.control("report ECAT,T,3,1");
    bridge.err.wait_for("< #M,ECAT");
    bridge.stop();
    assert_eq!(bridge.err.count("dropped an event of `cat`: the bridge stopped"), 1);
}
