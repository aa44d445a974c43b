//! Tests that each change of an output has its true cause, on every family that has outputs.

use std::os::unix::fs::MetadataExt;

use serde_json::json;
use tokio::sync::oneshot;

use super::fixture::{Device, Fixture, Module};
use super::timed_outputs::{A, LAURENT, METER, MODULES, TIMED_ONS, on_every_family, run};
use crate::daemon::cause_file::CauseFile;

/// The device's listed changes, each as `value origin`.
fn changes(fixture: &Fixture, point: &str) -> Vec<String> {
    let list = fixture.bridge.causes_of("a").into_iter().filter(|change| point == "OUT" || *change.point == *point);
    list.map(|change| format!("{} {}", change.value, change.origin)).collect()
}

fn on_laurent(device: Device, test: impl AsyncFnOnce(&mut Fixture)) {
    run([Module { controls: &["equip"], ..LAURENT }; 2], async |fixture| {
        fixture.load(&[device]).await;
        test(fixture).await;
    });
}

#[test]
fn a_command_is_the_cause_with_its_id_and_one_that_changes_nothing_is_not_listed() {
    on_every_family(&[A], &[r#"{"value":"ON","id":"night"}"#], async |fixture| {
        for payload in ["ON", "TOGGLE"] {
            assert_eq!(fixture.set("a", payload).await, "ok");
            fixture.run_for(5.0).await;
        }
        assert_eq!(changes(fixture, "OUT"), ["ON mqtt, id `night`", "OFF mqtt"]);
    });
}

#[test]
fn a_timer_is_the_cause_whether_the_bridge_or_the_device_runs_it_and_through_a_reload() {
    for is_reloaded in [false, true] {
        on_every_family(&[A], &TIMED_ONS, async |fixture| {
            if is_reloaded {
                fixture.load(&[("a", 0, "OUT: {min_off: 1s}")]).await;
            }
            fixture.run_for(40.0).await;
            assert_eq!(changes(fixture, "OUT"), ["ON mqtt", "OFF timer"]);
        });
    }
}

#[test]
fn max_on_and_a_fail_safe_are_named() {
    on_every_family(&[("a", 0, "OUT: {max_on: 10s, fail_safe: {value: 'ON', after: 1s}}")], &["ON"], async |fixture| {
        fixture.run_for(20.0).await;
        fixture.bridge.set_broker_outage(Some("it is gone"));
        fixture.run_for(3.0).await;
        assert_eq!(changes(fixture, "OUT"), ["ON mqtt", "OFF max_on", "ON fail_safe"]);
    });
}

#[test]
fn a_backstop_that_ends_during_an_outage_counts_as_what_it_stands_behind() {
    run([MODULES[1]; 2], async |fixture| {
        fixture.load(&[("a", 0, "OUT: {max_on: 10s}")]).await;
        fixture.set("a", "ON").await;
        fixture.wires[0].set_broken(true);
        fixture.run_for(30.0).await;
        fixture.wires[0].set_broken(false);
        fixture.run_for(20.0).await;
        assert_eq!(changes(fixture, "OUT"), ["ON mqtt", "OFF max_on"]);
    });
}

#[test]
fn what_no_command_explains_is_the_device_even_just_after_a_command_or_during_a_timer() {
    for (module, [on, off]) in [
        (MODULES[0], ["ke REL,1,1", "ke REL,1,0"]),
        (MODULES[3], ["contacts A", "contacts a"]),
        (MODULES[5], ["coil 0 1", "coil 0 0"]),
    ] {
        run([module; 2], async |fixture| {
            fixture.load(&[A]).await;
            for (payload, control) in [("ON", off), ("OFF", on), ("OFF", ""), (TIMED_ONS[0], off)] {
                assert_eq!(fixture.set("a", payload).await, "ok");
                fixture.wires[0].control(control);
                fixture.run_for(12.0).await;
            }
            let expected = ["ON mqtt", "OFF device", "ON device", "OFF mqtt", "ON mqtt", "OFF device"];
            assert_eq!(changes(fixture, "OUT"), expected, "{module:?}");
        });
    }
}

