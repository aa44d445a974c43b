//! The table of all points that a board can have.

use super::Settings;
use super::firmware::Firmware;
use crate::model::{Kind, Point, Range, Row, Slots, round_to};

/// The two ranges of the ADC, in volts.
pub const FINE_RANGE: f64 = 2.56;
pub const FULL_RANGE: f64 = 5.0;
const FULL_SCALE: u16 = 0x3ff;

/// Converts the ADC's steps to volts. Returns `None` if they are not a measurement.
///
/// In the fine range, any higher voltage gives full scale too. The full range ends at the supply voltage, which is an
/// ordinary level.
pub fn volts(steps: u16, range: f64) -> Option<f64> {
    let is_measured = steps < FULL_SCALE || (steps == FULL_SCALE && range == FULL_RANGE);
    is_measured.then(|| round_to(f64::from(steps) * range / f64::from(FULL_SCALE + 1), 4))
}

pub fn rows(settings: &Settings) -> Vec<Row> {
    // Home Assistant can load the counter only if the configuration says what it counts.
    let counts = Range::whole(0, 255);
    let counter = if settings.counter.is_some() { Kind::Number(counts) } else { Kind::Counter(counts) };
    let voltage =
        Point::new("voltage_{}", "Voltage {}", Kind::Sensor).unit("V").class("voltage").measurement().decimals(2);
    vec![
        Point::new("contact_{}", "Contact {}", Kind::Switch)
            .row(
                Slots::Letters('a', 'n'),
                "A contact. The kind of board decides whether it is a switch or a binary sensor.",
            )
            .or_input(),
        Row {
            ranges: &[FULL_RANGE, FINE_RANGE],
            ..voltage.row(
                Slots::Letters('k', 'n'),
                "The voltage at a contact, up to 5 V. With `range: 2.56` it is measured more finely, and is unknown \
                 from 2.56 V up. It needs the feature `adc`.",
            )
        },
        Point::new("counter", "Counter", counter).icon("mdi:counter").extras(&["sensor", "apply"]).row(
            Slots::One,
            "How many edges [the counter](#the-counter) still waits for. Setting it starts a count. It needs the \
             feature `c`.",
        ),
        Point::new("counter_stop", "Stop counter", Kind::Button)
            .icon("mdi:stop")
            .row(Slots::One, "Stops and clears the counter."),
        Point::new("watchdog_armed", "Watchdog armed", Kind::BinarySensor)
            .icon("mdi:dog-side")
            .diagnostic()
            .row(Slots::One, "Whether the watchdog is armed."),
        Point::new("watchdog", "Watchdog", Kind::event(&["fired"]))
            .row(Slots::One, "[The watchdog](#the-watchdog) has fired. It needs the feature `r`."),
    ]
}

/// The points of a board with this firmware.
pub fn of_board(settings: &Settings, firmware: &Firmware) -> Vec<Point> {
    let mut points = Vec::new();
    for row in rows(settings) {
        for (index, slot) in row.slots.all().iter().enumerate() {
            let point = row.point(slot);
            match point.name.split('_').next() {
                Some("contact") if !firmware.is_switch(index) => {
                    points.push(Point { kind: Kind::BinarySensor, ..point })
                }
                Some("voltage") if !firmware.has_adc => {}
                Some("counter") if !firmware.has_counter => {}
                Some("watchdog") if firmware.watchdog_unit.is_none() => {}
                _ => points.push(point),
            }
        }
    }
    points
}

/// The name of a point that belongs to a contact, such as `voltage_k`.
pub fn contact_point_name(prefix: &str, contact: usize) -> String {
    format!("{prefix}_{}", super::frame::letter(contact, false))
}
