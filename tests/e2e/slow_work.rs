//! Timers end, and the bridge stops, while it waits for a file. A FIFO stands for a file that takes long to read.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread::JoinHandle;

use serde_json::json;

use crate::support::{Process, Sim, Site, device, eventually, fieldbridge, http, page_address};

fn start() -> (Site, Sim, Process) {
    let (site, sim) = (Site::new(), Sim::tcp("swse", &[]));
    site.configure_with("", "web: {listen: '127.0.0.1:0', edit: true}", &[device("panel", "swse", &sim, "")]);
    let bridge = site.start("bridge/state panel");
    (site, sim, bridge)
}

/// Puts a FIFO in the file's place, and calls `ask`. Returns once the bridge is reading, with the end to write to.
fn hold_up_reading<T>(file: &Path, ask: impl FnOnce() -> T) -> (File, T) {
    _ = std::fs::remove_file(file);
    assert!(Command::new("mkfifo").arg(file).status().unwrap().success());
    let asked = ask();
    let path = file.to_owned();
    let opening = std::thread::spawn(move || File::options().write(true).open(path).unwrap());
    eventually(|| format!("a reader of {}", file.display()), || opening.is_finished().then_some(()));
    std::fs::remove_file(file).unwrap();
    (opening.join().unwrap(), asked)
}

fn expect_a_timer_to_end(site: &Site, sim: &Sim) {
    let before = sim.did().len();
    let result = site.client.command("panel/contact_a", r#"{"value":"ON","for":"500ms"}"#);
    assert_eq!(result, json!({"ok": true, "timer": "bridge"}));
    let has_ended = || sim.did()[before..] == ["contact_a 1", "contact_a 0"];
    eventually(|| format!("the timer's end, after {:?}", sim.did()), || has_ended().then_some(()));
}

fn request(bridge: &Process, route: &'static str, body: String) -> JoinHandle<u16> {
    let address = page_address(bridge);
    std::thread::spawn(move || http(&address, route, "", &body).0)
}

#[test]
fn a_timer_ends_while_a_reload_reads_its_file() {
    let (site, sim, bridge) = start();
    let text = std::fs::read(site.path("bridge.yaml")).unwrap();
    let (mut fifo, ()) = hold_up_reading(&site.path("bridge.yaml"), || bridge.signal("HUP"));
    expect_a_timer_to_end(&site, &sim);
    fifo.write_all(&text).unwrap();
    drop(fifo);
    bridge.err.wait_for("INFO reloaded");
}

#[test]
fn a_stop_does_not_wait_for_a_reloads_file_and_answers_whoever_asked() {
    let (site, _sim, bridge) = start();
    let file = site.path("bridge.yaml");
    let (_fifo, caller) = hold_up_reading(&file, || Process::start(fieldbridge("reload -c").arg(&file)));
    bridge.stop();
    caller.err.wait_for("the bridge is stopping");
}

#[test]
fn a_timer_ends_while_an_edit_is_checked() {
    let (site, sim, bridge) = start();
    let file = site.path("bridge.yaml");
    let text = std::fs::read(&file).unwrap();
    let save = json!({"action": "save", "id": "more", "keys": {"type": "swse", "port": "tcp://127.0.0.1:1"}});
    let (mut fifo, saving) = hold_up_reading(&file, || request(&bridge, "POST /api/edit", save.to_string()));
    expect_a_timer_to_end(&site, &sim);
    std::fs::write(&file, &text).unwrap();
    fifo.write_all(&text).unwrap();
    drop(fifo);
    assert_eq!(saving.join().unwrap(), 200);
}

#[test]
fn a_timer_ends_and_the_page_answers_while_the_editor_reads_its_devices_or_a_description() {
    let (site, sim, bridge) = start();
    for (file, route) in [("devices.yaml", "GET /api/edit/devices.yaml"), ("model.yaml", "GET /api/edit")] {
        let (fifo, reading) = hold_up_reading(&site.path(file), || request(&bridge, route, String::new()));
        expect_a_timer_to_end(&site, &sim);
        assert_eq!(http(&page_address(&bridge), "GET /api/devices", "", "").0, 200);
        drop(fifo);
        assert_eq!(reading.join().unwrap(), 200);
    }
}
