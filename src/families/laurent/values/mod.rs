//! The values of a module's points: how they are taken from replies and reports, and how they are written.

pub mod dimmers;
pub mod inventory;
pub mod order;
pub mod readings;
mod reports;
pub mod restart_check;
pub mod saving;
pub mod sensors;
pub mod write;
