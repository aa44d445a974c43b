//! A Modbus description that has been checked, and is ready to be used.

use std::sync::Arc;
use std::time::Duration;

use super::register::Register;
use super::register_parser::parse_register;
use super::section::Section;
use super::source::Source;
use crate::driver::description::Header;
use crate::families::modbus::wire::pdu::{AddressRange, Table};
use crate::model::{ConfigError, OptionsByPoint, PointOptions, Row, Slots};

const MAX_CONNECT_DELAY: Duration = Duration::from_secs(30);
/// The protocol's limits for one read.
pub const MAX_REGISTERS_PER_READ: u16 = 125;
const MAX_BITS_PER_READ: u16 = 2000;

/// All that the driver needs to talk to a Modbus device. A point is known by its index in `registers`.
#[derive(Debug, Default)]
pub struct Description {
    pub header: Header,
    /// The unit id of a device whose configuration gives none.
    pub address: Option<u8>,
    max_registers: u16,
    max_bits: u16,
    /// How many unused addresses between two points one read may cover.
    pub max_gap: u16,
    pub connect_delay: Duration,
    pub registers: Vec<Register>,
    pub sections: Vec<Section>,
    /// The points are all that a SunSpec device may have, and their addresses mean nothing. The driver asks the device
    /// for a description of its own.
    pub is_sunspec: bool,
    /// The default options of each point in `registers`.
    options: Vec<Arc<PointOptions>>,
    /// The catalog is built once, because many devices may share it.
    catalog: Arc<[Row]>,
}

/// Compares only what the driver uses. A change to the defaults shows in the device's other settings.
impl PartialEq for Description {
    fn eq(&self, other: &Self) -> bool {
        self.header.model() == other.header.model()
            && self.address == other.address
            && self.max_registers == other.max_registers
            && self.max_bits == other.max_bits
            && self.max_gap == other.max_gap
            && self.connect_delay == other.connect_delay
            && self.registers == other.registers
            && self.sections == other.sections
    }
}

impl Description {
    pub const MAX_POINTS: usize = 2000;

    pub fn new(source: &Source) -> Result<Self, ConfigError> {
        let keys = &source.keys;
        source.check_limits(Self::MAX_POINTS, "level: {type: sensor, holding: 0}", &keys.unknown)?;
        if keys.write_function.is_some_and(|function| ![5, 6, 15, 16].contains(&function)) {
            return Err(ConfigError::at(
                "write_function",
                "it must be 5, 6, 15 or 16; use 16 or 15 for a device that does not accept single writes",
            ));
        }
        let connect_delay = keys.connect_delay.map_or(Duration::ZERO, |delay| delay.0);
        if connect_delay > MAX_CONNECT_DELAY {
            return Err(ConfigError::at("connect_delay", "it must be at most 30s"));
        }
        let mut description = Self {
            header: source.header.clone(),
            address: keys.address,
            max_registers: read_limit(keys.max_registers, MAX_REGISTERS_PER_READ, "max_registers")?,
            max_bits: read_limit(keys.max_bits, MAX_BITS_PER_READ, "max_bits")?,
            max_gap: keys.max_gap,
            connect_delay,
            sections: Section::parse_all(&keys.sections)?,
            is_sunspec: keys.points_from.is_some(),
            options: source.point_options(),
            ..Self::default()
        };
        let registers = source.build_points(|point| {
            let mut register = parse_register(point, keys)?;
            if description.is_sunspec {
                register.point.is_intermittent = true;
                return Ok(register);
            }
            description.check_fits_one_read(&register)?;
            Ok(Register { signature: description.signature_for(&register), ..register })
        })?;
        description.catalog = registers.iter().map(|register| register.point.clone().row(Slots::One, "")).collect();
        description.registers = registers;
        Ok(description)
    }

    /// A value that took two reads could change between them.
    fn check_fits_one_read(&self, register: &Register) -> Result<(), ConfigError> {
        let range = register.read_range();
        let limit = self.max_read_quantity(range.table);
        if range.quantity() > limit {
            return Err(
                format!("it must come from one read, and {range} is over the limit of {limit} registers").into()
            );
        }
        Ok(())
    }

    fn signature_for(&self, register: &Register) -> Option<AddressRange> {
        let range = register.read_range();
        let section = self.sections.iter().find(|section| section.addresses.contains(range))?;
        let fits = range.union(section.signature).quantity() <= self.max_read_quantity(range.table);
        (fits && register.is_readable()).then_some(section.signature)
    }

    /// The signatures of the sections in which a range begins, but for those that the range covers too.
    pub fn signatures_outside(&self, range: AddressRange) -> Vec<AddressRange> {
        let start = AddressRange { last: range.first, ..range };
        let sections = self.sections.iter().filter(|section| section.addresses.contains(start));
        sections.map(|section| section.signature).filter(|signature| !range.contains(*signature)).collect()
    }

    /// The maximum number of bits or registers that one read of this table may ask for.
    pub fn max_read_quantity(&self, table: Table) -> usize {
        usize::from(if table.has_bits() { self.max_bits } else { self.max_registers })
    }

    /// The default options of a point.
    pub fn options_of(&self, point: usize) -> &PointOptions {
        &self.options[point]
    }

    pub fn default_options(&self) -> OptionsByPoint {
        let names = self.registers.iter().map(|register| register.point.name.clone());
        OptionsByPoint::with_defaults(names.zip(self.options.iter().cloned()))
    }

    pub fn catalog(&self) -> Arc<[Row]> {
        self.catalog.clone()
    }
}

/// The limit that the description gives at `key`, or else the protocol's own.
fn read_limit(given: Option<u16>, protocol_limit: u16, key: &str) -> Result<u16, ConfigError> {
    let limit = given.unwrap_or(protocol_limit);
    if !(1..=protocol_limit).contains(&limit) {
        return Err(ConfigError::at(key, format!("it must be from 1 to {protocol_limit}")));
    }
    Ok(limit)
}
