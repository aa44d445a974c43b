//! Tests of the stored copies of settings, and of what happens when another unit takes a device's place.

use std::path::PathBuf;

use tempfile::TempDir;

use super::fixture::{Device, Fixture, Module};
use super::timed_outputs::{LAURENT, METER, run};
use crate::bridge::PointStatus;
use crate::bridge::backup::SettingsTask;
use crate::config::load_saved_settings;
use crate::daemon::settings_history::SettingsFolder;

const OLD: Module = Module { controls: &["equip", "serial OLD", "ke IOD,SET,1,0"], ..LAURENT };
const NEW: Module = Module { controls: &["serial NEW"], ..LAURENT };
const POINTS: &str = "input_4_count: {scale: 0.01, device_class: water, unit: m³}, io_1: {name: Pump}";
const WATER: &str = "input_4_count";

fn with_history(modules: [Module; 2], test: impl AsyncFnOnce(&mut Fixture, &TempDir)) {
    let folder = tempfile::tempdir().unwrap();
    run(modules, async |fixture| {
        fixture.settings_folder = Some(SettingsFolder(folder.path().join("settings")));
        test(fixture, &folder).await;
    });
}

/// The copies of the device `a`, the oldest first.
fn copies(folder: &TempDir) -> Vec<PathBuf> {
    let files = std::fs::read_dir(folder.path().join("settings/a")).into_iter().flatten();
    let mut paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths
}

/// What each copy has for this setting.
fn stored(folder: &TempDir, setting: &str) -> Vec<String> {
    let value = |path: PathBuf| load_saved_settings(&path).unwrap().settings[setting].as_str().unwrap().to_owned();
    copies(folder).into_iter().map(value).collect()
}

async fn restore_offered(fixture: &mut Fixture, folder: &TempDir) {
    let name = fixture.bridge.offered_copy("a").unwrap();
    let task = SettingsTask::Restore(load_saved_settings(&folder.path().join("settings/a").join(name)).unwrap());
    let bridge = fixture.bridge.clone();
    fixture.run_until(async { _ = task.run(&bridge, "a", &drop).await.unwrap() }).await;
    fixture.run_for(60.0).await;
    assert_eq!(fixture.bridge.offered_copy("a"), None);
}

/// Runs the old module until its settings are stored, and then the new one under the same id.
async fn replace_module(fixture: &mut Fixture, is_bridge_stopped: bool) {
    fixture.load(&[("a", 0, POINTS)]).await;
    fixture.run_for(60.0).await;
    if is_bridge_stopped {
        fixture.crash();
    }
    fixture.load(&[("a", 1, POINTS)]).await;
    fixture.run_for(60.0).await;
}

#[test]
fn a_copy_is_what_settings_save_gives_and_an_idle_or_restarted_bridge_writes_no_other() {
    for module in [OLD, METER] {
        with_history([module; 2], async |fixture, folder| {
            fixture.load(&[("a", 0, "")]).await;
            fixture.run_for(58.0).await;
            let first = copies(folder);
            let bridge = fixture.bridge.clone();
            let mut saved = None;
            let backup = crate::bridge::backup::SettingsBackup::new(&bridge, "a").unwrap();
            fixture.run_until(async { saved = backup.save().await.ok() }).await;
            let text = std::fs::read_to_string(&first[0]).unwrap();
            let without_time =
                |text: &str| Vec::from_iter(text.lines().filter(|line| !line.starts_with("saved")).map(str::to_owned));
            assert_eq!(without_time(&text), without_time(&crate::config::print_saved_settings(&saved.unwrap())));

            fixture.crash();
            fixture.load(&[("a", 0, "")]).await;
            fixture.run_for(4000.0).await;
            assert_eq!((first.len(), copies(folder), fixture.changed_events.len()), (1, first.clone(), 0));
        });
    }
}

