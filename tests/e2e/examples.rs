//! The example configurations, each against the devices it describes.

use crate::support::{Process, Sim, Site, fieldbridge, run};

/// Checks the file as it stands, then runs it with its ports swapped for the simulators' and expects these states.
fn try_example(name: &str, ports: &[(&str, Sim)], states: &[(&str, &str)]) {
    let path = format!("{}/{name}", env!("CARGO_MANIFEST_DIR"));
    let secrets = [("MQTT_PASSWORD", "secret"), ("LAURENT_PASSWORD", "Laurent")];
    let (code, _, complaints) = run(fieldbridge("check -c").arg(&path).envs(secrets));
    assert_eq!((code, &*complaints), (0, ""));
    let (site, mut yaml) = (Site::new(), std::fs::read_to_string(path).unwrap());
    yaml = yaml
        .replace("mqtt://127.0.0.1:1883", &format!("mqtt://127.0.0.1:{}", site.broker.port))
        .replace("127.0.0.1:8099", "127.0.0.1:0");
    yaml = ports.iter().fold(yaml, |yaml, (port, sim)| yaml.replace(port, &sim.port));
    let mut used = yaml.lines().filter_map(|line| line.trim().strip_prefix("port: ")?.split(' ').next());
    assert!(used.all(|port| ports.iter().any(|(_, sim)| sim.port == port)), "a port of {name} has no simulator");
    std::fs::write(site.path("bridge.yaml"), yaml).unwrap();
    let _bridge = Process::start(fieldbridge("run -c").arg(site.path("bridge.yaml")).envs(secrets));
    states.iter().for_each(|(topic, state)| site.client.expect(topic, state));
}

#[test]
fn bridge_yaml_example() {
    let ports = [
        ("tcp://192.168.0.101:2424", Sim::tcp("laurent", &["equip"])),
        ("/dev/serial/by-id/usb-rs485", Sim::start("om621 --address 1", &[])),
        ("tcp://192.168.0.40:4001", Sim::tcp("gsnet", &["nestor"])),
        ("/dev/ttyS0", Sim::start("swse", &[])),
    ];
    let states = [
        ("garage/input_4_count", "57.8"),
        ("press/channel_a", "1234.5"),
        ("gate/gate", "open"),
        ("panel/contact_a", "OFF"),
    ];
    try_example("bridge.yaml.example", &ports, &states);
}

#[test]
fn a_laurent_at_home() {
    let sim = Sim::tcp("laurent", &["equip", "adc 3 1.8"]);
    try_example(
        "examples/laurent-at-home.yaml",
        &[("tcp://192.168.0.101:2424", sim)],
        &[("house/adc_3", "5.00"), ("house/input_1", "ON")],
    );
}

#[test]
fn a_line_of_meters() {
    let sim = Sim::start("om621 --address 1,2,3", &["echo on"]);
    try_example(
        "examples/rs485-meters.yaml",
        &[("/dev/serial/by-id/usb-rs485", sim)],
        &[("press_1/channel_b", "42"), ("water/channel_a", "1.2345")],
    );
}

#[test]
fn a_gate() {
    let sim = Sim::tcp("gsnet --address 52,53", &["@052 nestor"]);
    try_example(
        "examples/gate.yaml",
        &[("tcp://192.168.0.40:4001", sim)],
        &[("gate/gate", "open"), ("yard/sensor_2", "22")],
    );
}

#[test]
fn routed_boards() {
    let sim = Sim::start("swse --address 1,2,3", &["base 0", "@2 mode SWSW", "@2 firmware r20"]);
    try_example(
        "examples/routed-boards.yaml",
        &[("/dev/ttyS0", sim)],
        &[("near/contact_a", "OFF"), ("middle/watchdog_armed", "ON"), ("far/counter", "0")],
    );
}

#[test]
fn safe_outputs() {
    try_example(
        "examples/safe-outputs.yaml",
        &[("tcp://192.168.0.101:2424", Sim::tcp("laurent", &[]))],
        &[("house/relay_1", "stopped"), ("house/relay_1_position", "None"), ("house/relay_3_until", "None")],
    );
}

#[test]
fn an_inverter() {
    try_example(
        "examples/solar.yaml",
        &[("tcp://192.168.0.60:502", Sim::tcp("modbus --model sunspec", &[]))],
        &[("solar/energy", "7654321"), ("solar/meter_power", "-1950"), ("solar/power_limit", "100")],
    );
}
