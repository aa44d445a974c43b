//! What the rest of the program asks of a family, and the tools that drivers share.
//! Nothing here does I/O or reads a clock.
//!
//! A family implements three traits:
//!
//! - [`Profile`] is the family-specific settings of one configured device, and all that follows from them.
//! - [`Driver`] speaks the protocol with that device, one job at a time.
//! - [`Probe`] looks for a device during a scan.
//!
//! The main tools are [`Framing`], which cuts bytes into frames, the poll plan ([`agenda::Agenda`]), which times the
//! recurring reads, and [`PointStates`], which keeps the assumed states of outputs that cannot be read back.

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
