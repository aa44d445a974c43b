use std::time::Duration;

use crate::test_support::{Rig, config};

const WIRINGS: [&str; 2] = ["down: relay_2", "direction: relay_2"];
const BOTH: &str = "relay_1 relay_1_position";

fn shutter(wiring: &str) -> Rig {
    let points = format!("relay_1: {{as: shutter, {wiring}, travel_time: 10s, close_time: 8s}}");
    let mut rig = Rig::new("laurent", &format!("password: Laurent, points: {{{points}}}"), &[]);
    rig.run(3000);
    rig
}

fn opened(wiring: &str) -> Rig {
    let mut rig = shutter(wiring);
    assert_eq!((rig.set("relay_1", "OPEN"), rig.run(12_000).values(BOTH)), ("ok", "open 100".into()));
    rig.wire.clear();
    rig
}

/// Each write that has changed a relay, as in `2+@15`: the relay, on or off, and the tenths of a second since the
/// first.
fn changes(rig: &Rig) -> String {
    let mut levels = [false; 2];
    let mut first_change = None;
    let mut changes = Vec::new();
    for (at, frame) in &rig.wire {
        let Some(arguments) = frame.strip_prefix("$KE,REL,").map(str::as_bytes) else { continue };
        let relay = usize::from(arguments[0] - b'0');
        let is_on = arguments[2] == b'1';
        if levels[relay - 1] != is_on {
            levels[relay - 1] = is_on;
            let start = *first_change.get_or_insert(*at);
            let tenths = ((*at - start).as_secs_f64() * 10.0).round();
            changes.push(format!("{relay}{}@{tenths}", if is_on { '+' } else { '-' }));
        }
    }
    changes.join(" ")
}

#[test]
fn the_position_is_unknown_until_a_full_run_which_goes_on_a_little_longer() {
    for wiring in WIRINGS {
        let mut rig = shutter(wiring);
        assert_eq!((rig.values(BOTH), rig.sent("KE,REL")), ("stopped None".into(), 0));
        rig.set("relay_1", "OPEN");
        assert_eq!(rig.run(6000).values(BOTH), "opening None");
        assert_eq!((rig.set("relay_1", "STOP"), rig.values(BOTH)), ("ok", "stopped None".into()));
        rig.set("relay_1", "OPEN");
        assert_eq!(rig.run(20_000).values(BOTH), "open 100");
        assert_eq!((changes(&rig), rig.acted_events().len()), ("1+@0 1-@60 1+@60 1-@170".into(), 0));
    }
}

#[test]
fn the_motor_waits_before_it_reverses_and_the_direction_relay_moves_only_without_power() {
    let expected = ["2+@0 2-@20 1+@25 1-@35", "2+@0 1+@1 1-@21 2-@26 1+@27 1-@37"];
    for (wiring, expected) in WIRINGS.into_iter().zip(expected) {
        let mut rig = opened(wiring);
        rig.set("relay_1", "CLOSE");
        assert_eq!(rig.run(2000).set("relay_1", "85"), "ok");
        assert_eq!((rig.run(5000).values(BOTH), changes(&rig)), ("stopped 85".into(), expected.into()));
    }
}

#[test]
fn a_shutter_whose_position_is_unknown_first_runs_to_the_end_nearer_to_its_goal() {
    for wiring in WIRINGS {
        let mut rig = shutter(wiring);
        rig.set("relay_1", "30");
        assert_eq!(rig.run(20_000).values(BOTH), "stopped 30");
        assert!(rig.history("relay_1").ends_with(&["closing", "closed", "opening", "stopped"].map(String::from)));
    }
}

#[test]
fn toggle_starts_the_motor_in_the_other_direction_and_stops_it() {
    let mut rig = shutter(WIRINGS[0]);
    let states = [(); 5].map(|()| {
        rig.set("relay_1", "TOGGLE");
        rig.run(1000).value("relay_1")
    });
    assert_eq!(states, ["opening", "stopped", "closing", "stopped", "opening"]);
}

#[test]
fn a_stop_during_the_wait_keeps_the_motor_from_reversing() {
    for wiring in WIRINGS {
        let mut rig = opened(wiring);
        rig.set("relay_1", "CLOSE");
        let open = rig.run(4000).submit("relay_1", "OPEN");
        assert_eq!((rig.run(100).set("relay_1", "STOP"), rig.code(open)), ("ok", "superseded"));
        assert_eq!(rig.run(20_000).values(BOTH), "stopped 50");
    }
}

