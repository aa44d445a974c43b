//! The jobs of a module's driver, each of which says what to do with the next reply.

use std::time::Duration;

/// A request that changes nothing, and that the poll plan may repeat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Read {
    /// The module's description of itself.
    Status,
    /// The fields of all sensors, in one reply.
    All,
    /// The field with this number, which counts from 1.
    Field(usize),
}

/// What the last request was sent for.
pub enum Job {
    Read(Read),
    /// `RC0` was refused, as it is if one sensor is bad, so each field is read by itself. These have come so far.
    ReadOneByOne(Vec<Option<f64>>),
    /// Every other request was refused. The status shows whether the module can be reached at all.
    LivenessCheck,
    /// Switching the relay with this point name. With `hold`, the module's timer switches it off again.
    Relay {
        name: String,
        on: bool,
        hold: Option<Duration>,
    },
    /// Setting the parameter with this point name.
    Parameter {
        name: String,
        data: String,
    },
    /// A command that leaves no state, such as a gate's pulse.
    Press,
    /// A user's own frame.
    Raw,
    /// A dump of the module's logger, with the lines that have come so far.
    Dump(String),
}

impl Read {
    /// The command for this read.
    pub fn body(self) -> String {
        match self {
            Self::Status => "RST".to_owned(),
            Self::All => "RC0".to_owned(),
            Self::Field(field) => format!("RC{field}"),
        }
    }
}

impl Job {
    /// The recurring read that this job stands for.
    pub fn read(&self) -> Option<Read> {
        match self {
            Self::Read(read) => Some(*read),
            Self::ReadOneByOne(_) | Self::LivenessCheck => Some(Read::All),
            _ => None,
        }
    }
}
