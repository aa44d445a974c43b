//! Tests of the state file's formats, and of what happens when it cannot be read or written.

use std::time::Instant;

use super::format::{decode, encode};
use super::*;
use crate::model::End;
use crate::test_support::config;

const FORMAT_1: &str = r#"{"format": 1, "written": {"boot": "a", "uptime_ms": 50000, "unix_ms": 1798000000000},
    "devices": {"garden": {
        "relay_1": {"timer": {"at": 600000, "level": false, "is_off": true}, "on_since": -2000, "is_backed": true,
                    "position": null, "went_down": null},
        "relay_2": {"timer": {"at": 600000, "level": false, "is_off": false}, "on_since": null, "is_backed": false,
                    "position": null, "went_down": null},
        "relay_3": {"timer": null, "on_since": null, "is_backed": false, "position": 40.0, "went_down": false}}}}"#;

const FORMAT_2: &str = r#"{"format": 2, "written": {"boot": "a", "uptime_ms": 50000, "unix_ms": 1798000000000},
    "devices": [{
        "id": "garden", "identity": {"family": "laurent", "port": "tcp://garden:2424", "caller": null, "address": null},
        "output_addresses": {"relay_1": "relay_1"},
        "state": {
            "serial": "BG78",
            "outputs": {"relay_1": {
                "is_inverted": false, "shutter": null,
                "timer": {"at": 9000, "end": {"on": {"drives": "valve"}}, "run_by": "device"},
                "device_timer": {"earliest_end": 8000, "latest_end": 10000, "end_level": true, "is_overridden": false},
                "needs_renewal": false, "on_since": -2000, "max_on_end": 7000, "went_off": -1000}},
            "shutters": {"relay_2": {"wiring": "up: relay_2, down: relay_3", "position": 40.0, "went_down": false,
                                     "run": null, "second_run": null}},
            "gates": {"relay_4": {"contact": "input_1", "contact_level": true, "run": {"since": -5, "is_opening": true}}},
            "alarms": {"relay_4": {"is_raised": true, "since": -5, "expected": [true, 20000]}},
            "fail_safes": {}},
        "alarm_commands": {"relay_4_alarm": {"is_raised": true, "done": [["garden", "relay_1", "OFF"]]}},
        "removal": {"since": -100, "is_passed_on": false},
        "connection": "{\"type\":\"laurent\",\"port\":\"tcp://garden:2424\"}"}]}"#;

fn clocks(boot: &str, uptime_seconds: i64, unix_seconds: i64) -> Clocks {
    let unix_ms = 1_798_000_000_000 + unix_seconds * 1000;
    Clocks { boot: boot.into(), uptime_ms: 50_000 + uptime_seconds * 1000, unix_ms }
}

fn sample() -> Vec<StoredDevice> {
    decode(FORMAT_2.as_bytes(), &clocks("a", 0, 0), clock::now()).unwrap()
}

fn trust(file: &StateFile) -> Trust {
    file.restored(Path::new("bridge.yaml")).trust
}

#[test]
fn format_2_is_read_and_written_whole() {
    let now = Instant::now();
    let devices = decode(FORMAT_2.as_bytes(), &clocks("a", 0, 0), now).unwrap();
    let json = |bytes: &[u8]| serde_json::from_slice::<serde_json::Value>(bytes).unwrap();
    assert_eq!(json(&encode(&devices, clocks("a", 0, 0), now)), json(FORMAT_2.as_bytes()));
}

#[test]
fn format_1_gives_its_timers_and_positions_to_the_device_with_its_id() {
    let now = Instant::now();
    let [StoredDevice { record, .. }] = &decode(FORMAT_1.as_bytes(), &clocks("a", 0, 0), now).unwrap()[..] else {
        panic!()
    };
    let [valve, paused] = ["relay_1", "relay_2"].map(|name| &record.state.outputs[name]);
    assert_eq!((record.id.as_str(), &record.identity), ("garden", &None));
    assert_eq!((valve.timer.unwrap().end, valve.is_inverted, valve.needs_renewal), (End::Off, Some(false), true));
    assert_eq!(valve.on_since, Some(now - Duration::from_secs(2)));
    assert_eq!((paused.timer.unwrap().end, paused.is_inverted), (End::On { drives: None }, Some(true)));
    assert_eq!(record.state.shutters["relay_3"].position, Some(40.0));
}

