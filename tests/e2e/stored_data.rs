//! Each bridge has stored data of its own, and a lock on it.

use std::process::Command;

use serde_json::json;

use crate::support::{Process, Sim, Site, device, eventually, fieldbridge, http, page_address, run};

const WEB: &str = "web: {listen: '127.0.0.1:0', edit: true}";

/// Writes `NAME.yaml`, with that name as its base topic.
fn configure(site: &Site, name: &str, blocks: &str, devices: &[String]) {
    let file = site.configure_with(&format!("base_topic: {name}"), blocks, devices);
    std::fs::rename(file, site.path(&format!("{name}.yaml"))).unwrap();
}

fn command(site: &Site, verb: &str, name: &str) -> Command {
    let mut command = fieldbridge(&format!("{verb} -c"));
    command.arg(site.path(&format!("{name}.yaml"))).env("STATE_DIRECTORY", site.path(""));
    command
}

fn start(site: &Site, name: &str) -> Process {
    let bridge = Process::start(&mut command(site, "run", name));
    bridge.err.wait_for("connected to the broker");
    bridge
}

#[test]
fn two_bridges_in_one_folder_keep_their_own_timers_and_page_devices_through_a_kill_and_a_rename() {
    let site = Site::new();
    let names = ["house", "barn"];
    let sims = names.map(|_| Sim::tcp("swse", &[]));
    let bridges = [0, 1].map(|index| {
        let name = names[index];
        configure(&site, name, WEB, &[]);
        let bridge = start(&site, name);
        let save = json!({"action": "save", "id": name, "keys": {"type": "swse", "port": sims[index].port}});
        assert_eq!(http(&page_address(&bridge), "POST /api/edit", "", &save.to_string()).0, 200);
        bridge.err.wait_for("online device");
        bridge
    });
    for (name, bridge) in names.iter().zip(&bridges) {
        let route = format!("POST /api/devices/{name}/contact_a/set");
        let (_, result) = http(&page_address(bridge), &route, "", r#"{"value":"ON","for":2}"#);
        assert!(result.contains(r#""ok":true"#), "{result}");
    }
    drop(bridges);
    std::fs::rename(site.path("house.yaml"), site.path("home.yaml")).unwrap();
    for (file, id, other, sim) in [("barn", "barn", "house", &sims[1]), ("home", "house", "barn", &sims[0])] {
        let (_, summary, _) = run(&mut command(&site, "check", file));
        assert!(summary.contains(&format!("  {id}:")) && !summary.contains(&format!("  {other}:")), "{summary}");
        let _bridge = start(&site, file);
        eventually(|| format!("{:?}", sim.did()), || (sim.did() == ["contact_a 1", "contact_a 0"]).then_some(()));
    }
    assert!(site.path("devices.yaml").exists() && site.path("barn.yaml.data/devices.yaml").exists());
}

#[test]
fn a_second_bridge_on_the_same_data_exits_before_it_opens_a_port_and_names_the_first() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    configure(&site, "first", "", &[]);
    configure(&site, "second", "state_file: state.json", &[device("panel", "swse", &sim, "")]);
    let first = start(&site, "first");
    for second in ["first", "second"].map(|name| Process::start(&mut command(&site, "run", name))) {
        assert_eq!(second.exit_code(), 1);
        second.err.wait_for(&format!("first.yaml (process {})", first.id()));
    }
    assert_eq!((sim.did().len(), sim.out.count("connected")), (0, 0));
    drop(first);
    start(&site, "second").stop();
}

#[test]
fn another_bridge_from_a_rewritten_file_starts_without_the_data_and_refuses_timers() {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    site.configure_with("base_topic: first", "", &[]);
    let _first = site.start("");
    let second = site.run(&[device("panel", "swse", &sim, "")]);
    second.err.wait_for("stores no timer");
    let result = site.client.command("panel/contact_a", r#"{"value":"ON","for":60}"#);
    assert!(result["message"].as_str().unwrap().contains("is in use by"), "{result}");
    assert_eq!((site.client.set("panel/contact_b", "ON"), sim.did()), ("ok".into(), vec!["contact_b 1".into()]));
}

#[test]
fn a_bridge_starts_where_it_can_write_neither_its_lock_nor_the_list_of_owners() {
    let site = Site::new();
    std::os::unix::fs::symlink("missing/lock", site.path("state.json.lock")).unwrap();
    std::fs::create_dir(site.path("fieldbridge-owners.json.new")).unwrap();
    configure(&site, "house", "", &[]);
    let bridge = start(&site, "house");
    bridge.stop();
    assert_eq!(bridge.err.count("WARN"), 0, "{}", bridge.err.text());
}

#[test]
fn a_damaged_list_of_owners_is_set_aside() {
    let site = Site::new();
    std::fs::write(site.path("fieldbridge-owners.json"), "{").unwrap();
    configure(&site, "house", "", &[]);
    start(&site, "house").err.wait_for("it is damaged");
    assert_eq!(std::fs::read_to_string(site.path("fieldbridge-owners.json.unread-1")).unwrap(), "{");
}
