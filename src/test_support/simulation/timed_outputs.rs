//! Tests of the promises about timed and guarded outputs. Most of them run on every family that has outputs.

use super::fixture::{Device, Fixture, Module, port};
use super::paused_runtime;
use crate::util::clock;

const PLAIN: Module = Module { family: "", keys: "", model: None, address: None, controls: &[], output: "relay_1" };
pub const LAURENT: Module = Module { family: "laurent", keys: "password: Laurent", ..PLAIN };
pub const METER: Module = Module { family: "om621", address: Some("1"), controls: &["value 1x 10"], ..PLAIN };
pub const MODULES: [Module; 6] = [
    LAURENT,
    Module { controls: &["ke PPO,MOD,SET,1"], ..LAURENT },
    Module { family: "gsnet", keys: "relays: 2", address: Some("052"), ..PLAIN },
    Module { family: "swse", output: "contact_a", ..PLAIN },
    Module { family: "custom", model: Some("described"), address: Some("A"), output: "pump", ..PLAIN },
    Module { family: "modbus", model: Some("modbus"), address: Some("1"), output: "pump", ..PLAIN },
];

/// A device's own timer takes only whole seconds, so on every family the second payload is timed by the bridge.
pub const TIMED_ONS: [&str; 2] = [r#"{"value":"ON","for":30}"#, r#"{"value":"ON","for":29.9}"#];
const TIMED_OFFS: [&str; 2] = [r#"{"value":"OFF","for":30}"#, r#"{"value":"OFF","for":29.9}"#];
/// The first module, with the id `a` and without options.
pub const A: Device = ("a", 0, "");

pub fn run(modules: [Module; 2], test: impl AsyncFnOnce(&mut Fixture)) {
    paused_runtime().block_on(async { test(&mut Fixture::new(modules)).await });
}

/// Runs `test` for each kind of module and each payload. It begins with `devices` online, and with the payload carried
/// out by the device `a`.
pub fn on_every_family(devices: &[Device], payloads: &[&str], test: impl AsyncFn(&mut Fixture)) {
    for module in MODULES {
        for payload in payloads {
            println!("{payload} on {module:?}");
            run([module; 2], async |fixture| {
                fixture.load(devices).await;
                assert_eq!(fixture.set("a", payload).await, "ok");
                test(fixture).await;
            });
        }
    }
}

#[test]
fn a_timer_ends_on_time_despite_a_new_id_a_crash_and_a_hang_up() {
    on_every_family(&[A], &TIMED_ONS, async |fixture| {
        let start = tokio::time::Instant::now();
        fixture.load(&[("b", 0, "")]).await;
        fixture.crash();
        fixture.load(&[("c", 0, "")]).await;
        fixture.wires[0].hang_up();
        assert!(fixture.is_on_after(29.7 - start.elapsed().as_secs_f64()).await);
        assert!(!fixture.is_on_after(0.4).await);
    });
}

#[test]
fn a_timer_stays_with_its_module_when_ports_are_swapped() {
    for is_restart in [false, true] {
        on_every_family(&[A, ("b", 1, "")], &TIMED_ONS, async |fixture| {
            assert_eq!(fixture.set("b", "ON").await, "ok");
            if is_restart {
                fixture.crash();
            }
            fixture.load(&[("a", 1, ""), ("b", 0, "")]).await;
            assert_eq!(fixture.levels_after(20.0).await, [true, true]);
            assert_eq!(fixture.levels_after(20.0).await, [false, true]);
        });
    }
}

#[test]
fn a_removed_device_is_switched_off_first() {
    for is_restart in [false, true] {
        on_every_family(&[("a", 0, "OUT: {max_on: 1h}")], &["ON", TIMED_ONS[0], TIMED_ONS[1]], async |fixture| {
            if is_restart {
                fixture.run_for(1.0).await;
                fixture.crash();
            }
            fixture.load(&[("b", 1, "")]).await;
            assert_eq!(fixture.levels_after(0.0).await, [false; 2]);
        });
    }
}

#[test]
fn a_device_that_is_removed_while_offline_is_switched_off_when_it_reconnects() {
    on_every_family(&[A], &[r#"{"value":"ON","for":200.5}"#], async |fixture| {
        fixture.wires[0].set_broken(true);
        fixture.load(&[]).await;
        fixture.crash();
        fixture.load(&[]).await;
        assert!(fixture.is_on_after(20.0).await);
        fixture.wires[0].set_broken(false);
        assert!(!fixture.is_on_after(10.0).await);
    });
}

#[test]
fn an_off_follows_a_module_to_another_port_and_back() {
    on_every_family(&[("a", 0, "OUT: {min_off: 1s}")], &TIMED_ONS[1..], async |fixture| {
        for number in [2, 0, 2] {
            fixture.wires[0].move_to(port(number));
            fixture.load(&[("a", number, "OUT: {min_off: 1s}")]).await;
            assert!(!fixture.is_on_after(5.0).await);
            assert_eq!(fixture.set("a", TIMED_ONS[1]).await, "ok");
        }
    });
}

#[test]
fn a_timed_off_ends_once_and_not_before_its_time() {
    on_every_family(&[A], &TIMED_OFFS, async |fixture| {
        fixture.run_for(1.0).await;
        fixture.crash();
        fixture.load(&[("b", 0, "")]).await;
        assert!(!fixture.is_on_after(26.5).await);
        assert!(fixture.is_on_after(3.0).await);
        assert_eq!(fixture.set("b", "OFF").await, "ok");
        fixture.crash();
        fixture.load(&[A]).await;
        assert!(!fixture.is_on_after(60.0).await);
    });
}

#[test]
fn a_timed_off_does_not_end_in_another_role_and_acted_says_so() {
    for points in ["OUT: {as: lock}", "OUT: {as: button}", "OUT: {read_only: true}"] {
        on_every_family(&[A], &TIMED_OFFS, async |fixture| {
            fixture.load(&[("a", 0, points)]).await;
            assert!(!fixture.is_on_after(60.0).await, "{points}");
            assert!(fixture.acted_events.contains(&"timer ON refused".into()), "{points}: {:?}", fixture.acted_events);
        });
    }
}

#[test]
fn min_off_survives_a_crash() {
    let pump = [("a", 0, "OUT: {min_off: 30s}")];
    on_every_family(&pump, &["ON"], async |fixture| {
        assert_eq!(fixture.set("a", "OFF").await, "ok");
        fixture.crash();
        fixture.load(&pump).await;
        fixture.run_for(27.0).await;
        assert_eq!(fixture.set("a", "ON").await, "busy");
        fixture.run_for(2.0).await;
        assert_eq!(fixture.set("a", "ON").await, "ok");
    });
}

#[test]
fn max_on_ends_a_run_whose_output_is_disabled_or_has_lost_the_option() {
    for points in ["OUT: {max_on: 30s, enabled: false}", ""] {
        on_every_family(&[("a", 0, "OUT: {max_on: 30s}")], &["ON"], async |fixture| {
            fixture.load(&[("a", 0, points)]).await;
            assert!(fixture.is_on_after(27.0).await, "{points}");
            assert!(!fixture.is_on_after(2.0).await, "{points}");
        });
    }
}

#[test]
fn a_fail_safe_acts_on_a_disabled_output() {
    on_every_family(&[A], &["ON"], async |fixture| {
        fixture.load(&[("a", 0, "OUT: {enabled: false, fail_safe: {value: 'OFF', after: 10s}}")]).await;
        fixture.bridge.begin_broker_outage("it is away", clock::now());
        assert!(fixture.is_on_after(9.5).await);
        assert!(!fixture.is_on_after(1.0).await);
    });
}

#[test]
fn an_alarms_command_stays_pending_until_it_has_succeeded_once() {
    for module in MODULES {
        let rule = format!("when: {{'ON': {{a/{}: 'OFF'}}}}", module.output);
        let points = format!("channel_a: {{alarm: {{above: 80}}}}, channel_a_alarm: {{{rule}}}");
        let devices = [A, ("tank", 1, &points)];
        run([module, METER], async |fixture| {
            fixture.load(&devices).await;
            assert_eq!(fixture.set("a", "ON").await, "ok");
            fixture.wires[0].set_broken(true);
            fixture.wires[1].control("value 1x 90");
            assert!(fixture.is_on_after(10.0).await);
            fixture.crash();
            fixture.wires[1].set_broken(true);
            fixture.wires[0].set_broken(false);
            fixture.load(&devices).await;
            assert!(!fixture.is_on_after(2.0).await, "{module:?}");
            assert_eq!(fixture.set("a", "ON").await, "ok");
            fixture.wires[1].set_broken(false);
            fixture.run_for(10.0).await;
            fixture.crash();
            fixture.load(&devices).await;
            assert!(fixture.is_on_after(30.0).await, "{module:?}");
        });
    }
}

#[test]
fn a_rule_that_feeds_its_own_input_is_stopped_with_its_output_off() {
    run([LAURENT; 2], async |fixture| {
        fixture.load(&[("a", 0, "input_1: {when: {'ON': {OUT: 'OFF'}, 'OFF': {OUT: 'ON'}}}")]).await;
        fixture.set("a", "ON").await;
        let mut levels = Vec::new();
        for _ in 0..2000 {
            let is_on = fixture.is_on_after(0.01).await;
            fixture.wires[0].control(&format!("input 1 {}", u8::from(is_on)));
            levels.push(is_on);
        }
        levels.dedup();
        assert!((50..60).contains(&levels.len()), "{}", levels.len());
        assert_eq!(levels.last(), Some(&false));
    });
}

#[test]
fn a_timer_ends_on_a_laurent_that_restarts_with_its_relays_restored() {
    run([Module { controls: &["ke SAV,REL,SET,ON"], ..LAURENT }; 2], async |fixture| {
        fixture.load(&[A]).await;
        assert_eq!(fixture.set("a", TIMED_ONS[0]).await, "ok");
        fixture.run_for(5.0).await;
        fixture.wires[0].control("reboot");
        assert!(fixture.is_on_after(24.0).await);
        assert!(!fixture.is_on_after(3.0).await);
        assert_eq!(fixture.acted_events, ["timer OFF ok"]);
    });
}

#[test]
fn an_alarm_that_begins_just_as_its_device_is_reconfigured_sends_its_command() {
    let points = "channel_a: {alarm: {above: 80}}, channel_a_alarm: {when: {'ON': {a/relay_1: 'OFF'}}}";
    let meter = Module { keys: "poll: 0s", controls: &["value 1x 10", "baud 9600"], ..METER };
    for millis in (0..200).step_by(4) {
        run([LAURENT, meter], async |fixture| {
            fixture.load(&[A, ("tank", 1, points)]).await;
            assert_eq!(fixture.set("a", "ON").await, "ok");
            fixture.wires[1].control("value 1x 90");
            fixture.run_for(f64::from(millis) / 1000.0).await;
            fixture.load(&[A, ("cistern", 1, points)]).await;
            assert!(!fixture.is_on_after(5.0).await, "after {millis} ms");
        });
    }
}

#[test]
fn an_alarms_command_is_not_repeated_when_its_device_has_moved_and_was_removed_for_a_while() {
    let module = Module { output: "lamp", ..MODULES[4] };
    let points = "level: {alarm: {above: 80}}, level_alarm: {when: {'ON': {OUT: 'OFF'}}}";
    run([module; 2], async |fixture| {
        fixture.wires[0].control("set level 90");
        fixture.load(&[("a", 0, points)]).await;
        fixture.wires[0].move_to(port(2));
        fixture.load(&[("a", 2, points)]).await;
        assert_eq!(fixture.set("a", "ON").await, "ok");
        fixture.load(&[]).await;
        fixture.load(&[("a", 2, points)]).await;
        assert!(fixture.is_on_after(10.0).await);
    });
}
