//! The table of a module's points, from which its topics, its entities and its page in the manual follow.

use super::{Model, Settings};
use crate::model::{Kind, Point, Row, Slots, TimerReplacement};

pub const MAX_SENSORS: u16 = 16;

/// The longest time for a relay's timer. One second more would mean that the relay stays on.
const MAX_TIMER_SECONDS: u64 = 99_998;

/// The fields of a NESTOR's reply, in order.
pub const NESTOR_FIELDS: [&str; 3] = ["gate_open", "temperature", "humidity"];

/// The rows of a module with these settings and this many sensors.
pub fn rows(settings: &Settings, sensors: u16) -> Vec<Row> {
    let mut rows = match settings.model {
        Model::Generic => generic_rows(sensors, settings.relays.unwrap_or(0)),
        Model::Nestor => nestor_rows(),
    };
    rows.extend(common_rows());
    rows
}

fn relay(name: &str, label: &str) -> Point {
    Point::new(name, label, Kind::Switch)
        .assumed()
        .timer(MAX_TIMER_SECONDS, TimerReplacement::Always)
        .timer_only_for_on()
}

fn generic_rows(sensors: u16, relays: u16) -> Vec<Row> {
    vec![
        Point::new("sensor_{}", "Sensor {}", Kind::Sensor).measurement().row(
            Slots::Numbers(1, sensors),
            "A reading of a generic module. The protocol does not say what it measures, so give it a `name` and a \
             `unit`.",
        ),
        relay("relay_{}", "Relay {}").row(
            Slots::Numbers(1, relays),
            "A relay of a generic module. Its state is the last command that the module accepted.",
        ),
        relay("relay_0", "Relay 0")
            .optional()
            .row(Slots::One, "The first relay of a module that counts its relays from 0."),
    ]
}

fn nestor_rows() -> Vec<Row> {
    vec![
        Point::new("gate", "Gate", Kind::Gate)
            .class("gate")
            .whole_device()
            .row(Slots::One, "A NESTOR's gate. `OPEN` or `CLOSE` pulses the relay, unless the gate is there already."),
        Point::new("gate_open", "Gate contact", Kind::BinarySensor)
            .class("opening")
            .row(Slots::One, "A NESTOR's gate contact. `ON` means that the gate is open."),
        Point::new("gate_trigger", "Trigger gate", Kind::Button)
            .icon("mdi:gate")
            .row(Slots::One, "Pulses a NESTOR's relay once."),
        Point::new("temperature", "Temperature", Kind::Sensor)
            .unit("°C")
            .class("temperature")
            .measurement()
            .decimals(0)
            .row(Slots::One, "The temperature at a NESTOR."),
        Point::new("humidity", "Humidity", Kind::Sensor)
            .unit("%")
            .class("humidity")
            .measurement()
            .decimals(0)
            .row(Slots::One, "The humidity at a NESTOR."),
    ]
}

fn common_rows() -> Vec<Row> {
    vec![
        Point::new("reboot", "Restart", Kind::Button).class("restart").config().row(Slots::One, "Restarts the module."),
        Point::new("reset_counters", "Reset counters", Kind::Button)
            .icon("mdi:counter")
            .starts_disabled()
            .config()
            .row(Slots::One, "Resets the module's counters."),
        Point::new("parameter_{}", "Parameter {}", Kind::Text(16)).config().assumed().never_restored().optional().row(
            Slots::TwoDigits,
            "A parameter of the module. It is sent as you type it, with any leading zeros, and cannot be read.",
        ),
    ]
}
