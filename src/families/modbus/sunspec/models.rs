//! The SunSpec models that the bridge knows, and those of their values that it offers.
//!
//! The offsets are those of the SunSpec Alliance's model definitions.

use super::field::Data::{Acc32, Float32, Int16, Uint16, Uint32, Uint64};
use super::field::Quantity::{
    ApparentPower, Capacity, Charge, Choice, Count, Current, Energy, Frequency, Health, Percentage, Power, PowerFactor,
    PowerLimit, ReactivePower, RevertTime, State, Switch, Temperature, Voltage,
};
use super::field::{Field, States, plain, scaled};

/// The model that names a device. Each further one begins another device.
pub const COMMON: u16 = 1;
/// The offset of each of its texts, and how many registers that has.
pub const MANUFACTURER: (u16, u16) = (2, 16);
pub const MODEL_NAME: (u16, u16) = (18, 16);
pub const VERSION: (u16, u16) = (42, 8);
pub const SERIAL_NUMBER: (u16, u16) = (50, 16);

/// The offset of the first module in model 160, and the registers of each.
pub const FIRST_MODULE: u16 = 10;
pub const MODULE_LENGTH: u16 = 20;
/// A module's name, as an offset within the module and a number of registers.
pub const MODULE_NAME: (u16, u16) = (1, 8);
/// The values of any further module are too far from their scale factors for one read.
pub const MAX_MODULES: u16 = 6;