#[test]
fn an_uncertain_elapsed_time_makes_an_off_early_and_an_on_late() {
    let now = Instant::now();
    for (boot, present, seconds_left) in [
        ("a", clocks("a", 100, 100), [500, 500]),
        ("a", clocks("a", 100, -86_400), [500, 500]),
        ("a", clocks("a", 100, 86_400), [500, 500]),
        ("a", clocks("b", 100, 100), [0, 600]),
        ("a", clocks("a", -1, 1), [0, 600]),
        ("", clocks("", 100, 400), [200, 500]),
    ] {
        let text = FORMAT_1.replace(r#""boot": "a""#, &format!(r#""boot": "{boot}""#));
        let devices = decode(text.as_bytes(), &present, now).unwrap();
        let left = |name: &str| (devices[0].record.state.outputs[name].timer.unwrap().at - now).as_secs();
        assert_eq!(["relay_1", "relay_2"].map(left), seconds_left, "{present:?}");
    }
}

#[test]
fn a_damaged_or_newer_file_is_set_aside_and_nothing_is_written_without_a_change() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.json");
    for (number, text) in (1..).zip([&FORMAT_1[..90], r#"{"format": 3}"#, ""]) {
        std::fs::write(&path, text).unwrap();
        let mut file = StateFile::open(path.clone(), &[]);
        assert_eq!(trust(&file), Trust::MaybeOutdated);
        file.store(Vec::new()).unwrap();
        assert_eq!(std::fs::read_to_string(path.with_added_extension(format!("unread-{number}"))).unwrap(), text);
        assert!(!path.exists());
    }
}

#[test]
fn a_write_that_fails_names_the_file_and_works_once_it_can() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("missing/state.json");
    let mut file = StateFile::open(path.clone(), &[]);
    assert!(file.store(sample()).unwrap_err().contains("missing/state.json"));
    std::fs::create_dir(path.parent().unwrap()).unwrap();
    file.store(sample()).unwrap();
    let restored = StateFile::open(path, &[]).restored(Path::new("bridge.yaml"));
    let [(record, Some(settings))] = &restored.devices[..] else { panic!() };
    assert_eq!((record.state.shutters["relay_2"].position, restored.trust), (Some(40.0), Trust::Full));
    assert_eq!(settings.line.name(), "tcp://garden:2424");
}

#[test]
fn a_file_that_has_missed_a_change_is_not_trusted_until_it_has_been_written_again() {
    let folder = tempfile::tempdir().unwrap();
    let (path, spare) = (folder.path().join("state.json"), folder.path().join("state.json.spare"));
    let mut file = StateFile::open(path.clone(), &[]);
    file.store(sample()).unwrap();
    std::fs::remove_file(&spare).unwrap();
    std::fs::create_dir(&spare).unwrap();
    assert_eq!(trust(&StateFile::open(path.clone(), &[])), Trust::MaybeOutdated, "it cannot be written now");
    std::fs::remove_file(outdated_marker(&file.path)).unwrap();
    file.store(Vec::new()).unwrap_err();
    std::fs::remove_dir(&spare).unwrap();

    let mut file = StateFile::open(path.clone(), &[]);
    assert_eq!([trust(&file), trust(&StateFile::open(path.clone(), &[]))], [Trust::MaybeOutdated; 2]);
    file.store(Vec::new()).unwrap();
    assert_eq!(trust(&StateFile::open(path, &[])), Trust::Full);
}

#[test]
fn space_is_reserved_at_the_start_if_an_output_has_a_guard() {
    let folder = tempfile::tempdir().unwrap();
    let files_after_start = |points: &str| {
        let yaml = format!("devices: {{d: {{type: laurent, port: /dev/line, points: {{{points}}}}}}}");
        StateFile::open(folder.path().join("state.json"), &config(yaml.as_bytes()).unwrap().devices);
        folder.path().read_dir().unwrap().map(|file| file.unwrap().metadata().unwrap().len()).collect::<Vec<_>>()
    };
    assert_eq!(files_after_start("relay_1: {as: light}"), [0; 0]);
    assert_eq!(files_after_start("relay_1: {as: shutter, down: relay_2, travel_time: 9s}"), [36 << 10; 2]);
}

#[test]
fn space_is_reserved_at_the_start_if_a_device_has_a_record() {
    let folder = tempfile::tempdir().unwrap();
    let devices = config(b"devices: {d: {type: laurent, port: /dev/line, record: true}}").unwrap().devices;
    StateFile::open(folder.path().join("state.json"), &devices);
    let sizes = folder.path().read_dir().unwrap().map(|file| file.unwrap().metadata().unwrap().len());
    assert_eq!(sizes.collect::<Vec<_>>(), [32 << 10; 2]);
}
