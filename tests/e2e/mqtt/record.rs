//! The record through an outage of the broker, a stop and kills.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{Process, Sim, Site, Verdict, device, eventually, fieldbridge};

/// A site whose broker takes no row while the flag is set.
fn site_with_outage() -> (Site, Arc<AtomicBool>) {
    let is_out = Arc::new(AtomicBool::new(false));
    let flag = is_out.clone();
    let is_lost = move |topic: &str| topic.ends_with("/record") && flag.load(Ordering::Relaxed);
    (Site::behind(move |packet| if is_lost(packet.topic()) { Verdict::HangUp } else { Verdict::Pass }), is_out)
}

/// In the order of their first arrival.
fn rows(site: &Site) -> Vec<Value> {
    let mut seen = BTreeMap::new();
    let all = site.client.payloads(0, "d/record").into_iter().map(|row| row.parse::<Value>().unwrap());
    all.filter(|row| seen.insert(row["seq"].as_u64(), ()).is_none()).collect()
}

fn start(site: &Site) -> Process {
    let bridge = Process::start(fieldbridge("run -c").arg(site.path("bridge.yaml")));
    bridge.err.wait_for("online device");
    bridge
}

#[test]
fn every_change_of_an_outage_arrives_in_order_through_a_restart() {
    let (sim, (site, is_out)) = (Sim::tcp("laurent", &["input 1 0"]), site_with_outage());
    site.configure(&[device("d", "laurent", &sim, "record: {points: input_1}")]);
    let bridge = start(&site);
    site.client.wait_from(0, "d/record", |_| true);
    is_out.store(true, Ordering::Relaxed);
    ["input 1 1", "input 1 0", "input 2 1", "input 1 1"].into_iter().for_each(|control| sim.control(control));
    eventually(|| "a stored segment".into(), || site.path("record/0000000001.rows").exists().then_some(()));
    bridge.stop();
    is_out.store(false, Ordering::Relaxed);
    let _bridge = start(&site);
    let rows = eventually(|| format!("{:?}", rows(&site)), || Some(rows(&site)).filter(|rows| rows.len() == 6));
    let told: Vec<_> = rows.iter().map(|row| json!([row["seq"], row["online"], row["values"]["input_1"]])).collect();
    let expected = json!([
        [1, true, false],
        [2, null, true],
        [3, null, false],
        [4, null, true],
        [5, false, null],
        [6, true, true]
    ]);
    assert_eq!(json!(told), expected);
    assert!(!site.client.retained().contains_key("d/record"));
}

#[test]
fn kills_at_random_moments_of_an_outage_leave_only_marked_holes() {
    let (sim, (site, is_out)) = (Sim::tcp("laurent", &["equip", "wander on"]), site_with_outage());
    site.configure(&[device("d", "laurent", &sim, "record: {every: 100ms}")]);
    is_out.store(true, Ordering::Relaxed);
    let mut random = fastrand::Rng::with_seed(1);
    for longest in [4300, 50, 4100] {
        let _bridge = start(&site);
        std::thread::sleep(Duration::from_millis(random.u64(longest - 50..longest + 200)));
    }
    is_out.store(false, Ordering::Relaxed);
    let _bridge = start(&site);
    site.client.wait_from(0, "d/record", |row| row.contains(r#""seq":3000000001"#));
    let mut last = 0;
    for row in rows(&site) {
        let seq = row["seq"].as_u64().unwrap();
        assert!(seq > last && (seq == last + 1) == row.get("lost").is_none(), "{row} after {last}");
        last = seq;
    }
}

#[test]
fn the_row_that_ends_a_devices_outage_is_the_first_with_values() {
    let (sim, site) = (Sim::tcp("om621", &[]), Site::new());
    let keys = "timeout: 200ms, poll: 100ms, record: true, points: {channel_a: {alarm: {above: 80}}}";
    let _bridge = site.run(&[device("d", "om621", &sim, keys)]);
    sim.control("power off");
    site.client.wait_from(0, "d/record", |row| row.contains(r#""online":false"#));
    let from = site.client.len();
    sim.control("power on");
    let row = site.client.wait_from(from, "d/record", |_| true);
    assert!(row.contains(r#""online":true"#) && row.contains(r#""channel_a_alarm":true"#), "{row}");
}
