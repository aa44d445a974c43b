//! The point table.

use super::{Model, Settings};
use crate::model::{Kind, Point, Replacement, Row, Slots};

pub const MOST_SENSORS: u16 = 16;

/// The fields of a NESTOR's reply, in order.
pub const NESTOR_FIELDS: [&str; 3] = ["gate_open", "temperature", "humidity"];

pub fn rows(settings: &Settings, sensors: u16) -> Vec<Row> {
    let mut rows = match settings.model {
        Model::Generic => vec![
            Point::new("sensor_{}", "Sensor {}", Kind::Sensor).measurement().row(
                Slots::Numbers(1, sensors),
                "A reading of a generic module. The protocol does not say what it measures, so give it a `name` and a `unit`.",
            ),
            Point::new("relay_{}", "Relay {}", Kind::Switch)
                .assumed()
                .timer(99_998, Replacement::Always).timing_only_on()
                .row(Slots::Numbers(1, settings.relays.unwrap_or(0)), "A relay of a generic module. Its state is the last command that the module accepted."),
            Point::new("relay_0", "Relay 0", Kind::Switch)
                .assumed()
                .timer(99_998, Replacement::Always).timing_only_on()
                .optional()
                .row(Slots::One, "The first relay of a module that counts its relays from 0."),
        ],
        Model::Nestor => vec![
            Point::new("gate", "Gate", Kind::Gate)
                .class("gate")
                .whole_device()
                .row(Slots::One, "A NESTOR's gate. `OPEN` or `CLOSE` pulses the relay, unless the gate is there already."),
            Point::new("gate_open", "Gate contact", Kind::BinarySensor).class("opening").row(Slots::One, "A NESTOR's gate contact. `ON` means that the gate is open."),
            Point::new("gate_trigger", "Trigger gate", Kind::Button).icon("mdi:gate").row(Slots::One, "Pulses a NESTOR's relay once."),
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
        ],
    };
    rows.extend([
        Point::new("reboot", "Restart", Kind::Button).class("restart").config().row(Slots::One, "Restarts the module."),
        Point::new("reset_counters", "Reset counters", Kind::Button)
            .icon("mdi:counter")
            .dormant()
            .config()
            .row(Slots::One, "Resets the module's counters."),
        Point::new("parameter_{}", "Parameter {}", Kind::Text(16)).config().assumed().never_copied().optional().row(
            Slots::TwoDigits,
            "A parameter of the module. It is sent as you type it, with any leading zeros, and cannot be read.",
        ),
    ]);
    rows
}
