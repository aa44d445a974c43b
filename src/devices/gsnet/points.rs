//! The point table.

use super::{Model, Settings};
use crate::model::{Kind, Point, Row, Slots};

pub const MOST_SENSORS: u16 = 16;

/// The fields of a NESTOR's reply, in order.
pub const NESTOR_FIELDS: [&str; 3] = ["gate_open", "temperature", "humidity"];

pub fn rows(settings: &Settings, sensors: u16) -> Vec<Row> {
    let mut rows = match settings.model {
        Model::Generic => vec![
            Point::new("sensor_{}", "Sensor {}", Kind::Sensor).measurement().row(
                Slots::Numbers(1, sensors),
                "A field of the `RC0` reply. The protocol does not say what it means.",
            ),
            Point::new("relay_{}", "Relay {}", Kind::Switch)
                .assumed()
                .timer(99_998)
                .row(Slots::Numbers(1, settings.relays.unwrap_or(0)), "As last acknowledged; unknown until then.")
                .timing_only_on(),
            Point::new("relay_0", "Relay 0", Kind::Switch)
                .assumed()
                .timer(99_998)
                .optional()
                .row(Slots::One, "For a module that counts its relays from 0.")
                .timing_only_on(),
        ],
        Model::Nestor => vec![
            Point::new("gate", "Gate", Kind::Gate)
                .class("gate")
                .whole_device()
                .row(Slots::One, "Pulses the relay only if the gate is not already where it is asked to go."),
            Point::new("gate_open", "Gate contact", Kind::BinarySensor).class("opening").row(Slots::One, "ON is open."),
            Point::new("gate_trigger", "Trigger gate", Kind::Button).icon("mdi:gate").row(Slots::One, "One pulse."),
            Point::new("temperature", "Temperature", Kind::Sensor)
                .unit("°C")
                .class("temperature")
                .measurement()
                .decimals(0)
                .row(Slots::One, ""),
            Point::new("humidity", "Humidity", Kind::Sensor)
                .unit("%")
                .class("humidity")
                .measurement()
                .decimals(0)
                .row(Slots::One, ""),
        ],
    };
    rows.extend([
        Point::new("reboot", "Restart", Kind::Button).class("restart").config().row(Slots::One, "`RAB`."),
        Point::new("reset_counters", "Reset counters", Kind::Button)
            .icon("mdi:counter")
            .dormant()
            .config()
            .row(Slots::One, "`RAC`."),
        Point::new("parameter_{}", "Parameter {}", Kind::Text(16))
            .config()
            .assumed()
            .optional()
            .row(Slots::TwoDigits, "Sent as typed, leading zeros included. It cannot be read."),
    ]);
    rows
}
