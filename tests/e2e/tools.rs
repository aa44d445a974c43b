//! `check`, `scan`, `send`, `demo` and the rest.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::support::{Client, Process, Sim, Site, device, fieldbridge, run};

fn scan(sim: &Sim, arguments: &str) -> (i32, String, String) {
    run(&mut fieldbridge(&format!("scan {} {arguments}", sim.port)))
}

/// Scans, and runs the bridge on what was printed.
fn scan_and_run(sim: &Sim, arguments: &str, ids: &str) -> String {
    let (code, found, remarks) = scan(sim, arguments);
    assert_eq!((code, sim.did().len()), (0, 0), "{remarks}");
    let site = Site::new();
    std::fs::write(
        site.path("bridge.yaml"),
        found.replace(":1883", &format!(":{}", site.broker.port)).replace(":8099", ":0"),
    )
    .unwrap();
    site.start(ids).stop();
    assert_eq!(found.matches("type:").count(), ids.split(' ').count(), "{found}");
    found
}

#[test]
fn check_prints_the_settings_without_secrets_or_exits_2_and_opens_no_port() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    let file = site.configure(&[device("garage", "laurent", &sim, "password: hunter2")]);
    let (code, printed, _) = run(&mut fieldbridge(&format!("check -c {file}")));
    assert!(
        code == 0 && printed.contains("timeout: 1s") && printed.contains("********") && !printed.contains("hunter2"),
        "{printed}"
    );
    site.configure(&[device("garage", "laurent", &sim, "pasword: x")]);
    for verb in ["check", "run"] {
        let (code, _, error) = run(fieldbridge(verb).current_dir(site.path("")));
        assert_eq!(
            (code, &*error),
            (2, "error: bridge.yaml:4: devices.garage.pasword: unknown key `pasword`; did you mean `password`?")
        );
    }
    assert_eq!(sim.out.count("connected"), 0);
}

#[test]
fn scan_finds_each_family_and_prints_what_run_accepts() {
    for (control, is_locked) in [("", true), ("quirk terse", true), ("password off", false)] {
        let found = scan_and_run(&Sim::tcp("laurent", &[control]), "--timeout 300ms", "laurent");
        assert_eq!(found.contains("needs a password"), is_locked, "{control}");
    }
    scan_and_run(&Sim::start("swse", &[]), "--timeout 300ms", "swse");
    scan_and_run(&Sim::start("swse --address 2,002", &["base 0"]), "--type swse --addresses 1-3", "swse_2 swse_002");
    assert!(
        scan_and_run(&Sim::start("om621 --address 1,3", &["echo on"]), "--addresses 0-3", "om621_01 om621_03")
            .contains("echo: true")
    );
    assert!(
        scan_and_run(&Sim::tcp("gsnet --address 51,52", &["@052 nestor"]), "--addresses 50-53", "gsnet_051 gsnet_052")
            .contains("model: nestor")
    );
}

#[test]
fn scan_finds_messbus_and_its_bcc_range() {
    scan_and_run(
        &Sim::start("om621 --address 2", &["protocol messbus_rs485", "bcc exclude_start"]),
        "--type om621 --addresses 1-2",
        "om621_02",
    );
    scan_and_run(
        &Sim::start("om621 --address 5", &["protocol messbus_rs232"]),
        "--type om621 --addresses 1-2",
        "om621",
    );
}

#[test]
fn scan_finds_the_baud_rate() {
    assert!(
        scan_and_run(&Sim::start("om621", &["only 38400"]), "--type om621 --addresses 0 --baud auto", "om621_00")
            .contains("baud: 38400")
    );
}

#[test]
fn scan_never_sends_a_meters_request_to_a_board_that_would_take_it_for_a_command() {
    for choice in ["", "--type om621"] {
        let board = Sim::start("swse", &[]);
        scan(&board, format!("--timeout 500ms {choice}").trim());
        board.control("");
        assert_eq!(board.out.since(0).iter().filter(|line| line.starts_with('<')).collect::<Vec<_>>(), ["< ??"]);
    }
}

#[test]
fn scan_finds_a_lone_board_whose_id_has_letters() {
    scan_and_run(&Sim::start("swse --address Kx", &[]), "--type swse --addresses 1", "swse_Kx");
}

