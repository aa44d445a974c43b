//! A Modbus description as its file has it.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::families::described::{Line, Pace, Text, Texts, Values};
use crate::model::Span;

/// Which points a Modbus device has, and where.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "ModbusSource")]
pub struct Source {
    /// The version of this format.
    #[schemars(range(min = 1, max = 1))]
    #[serde(rename = "format")]
    _format: u32,
    #[serde(rename = "protocol")]
    _protocol: Protocol,
    /// The device's model, as Home Assistant shows it.
    pub model: Option<Text>,
    /// Its maker, as Home Assistant shows it.
    pub manufacturer: Option<String>,
    /// What this description was tried against.
    pub tried: Option<String>,
    /// The serial line's usual settings.
    #[serde(default)]
    pub line: Line,
    /// The usual `poll`.
    pub poll: Option<Span>,
    /// The usual `timeout`.
    pub timeout: Option<Span>,
    /// The usual unit.
    pub address: Option<u8>,
    /// The most registers in one read; 125 when left out.
    pub max_registers: Option<u16>,
    /// The most coils or discrete inputs in one read; 2000 when left out.
    pub max_bits: Option<u16>,
    /// How many addresses that no point has may be read between two that are; none when left out.
    #[serde(default)]
    pub max_gap: u16,
    /// 16 or 15, for a device that takes no single write.
    pub write_function: Option<u8>,
    /// Numbers, or bits such as 0x8000, that stand for no reading.
    #[serde(default)]
    pub unknown: Texts,
    #[serde(rename = "points")]
    #[schemars(with = "Option<()>")]
    _points: Option<IgnoredAny>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Protocol {
    Modbus,
}

/// A point's own keys. Any point option may stand beside them.
#[derive(Deserialize, JsonSchema)]
pub struct PointSource {
    #[serde(rename = "type")]
    pub kind: PointType,
    /// The address of its coil, from 0.
    pub coil: Option<Text>,
    /// The address of its discrete input, from 0.
    pub discrete: Option<Text>,
    /// The address of its first holding register, from 0.
    pub holding: Option<Text>,
    /// The address of its first input register, from 0.
    pub input: Option<Text>,
    /// What its registers hold; `uint16` when left out.
    pub data: Option<Data>,
    /// How many registers a string has.
    pub count: Option<u8>,
    /// What is not in the usual order, which has the highest byte first.
    pub swap: Option<Swap>,
    /// The bit that counts, from 0 on the right.
    pub bit: Option<u8>,
    /// The bits that count, such as 0x0F. They are moved down to the lowest.
    pub mask: Option<Text>,
    /// The register that holds its power of ten.
    pub exponent: Option<Text>,
    /// Each state and its codes, the first of which is written.
    pub values: Option<Values>,
    /// Numbers, or bits such as 0x8000, that stand for no reading.
    #[serde(default)]
    pub unknown: Texts,
    /// How often it is read, or `once` for each time the device comes online.
    pub poll: Option<Pace>,
    /// The distance between the numbers that the device can hold.
    pub step: Option<f64>,
    /// It cannot be read, so its state is the last one written.
    #[serde(default)]
    pub write_only: bool,
    /// 5, 6, 15 or 16.
    pub write_function: Option<u8>,
    /// What a button writes; 1 when left out.
    pub press: Option<Text>,
    /// How long the device is left alone between a write and its read-back.
    pub settle: Option<Span>,
    /// Where a time is written to switch it on for that long.
    pub timer: Option<TimerSource>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TimerSource {
    /// The address for function 5.
    pub coil: Option<Text>,
    /// The address for function 6.
    pub holding: Option<Text>,
    /// What the written number counts, such as `100ms`.
    pub unit: Span,
    /// The longest that the device can time.
    pub longest: Span,
    /// A later write takes the place of the running timer. Only then does it stand behind the bridge's.
    #[serde(default)]
    pub replaceable: bool,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "ModbusPointType")]
pub enum PointType {
    Sensor,
    BinarySensor,
    Text,
    Switch,
    Number,
    Select,
    Button,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Data {
    Uint16,
    Int16,
    Uint32,
    Int32,
    Uint64,
    Int64,
    Float32,
    Float64,
    Bcd16,
    Bcd32,
    String,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Swap {
    None,
    #[serde(alias = "cdab")]
    Words,
    #[serde(alias = "badc")]
    Bytes,
    #[serde(alias = "dcba")]
    Both,
}
