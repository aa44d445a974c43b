//! A broker's limits and refusals are respected and named, and none causes a reconnect loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::support::{
    Broker, Client, MQTT_VERSION, Packet, Process, Sim, Site, Verdict, device, eventually, fieldbridge, run,
};

const RELAY_DISCOVERY: &str = "homeassistant/switch/fieldbridge/garage-relay_1/config";

fn start_garage(site: &Site, mqtt: &str) -> (Sim, Process) {
    let sim = Sim::tcp("laurent", &[]);
    site.configure_with(mqtt, "", &[device("garage", "laurent", &sim, "")]);
    (sim, site.start(""))
}

fn expect_working(site: &Site) {
    site.client.expect("garage/availability", "online");
    site.client.expect("bridge/state", "online");
    assert_eq!(site.client.set("garage/relay_1", "ON"), "ok");
}

/// One simulator process that plays so many devices.
fn many(family: &str, count: usize, keys: &str) -> (Sim, Vec<String>) {
    let sim = Sim::start(&format!("{family} --listen 127.0.0.1:0 --quiet --count {count}"), &[]);
    eventually(|| "the simulators".into(), || (sim.out.len() >= count).then_some(()));
    let ports = sim.out.since(0).into_iter().map(|line| line.replace("port: ", "")).enumerate();
    let devices =
        ports.map(|(number, port)| format!("m{number}: {{type: {family}, port: '{port}', {keys}}}")).collect();
    (sim, devices)
}

#[test]
fn a_broker_that_refuses_hangs_up_on_or_ignores_mqtt_5_gets_3_1_1_unless_that_is_forbidden() {
    let refusals: [fn() -> Verdict; 3] =
        [|| Verdict::Answer(vec![0x20, 2, 0, 1]), || Verdict::HangUp, || Verdict::Drop];
    for refusal in refusals {
        let site = Site::behind(move |packet| {
            if packet.kind() == Packet::CONNECT && packet.has("MQTT\x05") { refusal() } else { Verdict::Pass }
        });
        let (_sim, bridge) = start_garage(&site, "version: auto, connect_timeout: 2s");
        bridge.err.wait_for("over MQTT 3.1.1");
        expect_working(&site);
        drop(bridge);
        let strict = Process::start(&mut fieldbridge(&format!(
            "run -c {}",
            site.configure_with("version: 5, connect_timeout: 1s", "", &[])
        )));
        strict.err.wait_for("cannot connect");
    }
}

#[test]
fn a_broker_that_hangs_up_while_it_starts_is_not_taken_for_an_old_one() {
    for mut hang_ups in 1..=3 {
        let site = Site::behind(move |_| {
            hang_ups -= 1;
            if hang_ups >= 0 { Verdict::HangUp } else { Verdict::Pass }
        });
        let (_sim, bridge) = start_garage(&site, "version: auto");
        bridge.err.wait_for("over MQTT 5");
        assert_eq!(bridge.err.count("WARN"), 0, "{}", bridge.err.text());
    }
}

#[test]
fn a_slow_welcome_is_waited_for() {
    let site = Site::behind(|packet| {
        std::thread::sleep(Duration::from_secs(if packet.kind() == Packet::CONNECT { 6 } else { 0 }));
        Verdict::Pass
    });
    let _running = start_garage(&site, "");
    expect_working(&site);
}

