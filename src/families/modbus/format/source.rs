//! The description of a Modbus device as its file has it, before it is checked.
//!
//! The doc comments in this file are the help text in `description.schema.json`.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::driver::description::{self, Text, Texts, Values};
use crate::driver::numbers::{ByteOrder, Encoding};
use crate::model::HumanDuration;

pub type Source = description::Source<Keys, PointKeys>;
pub type PointSource = description::PointSource<PointKeys>;

/// The top-level keys that only a Modbus description has.
#[derive(Deserialize, JsonSchema)]
pub struct Keys {
    /// Marks this file as the description of a Modbus device.
    #[serde(rename = "protocol")]
    _protocol: Protocol,
    /// The default unit id, which is also called the slave address.
    pub address: Option<u8>,
    /// The maximum number of registers in one read. The default is 125.
    pub max_registers: Option<u16>,
    /// The maximum number of coils or discrete inputs in one read. The default is 2000.
    pub max_bits: Option<u16>,
    /// How many unused addresses between two points one read may cover. The default is 0.
    #[serde(default)]
    pub max_gap: u16,
    /// How long to wait after the port has opened before the first request, at most 30s.
    pub connect_delay: Option<HumanDuration>,
    /// The function code of writes: 16 or 15, for a device that accepts only "write multiple".
    pub write_function: Option<u8>,
    /// Numbers, or bit patterns such as 0x8000, which mean that the device has no reading.
    #[serde(default)]
    pub unknown: Texts,
    /// Ranges of registers that begin with fixed numbers, by which the bridge notices that the device has moved them.
    #[serde(default)]
    pub sections: Vec<SectionSource>,
    /// The device says which points it has, so the file lists none.
    pub points_from: Option<PointsFrom>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PointsFrom {
    Sunspec,
}

/// A range of holding registers whose points count only while it begins with its `signature`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SectionSource {
    /// The address of the first register.
    pub holding: Text,
    /// How many registers the section has, with its signature.
    pub count: u16,
    /// What its first registers hold.
    pub signature: Vec<u16>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Protocol {
    Modbus,
}

/// The keys that say where a Modbus point is, and what it holds.
#[derive(Deserialize, JsonSchema)]
pub struct PointKeys {
    #[serde(rename = "type")]
    pub kind: PointType,
    /// The address of the point's coil, counted from 0.
    pub coil: Option<Text>,
    /// The address of the point's discrete input, counted from 0.
    pub discrete: Option<Text>,
    /// The address of the point's first holding register, counted from 0.
    pub holding: Option<Text>,
    /// The address of the point's first input register, counted from 0.
    pub input: Option<Text>,
    /// The data type of the registers. The default is `uint16`.
    pub data: Option<DataType>,
    /// How many registers a string has.
    pub count: Option<u8>,
    /// What the device swaps, compared with big-endian order.
    pub swap: Option<Swap>,
    /// The bit that gives the value. Bit 0 is the least significant.
    pub bit: Option<u8>,
    /// The address of the register that holds the value's power of ten, or scale factor.
    pub exponent: Option<Text>,
    /// For a number that takes effect only while another register is 1.
    pub enable: Option<EnableSource>,
    /// The point cannot be read, so its state is assumed to be the last value written.
    #[serde(default)]
    pub write_only: bool,
    /// Where the point is written, if that is not where it is read.
    pub write: Option<WriteSource>,
    /// The function code that writes the point: 5, 6, 15 or 16. A text is written only if it has this key.
    pub write_function: Option<u8>,
    /// The value that a button writes. The default is 1.
    pub press: Option<Text>,
    /// The device's own timer: where to write a duration to switch the output on for that long.
    pub timer: Option<TimerSource>,
}

/// A register that is 1 while a number is in force, and 0 while it is not.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EnableSource {
    /// The address of the register.
    pub holding: Text,
    /// What the number reads as while the register is 0, before `scale`. A write of this value clears the register.
    pub otherwise: f64,
    /// Set the register only if it is 0, and never clear it, for a device that keeps it in flash memory.
    #[serde(default)]
    pub keep: bool,
}

/// The address at which a device takes a value that it shows at another.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WriteSource {
    /// The address of the coil that is written.
    pub coil: Option<Text>,
    /// The address of the first holding register that is written.
    pub holding: Option<Text>,
    /// The data type of those registers. The default is the point's own.
    pub data: Option<DataType>,
    /// The code that is written for each state. The default is the point's own `values`.
    pub values: Option<Values>,
}

/// A timer in the device that switches an output off again.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TimerSource {
    /// The address that is written with function 5.
    pub coil: Option<Text>,
    /// The address that is written with function 6.
    pub holding: Option<Text>,
    /// The time that one count of the written number stands for, such as `100ms`.
    pub unit: HumanDuration,
    /// The longest time that the device accepts.
    pub longest: HumanDuration,
    /// A later write replaces the running timer. Only then does the bridge use it as a backup for its own timer.
    #[serde(default)]
    pub replaceable: bool,
}

/// What kind of point this is.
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

/// How a value is encoded in its registers.
#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Data")]
pub enum DataType {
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

impl DataType {
    /// The encoding of a number, and its size in bytes. Returns `None` for a string.
    pub fn number_encoding(self) -> Option<(Encoding, usize)> {
        Some(match self {
            Self::Uint16 => (Encoding::Unsigned, 2),
            Self::Int16 => (Encoding::Signed, 2),
            Self::Uint32 => (Encoding::Unsigned, 4),
            Self::Int32 => (Encoding::Signed, 4),
            Self::Uint64 => (Encoding::Unsigned, 8),
            Self::Int64 => (Encoding::Signed, 8),
            Self::Float32 => (Encoding::Float, 4),
            Self::Float64 => (Encoding::Float, 8),
            Self::Bcd16 => (Encoding::Bcd, 2),
            Self::Bcd32 => (Encoding::Bcd, 4),
            Self::String => return None,
        })
    }
}

/// Whether the words of a value, the bytes in each word, or both are swapped.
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

impl Swap {
    pub fn byte_order(self) -> ByteOrder {
        match self {
            Self::None => ByteOrder::Abcd,
            Self::Words => ByteOrder::Cdab,
            Self::Bytes => ByteOrder::Badc,
            Self::Both => ByteOrder::Dcba,
        }
    }
}
