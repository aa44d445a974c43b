//! Transcripts: the text format, its replay, and what one says about a device.

mod diagnosis;
mod record;
mod read;
mod replay;
#[cfg(test)]
mod tests;
mod write;

use std::time::Duration;

pub use diagnosis::Diagnosis;
pub use read::Transcript;
pub use write::{Privacy, Writer};

use crate::line::Happening;

const FIRST_LINE: &str = "fieldbridge transcript";
const FORMAT: u32 = 1;
const END_OF_HEAD: &str = "---";
/// A recording stops at this size.
pub const LARGEST: usize = 16 << 20;

/// A line of a transcript's body.
#[derive(Debug, PartialEq)]
struct Record {
    at: Duration,
    device: String,
    what: Happening,
}
