use crate::model::{Trust, Update};
use crate::test_support::{Rig, config};

fn tank(alarm: &str, volts: &str) -> Rig {
    let points = format!("adc_1: {{scale: 100, alarm: {alarm}}}, adc_1_alarm: {{when: {{'ON': {{relay_1: 'OFF'}}}}}}");
    Rig::new("laurent", &format!("password: Laurent, points: {{{points}}}"), &[&format!("adc 1 {volts}")])
}

fn alarm_after(rig: &mut Rig, volts: f64, millis: u64) -> String {
    rig.control(&format!("adc 1 {volts}")).run(millis).value("adc_1_alarm")
}

fn triggers(rig: &Rig) -> String {
    rig.updates(|update| if let Update::Triggered(_, trigger, _) = update { Some(*trigger) } else { None }).join(" ")
}

#[test]
fn a_number_must_stay_past_its_bound_and_come_back_past_the_hysteresis() {
    let mut rig = tank("{above: 80, below: 10, hysteresis: 5, for: 5s}", "0.5");
    let readings =
        [(0.9, 3000), (0.5, 9000), (0.9, 7000), (0.76, 9000), (0.75, 2000), (0.05, 7000), (0.14, 2000), (0.2, 2000)];
    let alarms = readings.map(|(volts, millis)| alarm_after(&mut rig, volts, millis));
    assert_eq!((alarms.join(" "), triggers(&rig)), ("OFF OFF ON ON OFF ON ON OFF".into(), "ON OFF ON OFF".into()));
    assert!(rig.log().contains("alarm: `adc_1` is 90, above 80"), "{}", rig.log());
}

#[test]
fn an_alarm_triggers_once_when_it_begins_and_once_when_it_ends_whatever_comes_between() {
    let interruptions: [fn(&mut Rig); 3] = [Rig::reload, Rig::crash_and_restart, |rig| {
        rig.unplug();
        assert_eq!(rig.run(100).value("adc_1_alarm"), "None");
        rig.plug_in();
    }];
    for interrupt in interruptions {
        let mut rig = tank("{above: 80}", "0.9");
        interrupt(&mut rig);
        assert_eq!((rig.run(3000).value("adc_1_alarm"), triggers(&rig)), ("ON".into(), "ON".into()));
        rig.bus.control("adc 1 0.5", rig.now).unwrap();
        interrupt(&mut rig);
        assert_eq!(triggers(rig.run(3000)), "ON OFF");
    }
}

#[test]
fn an_outdated_state_does_not_shorten_an_alarms_delay() {
    let mut rig = tank("{above: 80, for: 60s}", "0.9");
    let saved = rig.run(50_000).saved();
    let now = rig.now;
    rig.restart_with(|station| station.restore(&saved, Trust::MaybeOutdated, now));
    assert_eq!((triggers(rig.run(50_000)), triggers(rig.run(15_000))), ("".into(), "ON".into()));
}

#[test]
fn a_gate_must_follow_its_command_and_not_be_left_open() {
    let gate = "relay_1: {as: gate, contact: input_2, travel_time: 10s, alarm: {open_for: 1m}}";
    let mut rig = Rig::new("laurent", &format!("password: Laurent, points: {{{gate}}}"), &["input 2 0"]);
    rig.set("relay_1", "OPEN");
    assert_eq!(rig.run(9000).value("relay_1_alarm"), "OFF");
    rig.reload();
    assert_eq!(rig.run(2000).value("relay_1_alarm"), "ON");
    assert_eq!(rig.control("input 2 1").run(59_000).value("relay_1_alarm"), "OFF");
    assert_eq!(rig.run(2000).value("relay_1_alarm"), "ON");
    assert_eq!(rig.control("input 2 0").value("relay_1_alarm"), "OFF");
}

#[test]
fn check_refuses_bounds_that_cross_and_warns_of_one_that_is_hidden() {
    let check = |points: &str| {
        let yaml = format!("devices: {{d: {{type: laurent, port: /dev/line, points: {{{points}}}}}}}");
        config(yaml.as_bytes()).map_or_else(|error| error, |config| format!("valid {:?}", config.warnings))
    };
    for (points, expected) in [
        ("adc_1: {alarm: {above: 1, below: 2}}", "swap them"),
        ("adc_1: {alarm: {above: 2, below: 1, hysteresis: 1}}", "bounds cross"),
        ("adc_1: {alarm: true}", "give a bound"),
        ("adc_1: {alarm: {abov: 1}}", "abov"),
        ("relay_1: {alarm: true}", "a number or a gate"),
        ("adc_1_alarm: {when: {'ON': {relay_1: 'OFF'}}}", "has no `alarm`"),
        ("adc_1: {max: 4, alarm: {above: 3}}", "valid [\"devices.d.points.adc_1.alarm: a reading past `max`"),
        ("'adc_*': {alarm: {above: 3}}", "valid []"),
    ] {
        assert!(check(points).contains(expected), "{points}: {}", check(points));
    }
}
