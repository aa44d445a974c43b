//! A section of registers that begins with fixed numbers, as each SunSpec model begins with its id and its length.

use super::addresses_and_codes::parse_addresses;
use super::register::ReadData;
use super::source::SectionSource;
use crate::driver::description::check_count;
use crate::families::modbus::wire::pdu::{AddressRange, Table};
use crate::model::ConfigError;

const MAX_SECTIONS: usize = 100;
const MAX_SIGNATURE_REGISTERS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Section {
    pub addresses: AddressRange,
    /// The registers that show it to be in its place, and the bytes that they must hold.
    pub signature: AddressRange,
    expected: Vec<u8>,
}

impl Section {
    pub fn new(addresses: AddressRange, signature: AddressRange, expected: &[u8]) -> Self {
        Self { addresses, signature, expected: expected.to_vec() }
    }

    pub fn parse_all(sources: &[SectionSource]) -> Result<Vec<Self>, ConfigError> {
        check_count(sources.len(), MAX_SECTIONS, "sections")?;
        let parse = |(index, source)| Self::parse(source).map_err(|error| error.within(&format!("sections.{index}")));
        sources.iter().enumerate().map(parse).collect()
    }

    fn parse(source: &SectionSource) -> Result<Self, ConfigError> {
        let length = source.signature.len();
        if !(1..=MAX_SIGNATURE_REGISTERS.min(source.count.into())).contains(&length) {
            let message = format!("list 1 to {MAX_SIGNATURE_REGISTERS} numbers, and no more than `count`");
            return Err(ConfigError::at("signature", message));
        }
        Ok(Self {
            addresses: parse_addresses(Table::Holding, &source.holding, source.count.into())?,
            signature: parse_addresses(Table::Holding, &source.holding, length)?,
            expected: source.signature.iter().flat_map(|word| word.to_be_bytes()).collect(),
        })
    }

    /// Whether a reply covers the signature, and has other numbers in its place.
    pub fn has_moved(&self, (range, data): ReadData) -> bool {
        range.contains(self.signature) && range.extract(self.signature, data) != Some(&self.expected)
    }
}
