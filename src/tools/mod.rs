//! Scanning, talking to one device, simulating a description and editing, for the command line and the status page.

pub mod described_bus;
mod described_unit;
pub mod direct;
mod editor;
pub mod page;
pub mod scan;