#[test]
fn each_change_is_stored_within_a_minute_and_the_last_ten_different_sets_are_kept() {
    with_history([METER; 2], async |fixture, folder| {
        fixture.load(&[("a", 0, "")]).await;
        for threshold in ["1", "2", "3", "4", "5", "6", "7", "8", "0.1", "-12.5", "777", "8", "777"] {
            assert_eq!(fixture.set_point("a", "limit_1_threshold", threshold).await, "ok");
            fixture.run_for(59.0).await;
            assert_eq!(stored(folder, "limit_1_threshold").last().unwrap(), threshold);
        }
        assert_eq!(stored(folder, "limit_1_threshold"), ["2", "3", "4", "5", "6", "7", "0.1", "-12.5", "8", "777"]);
    });
}

#[test]
fn a_change_just_before_the_device_dies_is_stored_and_a_write_only_one_outlasts_a_restart() {
    with_history([METER; 2], async |fixture, folder| {
        let device: Device = ("a", 0, "label_a: {enabled: true}");
        fixture.load(&[device]).await;
        assert_eq!(fixture.set_point("a", "label_a", "07").await, "ok");
        fixture.run_for(60.0).await;
        fixture.crash();
        fixture.load(&[device]).await;
        fixture.run_for(60.0).await;
        fixture.set_point("a", "limit_1_threshold", "777").await;
        fixture.wires[0].set_broken(true);
        fixture.run_for(5.0).await;
        assert_eq!(stored(folder, "label_a"), ["07", "07"]);
        assert_eq!(stored(folder, "limit_1_threshold")[1], "777");
    });
}

#[test]
fn a_disabled_setting_that_was_changed_while_the_bridge_was_stopped_is_told() {
    with_history([OLD; 2], async |fixture, folder| {
        fixture.load(&[("a", 0, "")]).await;
        fixture.run_for(60.0).await;
        fixture.crash();
        fixture.wires[0].control("ke SAV,REL,SET,ON");
        fixture.load(&[("a", 0, "")]).await;
        fixture.run_for(58.0).await;
        let expected = r#"{"event_type":"setting","point":"restore_relays","old":false,"new":true,"source":"device"}"#;
        assert_eq!(serde_json::json!(fixture.changed_events).to_string(), format!("[{expected}]"));
        assert_eq!(stored(folder, "restore_relays"), ["OFF", "ON"]);
        assert_eq!(fixture.bridge.offered_copy("a"), None, "the serial number is the same");
    });
}

#[test]
fn a_meter_without_a_serial_number_is_offered_the_settings_that_it_had_before_an_outage() {
    with_history([METER; 2], async |fixture, folder| {
        fixture.load(&[("a", 0, "")]).await;
        fixture.set_point("a", "limit_1_threshold", "777").await;
        fixture.load(&[("a", 1, "")]).await;
        fixture.run_for(60.0).await;
        assert_ne!(fixture.states["limit_1_threshold"].last().unwrap(), "777");
        restore_offered(fixture, folder).await;
        assert_eq!(fixture.states["limit_1_threshold"].last().unwrap(), "777");
    });
}

#[test]
fn after_a_replacement_a_total_is_unknown_until_it_is_loaded_also_through_a_restart() {
    for is_bridge_stopped in [false, true] {
        with_history([OLD, NEW], async |fixture, folder| {
            replace_module(fixture, is_bridge_stopped).await;
            let replaced = fixture.changed_events.iter().filter(|event| event["event_type"] == "replaced");
            assert_eq!(replaced.map(|event| &event["old"]["serial"]).collect::<Vec<_>>(), ["OLD"]);
            fixture.crash();
            fixture.load(&[("a", 1, POINTS)]).await;
            restore_offered(fixture, folder).await;
            fixture.wires[1].control("pulses L 4 3");
            fixture.run_for(60.0).await;
            assert_eq!(fixture.set_point("a", WATER, "57.8").await, "ok");
            fixture.run_for(2.0).await;
            fixture.crash();
            fixture.load(&[("a", 1, POINTS)]).await;
            fixture.wires[1].control("pulses L 4 1");
            fixture.run_for(5.0).await;
            assert_eq!(fixture.states[WATER], ["57.8", "None", "57.8", "57.81"]);
        });
    }
}