#[test]
fn a_write_whose_reply_is_lost_explains_the_next_reading_and_one_that_is_refused_explains_none() {
    run([MODULES[5]; 2], async |fixture| {
        fixture.load(&[A]).await;
        fixture.wires[0].control("drop");
        assert_eq!(fixture.set("a", "ON").await, "timeout");
        fixture.run_for(12.0).await;
        fixture.wires[0].control("refuse 5 4 1");
        assert_eq!(fixture.set("a", "OFF").await, "refused");
        fixture.wires[0].control("coil 0 0");
        fixture.run_for(12.0).await;
        assert_eq!(changes(fixture, "OUT"), ["ON mqtt", "OFF device"]);
    });
}

#[test]
fn a_restart_is_told_once_and_explains_only_what_it_has_dropped() {
    for seconds_unplugged in [None, Some(0.0), Some(60.0)] {
        on_laurent(A, async |fixture| {
            fixture.set("a", "ON").await;
            fixture.run_for(8.0).await;
            fixture.wires[0].set_broken(seconds_unplugged.is_some());
            fixture.wires[0].control("reboot");
            fixture.run_for(seconds_unplugged.unwrap_or_default()).await;
            fixture.wires[0].set_broken(false);
            fixture.run_for(20.0).await;
            fixture.wires[0].control("ke REL,2,1");
            fixture.run_for(3.0).await;
            assert_eq!(changes(fixture, "OUT"), ["ON mqtt", "OFF restart", "ON device"], "{seconds_unplugged:?}");
            assert_eq!(fixture.changed_events, [json!({"event_type": "restarted"})]);
        });
    }
}

#[test]
fn a_change_during_an_outage_without_a_restart_is_the_device() {
    on_laurent(A, async |fixture| {
        fixture.wires[0].set_broken(true);
        fixture.wires[0].control("ke REL,1,1");
        fixture.run_for(600.0).await;
        fixture.wires[0].set_broken(false);
        fixture.run_for(20.0).await;
        assert_eq!((changes(fixture, "OUT"), fixture.changed_events.len()), (vec!["ON device".into()], 0));
    });
}

#[test]
fn a_rule_names_its_trigger_but_no_tag_and_an_interlock_is_the_cause_for_the_partner() {
    let points = "relay_1: {interlock: x}, relay_2: {interlock: x}, input_1: {when: {'ON': {relay_1: 'ON'}}}, \
                  rfid: {enabled: true, when: {'40A3C7': {relay_2: 'ON'}}}";
    on_laurent(("a", 0, points), async |fixture| {
        for control in ["input 1 1", "report RFID,40A3C7"] {
            fixture.wires[0].control(control);
            fixture.run_for(3.0).await;
        }
        let expected = ["ON rule, on a/input_1 ON", "OFF interlock", "ON rule, on a/rfid ********"];
        assert_eq!(changes(fixture, "OUT"), expected);
    });
}

