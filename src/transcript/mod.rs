//! Transcripts, which hold the frames of a line as text: their format, their replay, and the diagnosis of a device.
//!
//! A transcript has a head with the devices' configuration, and after `---` a body with one record on each line.

mod diagnosis;
mod read;
mod record;
mod replay;
#[cfg(test)]
mod tests;
mod write;

use std::time::Duration;

pub use diagnosis::Diagnosis;
pub use read::Transcript;
pub use write::{Privacy, Writer};

use crate::line::RecordedEvent;

const FIRST_LINE: &str = "fieldbridge transcript";
/// The version of the format, which ends the first line.
const FORMAT: u32 = 1;
const END_OF_HEAD: &str = "---";
/// A recording stops when it has this many bytes.
pub const MAX_TRANSCRIPT_SIZE: usize = 16 << 20;

/// A line of a transcript's body.
#[derive(Debug, PartialEq)]
struct Record {
    /// The time since the start of the recording.
    at: Duration,
    device: String,
    event: RecordedEvent,
}
