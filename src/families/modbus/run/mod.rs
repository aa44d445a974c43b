//! The driver of one Modbus unit.

pub mod driver;
pub mod plan;
mod reply_matcher;