#[test]
#[ignore = "needs mosquitto"]
fn without_retain_or_qos_1_it_works_and_says_what_is_missing() {
    for (limits, warning) in [
        ("retain_available false", "does not retain"),
        ("max_qos 0", "only QoS 0"),
        ("retain_available false\nmax_qos 0", "only QoS 0"),
    ] {
        let site = Site::with(Broker::mosquitto(limits));
        let (_sim, bridge) = start_garage(&site, "");
        bridge.err.wait_for(warning);
        site.client.expect("garage/availability", "online");
        site.client.publish_at_qos_0("fieldbridge/garage/relay_1/set", "ON");
        site.client.expect("garage/relay_1/result", r#"{"ok":true}"#);
        bridge.stop();
        assert_eq!(bridge.err.count("lost the broker") + bridge.err.count("did not take"), 0);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn info_over_the_packet_limit_loses_its_points_and_nothing_else_suffers() {
    let (site, (_sim, devices)) =
        (Site::with(Broker::mosquitto("max_packet_size 20000")), many("om621", 5, "poll: 1h"));
    let bridge = site.run(&devices);
    bridge.err.wait_for("published without its points");
    site.client.wait_from(0, "bridge/info", |info| info.contains(r#""omitted":"points""#) && info.contains("m4"));
    site.client.expect("bridge/state", "online");
    assert_eq!(site.client.set("m0/reset_a", "PRESS"), "ok");
    assert!(bridge.err.count("lost the broker") <= usize::from(*MQTT_VERSION == "3.1.1"));
    assert_eq!(bridge.err.count("another bridge"), 0);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_reply_over_the_packet_limit_still_gets_its_result() {
    let (site, sim) = (Site::with(Broker::mosquitto("max_packet_size 3000")), Sim::tcp("gsnet", &[]));
    site.configure_with("version: 5", "", &[device("gate", "gsnet", &sim, "address: 52, raw: true, timeout: 300ms")]);
    let _bridge = site.start("gate");
    sim.control(&format!("log {}", "record ".repeat(600)));
    assert!(site.client.command("gate/raw", "VHM")["message"].as_str().unwrap().contains("over the broker's limit"));
}

#[test]
#[ignore = "needs mosquitto"]
fn an_acl_that_drops_messages_in_silence_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let start = |(number, (rules, warning)): (usize, (&str, &'static str))| {
        let acl = folder.path().join(number.to_string());
        std::fs::write(&acl, format!("topic readwrite #\nuser bridge\n{rules}\n")).unwrap();
        let site = Site::with(Broker::mosquitto(&format!("acl_file {}", acl.display())));
        (start_garage(&site, "username: bridge").1, warning, site)
    };
    let acls = [
        ("topic readwrite #", ""),
        ("topic read #", "bridge/state"),
        ("topic write #", "commands may not arrive"),
        ("topic readwrite fieldbridge/#\ntopic read homeassistant/#", "discovery"),
    ];
    let running: Vec<_> = acls.into_iter().enumerate().map(start).collect();
    for (bridge, warning, _) in &running[1..] {
        let is_named = |line: &String| line.contains("WARN") && line.contains(warning) && line.contains("ACL");
        eventually(|| bridge.err.text(), || bridge.err.since(0).into_iter().find(is_named));
        assert_eq!(bridge.err.count("lost the broker"), 0);
    }
    assert_eq!(running[0].0.err.count("ACL"), 0);
}

#[test]
fn a_broker_that_hangs_up_on_a_denied_topic_or_subscription_is_spared_it() {
    for (kind, denied, lesson) in [
        (Packet::PUBLISH, "homeassistant/", "for publishing Home Assistant's discovery"),
        (Packet::PUBLISH, "fieldbridge/garage/input_2", "for publishing to `fieldbridge/garage/input_2`"),
        (Packet::SUBSCRIBE, "homeassistant/status", "for subscribing to `homeassistant/status`"),
    ] {
        let site = Site::behind(move |packet| {
            let is_about =
                if kind == Packet::PUBLISH { packet.topic().starts_with(denied) } else { packet.has(denied) };
            if packet.from_bridge && packet.kind() == kind && is_about { Verdict::HangUp } else { Verdict::Pass }
        });
        let (_sim, bridge) = start_garage(&site, "");
        bridge.err.wait_for(lesson);
        expect_working(&site);
        assert!(bridge.err.count("connected to the broker") <= 6);
        assert_eq!(bridge.err.count("another bridge"), 0);
    }
}

#[test]
fn a_refused_subscription_is_named_and_what_a_full_quota_refused_is_published_later() {
    let is_full = Arc::new(AtomicBool::new(true));
    let seems_full = is_full.clone();
    let site = Site::behind(move |packet| match packet.kind() {
        Packet::SUBSCRIBE if packet.has("/get") => packet.refusal(0x87),
        Packet::PUBLISH if packet.topic().contains("relay_1") && seems_full.load(Ordering::Relaxed) => {
            packet.refusal(0x97)
        }
        _ => Verdict::Pass,
    });
    let (_sim, bridge) = start_garage(&site, "version: 5");
    assert!(bridge.err.wait_for("refused a subscription to `fieldbridge/+/+/get`").contains("ACL"));
    assert!(bridge.err.wait_for("refused a state").contains("quota"));
    is_full.store(false, Ordering::Relaxed);
    site.client.expect("garage/relay_1", "OFF");
    site.client.json(RELAY_DISCOVERY);
    assert_eq!(bridge.err.count("connected to the broker"), 1);
}

#[test]
fn acknowledgements_that_a_full_queue_dropped_do_not_end_the_connection() {
    let mut drops = 5;
    let site = Site::behind(move |packet| {
        let is_dropped = !packet.from_bridge && packet.kind() == Packet::PUBACK && drops > 0;
        drops -= u32::from(is_dropped);
        if is_dropped { Verdict::Drop } else { Verdict::Pass }
    });
    let (_sim, bridge) = start_garage(&site, "");
    bridge.err.wait_for("max_queued_messages");
    expect_working(&site);
    assert_eq!(bridge.err.count("connected to the broker"), 1);
}

#[test]
fn info_is_published_again_to_a_new_broker_but_not_while_it_is_unchanged() {
    let (mut site, (_sim, devices)) = (Site::new(), many("om621", 10, "poll: 1h"));
    let bridge = site.run(&devices);
    site.client.wait_from(0, "bridge/info", |info| info.matches("channel_a").count() == 10);
    bridge.signal("STOP");
    site.broker.restart();
    site.client.wait_for_subscription(2);
    let from = site.client.len();
    bridge.signal("CONT");
    site.client.wait_from(from, "bridge/info", |_| true);
    let born = site.client.len();
    site.client.publish("homeassistant/status", "online", false);
    site.client.wait_from(born, "bridge/state", |_| true);
    bridge.stop();
    site.client.expect("bridge/state", "offline");
    assert_eq!(site.client.payloads(from, "bridge/info").len(), 1);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_large_site_restarts_within_mosquittos_default_limits_and_its_leftovers_are_found() {
    let count = std::env::var("SITE_DEVICES").map_or(200, |count| count.parse().unwrap());
    let (mut site, (_sim, devices)) = (Site::with(Broker::mosquitto("")), many("laurent", count, "timeout: 30s"));
    site.client = Client::connect(site.broker.port, "fieldbridge/bridge/info");
    let start = |devices: &[String]| Process::start(&mut fieldbridge(&format!("run -c {}", site.configure(devices))));
    let first = start(&devices);
    site.client.wait_from(0, "bridge/info", |info| info.matches("relay_4").count() == count);
    // A device is described before its states are read, and only then has states to leave behind.
    eventually(|| "every device to be online".into(), || (first.err.count("online device") == count).then_some(()));
    first.stop();
    // The last one to be looked at.
    let last = devices.iter().max_by_key(|device| device.split(':').next()).unwrap().clone();
    let id = last.split(':').next().unwrap();
    let second = start(&devices.iter().filter(|device| **device != last).cloned().collect::<Vec<_>>());
    second.err.wait_for(&format!("erasing homeassistant/button/fieldbridge/{id}-reboot/config"));
    second.err.wait_for(&format!("erasing fieldbridge/{id}/relay_1"));
    assert_eq!(first.err.count("WARN") + second.err.count("WARN"), 0, "{}", second.err.text());
}

#[test]
#[ignore = "needs mosquitto"]
fn neither_health_nor_the_look_for_leftovers_throws_the_bridge_off_a_broker_that_forces_the_client_id() {
    let port = crate::support::free_port();
    let site = Site::with(Broker::mosquitto(&format!("listener {port} 127.0.0.1\nuse_username_as_clientid true")));
    let file = site.path("bridge.yaml");
    std::fs::write(&file, format!("mqtt: {{url: 'mqtt://127.0.0.1:{port}', username: bridge}}\ndevices: {{}}"))
        .unwrap();
    let bridge = site.start("bridge/state");
    site.client.wait_from(0, "bridge/info", |_| true);
    let health = || run(fieldbridge("health -c").arg(&file)).0;
    eventually(|| "health to pass".into(), || (health() == 0).then_some(()));
    bridge.signal("STOP");
    assert_eq!(health(), 1, "a bridge that is stuck is not healthy");
    bridge.signal("CONT");
    bridge.stop();
    assert_eq!((bridge.err.count("lost the broker"), health()), (0, 1));
}

#[test]
#[ignore = "needs mosquitto"]
fn forget_ends_on_a_broker_that_acknowledges_only_pings() {
    let port = crate::support::free_port();
    let site = Site::with(Broker::mosquitto(&format!("listener {port} 127.0.0.1\nmax_qos 0")));
    let file = site.path("bridge.yaml");
    std::fs::write(&file, format!("mqtt: {{url: 'mqtt://127.0.0.1:{port}'}}\ndevices: {{}}")).unwrap();
    site.start("bridge/state").stop();
    let (code, _, log) = run(fieldbridge("forget -c").arg(&file));
    assert_eq!((code, site.client.retained().contains_key("bridge/state")), (0, false), "{log}");
}
