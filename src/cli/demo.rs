//! `fieldbridge demo` runs a bridge with the embedded broker and simulated devices.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::time::{Duration, Instant};

use super::{Failure, print_line};
use crate::config::{Config, DescriptionFile, Environment};
use crate::daemon::RunningBridge;
use crate::daemon::data_lock::DataAccess;
use crate::daemon::queued_writer::QueuedWriter;
use crate::daemon::{logging, signals};
use crate::families;
use crate::model::printable;
use crate::mqtt::Watcher;
use crate::sim::{Bus, Endpoint, Server};
use crate::tools::{described_bus, page};

/// Each device's id, its family or built-in description, and the controls that set up its simulator.
const DEVICES: [(&str, &str, &[&str]); 8] = [
    ("garage", "laurent", &["equip", "door 4 3"]),
    ("press", "om621", &[]),
    ("gate", "gsnet", &["nestor"]),
    ("panel", "swse", &[]),
    ("house", "swse", &[]),
    ("ups", "megatec", &[]),
    ("solar", "sunspec", &[]),
    (
        "meter",
        "sdm120",
        &["set voltage 230.1", "set current 2.5", "set power 560", "set frequency 49.8", "set import_energy 1234.5"],
    ),
];

/// How long after the introduction no changes are printed.
const INITIAL_QUIET_TIME: Duration = Duration::from_millis(300);

const CONFIG: &str = "
mqtt:
  url: embedded
  listen: 127.0.0.1:${broker}
web:
  listen: 127.0.0.1:${page}
devices:
  garage:
    type: laurent
    port: ${garage}
    name: Garage
    points:
      relay_1: {name: Door light, as: light}
      relay_4: {name: Garage door, as: gate, contact: input_3, travel_time: 3s, device_class: garage}
      input_1: {name: Door, device_class: door}
      input_3: {name: Garage door contact, device_class: garage_door}
      input_4_total: {name: Water total, unit: m³}
      input_4_rate: {name: Water flow, unit: m³/h}
      input_4_count: {name: Water, scale: 0.01, unit: m³, device_class: water}
      temperature_28091fea09000047: {name: Workshop}
      uptime: {deadband: 60}
  press:
    type: om621
    port: ${press}
    record: true
    name: Press
  gate:
    type: gsnet
    port: ${gate}
    name: Front gate
    address: 052
    model: nestor
  panel:
    type: swse
    port: ${panel}
    name: Panel
    counter: {sensor: I, apply: H}
  house:
    type: swse
    port: ${house}
    name: House
    poll: 100ms
    points:
      counter*: {enabled: false}
      contact_a: {name: Shutter, as: shutter, down: contact_b, travel_time: 8s}
      contact_b: {name: Shutter down}
      contact_c: {name: Watering, as: valve, device_class: water, max_on: 30s}
      contact_d: {name: Stair light, as: light}
      contact_i: {name: Wall button, gestures: true, when: {hold: {contact_d: {value: 'ON', for: 2}}}}
  ups:
    type: custom
    model: megatec
    port: ${ups}
    name: UPS
  meter:
    type: modbus
    model: sdm120
    port: ${meter}
    name: Energy meter
  solar:
    type: modbus
    model: sunspec
    port: ${solar}
    name: Solar
    points:
      power_limit: {enabled: true}
";

#[derive(clap::Args)]
pub struct Arguments {
    /// The broker's port on loopback; 0 for a free one [default: 1883, or a free one if that is taken]
    #[arg(long, value_name = "N")]
    broker_port: Option<u16>,
    /// The status page's port on loopback; 0 for a free one [default: 8099, or a free one if that is taken]
    #[arg(long, value_name = "N")]
    web_port: Option<u16>,
}

/// Returns 0, which asks for any free port, if none was chosen and the default is in use.
fn choose_port(chosen: Option<u16>, default: u16) -> u16 {
    match chosen {
        Some(port) => port,
        None if TcpListener::bind((Ipv4Addr::LOCALHOST, default)).is_ok() => default,
        None => 0,
    }
}

