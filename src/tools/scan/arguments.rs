//! The arguments of a scan, which come from the command line or from the page's form.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::driver::numbers::parse_integer;
use crate::driver::{Parity, SerialFormat};
use crate::line::Port;
use crate::model::HumanDuration;

/// The speeds that `--baud auto` tries, the likeliest first.
const COMMON_BAUDS: [u32; 8] = [9600, 19_200, 38_400, 2400, 4800, 115_200, 57_600, 1200];
/// The parities that `--parity auto` tries, the likeliest first.
pub(super) const PARITIES: [Parity; 3] = [Parity::None, Parity::Even, Parity::Odd];
const MAX_ADDRESS: u16 = 999;
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(100);

// The defaults are not left to clap, because the advice after a scan depends on which flags were given.
#[derive(clap::Parser)]
pub struct Arguments {
    /// A serial path, tcp://HOST:PORT or rfc2217://HOST:PORT. Without one, the serial ports are listed.
    pub port: Option<Port>,
    /// Look for this family: laurent, om621, gsnet, swse or modbus. A scan that finds no other goes on to Modbus
    /// [default: all]
    #[arg(long = "type", value_name = "TYPE")]
    pub(super) family: Option<String>,
    /// Try only these addresses, such as 1-20 [default: OM 621 0-31, GS-NET 1-999, SWSE 0-20, Modbus 1-247,
    /// and over Modbus TCP also 255 and 0]
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range)]
    pub(super) addresses: Option<RangeInclusive<u16>>,
    /// The line's speed, or `auto` to try the usual ones [default: 9600]
    #[arg(long, value_parser = parse_bauds)]
    pub(super) baud: Option<Bauds>,
    /// The line's parity, or `auto` to try each [default: none]
    #[arg(long, value_parser = ["none", "even", "odd", "auto"])]
    pub(super) parity: Option<String>,
    /// The level of DTR, for a cable that draws power from it.
    #[arg(long, value_name = "true|false")]
    pub(super) dtr: Option<bool>,
    /// The level of RTS.
    #[arg(long, value_name = "true|false")]
    pub(super) rts: Option<bool>,
    /// How long to wait for each reply before asking the next address [default: 100ms]
    #[arg(long)]
    pub(super) timeout: Option<HumanDuration>,
    /// List which of these addresses a Modbus unit has in each table, and what they hold, such as 0-199. Without
    /// --addresses this is for the first unit that is found.
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse_registers, requires = "port")]
    pub(super) registers: Option<RangeInclusive<u16>>,
    /// Print the description of the first SunSpec device that is found, in place of a configuration.
    #[arg(long, conflicts_with = "registers", requires = "port")]
    pub(super) describe: bool,
}

impl Arguments {
    /// Whether the scan is to list what is inside a Modbus unit, and not to print a configuration.
    pub fn looks_into_unit(&self) -> bool {
        self.registers.is_some() || self.describe
    }

    pub(super) fn only_address(&self) -> Option<u16> {
        self.addresses.as_ref().filter(|addresses| addresses.len() == 1).map(|addresses| *addresses.start())
    }

    pub(super) fn bauds(&self) -> &[u32] {
        self.baud.as_ref().map_or(&[SerialFormat::DEFAULT.baud], |bauds| &bauds.0)
    }

    pub(super) fn parities(&self) -> &'static [Parity] {
        match self.parity.as_deref() {
            Some("auto") => &PARITIES,
            Some("even") => &[Parity::Even],
            Some("odd") => &[Parity::Odd],
            _ => &[Parity::None],
        }
    }

    /// Whether more than one speed or parity is tried.
    pub(super) fn has_several_formats(&self) -> bool {
        self.bauds().len() > 1 || self.parities().len() > 1
    }

    pub(super) fn reply_timeout(&self) -> Duration {
        self.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0)
    }
}

/// The speeds to try. A bare `Vec` would make clap take the flag several times.
#[derive(Clone)]
pub(super) struct Bauds(pub Vec<u32>);

fn parse_bauds(text: &str) -> Result<Bauds, &'static str> {
    if text == "auto" {
        return Ok(Bauds(COMMON_BAUDS.into()));
    }
    match text.parse() {
        Ok(baud) if SerialFormat::VALID_BAUDS.contains(&baud) => Ok(Bauds(vec![baud])),
        _ => Err("write a rate such as 9600, or `auto`"),
    }
}

fn parse_range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last && last <= MAX_ADDRESS => Ok(first..=last),
        _ => Err("write a number or a range from 0 to 999, such as 1-20"),
    }
}

fn parse_registers(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match [first, last].map(|address| u16::try_from(parse_integer(address)?).ok()) {
        [Some(first), Some(last)] if first <= last => Ok(first..=last),
        _ => Err("write a range of addresses from 0 to 65535, such as 0-199 or 0x100-0x1FF"),
    }
}
