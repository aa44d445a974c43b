//! Nothing outside can stall or swell the bridge.

use crate::support::{Broker, Client, MQTT_VERSION, Process, Sim, Site, device, fieldbridge, free_port, http, run};

#[test]
fn a_log_that_nobody_reads_costs_lines_and_holds_up_neither_commands_nor_a_stop() {
    let (site, sim, page) = (Site::new(), Sim::tcp("laurent", &[]), format!("127.0.0.1:{}", free_port()));
    let web = format!("web: {{listen: '{page}'}}");
    let file = site.configure_with("", &web, &[device("garage", "laurent", &sim, "timeout: 30s")]);
    let (_unread, log) = std::io::pipe().unwrap();
    let bridge = Process::with_log(&mut fieldbridge(&format!("run -vv -c {file}")), log);
    site.client.expect("garage/availability", "online");
    sim.control(&format!("send {}", r"#M,EIN,2,0\r\n".repeat(40_000)));
    assert_eq!(site.client.set("garage/relay_1", "ON"), "ok");
    let metrics = http(&page, "GET /metrics", "", "").1;
    let dropped = metrics.lines().find_map(|line| line.strip_prefix("fieldbridge_dropped_log_lines_total "));
    assert!(dropped.unwrap().parse::<u32>().unwrap() > 0);
    bridge.stop();
    site.client.expect("bridge/state", "offline");
}

#[test]
#[ignore = "needs mosquitto and mosquitto_pub"]
fn an_oversized_command_is_refused_without_being_held_over_tcp_or_websocket() {
    let websocket = free_port();
    let mut site = Site::with(Broker::mosquitto(&format!(
        "listener {websocket} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4"
    )));
    site.client = Client::connect(site.broker.port, "fieldbridge/bridge/#");
    let results = Client::connect(site.broker.port, "fieldbridge/+/+/result");
    // mosquitto sends only some 40 KB a second over WebSocket.
    for (scheme, port, bytes) in [("mqtt", site.broker.port, 100_000_000), ("ws", websocket, 70_000)] {
        let url = format!("{scheme}://127.0.0.1:{port}");
        std::fs::write(site.path("large"), vec![b'x'; bytes]).unwrap();
        let (sim, from) = (Sim::tcp("laurent", &[]), results.len());
        let (version, garage) = (&*MQTT_VERSION, device("garage", "laurent", &sim, ""));
        std::fs::write(
            site.path("bridge.yaml"),
            format!("mqtt: {{url: '{url}', version: {version}}}\ndevices: {{{garage}}}"),
        )
        .unwrap();
        let bridge = site.start("bridge/state");
        let before = bridge.memory_kib("VmHWM");
        let arguments = format!("-h 127.0.0.1 -p {} -q 1 -t fieldbridge/garage/relay_1/set -f", site.broker.port);
        run(std::process::Command::new("mosquitto_pub").args(arguments.split(' ')).arg(site.path("large")));
        results.wait_from(from, "garage/relay_1/result", |result| result.contains(&format!("{bytes} bytes")));
        assert_eq!(results.set("garage/relay_1", "ON"), "ok");
        assert!(bridge.memory_kib("VmHWM") < before + 6000);
        assert_eq!(bridge.err.count("lost the broker"), 0);
        bridge.stop();
    }
}

/// The exit code of `check`, if it gets there with no more memory for its data than this.
fn check_within(mib: u32, yaml: &str) -> Option<i32> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("bridge.yaml"), yaml).unwrap();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!(r#"ulimit -c 0 && ulimit -d {} && exec "$0" check"#, mib * 1024)]);
    shell.arg(fieldbridge("").get_program()).current_dir(&folder).env("RUST_BACKTRACE", "0");
    shell.output().unwrap().status.code()
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_file_that_stands_for_much_takes_little_memory_to_check() {
    let tags: String = (1..=1000).map(|tag| format!("  tag_{tag}: {{enabled: true}}\n")).collect();
    let devices: String =
        (0..120).map(|id| format!("  d{id}: {{type: laurent, port: h{id}, points: *tags}}\n")).collect();
    let shared = format!("x-tags: &tags\n{tags}devices:\n{devices}");
    assert_eq!([check_within(100, &shared), check_within(10, &shared)], [Some(0), None]);
    for yaml in ["? ".repeat(900_000), "? ? ?\n".repeat(300_000), format!("[{}]", "a,".repeat(900_000))] {
        assert_eq!(check_within(50, &yaml), Some(2), "{}", &yaml[..12]);
    }
}