fn print_introduction(running: &RunningBridge) {
    let broker = format!("-h 127.0.0.1 -p {}", running.mqtt.embedded_address().port());
    print_line("fieldbridge is running with eight simulated devices. Ctrl-C stops it.\n");
    if let Some(page) = running.page {
        print_line(format_args!("Status page: http://{page}/\n"));
    }
    print_line("In another terminal, watch everything:\n");
    print_line(format_args!("  mosquitto_sub {broker} -v -t 'fieldbridge/#'\n\nand give commands:\n"));
    for (point, payload) in [
        ("garage/relay_1", "ON"),
        ("garage/relay_2", r#"'{"value":"ON","for":"5s","id":"demo"}'"#),
        ("press/limit_1_threshold", "250.5"),
        ("gate/gate", "CLOSE"),
        ("panel/contact_a", "TOGGLE"),
        ("house/contact_a", "40"),
    ] {
        print_line(format_args!("  mosquitto_pub {broker} -t fieldbridge/{point}/set -m {payload}"));
    }
    print_line("\nChanges, as a subscriber sees them:\n");
}

/// Subscribes to the broker, prints the introduction once all devices are online, and then prints each message.
async fn print_changes(running: &RunningBridge) -> Result<(), String> {
    let screen =
        QueuedWriter::open(std::io::stdout(), drop).map_err(|error| format!("cannot start a thread: {error}"))?;
    let mut watcher = Watcher::subscribe(&running.mqtt, "fieldbridge/#".into()).await?;
    let mut awaited: HashSet<_> = DEVICES.iter().map(|(id, ..)| format!("fieldbridge/{id}/availability")).collect();
    // The first values of some 150 points would push the introduction off the screen.
    let mut quiet_until = None;
    loop {
        let (topic, payload) = watcher.next_message().await?;
        if payload == "online" {
            let was_awaited = awaited.remove(&topic);
            if was_awaited && awaited.is_empty() {
                print_introduction(running);
                quiet_until = Some(Instant::now() + INITIAL_QUIET_TIME);
            }
        }
        if quiet_until.is_some_and(|until| until <= Instant::now()) && !topic.ends_with("/info") {
            screen.send(format!("  {} {}\n", printable(topic.as_bytes()), printable(payload.as_bytes())).as_bytes());
        }
    }
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    if !cfg!(feature = "embedded-broker") {
        return Err(Failure::usage(
            "the demo needs the embedded broker, which this build leaves out; build with default features",
        ));
    }
    let stop = signals::stop()?;
    logging::make_non_blocking()?;
    let mut variables = HashMap::from([
        ("broker", choose_port(arguments.broker_port, 1883).to_string()),
        ("page", choose_port(arguments.web_port, 8099).to_string()),
    ]);
    let mut simulators = Vec::new();
    for (id, family, controls) in DEVICES {
        let mut bus = match families::find_family(family) {
            Ok(_) => Bus::new(family, &[], Instant::now())?,
            Err(_) => described_bus::bus(&DescriptionFile::load(family, Path::new(""))?, &[], Instant::now())?,
        };
        for control in controls.iter().chain(&["wander on"]) {
            bus.control(control, Instant::now())?;
        }
        let server = Server::start(bus, &Endpoint::Listen((Ipv4Addr::LOCALHOST, 0).into()), false).await;
        let server = server.map_err(|error| format!("cannot start the simulated {family} on loopback: {error}"))?;
        variables.insert(id, server.port.clone());
        simulators.push(server);
    }
    let environment = Environment { folder: Path::new("."), variable: &|name| variables.get(name).cloned() };
    let config = Config::parse("the demo's settings", CONFIG.as_bytes(), &environment)?;
    let running = RunningBridge::start(config, None, &DataAccess::Unlocked, None, page::tools).await?;
    let result = tokio::select! {
        () = stop => Ok(()),
        result = print_changes(&running) => result,
    };
    running.stop().await;
    Ok(result?)
}