#[test]
fn an_interrupted_scan_prints_what_it_has() {
    let sim = Sim::tcp("gsnet --address 2", &[]);
    let scan = Process::start(&mut fieldbridge(&format!("scan {} --type GS-NET", sim.port)));
    // The last 29 probes are for the likeliest Modbus units, in case nothing else is found.
    assert!(scan.err.wait_for("left").contains("0/1029"));
    scan.err.wait_for("Found gsnet_002");
    scan.signal("INT");
    assert_eq!(scan.exit_code(), 0);
    assert!(scan.out.text().starts_with("devices:\n  gsnet_002:\n    type: gsnet"));
}

#[test]
fn a_scan_that_finds_nothing_says_what_it_saw() {
    for (controls, seen) in
        [(&["power off"][..], "only silence"), (&["power off", "echo on"], "our own echo"), (&["only 1200"], "garbage")]
    {
        let (code, found, remarks) = scan(&Sim::start("gsnet --address 1", controls), "--type gsnet --addresses 1-3");
        assert!(code == 1 && found.is_empty() && remarks.contains(seen), "{remarks}");
    }
}

#[test]
fn send_makes_one_exchange_or_points_to_the_raw_topic() {
    let site = Site::new();
    let sims = site.families();
    let devices = sims.devices("");
    let file = site.configure(&devices);
    let send = |arguments: &str| run(&mut fieldbridge(&format!("send -c {file} {arguments}")));
    for (arguments, code, reply) in [
        ("garage RDR,ALL", 0, "#RDR,ALL,0000"),
        ("press 2x", 0, "> 42"),
        ("gate RC0", 0, "OK052RC0#1;022;045"),
        ("panel ?=", 0, "+=abcdefghijklmn"),
        ("panel =K", 1, "-=K"),
        ("garag INF", 2, ""),
    ] {
        let (exit, printed, remarks) = send(arguments);
        assert_eq!((exit, &*printed), (code, reply), "{remarks}");
    }
    assert_eq!((sims.did().len(), sims.garage.out.count("MSG")), (0, 0));
    let _bridge = site.run(&devices);
    for device in ["garage", "panel"] {
        let (code, _, remarks) = send(&format!("{device} ??"));
        assert!(code == 1 && remarks.contains(&format!("fieldbridge/{device}/raw/set")), "{remarks}");
    }
}

#[test]
fn the_demo_shows_changes_and_takes_the_commands_it_prints() {
    let demo = Process::start(&mut fieldbridge("demo --broker-port 0 --web-port 0"));
    let port = demo.out.wait_for("mosquitto_sub").split_whitespace().nth(4).unwrap().parse().unwrap();
    demo.out.wait_for("  fieldbridge/press/channel_a ");
    let client = Client::connect(port, "#");
    let printed: Vec<_> = demo.out.since(0).into_iter().filter(|line| line.contains("mosquitto_pub")).collect();
    for words in printed.iter().map(|line| line.split_whitespace().collect::<Vec<_>>()) {
        let point = words[6].trim_start_matches("fieldbridge/").trim_end_matches("/set");
        assert_eq!(client.command(point, words[8].trim_matches('\''))["ok"], true);
    }
    assert_eq!(printed.len(), 6);
    demo.out.wait_for("  fieldbridge/garage/relay_1 ON");
    demo.stop();
}

#[test]
fn systemd_is_told_of_readiness_and_life_and_the_log_can_be_json() {
    let site = Site::new();
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
    // As systemd does, the watchdog is addressed to the process by its id.
    let script = format!(
        "WATCHDOG_PID=$$ exec '{}' run --log-format json -c {}",
        env!("CARGO_BIN_EXE_fieldbridge"),
        site.configure(&[])
    );
    let mut command = std::process::Command::new("sh");
    let bridge = Process::start(
        command.args(["-c", &script]).env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "600000"),
    );
    let mut buffer = [0; 64];
    for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let length = systemd.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..length].trim_ascii(), expected.as_bytes());
    }
    bridge.stop();
    let lines: Vec<serde_json::Value> =
        bridge.err.since(0).iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "stopping" && line["level"] == "INFO"));
}

#[test]
fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let (code, script, _) = run(&mut fieldbridge(&format!("completions {shell}")));
        assert!(code == 0 && script.contains("simulate") && script.contains("broker-port"));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn readiness_reaches_an_abstract_socket() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};
    let (site, name) = (Site::new(), format!("fieldbridge-test-{}", std::process::id()));
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(40))).unwrap();
    let _bridge =
        Process::start(fieldbridge("run -c").arg(site.configure(&[])).env("NOTIFY_SOCKET", format!("@{name}")));
    let mut buffer = [0; 7];
    systemd.recv(&mut buffer).unwrap();
    assert_eq!(&buffer, b"READY=1");
}
