//! What the broker holds stays true.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{Packet, Sim, Site, Verdict, device, eventually, fieldbridge, run};

fn retained_about(site: &Site, text: &str) -> usize {
    site.client.retained().into_keys().filter(|topic| topic.contains(text)).count()
}

#[test]
fn a_late_will_is_put_right() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    site.configure_with("client_id: old", "", &[]);
    let old = site.start("bridge/state");
    old.signal("STOP");
    site.configure_with("client_id: new", "", &[device("gate", "gsnet", &sim, "address: 52")]);
    let new = site.start("bridge/state gate");
    let from = site.client.len();
    drop(old);
    new.err.wait_for("was overwritten");
    site.client.wait_from(from, "bridge/state", |state| state == "online");
    assert_eq!(site.client.retained()["bridge/state"], "online");
}

#[test]
fn a_second_copy_is_named_erases_nothing_and_is_cleared_up_after() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    let first = site.run(&[device("gate", "gsnet", &sim, "address: 52")]);
    let unreachable = |id| format!("{id}: {{type: gsnet, port: '{}', address: 1}}", site.path(id).display());
    site.configure_with("client_id: second", "", &[unreachable("gate"), unreachable("stray")]);
    let second = site.start("bridge/state");
    [&first, &second]
        .iter()
        .for_each(|bridge| _ = bridge.err.wait_for("another bridge is running with the base topic"));
    site.client.expect("gate/availability", "offline");
    second.stop();
    site.client.expect("gate/availability", "online");
    site.client.expect("stray/availability", "");
    site.client.expect("bridge/state", "online");
    let info = || site.client.json("bridge/info").to_string();
    eventually(info, || (!info().contains("stray")).then_some(()));
    assert_eq!(second.err.count("erasing"), 0);
}

#[test]
fn a_changed_discovery_prefix_leaves_nothing_behind_and_each_erasure_is_logged() {
    let (site, sim) = (Site::new(), Sim::tcp("gsnet", &[]));
    let start = |prefix: &str| {
        let blocks = format!("homeassistant: {{discovery_prefix: {prefix}}}");
        site.configure_with("", &blocks, &[device("gate", "gsnet", &sim, "address: 52")]);
        site.start("bridge/state gate")
    };
    start("old/ha").stop();
    let announced = retained_about(&site, "old/ha/");
    let bridge = start("new");
    site.client.wait_from(0, "bridge/info", |info| info.contains(r#""discovery_prefix":"new""#));
    assert_eq!((retained_about(&site, "old/ha/"), retained_about(&site, "new/")), (0, announced));
    assert_eq!(bridge.err.count("INFO erasing old/ha/"), announced);
}

#[test]
fn the_birth_topic_is_the_usual_one_and_the_prefixs_unless_it_is_named() {
    for (keys, births) in [("", &["homeassistant/status", "ha/status"][..]), ("status_topic: hass/up", &["hass/up"])] {
        let site = Site::new();
        site.configure_with("", &format!("homeassistant: {{discovery_prefix: ha, {keys}}}"), &[]);
        let _bridge = site.start("bridge/state");
        for birth in births {
            let from = site.client.len();
            site.client.publish(birth, "online", false);
            site.client.wait_from(from, "bridge/state", |state| state == "online");
        }
    }
}

#[test]
fn forget_erases_all_that_a_stopped_bridge_left_and_nothing_else() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    site.configure_with("base_topic: barn/loft", "", &[]);
    site.start("barn/loft/bridge/state").stop();
    site.client.publish("barn/notes/today", "somebody's own", true);
    let others = |topics: std::collections::BTreeMap<String, String>| -> Vec<String> {
        topics.into_keys().filter(|topic| !topic.starts_with("host/")).collect()
    };
    let before = others(site.client.retained());
    site.configure_with(
        "base_topic: barn",
        "homeassistant: {discovery_prefix: ha}",
        &[device("io", "laurent", &sim, "")],
    );
    let bridge = site.start("barn/io/availability barn/bridge/state");
    site.client.publish("barn/io/relay_1/set", "ON", true);
    let file = site.configure(&[]);
    let forget = |more: &str| run(&mut fieldbridge(&format!("forget barn -c {file} {more}")));
    eventually(|| "the bridge to be known as online".into(), || site.client.latest("barn/bridge/info"));
    assert!(forget("").2.contains("is online; stop it first"));
    bridge.stop();
    assert!(forget("--dry-run").1.contains("ha/switch/barn/io-relay_1/config"));
    assert_eq!(retained_about(&site, "barn/io/relay_1"), 2);
    let (code, _, log) = forget("");
    assert!(code == 0 && log.contains("erasing barn/io/relay_1/set"), "{log}");
    assert_eq!(others(site.client.retained()), before);
}

/// Runs a bridge, and then `forget` on a broker that has begun to follow `rule`. Gives its exit code and its log.
fn forget_under(mut rule: impl FnMut(&mut Packet) -> Verdict + Send + 'static) -> (Site, i32, String) {
    let applies = Arc::new(AtomicBool::new(false));
    let is_applied = applies.clone();
    let site = Site::behind(move |packet| {
        if packet.from_bridge && is_applied.load(Ordering::Relaxed) { rule(packet) } else { Verdict::Pass }
    });
    let sim = Sim::tcp("laurent", &[]);
    let file = site.configure_with("version: 5", "", &[device("io", "laurent", &sim, "")]);
    let bridge = site.start("");
    site.client.expect("io/availability", "online");
    site.client.wait_from(0, "bridge/info", |info| info.contains("relay_1"));
    bridge.stop();
    applies.store(true, Ordering::Relaxed);
    let (code, _, log) = run(&mut fieldbridge(&format!("forget --force -c {file}")));
    (site, code, log)
}

#[test]
fn forget_fails_where_the_broker_refuses_to_show_what_it_holds() {
    for refused in ["fieldbridge/", "homeassistant/"] {
        let (site, code, log) = forget_under(move |packet| {
            if packet.kind() == Packet::SUBSCRIBE && packet.has(refused) { packet.refusal(0x87) } else { Verdict::Pass }
        });
        assert!(code == 1 && log.contains("refuses to show what it holds"), "{log}");
        assert!(site.client.retained().contains_key("bridge/info"), "the next run needs the list");
    }
}

#[test]
fn forget_outlasts_a_quota_and_a_subscription_that_is_refused_once() {
    let (mut publishes, mut subscriptions) = (0, 0);
    let (site, code, log) = forget_under(move |packet| {
        publishes += usize::from(packet.kind() == Packet::PUBLISH);
        subscriptions += usize::from(packet.kind() == Packet::SUBSCRIBE);
        match packet.kind() {
            Packet::PUBLISH if (10..40).contains(&publishes) => packet.refusal(0x97),
            Packet::SUBSCRIBE if subscriptions == 1 => packet.refusal(0x80),
            _ => Verdict::Pass,
        }
    });
    assert_eq!(code, 0, "{log}");
    // The embedded broker's host is a bridge too.
    let is_others = |topic: &String| topic.starts_with("host/") || topic.starts_with("test/");
    assert_eq!(site.client.retained().into_keys().find(|topic| !is_others(topic)), None);
}
