//! fieldbridge puts field devices on MQTT: OM 621 meters, Laurent I/O modules, GS-NET modules, SWSE boards, and Modbus
//! and other devices that have a description.
//!
//! This crate is a program, and its only public item is [`main`]. The README explains the commands, the configuration
//! and the topics, and `docs/architecture.md` explains the code.

mod behaviour;
mod bridge;
mod cli;
mod config;
mod daemon;
mod driver;
mod families;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod line;
mod model;
mod mqtt;
mod sim;
#[cfg(test)]
mod test_support;
mod tools;
mod transcript;
mod util;
mod web;

pub use cli::main;
#[cfg(fuzzing)]
pub use fuzzing::target;