/// What a model says about a device, and its fields.
#[derive(Clone, Copy)]
pub enum Content {
    Inverter(&'static [Field]),
    Meter(&'static [Field]),
    /// The inverter's strings, each of which has the fields of [`MODULE`].
    Modules,
    /// The inverter's controls or its battery.
    Extra(&'static [Field]),
}

pub fn content_of(id: u16) -> Option<Content> {
    Some(match id {
        101..=103 => Content::Inverter(INVERTER),
        111..=113 => Content::Inverter(FLOAT_INVERTER),
        701 => Content::Inverter(DER_MEASUREMENTS),
        201..=204 => Content::Meter(METER),
        211..=214 => Content::Meter(FLOAT_METER),
        160 => Content::Modules,
        123 => Content::Extra(CONTROLS),
        704 => Content::Extra(DER_CONTROLS),
        124 => Content::Extra(STORAGE),
        713 => Content::Extra(DER_STORAGE),
        802 => Content::Extra(BATTERY),
        _ => return None,
    })
}

/// The fields of the module with this index, from 0.
pub fn module_fields(index: u16) -> impl Iterator<Item = Field> {
    MODULE.iter().map(move |field| Field { offset: field.offset + index * MODULE_LENGTH, ..*field })
}

/// How many registers of a model are read, from its id on, if it has `available` of them.
///
/// That ends with a whole value, because some devices refuse a read that ends within one.
pub fn registers_to_read(id: u16, available: u32) -> u16 {
    let end_of = |field: &Field| field.span().1;
    let ends: Vec<u16> = match content_of(id) {
        Some(Content::Inverter(fields) | Content::Meter(fields) | Content::Extra(fields)) => {
            fields.iter().map(end_of).collect()
        }
        Some(Content::Modules) => (0..MAX_MODULES).flat_map(module_fields).map(|field| end_of(&field)).collect(),
        None if id == COMMON => [MANUFACTURER, MODEL_NAME, VERSION, SERIAL_NUMBER].map(|(at, count)| at + count).into(),
        None => Vec::new(),
    };
    ends.into_iter().filter(|end| u32::from(*end) <= available).max().unwrap_or(0)
}

const INVERTER_STATES: States = &[
    ("off", 1),
    ("sleeping", 2),
    ("starting", 3),
    ("running", 4),
    ("throttled", 5),
    ("shutting_down", 6),
    ("fault", 7),
    ("standby", 8),
];
const DER_STATES: States = &[
    ("off", 0),
    ("sleeping", 1),
    ("starting", 2),
    ("running", 3),
    ("throttled", 4),
    ("shutting_down", 5),
    ("fault", 6),
    ("standby", 7),
];
const BATTERY_STATES: States =
    &[("off", 1), ("empty", 2), ("discharging", 3), ("charging", 4), ("full", 5), ("holding", 6), ("testing", 7)];
/// Which of the two limits of a battery are in force.
const BATTERY_LIMITS: States = &[("neither", 0), ("charge", 1), ("discharge", 2), ("both", 3)];

/// Models 101 to 103.
pub const INVERTER: &[Field] = &[
    scaled("power", 14, Int16, 15, Power),
    scaled("energy", 24, Acc32, 26, Energy),
    plain("status", 38, Uint16, State(INVERTER_STATES)),
    scaled("frequency", 16, Uint16, 17, Frequency),
    scaled("current", 2, Uint16, 6, Current),
    scaled("current_l1", 3, Uint16, 6, Current),
    scaled("current_l2", 4, Uint16, 6, Current),
    scaled("current_l3", 5, Uint16, 6, Current),
    scaled("voltage_l1", 10, Uint16, 13, Voltage),
    scaled("voltage_l2", 11, Uint16, 13, Voltage),
    scaled("voltage_l3", 12, Uint16, 13, Voltage),
    scaled("voltage_l1_l2", 7, Uint16, 13, Voltage),
    scaled("voltage_l2_l3", 8, Uint16, 13, Voltage),
    scaled("voltage_l3_l1", 9, Uint16, 13, Voltage),
    scaled("apparent_power", 18, Int16, 19, ApparentPower),
    scaled("reactive_power", 20, Int16, 21, ReactivePower),
    scaled("power_factor", 22, Int16, 23, PowerFactor),
    scaled("dc_power", 31, Int16, 32, Power),
    scaled("dc_voltage", 29, Uint16, 30, Voltage),
    scaled("dc_current", 27, Uint16, 28, Current),
    scaled("temperature", 33, Int16, 37, Temperature),
    scaled("heat_sink_temperature", 34, Int16, 37, Temperature),
];

/// Models 111 to 113.
const FLOAT_INVERTER: &[Field] = &[
    plain("power", 22, Float32, Power),
    plain("energy", 32, Float32, Energy),
    plain("status", 48, Uint16, State(INVERTER_STATES)),
    plain("frequency", 24, Float32, Frequency),
    plain("current", 2, Float32, Current),
    plain("current_l1", 4, Float32, Current),
    plain("current_l2", 6, Float32, Current),
    plain("current_l3", 8, Float32, Current),
    plain("voltage_l1", 16, Float32, Voltage),
    plain("voltage_l2", 18, Float32, Voltage),
    plain("voltage_l3", 20, Float32, Voltage),
    plain("voltage_l1_l2", 10, Float32, Voltage),
    plain("voltage_l2_l3", 12, Float32, Voltage),
    plain("voltage_l3_l1", 14, Float32, Voltage),
    plain("apparent_power", 26, Float32, ApparentPower),
    plain("reactive_power", 28, Float32, ReactivePower),
    plain("power_factor", 30, Float32, PowerFactor),
    plain("dc_power", 38, Float32, Power),
    plain("dc_voltage", 36, Float32, Voltage),
    plain("dc_current", 34, Float32, Current),
    plain("temperature", 40, Float32, Temperature),
    plain("heat_sink_temperature", 42, Float32, Temperature),
];

/// Model 701.
pub const DER_MEASUREMENTS: &[Field] = &[
    scaled("power", 10, Int16, 116, Power),
    scaled("energy", 19, Uint64, 120, Energy),
    scaled("absorbed_energy", 23, Uint64, 120, Energy),
    plain("status", 4, Uint16, State(DER_STATES)),
    scaled("frequency", 17, Uint32, 115, Frequency),
    scaled("current", 14, Int16, 113, Current),
    scaled("current_l1", 45, Int16, 113, Current),
    scaled("current_l2", 68, Int16, 113, Current),
    scaled("current_l3", 91, Int16, 113, Current),
    scaled("voltage", 16, Uint16, 114, Voltage),
    scaled("voltage_l1", 47, Uint16, 114, Voltage),
    scaled("voltage_l2", 70, Uint16, 114, Voltage),
    scaled("voltage_l3", 93, Uint16, 114, Voltage),
    scaled("voltage_l1_l2", 46, Uint16, 114, Voltage),
    scaled("voltage_l2_l3", 69, Uint16, 114, Voltage),
    scaled("voltage_l3_l1", 92, Uint16, 114, Voltage),
    scaled("power_l1", 41, Int16, 116, Power),
    scaled("power_l2", 64, Int16, 116, Power),
    scaled("power_l3", 87, Int16, 116, Power),
    scaled("apparent_power", 11, Int16, 118, ApparentPower),
    scaled("reactive_power", 12, Int16, 119, ReactivePower),
    scaled("power_factor", 13, Int16, 117, PowerFactor),
    scaled("temperature", 36, Int16, 122, Temperature),
    scaled("heat_sink_temperature", 37, Int16, 122, Temperature),
];

/// Models 201 to 204.
pub const METER: &[Field] = &[
    scaled("power", 18, Int16, 22, Power),
    scaled("import_energy", 46, Acc32, 54, Energy),
    scaled("export_energy", 38, Acc32, 54, Energy),
    scaled("power_l1", 19, Int16, 22, Power),
    scaled("power_l2", 20, Int16, 22, Power),
    scaled("power_l3", 21, Int16, 22, Power),
    scaled("current", 2, Int16, 6, Current),
    scaled("current_l1", 3, Int16, 6, Current),
    scaled("current_l2", 4, Int16, 6, Current),
    scaled("current_l3", 5, Int16, 6, Current),
    scaled("voltage", 7, Int16, 15, Voltage),
    scaled("voltage_l1", 8, Int16, 15, Voltage),
    scaled("voltage_l2", 9, Int16, 15, Voltage),
    scaled("voltage_l3", 10, Int16, 15, Voltage),
    scaled("frequency", 16, Int16, 17, Frequency),
    scaled("apparent_power", 23, Int16, 27, ApparentPower),
    scaled("reactive_power", 28, Int16, 32, ReactivePower),
    scaled("power_factor", 33, Int16, 37, PowerFactor),
];

/// Models 211 to 214.
const FLOAT_METER: &[Field] = &[
    plain("power", 28, Float32, Power),
    plain("import_energy", 68, Float32, Energy),
    plain("export_energy", 60, Float32, Energy),
    plain("power_l1", 30, Float32, Power),
    plain("power_l2", 32, Float32, Power),
    plain("power_l3", 34, Float32, Power),
    plain("current", 2, Float32, Current),
    plain("current_l1", 4, Float32, Current),
    plain("current_l2", 6, Float32, Current),
    plain("current_l3", 8, Float32, Current),
    plain("voltage", 10, Float32, Voltage),
    plain("voltage_l1", 12, Float32, Voltage),
    plain("voltage_l2", 14, Float32, Voltage),
    plain("voltage_l3", 16, Float32, Voltage),
    plain("frequency", 26, Float32, Frequency),
    plain("apparent_power", 36, Float32, ApparentPower),
    plain("reactive_power", 44, Float32, ReactivePower),
    plain("power_factor", 52, Float32, PowerFactor),
];

/// The first module of model 160.
pub const MODULE: &[Field] = &[
    scaled("power", 21, Uint16, 4, Power),
    scaled("energy", 22, Acc32, 5, Energy),
    scaled("voltage", 20, Uint16, 3, Voltage),
    scaled("current", 19, Uint16, 2, Current),
];

/// Model 123.
pub const CONTROLS: &[Field] = &[
    scaled("power_limit", 5, Uint16, 23, PowerLimit { enable: 9 }),
    plain("power_limit_revert_time", 7, Uint16, RevertTime),
    plain("grid_connection", 4, Uint16, Switch),
];

/// Model 704.
const DER_CONTROLS: &[Field] = &[
    scaled("power_limit", 15, Uint16, 54, PowerLimit { enable: 14 }),
    plain("power_limit_revert_time", 18, Uint32, RevertTime),
];

/// Model 124.
pub const STORAGE: &[Field] = &[
    scaled("battery_level", 8, Uint16, 22, Charge),
    plain("battery_status", 11, Uint16, State(BATTERY_STATES)),
    scaled("battery_voltage", 10, Uint16, 24, Voltage),
    scaled("battery_reserve", 7, Uint16, 21, Percentage { min: 0 }),
    scaled("battery_charge_limit", 13, Int16, 25, Percentage { min: -100 }),
    scaled("battery_discharge_limit", 12, Int16, 25, Percentage { min: -100 }),
    plain("battery_limits", 5, Uint16, Choice(BATTERY_LIMITS)),
    plain("battery_grid_charging", 17, Uint16, Switch),
];

/// Model 713.
const DER_STORAGE: &[Field] = &[
    scaled("battery_level", 4, Uint16, 8, Charge),
    scaled("battery_health", 5, Uint16, 8, Health),
    scaled("battery_capacity", 2, Uint16, 7, Capacity),
];

/// Model 802.
pub const BATTERY: &[Field] = &[
    scaled("battery_level", 11, Uint16, 56, Charge),
    plain("battery_status", 16, Uint16, State(BATTERY_STATES)),
    scaled("battery_power", 47, Int16, 63, Power),
    scaled("battery_voltage", 34, Uint16, 59, Voltage),
    scaled("battery_current", 44, Int16, 61, Current),
    scaled("battery_health", 13, Uint16, 58, Health),
    scaled("battery_capacity", 3, Uint16, 53, Capacity),
    plain("battery_cycles", 14, Uint32, Count),
];
