//! Every build opens the files that each release has written or has had its users write. See `tests/released`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::mqtt::released::{files, is_being_recorded, releases};
use crate::support::{Process, Sim, Site, eventually, fieldbridge, free_port, http, page_address, run};

const WEB: &str = "web: {listen: '127.0.0.1:0', edit: true}\nstate_file: state.json";
const STORED_PORT: &str = "tcp://127.0.0.1:1";

/// The folders of that name, of those releases that have one.
fn folders(name: &str) -> Vec<PathBuf> {
    let found: Vec<_> = releases().iter().map(|release| release.join(name)).filter(|folder| folder.is_dir()).collect();
    assert!(!found.is_empty());
    found
}

#[test]
fn each_releases_descriptions_open_and_their_points_are_still_built_in() {
    for file in folders("descriptions").iter().flat_map(|folder| files(folder)) {
        let (code, points, complaints) = run(fieldbridge("check --model").arg(&file));
        assert_eq!(code, 0, "{complaints}");
        let built_in = run(fieldbridge("check --model").arg(file.file_stem().unwrap())).1;
        for point in points.lines().filter_map(|line| line.split_once(": ")).map(|(name, _)| format!("{name}: ")) {
            assert!(built_in.lines().any(|line| line.starts_with(&point)), "{point} of {}", file.display());
        }
    }
}

/// Copies a folder without its `bridge.yaml`, and puts another port into its `devices.yaml`.
fn copy(from: &Path, to: &Path, (old_port, new_port): (&str, &str)) {
    std::fs::create_dir_all(to).unwrap();
    for file in files(from).into_iter().filter(|file| !file.ends_with("bridge.yaml")) {
        let target = to.join(file.file_name().unwrap());
        if file.is_dir() {
            copy(&file, &target, (old_port, new_port));
        } else if file.ends_with("devices.yaml") {
            std::fs::write(target, std::fs::read_to_string(file).unwrap().replace(old_port, new_port)).unwrap();
        } else {
            std::fs::copy(file, target).unwrap();
        }
    }
}

/// Stops a bridge that has no broker, while it has a device from the page, a shutter's position, a timer and rows that wait.
fn record_stored_files(folder: &Path) {
    let (module, site) = (Sim::tcp("laurent", &["password 007", "ke SAV,REL,SET,OFF"]), Site::new());
    std::fs::write(site.path("bridge.yaml"), format!("mqtt: {{url: 'mqtt://127.0.0.1:{}'}}\n{WEB}", free_port()))
        .unwrap();
    let bridge = Process::start(fieldbridge("run -c").arg(site.path("bridge.yaml")));
    let page = page_address(&bridge);
    let points =
        json!({"relay_1": {"as": "shutter", "down": "relay_2", "travel_time": "1s"}, "relay_3": {"name": "Lawn"}});
    let record = json!({"points": ["relay_3"]});
    let keys = json!({"type": "laurent", "port": module.port, "password": "007", "record": record, "points": points});
    assert_eq!(
        http(&page, "POST /api/edit", "", &json!({"action": "save", "id": "yard", "keys": keys}).to_string()).0,
        200
    );
    bridge.err.wait_for("online device");
    std::fs::write(site.path("settings.yaml"), http(&page, "GET /api/devices/yard/settings", "", "").1).unwrap();
    http(&page, "POST /api/devices/yard/relay_1/set", "", "OPEN");
    let points = || http(&page, "GET /api/devices/yard", "", "").1;
    eventually(points, || points().contains(r#""state":"open""#).then_some(()));
    http(&page, "POST /api/devices/yard/relay_3/set", "", r#"{"value":"ON","for":2.5}"#);
    bridge.stop();
    copy(&site.path(""), folder, (&module.port, STORED_PORT));
}

#[test]
fn what_each_release_kept_on_the_disk_is_taken_up_whole() {
    releases().iter().filter(|it| is_being_recorded(it)).for_each(|it| record_stored_files(&it.join("stored")));
    for folder in folders("stored") {
        let (module, site) = (Sim::tcp("laurent", &["password 007", "ke REL,3,1"]), Site::new());
        copy(&folder, &site.path(""), (STORED_PORT, &module.port));
        let configuration = site.configure_with("", WEB, &[]);
        let _bridge = site.start("yard");
        site.client.expect("yard/relay_1_position", "100");
        site.client.wait_from(0, "yard/acted", |act| act.contains(r#""point":"relay_3","value":"OFF","ok":true"#));
        let rows = || site.client.payloads(0, "yard/record");
        let first = eventually(|| format!("{:?}", rows()), || rows().get(..3).map(<[String]>::to_vec));
        let told = first.iter().map(|row| row.parse::<Value>().unwrap());
        let told: Value = told.map(|row| json!([row["seq"], row["online"], row["values"]["relay_3"]])).collect();
        assert_eq!(told, json!([[1, true, false], [2, null, true], [3, false, null]]));
        let mut diff = fieldbridge("settings diff yard -c");
        let (code, differences, complaints) = run(diff.arg(configuration).arg(site.path("settings.yaml")));
        assert_eq!(code, 0, "{differences}{complaints}");
    }
}
