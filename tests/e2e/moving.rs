//! Backups, restores, and a bridge that has been moved without the file of its page.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::{Process, Sim, Site, device, eventually, fieldbridge, http, page_address, run};

const WEB: &str = "web: {listen: '127.0.0.1:0', token: t, view_token: v, edit: true}";
const TOKEN: &str = "Authorization: Bearer t\n";

fn add_on_page(site: &Site, bridge: &Process, id: &str, sim: &Sim) {
    let save = json!({"action": "save", "id": id, "keys": {"type": "swse", "port": sim.port}});
    assert_eq!(http(&page_address(bridge), "POST /api/edit", TOKEN, &save.to_string()).0, 200);
    let lists_points = |info: &str| info.contains(&format!(r#""page_devices":["{id}"]"#)) && info.contains("contact_a");
    site.client.wait_from(0, "bridge/info", lists_points);
    site.client.expect(&format!("{id}/availability"), "online");
}

fn cli(site: &Site, verb: &str, archive: &str, configuration: &str) -> (i32, String, String) {
    run(fieldbridge(verb).arg(site.path(archive)).arg("-c").arg(site.path(configuration)))
}

fn start_moved(site: &Site) -> Process {
    let bridge = Process::start(fieldbridge("run -c").arg(site.path("new/bridge.yaml")));
    bridge.err.wait_for("connected to the broker");
    bridge
}

#[test]
fn a_running_site_moves_with_its_page_devices_and_causes_and_its_timers_only_switch_off() {
    let (site, board, module) = (Site::new(), Sim::tcp("swse", &[]), Sim::tcp("gsnet", &[]));
    site.configure_with("", WEB, &[device("gate", "gsnet", &module, "address: 052, relays: 2")]);
    let bridge = site.start("gate");
    add_on_page(&site, &bridge, "panel", &board);
    for (point, command) in [
        ("gate/relay_1", r#"{"value":"ON","id":"flow"}"#),
        ("gate/relay_1", r#"{"value":"OFF","for":5}"#),
        ("panel/contact_a", r#"{"value":"ON","for":5}"#),
    ] {
        assert_eq!(site.client.command(point, command)["ok"], true);
    }
    assert_eq!(cli(&site, "backup", "site.tar.gz", "bridge.yaml").0, 0);
    assert_eq!(site.path("site.tar.gz").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(cli(&site, "backup", "bridge.yaml", "bridge.yaml").0, 2);
    let (code, _, error) = cli(&site, "restore --force", "site.tar.gz", "bridge.yaml");
    assert!(code == 1 && error.contains("stop it first"), "{error}");
    drop(bridge);
    let before = module.did().len();

    assert_eq!(cli(&site, "restore", "site.tar.gz", "new/bridge.yaml").0, 0);
    let moved = start_moved(&site);
    eventually(|| format!("{:?}", board.did()), || board.did().contains(&"contact_a 0".into()).then_some(()));
    let (_, gate) = http(&page_address(&moved), "GET /api/devices/gate", TOKEN, "");
    assert!(gate.contains(r#""id":"flow""#), "{gate}");
    // This timer ends after the one in the backup would have.
    assert_eq!(site.client.command("panel/contact_b", r#"{"value":"ON","for":1}"#)["ok"], true);
    eventually(|| format!("{:?}", board.did()), || board.did().contains(&"contact_b 0".into()).then_some(()));
    assert!(!module.did()[before..].contains(&"052 relay_1 1".into()), "{:?}", module.did());
}

#[test]
fn the_page_gives_a_backup_only_to_those_who_may_edit() {
    let (site, board) = (Site::new(), Sim::tcp("swse", &[]));
    site.configure_with("", WEB, &[]);
    let bridge = site.start("bridge/state");
    add_on_page(&site, &bridge, "panel", &board);
    let address = page_address(&bridge);
    assert_eq!(http(&address, "GET /api/edit/backup", "Authorization: Bearer v\n", "").0, 403);
    for _ in 0..2 {
        let mut stream = std::net::TcpStream::connect(&address).unwrap();
        write!(stream, "GET /api/edit/backup HTTP/1.0\r\nHost: {address}\r\nAuthorization: Bearer t\r\n\r\n").unwrap();
        let mut response = Vec::new();
        stream.read_to_end(&mut response).unwrap();
        let body = response.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
        std::fs::write(site.path("site.tar.gz"), &response[body..]).unwrap();
        assert_eq!(cli(&site, "restore --force", "site.tar.gz", "new/bridge.yaml").0, 0);
    }
    assert!(run(fieldbridge("check -c").arg(site.path("new/bridge.yaml"))).1.contains("  panel:"));
    bridge.stop();

    site.configure_with("", &WEB.replace("true", "false"), &[]);
    let bridge = site.start("panel");
    assert_eq!(http(&page_address(&bridge), "GET /api/edit/backup", TOKEN, "").0, 403);
}

#[test]
fn a_missing_page_file_erases_nothing_through_restarts_and_an_emptied_one_does() {
    let (site, board, other) = (Site::new(), Sim::tcp("swse", &[]), Sim::tcp("swse", &[]));
    site.configure_with("", WEB, &[device("other", "swse", &other, "")]);
    let bridge = site.start("other");
    add_on_page(&site, &bridge, "panel", &board);
    std::fs::rename(site.path("devices.yaml"), site.path("kept.yaml")).unwrap();
    let (code, _, error) = run(fieldbridge("reload -c").arg(site.path("bridge.yaml")));
    assert!(code == 2 && error.contains("devices.yaml is missing"), "{error}");
    assert!(cli(&site, "backup", "site.tar.gz", "bridge.yaml").2.contains("devices.yaml is missing"));
    drop(bridge);
    let topics_of = |id: &str| site.client.retained().into_keys().filter(|topic| topic.contains(id)).count();
    let entities = topics_of("panel");

    for is_editable in [true, false] {
        site.configure_with("", &WEB.replace("true", &is_editable.to_string()), &[]);
        if !is_editable {
            std::fs::write(site.path("devices.yaml"), "'0x00158d': {friendly_name: lamp}").unwrap();
        }
        let from = site.client.len();
        let bridge = site.start("bridge/state");
        bridge.err.wait_for("Nothing of `panel` is erased");
        site.client.wait_from(from, "panel/availability", |payload| payload == "offline");
        eventually(|| "the removed device to be erased".into(), || (topics_of("other") == 0).then_some(()));
        assert!(http(&page_address(&bridge), "GET /api/devices", TOKEN, "").1.contains("page's devices are missing"));
        bridge.stop();
        assert_eq!(topics_of("panel"), entities);
    }

    std::fs::write(site.path("devices.yaml"), "").unwrap();
    let bridge = site.start("bridge/state");
    eventually(|| format!("{:?}", site.client.retained()), || (topics_of("panel") == 0).then_some(()));
    assert_eq!(bridge.err.count("are missing"), 0);
}

#[test]
fn after_a_release_that_did_not_list_the_pages_devices_all_are_kept_until_the_file_is_back() {
    let (site, board) = (Site::new(), Sim::tcp("swse", &[]));
    site.configure_with("", WEB, &[]);
    let bridge = site.start("bridge/state");
    add_on_page(&site, &bridge, "panel", &board);
    bridge.stop();
    let mut info = site.client.json("bridge/info");
    info.as_object_mut().unwrap().remove("page_devices");
    site.client.publish("bridge/info", info.to_string(), true);
    site.client.expect("bridge/info", &info.to_string());
    std::fs::rename(site.path("devices.yaml"), site.path("kept.yaml")).unwrap();

    let bridge = site.start("bridge/state");
    bridge.err.wait_for("Nothing of `panel` is erased");
    std::fs::rename(site.path("kept.yaml"), site.path("devices.yaml")).unwrap();
    assert_eq!(run(fieldbridge("reload -c").arg(site.path("bridge.yaml"))).0, 0);
    site.client.expect("panel/availability", "online");
    assert!(http(&page_address(&bridge), "GET /api/devices", TOKEN, "").1.contains(r#""missing_devices":null"#));
    assert!(
        site.client.since(0).iter().all(|message| !message.topic.contains("panel-") || !message.payload.is_empty())
    );
}
