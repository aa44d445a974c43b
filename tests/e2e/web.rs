//! The status page's server. The page itself is tested in a browser, under `tests/interop`.

use std::io::Write;
use std::net::TcpStream;

use crate::support::{Process, Sim, Site, device, eventually, http, page_address};

struct Page {
    site: Site,
    sim: Sim,
    bridge: Process,
    address: String,
}

impl Page {
    fn start(keys: &str) -> Self {
        let (site, sim) = (Site::new(), Sim::tcp("laurent", &["password hunter2"]));
        site.configure_with(
            "",
            &format!("web: {{listen: '127.0.0.1:0', {keys}}}"),
            &[device("garage", "laurent", &sim, "password: hunter2")],
        );
        let bridge = site.start("garage");
        let address = page_address(&bridge);
        Self { site, sim, bridge, address }
    }

    fn ask(&self, request: &str, headers: &str, body: &str) -> (u16, String) {
        http(&self.address, request, headers, body)
    }
}

const SWITCH: &str = "POST /api/devices/garage/relay_1/set";

#[test]
fn a_command_from_the_page_takes_the_path_of_any_other() {
    let page = Page::start("");
    assert_eq!(page.ask(SWITCH, "", r#"{"value":"ON","id":5}"#), (200, r#"{"ok":true,"id":5}"#.into()));
    page.site.client.expect("garage/relay_1/result", r#"{"ok":true,"id":5}"#);
    assert!(page.ask("POST /api/devices/garage/input_1/set", "", "ON").1.contains("read_only"));
    assert_eq!(page.ask("POST /api/devices/garage/%23/set", "", "ON").0, 404);
    assert_eq!(page.sim.did(), ["relay_1 1"]);
    let (_, details) = page.ask("GET /api/devices/garage", "", "");
    assert!(
        details.contains("$KE,PSW,SET,********") && details.contains("$KE,REL,1,1") && !details.contains("hunter2")
    );
}

#[test]
fn a_foreign_host_or_origin_is_refused() {
    let page = Page::start("hosts: [pi.local]");
    for headers in [
        "Host: evil.example\n",
        "Host: 127.0.0.1.evil.example\n",
        "Origin: http://evil.example\n",
        "Origin: null\n",
        "Origin: http://127.0.0.1:1\n",
        "Sec-Fetch-Site: cross-site\n",
    ] {
        assert_eq!(page.ask(SWITCH, headers, "ON").0, 403, "{headers}");
    }
    assert_eq!((page.ask("GET /api/devices/garage/relay_1/set", "", "").0, page.sim.did().len()), (405, 0));
    for headers in ["Host: localhost:1\n", "Host: PI.local\nOrigin: https://PI.local\n"] {
        assert_eq!(page.ask(SWITCH, headers, "ON").0, 200, "{headers}");
    }
}

#[test]
fn a_token_is_asked_of_every_route() {
    let page = Page::start("token: s3cret");
    for request in ["GET /", "GET /healthz", "GET /metrics", "GET /api/devices", SWITCH] {
        let status = |authorization: &str| page.ask(request, &format!("Authorization: {authorization}\n"), "").0;
        assert_eq!(
            ["", "Bearer s3cre", "Basic czNjcmV0Og==", "Bearer s3cret", "Basic bWU6czNjcmV0"].map(status),
            [401, 401, 401, 200, 200]
        );
    }
    assert!(!page.bridge.err.text().contains("s3cret"));
}

#[test]
fn a_browser_that_stops_reading_holds_up_nothing() {
    let page = Page::start("");
    let request = format!("GET /api/devices/garage HTTP/1.1\r\nHost: {}\r\n\r\n", page.address);
    let mut stalled = [(); 3].map(|()| TcpStream::connect(&page.address).unwrap());
    stalled.iter_mut().for_each(|stream| stream.write_all(request.repeat(300).as_bytes()).unwrap());
    assert_eq!((page.site.client.set("garage/relay_1", "ON"), page.ask("GET /healthz", "", "").0), ("ok".into(), 200));
}

#[test]
fn health_follows_the_broker_and_metrics_count_what_happened() {
    let mut page = Page::start("");
    page.site.client.set("garage/relay_1", "ON");
    page.site.client.set("garage/relay_1", "what");
    page.sim.control(r"send junk\r\n");
    page.sim.control("hangup");
    eventually(|| "a second login".into(), || (page.bridge.err.count(" online ") == 2).then_some(()));
    let (_, metrics) = page.ask("GET /metrics", "", "");
    let line = format!(r#"{{line="{}"}}"#, page.sim.port);
    let value = |name: &str| {
        let sample = metrics.lines().find_map(|sample| sample.strip_prefix(&format!("fieldbridge_{name} ")));
        sample.unwrap_or_else(|| panic!("no {name} in {metrics}")).parse::<f64>().unwrap()
    };
    for (name, expected) in [
        (r#"commands_total{device="garage",outcome="ok"}"#, 1.0),
        (r#"commands_total{device="garage",outcome="invalid"}"#, 1.0),
        (r#"bad_frames_total{device="garage"}"#, 1.0),
        (r#"timeouts_total{device="garage"}"#, 0.0),
        (r#"dropped_events_total{device="garage"}"#, 0.0),
        (&format!("reconnects_total{line}"), 1.0),
    ] {
        assert_eq!(value(name), expected, "{name}");
    }
    assert!(value(r#"requests_total{device="garage"}"#) >= value(r#"reply_seconds_bucket{device="garage",le="+Inf"}"#));
    assert!(
        value(r#"reply_seconds_count{device="garage"}"#) > 100.0
            && value(&format!("line_busy_seconds_total{line}")) > 0.0
    );
    assert_eq!(
        page.ask("GET /healthz", "", ""),
        (200, r#"{"broker_connected":true,"devices":1,"devices_online":1}"#.into())
    );
    page.site.broker.kill();
    eventually(|| "503".into(), || (page.ask("GET /healthz", "", "").0 == 503).then_some(()));
}

#[test]
#[cfg(target_os = "linux")]
fn nothing_listens_without_a_web_block() {
    let listens = |bridge: &Process| {
        let open = std::fs::read_dir(format!("/proc/{}/fd", bridge.id()))
            .unwrap()
            .filter_map(|fd| fd.ok()?.path().read_link().ok());
        let open: Vec<_> = open.map(|target| target.display().to_string()).collect();
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut sockets = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        sockets.any(|fields| fields[3] == "0A" && open.contains(&format!("socket:[{}]", fields[9])))
    };
    let site = Site::new();
    assert_eq!((listens(&site.run(&[])), listens(&Page::start("").bridge)), (false, true));
}

#[test]
fn behind_a_proxy_it_answers_under_its_path_and_to_its_own_origin_only() {
    let page = Page::start("url: 'https://home.example/bridge/', hosts: [pi.local]");
    let statuses = ["/bridge", "/bridge/", "/bridge/page.js", "/page.js", "/bridgehealthz"];
    assert_eq!(statuses.map(|path| page.ask(&format!("GET {path}"), "", "").0), [307, 200, 200, 200, 404]);
    for (headers, status) in [
        ("Origin: https://home.example\n", 200),
        ("Origin: http://pi.local:81\nX-Forwarded-Host: pi.local:81\n", 200),
        ("Host: pi.local\nOrigin: http://pi.local\nX-Forwarded-Host: outer.example\n", 200),
        ("Origin: http://pi.local:82\nX-Forwarded-Host: pi.local:81\n", 403),
        ("Origin: http://other.example\nX-Forwarded-Host: other.example\n", 403),
    ] {
        assert_eq!(page.ask("POST /bridge/api/devices/garage/relay_1/get", headers, "").0, status, "{headers}");
    }
}

#[test]
fn the_recent_frames_come_as_a_masked_transcript() {
    let page = Page::start("");
    let (status, text) = page.ask("GET /api/devices/garage/transcript", "", "");
    assert!(
        status == 200 && text.starts_with("fieldbridge transcript 1\n") && text.contains(" garage > $KE"),
        "{text}"
    );
    assert!(!text.contains("hunter2") && !text.contains("BG78"), "{text}");
    assert_eq!(page.ask("GET /api/devices/nobody/transcript", "", "").0, 404);
}

#[test]
fn a_scan_takes_only_a_free_serial_port_and_passes_the_guards() {
    let (site, used, free) = (Site::new(), Sim::start("swse", &[]), Sim::start("om621", &[]));
    let devices = [device("panel", "swse", &used, "")];
    site.configure_with("", "web: {listen: '127.0.0.1:0', token: s3cret}", &devices);
    let bridge = site.start("panel");
    let (address, token) = (page_address(&bridge), "Authorization: Bearer s3cret\n");
    let link = site.path("adapter");
    std::os::unix::fs::symlink(std::fs::canonicalize(&free.port).unwrap(), &link).unwrap();
    let scan = |port: &str, headers: &str| {
        http(&address, "POST /api/scan", headers, &format!(r#"{{"port":"{port}","type":"gsnet"}}"#))
    };
    let (link, file) = (link.to_str().unwrap(), site.path("bridge.yaml"));
    assert_eq!([scan(link, "").0, scan(link, &format!("{token}Origin: http://other.example\n")).0], [401, 403]);
    assert!(scan(&used.port, token).1.contains("in use by `panel`"));
    for port in [file.to_str().unwrap(), &format!("tcp://{address}")] {
        assert!(scan(port, token).1.contains("not a serial port of this machine"), "{port}");
    }
    assert!(scan(link, token).1.contains(r#""running":true"#));
    assert!(scan(link, token).1.contains("is being scanned"));
    http(&address, "DELETE /api/scan", token, "");
    eventually(|| "the scan's end".into(), || http(&address, "GET /api/scan", token, "").1.find(r#""running":false"#));
    assert_eq!(free.did(), [""; 0]);
}

#[test]
fn every_change_of_a_switch_is_in_its_history_however_brief() {
    let page = Page::start("");
    assert_eq!(["ON", "OFF"].map(|state| page.site.client.set("garage/relay_1", state)), ["ok"; 2]);
    let details: serde_json::Value = serde_json::from_str(&page.ask("GET /api/devices/garage", "", "").1).unwrap();
    let relay = details["points"].as_array().unwrap().iter().find(|point| point["id"] == "relay_1").unwrap();
    let changes = relay["history"].as_array().unwrap().iter().map(|change| format!("{} {}", change[1], change[2]));
    assert_eq!(changes.collect::<Vec<_>>(), [r#"0 "OFF""#, r#"1 "ON""#, r#"0 "OFF""#]);
}

#[test]
fn requests_that_never_end_do_not_keep_the_health_check_out() {
    let site = Site::new();
    site.configure_with("", "web: {listen: '127.0.0.1:0'}", &[]);
    let bridge = site.start("bridge/state");
    let page = page_address(&bridge);
    let stall = |_| {
        let mut stream = std::net::TcpStream::connect(&page).unwrap();
        let head = format!("POST /api/scan HTTP/1.1\r\nHost: {page}\r\nContent-Length: 9\r\n\r\n{{");
        std::io::Write::write_all(&mut stream, head.as_bytes()).unwrap();
        stream
    };
    let stalled: Vec<_> = (0..100).map(stall).collect();
    assert_eq!(http(&page, "GET /healthz", "", "").0, 200);
    stalled[99].set_nonblocking(true).unwrap();
    assert!(stalled[99].peek(&mut [0]).is_err(), "it got in only once the others had timed out");
}

#[test]
#[cfg(feature = "embedded-broker")]
fn every_control_of_the_demo_works_and_its_effect_lasts() {
    let demo = crate::support::Process::start(&mut crate::support::fieldbridge("demo --broker-port 0 --web-port 0"));
    let page = demo.out.wait_for("Status page").split('/').nth(2).unwrap().to_owned();
    let json = |request: &str, body: &str| http(&page, request, "", body).1.parse::<serde_json::Value>().unwrap();
    let points = |device: &str| json(&format!("GET /api/devices/{device}"), "")["points"].as_array().unwrap().clone();
    for device in ["garage", "press", "gate", "panel", "house", "ups"] {
        let mut controls: Vec<_> =
            points(device).into_iter().filter(|point| point["about"]["writable"] == true).collect();
        controls.sort_by_key(|point| point["id"] == "reboot");
        for control in controls {
            let (id, about) = (control["id"].as_str().unwrap(), &control["about"]);
            let value = match about["type"].as_str().unwrap() {
                "button" => "PRESS".into(),
                "switch" => "ON".into(),
                "gate" | "shutter" => "OPEN".into(),
                "select" => about["options"][0].clone(),
                "text" | "message" => "123456".into(),
                _ => about["min"].as_f64().unwrap().max(1.0).into(),
            };
            let body = serde_json::json!({"value": value}).to_string();
            let result = json(&format!("POST /api/devices/{device}/{id}/set"), &body);
            assert_eq!(result["ok"], true, "{device}/{id}: {result}");
        }
    }
    let count = || points("press").into_iter().find(|point| point["id"] == "channel_a").unwrap()["state"].clone();
    let has_restarted_counting = |count: f64| (4.0..100.0).contains(&count).then_some(());
    crate::support::eventually(|| count().to_string(), || has_restarted_counting(count().as_str()?.parse().ok()?));
}
