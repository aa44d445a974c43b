//! Reading and writing a module's points.

pub mod counters;
pub mod dimmers;
pub mod inventory;
pub mod readings;
mod reports;
pub mod sensors;
pub mod write;