#[test]
fn a_gate_and_a_shutter_have_the_cause_of_what_has_moved_them() {
    let points = "relay_1: {as: gate, contact: input_1, travel_time: 10s}, \
                  relay_3: {as: shutter, down: relay_4, travel_time: 10s}";
    on_laurent(("a", 0, points), async |fixture| {
        assert_eq!(fixture.set("a", r#"{"value":"TOGGLE","id":1}"#).await, "ok");
        for control in ["input 1 1", "input 1 0"] {
            fixture.run_for(3.0).await;
            fixture.wires[0].control(control);
        }
        for (payload, seconds) in [("OPEN", 3.0), (r#"{"value":"CLOSE","id":2}"#, 20.0)] {
            assert_eq!(fixture.set_point("a", "relay_3", payload).await, "ok");
            fixture.run_for(seconds).await;
        }
        let gate = changes(fixture, "relay_1");
        assert!(gate.len() == 2 && gate[0].ends_with(" mqtt, id `1`") && gate[1].ends_with(" device"), "{gate:?}");
        let expected = ["opening mqtt", "stopped mqtt, id `2`", "closing mqtt, id `2`", "closed timer"];
        assert_eq!(changes(fixture, "relay_3"), expected);
    });
}

#[test]
fn a_fade_is_one_change() {
    on_laurent(A, async |fixture| {
        assert_eq!(fixture.set_point("a", "pwm_4", r#"{"value":80,"transition":8}"#).await, "ok");
        fixture.run_for(20.0).await;
        assert_eq!(changes(fixture, "pwm_4"), ["80 mqtt"]);
    });
}

#[test]
fn a_fade_explains_no_level_once_the_device_has_left_its_way() {
    on_laurent(A, async |fixture| {
        assert_eq!(fixture.set_point("a", "pwm_4", r#"{"value":100,"transition":60}"#).await, "ok");
        for control in ["ke PWM,4,SET,3", "ke PWM,4,SET,77"] {
            fixture.run_for(10.0).await;
            fixture.wires[0].control(control);
        }
        fixture.run_for(3.0).await;
        assert_eq!(changes(fixture, "pwm_4").last().unwrap(), "77 device");
    });
}

#[test]
fn a_write_does_not_explain_a_number_that_has_moved_away_from_it() {
    let meter = Module { controls: &["value 1K 20", "stuck 1L"], ..METER };
    run([meter; 2], async |fixture| {
        fixture.load(&[("a", 0, "")]).await;
        fixture.run_for(5.0).await;
        for (at_device, source) in [("5", "device"), ("21", "mqtt")] {
            fixture.wires[0].control(&format!("value 1K {at_device}"));
            assert_eq!(fixture.set_point("a", "limit_1_threshold", "22").await, "mismatch");
            assert_eq!(fixture.changed_events.last().unwrap()["source"], source);
        }
    });
}

#[test]
fn a_setting_has_its_cause_on_changed_where_only_a_secret_is_masked() {
    let points = "tag_1: {enabled: true}, pwm_frequency: {enabled: true}";
    run([Module { controls: &["equip", "ke RFD,1,SET,H,FFFFFFFFFFFFFF01"], ..LAURENT }; 2], async |fixture| {
        fixture.load(&[("a", 0, points)]).await;
        fixture.wires[0].control("drop");
        fixture.set_point("a", "pwm_frequency", r#"{"value":500,"id":7}"#).await;
        fixture.run_for(10.0).await;
        assert_eq!(fixture.set_point("a", "tag_1", "0123456789ABCDEF").await, "ok");
        let [frequency, tag] = &fixture.changed_events[..] else { panic!("{:?}", fixture.changed_events) };
        assert_eq!(
            [&frequency["new"], &frequency["source"], &frequency["id"]],
            [&json!(500), &json!("mqtt"), &json!(7)]
        );
        assert_eq!([&tag["old"], &tag["new"]], ["********"; 2]);
        assert_eq!(changes(fixture, "OUT"), ["500 mqtt, id `7`", "******** mqtt"]);
    });
}

#[test]
fn the_list_outlives_a_restart_and_is_written_once_in_ten_minutes_and_not_while_idle() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("causes.json");
    // Each write makes a new file while the old one still exists, so its inode differs from the last.
    let version = || path.metadata().ok().map(|file| file.ino());
    on_laurent(A, async |fixture| {
        let (stop, stopped) = oneshot::channel();
        let writer =
            tokio::spawn(CauseFile::open(path.clone(), &fixture.bridge).serve(fixture.bridge.clone(), stopped));
        let mut versions = vec![None];
        for minute in 0..60 {
            if (10..28).contains(&minute) {
                fixture.set("a", "TOGGLE").await;
            }
            fixture.run_for(60.0).await;
            versions.push(version());
        }
        versions.dedup();
        assert_eq!(versions.len(), 1 + 3);
        fixture.set("a", "TOGGLE").await;
        drop(stop);
        writer.await.unwrap();
        let before = changes(fixture, "OUT");
        fixture.crash();
        fixture.load(&[A]).await;
        CauseFile::open(path.clone(), &fixture.bridge);
        assert_eq!((before.len(), changes(fixture, "OUT")), (19, before));
    });
}
