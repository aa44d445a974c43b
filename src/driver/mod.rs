//! What a line and the rest of the program ask of a family's driver, and the tools that drivers share.
//! Nothing here does I/O or reads a clock.

pub mod agenda;
mod assumption;
mod contract;
pub mod description;
mod echo_mask;
mod framing;
pub mod numbers;
mod point_states;
mod probe;
mod profile;
mod serial_format;
mod setup;
pub mod stand_ins;
pub mod text;

pub use assumption::{Assumption, Evidence, Exchange, Verdict};
pub use contract::{Context, Driver, Due, Farewell, Heard, Leaving, LineEvent, Needs, Request, Step, Wait};
pub use echo_mask::EchoMask;
pub use framing::{Cut, Cutter, Framer, Framing, Piece};
pub use point_states::PointStates;
pub use probe::{Finding, Probe, Probed, Sweep};
pub use profile::{Caller, Family, Polling, Profile, Traits};
pub use serial_format::{Format, Parity};
pub use setup::{DriverOptions, Setup, Via};
pub use stand_ins::StandIns;