#[test]
fn a_named_point_keeps_its_entity_and_its_kind_until_the_settings_are_restored() {
    for is_bridge_stopped in [false, true] {
        with_history([OLD, Module { controls: &["serial NEW", "ke IOD,SET,1,1"], ..NEW }], async |fixture, folder| {
            replace_module(fixture, is_bridge_stopped).await;
            let kinds = |fixture: &Fixture| {
                [WATER, "io_1"].map(|name| match fixture.bridge.point_status("a", name) {
                    PointStatus::Present(point) => point.kind.name(),
                    _ => "missing",
                })
            };
            assert_eq!(kinds(fixture), ["counter", "switch"]);
            fixture.crash();
            fixture.load(&[("a", 1, POINTS)]).await;
            fixture.run_for(60.0).await;
            assert_eq!(kinds(fixture), ["counter", "switch"]);
            assert_eq!(fixture.states["io_1"], ["OFF", "None"]);
            restore_offered(fixture, folder).await;
            assert_eq!(kinds(fixture), ["counter", "switch"]);
            assert_eq!(fixture.states["io_1"], ["OFF", "None", "OFF"]);
        });
    }
}

#[test]
fn a_total_is_published_once_the_owner_goes_on_without_or_the_old_unit_is_back_or_a_day_has_passed() {
    const SECOND_METER: Module = Module { controls: &["equip", "serial NEW", "ke IPL,VAL,L,4,SET,900000"], ..NEW };
    for (ending, expected) in [("accept", "9000"), ("return", "57.8"), ("wait", "9000")] {
        with_history([OLD, SECOND_METER], async |fixture, _| {
            replace_module(fixture, false).await;
            match ending {
                "accept" => assert_eq!(fixture.set_point("a", "accept_replacement", "PRESS").await, "ok"),
                "return" => fixture.load(&[("a", 0, POINTS)]).await,
                _ => {
                    crate::util::clock::suspend(std::time::Duration::from_secs(24 * 3600 - 200));
                    fixture.run_for(100.0).await;
                    assert_eq!(fixture.states[WATER], ["57.8", "None"]);
                    fixture.run_for(40.0).await;
                }
            }
            assert_eq!(fixture.states[WATER], ["57.8", "None", expected], "{ending}");
        });
    }
}

#[test]
fn the_totals_of_an_inverters_meter_are_never_those_of_another_meter_in_its_place() {
    let inverter = Module { family: "modbus", model: Some("sunspec"), address: Some("1"), controls: &[], ..METER };
    with_history([inverter; 2], async |fixture, _| {
        fixture.load(&[("a", 0, "")]).await;
        fixture.run_for(600.0).await;
        fixture.wires[0].control("meter other");
        fixture.run_for(600.0).await;
        assert_eq!(fixture.states["meter_export_energy"], ["5400000", "None"]);
        assert_eq!(fixture.states["energy"], ["7654321"]);
        assert_eq!(fixture.set_point("a", "accept_replacement", "PRESS").await, "ok");
        assert_eq!(fixture.states["meter_export_energy"].last().unwrap(), "13400000");
    });
}

#[test]
fn settings_that_a_device_ignores_do_not_keep_the_later_ones_out_of_its_copy() {
    let controls = &["holding 0 1", "holding 400 7", "sparse silent"];
    let unit = Module { family: "modbus", model: Some("settings"), controls, ..METER };
    with_history([unit; 2], async |fixture, folder| {
        fixture.load(&[("a", 0, "")]).await;
        fixture.run_for(59.0).await;
        let copy = load_saved_settings(copies(folder).last().unwrap()).unwrap();
        assert_eq!((copy.settings["last"].as_str(), copy.unread.len()), (Some("7"), 3));
    });
}
