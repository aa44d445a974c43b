//! The bridge runs under a steady load without growing, leaking files or warning.
//!
//! `cargo test` runs a few rounds without a pause. `SOAK_MINUTES` makes it a long run with a round every ten seconds.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::{Broker, Client, Families, Process, Site, eventually, fieldbridge, free_port, http, run};

const COMMANDS_PER_ROUND: usize = 40;
/// How far the heap may grow after the warm-up. The allocator takes memory from the system in steps.
const MAX_GROWTH_KIB: u64 = 256;
/// The short run shares the machine with other tests, which can stop the process for a moment. The bridge is right to
/// warn of that.
const PAUSE_WARNING: &str = "the bridge was not running for";

/// How long a run is, and how much of it is the warm-up in which the bridge's bounded buffers fill.
#[derive(Clone, Copy)]
enum Length {
    Short,
    Long(Duration),
}

impl Length {
    fn from_environment() -> Self {
        match std::env::var("SOAK_MINUTES") {
            Ok(minutes) => {
                let minutes: u32 = minutes.parse().unwrap();
                assert!(minutes >= 12, "SOAK_MINUTES must be 12 or more, since the first 11 are the warm-up");
                Self::Long(Duration::from_secs(60) * minutes)
            }
            Err(_) => Self::Short,
        }
    }

    fn is_warm(self, rounds: usize, elapsed: Duration) -> bool {
        match self {
            Self::Short => rounds >= 20,
            // The bridge keeps `once` keys for ten minutes.
            Self::Long(_) => elapsed >= Duration::from_secs(11 * 60),
        }
    }

    fn is_over(self, rounds: usize, elapsed: Duration) -> bool {
        match self {
            Self::Short => rounds >= 60,
            Self::Long(length) => elapsed >= length,
        }
    }
}

/// What the bridge's process holds at one time.
#[derive(Clone, Copy, Debug)]
struct Usage {
    resident_kib: u64,
    heap_kib: u64,
    open_files: usize,
}

impl Usage {
    fn of(bridge: &Process) -> Self {
        Self {
            resident_kib: bridge.memory_kib("VmRSS"),
            heap_kib: bridge.memory_kib("RssAnon"),
            open_files: std::fs::read_dir(format!("/proc/{}/fd", bridge.id())).unwrap().count(),
        }
    }
}

fn late_subscriber_sees(port: u16, wanted: &BTreeSet<String>) {
    let late = Client::connect(port, "#");
    let missing = || wanted - &late.since(0).into_iter().filter(|it| it.retained).map(|it| it.topic).collect();
    eventually(|| format!("a late subscriber to get {:?}", missing()), || missing().is_empty().then_some(()));
}

fn send_commands(client: &Client, length: Length, round: usize) {
    for (index, (point, value, _)) in Families::WRITES.into_iter().cycle().take(COMMANDS_PER_ROUND).enumerate() {
        // A short run ends before any `once` key expires, so the keys would look like a leak.
        let command = match length {
            Length::Short => json!({"value": value}),
            Length::Long(_) => json!({"value": value, "once": round * COMMANDS_PER_ROUND + index}),
        };
        assert_eq!(client.command(point, command.to_string())["ok"], true);
    }
}

/// `port` is the broker's; `mqtt` is the block that makes the bridge use it.
fn soak(name: &str, port: u16, mqtt: &str) {
    let length = Length::from_environment();
    let (site, page) = (Site::new(), format!("127.0.0.1:{}", free_port()));
    let (sims, file) = (site.families(), site.path("bridge.yaml"));
    sims.all().iter().for_each(|sim| sim.control("wander on"));
    let devices = sims.devices("timeout: 20s, command_expiry: 30s").join(", ");
    std::fs::write(&file, format!("mqtt: {{{mqtt}}}\nweb: {{listen: '{page}'}}\ndevices: {{{devices}}}")).unwrap();
    let bridge = Process::start(fieldbridge("run -c").arg(&file));
    let client = Client::connect(port, "#");
    client.wait_from(0, "press/language", |_| true);
    client.wait_from(0, "bridge/info", |info| info.contains("temperature_28") && info.contains("contact_n"));
    // The first read of all settings takes memory once, at a time that a slow run would otherwise have in its measure.
    for id in ["garage", "press"] {
        eventually(
            || format!("a copy of the settings of `{id}`"),
            || site.path("settings").join(id).is_dir().then_some(()),
        );
    }
    let topics = client.retained().into_keys().collect();

    let start = Instant::now();
    let mut samples = Vec::new();
    let mut warm = None;
    while !length.is_over(samples.len(), start.elapsed()) {
        send_commands(&client, length, samples.len());
        assert_eq!(http(&page, "GET /metrics", "", "").0, 200);
        late_subscriber_sees(port, &topics);
        assert_eq!(run(fieldbridge("health -c").arg(&file)).0, 0);
        if let Length::Long(_) = length {
            std::thread::sleep(Duration::from_secs(10));
        }
        let usage = Usage::of(&bridge);
        samples.push(usage);
        if length.is_warm(samples.len(), start.elapsed()) {
            warm.get_or_insert(usage);
        }
    }

    let warm = warm.expect("a run is longer than its warm-up");
    let (first, last) = (samples[0], samples[samples.len() - 1]);
    println!("{name}: {} commands, {} retained topics", samples.len() * COMMANDS_PER_ROUND, topics.len());
    for (when, usage) in [("first round", first), ("after the warm-up", warm), ("last round", last)] {
        println!("{when}: {} KiB, {} of them heap, {} files", usage.resident_kib, usage.heap_kib, usage.open_files);
    }
    // The round's own connections take a moment to be closed.
    let has_closed_files = || (Usage::of(&bridge).open_files <= first.open_files).then_some(());
    eventually(|| format!("at most {} open files", first.open_files), has_closed_files);
    assert!(last.heap_kib <= warm.heap_kib + MAX_GROWTH_KIB, "the heap grew from {warm:?} to {last:?}");
    let allowed_warnings = match length {
        Length::Short => bridge.err.count(PAUSE_WARNING),
        Length::Long(_) => 0,
    };
    assert_eq!(bridge.err.count("WARN"), allowed_warnings, "{}", bridge.err.text());
}

#[test]
#[cfg(all(target_os = "linux", feature = "embedded-broker"))]
fn on_the_embedded_broker() {
    let port = free_port();
    soak("embedded", port, &format!("url: embedded, listen: '127.0.0.1:{port}'"));
}

#[test]
#[ignore = "needs mosquitto"]
fn on_mosquitto() {
    // Without this, each command waits 40 ms for a delayed acknowledgement.
    let broker = Broker::mosquitto("set_tcp_nodelay true");
    soak("mosquitto", broker.port, &format!("url: 'mqtt://127.0.0.1:{}'", broker.port));
}
