use std::time::Duration;

use crate::model::Update;
use crate::test_support::Rig;

fn button(options: &str) -> Rig {
    let rules = "when: {'ON': {relay_1: 'ON'}}";
    let mut rig = Rig::new("laurent", &format!("password: Laurent, points: {{input_1: {{{options}, {rules}}}}}"), &[]);
    rig.run(3000);
    rig
}

/// Presses and releases in turn, each for so many milliseconds.
fn press(rig: &mut Rig, durations: &[u64]) {
    for (level, millis) in [1, 0].into_iter().cycle().zip(durations) {
        rig.control(&format!("input 1 {level}")).run(*millis);
    }
}

fn triggers(rig: &Rig) -> String {
    rig.updates(|update| if let Update::Triggered(_, trigger, _) = update { Some(*trigger) } else { None }).join(" ")
}

#[test]
fn a_level_counts_once_it_has_been_stable_for_the_debounce_time() {
    let mut rig = button("debounce: 30ms");
    press(&mut rig, &[10, 500]);
    assert_eq!(rig.history("input_1"), ["OFF"]);
    press(&mut rig, &[1, 1, 200, 1, 1, 200]);
    assert_eq!((rig.history("input_1").join(" "), triggers(&rig)), ("OFF ON OFF".into(), "ON OFF".into()));
}

#[test]
fn each_gesture_comes_once_and_as_early_as_it_can_be_recognised() {
    for (options, durations, expected) in [
        ("true", &[100, 380][..], ""),
        ("true", &[100, 420], "single"),
        ("true", &[100, 100, 2000, 2000], "double"),
        ("true", &[780], ""),
        ("true", &[820], "hold"),
        ("true", &[5000, 1000], "hold release"),
        ("{double: false}", &[100, 1, 100, 1], "single single"),
        ("{hold: false, double: 1s}", &[5000, 1100], "single"),
    ] {
        let mut rig = button(&format!("gestures: {options}"));
        press(&mut rig, durations);
        assert_eq!(rig.events().join(" ").replace("input_1_action ", ""), expected, "{options} {durations:?}");
    }
}

#[test]
fn an_inverted_input_is_pressed_when_it_is_shown_on() {
    let mut rig = button("invert: true, gestures: true");
    press(&mut rig, &[2000, 100, 1000]);
    assert_eq!(triggers(&rig), "OFF ON OFF single");
}

#[test]
fn a_first_reading_triggers_nothing_also_after_an_outage_or_a_reload() {
    let mut rig = button("gestures: true");
    rig.unplug();
    rig.bus.control("input 1 1", rig.now).unwrap();
    rig.run(1000).plug_in();
    rig.run(5000).reload();
    assert_eq!((rig.run(5000).value("input_1"), triggers(&rig)), ("ON".into(), String::new()));
    assert_eq!(triggers(rig.control("input 1 0").run(1000)), "OFF");
}

#[test]
fn a_press_that_a_pause_falls_into_is_no_hold() {
    let mut rig = button("gestures: true");
    press(&mut rig, &[100]);
    rig.now += Duration::from_secs(30);
    rig.run(1).control("input 1 0").run(2000);
    assert_eq!(rig.events(), [""; 0]);
}