#[test]
fn a_run_ends_on_time_through_a_reload_and_early_at_a_stop() {
    for wiring in WIRINGS {
        let mut rig = opened(wiring);
        rig.set("relay_1", "50");
        rig.run(1000).reload();
        assert_eq!(rig.run(10_000).values(BOTH), "stopped 50");
        rig.set("relay_1", "OPEN");
        rig.run(1000).stop();
        rig.run(1000).crash_and_restart();
        assert_eq!(rig.run(20_000).values(BOTH), "stopped 60");
    }
}

#[test]
fn the_second_run_to_a_position_is_given_up_if_the_first_has_ended_long_after_its_time() {
    let mut rig = shutter(WIRINGS[0]);
    rig.set("relay_1", "30");
    rig.run(1000).now += Duration::from_secs(60);
    rig.run(60_000);
    assert_eq!((rig.values(BOTH), rig.sent("KE,REL,1,1")), ("closed 0".into(), 0));
}

#[test]
fn after_a_crash_a_lost_device_or_a_pause_the_motor_goes_off_and_the_position_is_unknown() {
    let failures: [fn(&mut Rig); 3] = [
        Rig::crash_and_restart,
        |rig| {
            rig.unplug();
            rig.run(500).plug_in();
        },
        |rig| rig.now += Duration::from_secs(30),
    ];
    for (wiring, failure) in WIRINGS.into_iter().flat_map(|wiring| failures.map(|failure| (wiring, failure))) {
        let mut rig = opened(wiring);
        rig.set("relay_1", "10");
        failure(rig.run(1000));
        assert_eq!(rig.run(1000).values(BOTH), "stopped None", "{wiring}");
    }
}

#[test]
fn a_shutter_runs_on_relays_that_cannot_be_read() {
    for wiring in WIRINGS {
        let points = format!("relay_1: {{as: shutter, {wiring}, travel_time: 10s}}");
        let mut rig = Rig::line("gsnet", &[&format!("address: 52, relays: 2, points: {{{points}}}")], &["52"], &[]);
        assert_eq!(rig.run(3000).set("relay_1", "70"), "ok");
        assert_eq!(rig.run(20_000).values(BOTH), "stopped 70");
    }
}

#[test]
fn check_refuses_a_shutter_that_cannot_work() {
    let valid = "relay_1: {as: shutter, down: relay_2, travel_time: 9s}";
    for (points, cause) in [
        ("relay_1: {as: shutter, travel_time: 9s}".into(), "`down` or `direction`"),
        ("relay_1: {as: shutter, down: relay_2, direction: relay_3, travel_time: 9s}".into(), "`down` or `direction`"),
        ("relay_1: {as: shutter, down: relay_2}".into(), "`travel_time`"),
        ("relay_1: {down: relay_2}".into(), "`as: shutter`"),
        (valid.replace("relay_2", "relay_1"), "another output"),
        (valid.replace("relay_2", "input_1"), "another output"),
        (valid.replace("relay_2", "rely_2"), "did you mean"),
        (valid.replace("relay_1", "'relay_*'"), "own name"),
        (format!("{valid}, {}", valid.replace("relay_1", "relay_3")), "runs the shutter `relay_1`"),
        (format!("{valid}, relay_2: {{as: light}}"), "has an `as`"),
        (format!("{valid}, relay_2: {{enabled: false}}"), "switched off"),
        (format!("{valid}, 'relay_*': {{interlock: all}}"), "of its own"),
        (format!("{valid}, input_1: {{when: {{'ON': {{relay_2: 'ON'}}}}}}"), "read-only"),
        (valid.replace('}', ", fail_safe: {value: OPEN, causes: stop}}"), "a stop can only"),
    ] {
        let yaml = format!("devices: {{d: {{type: laurent, port: /dev/line, points: {{{points}}}}}}}");
        let error = config(yaml.as_bytes()).unwrap_err();
        assert!(error.contains(cause), "{points}: {error}");
    }
}

#[test]
fn a_direction_that_cannot_be_read_is_set_before_each_run() {
    let points = "relay_1: {as: shutter, direction: relay_2, travel_time: 10s}";
    let mut rig = Rig::line("gsnet", &[&format!("address: 52, relays: 2, points: {{{points}}}")], &["52"], &[]);
    for run in 1..=3 {
        assert_eq!(rig.run(3000).set("relay_1", "CLOSE"), "ok");
        assert_eq!((rig.run(500).set("relay_1", "STOP"), rig.sent("TR299999")), ("ok", run));
    }
}
