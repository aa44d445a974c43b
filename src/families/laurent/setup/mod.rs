//! The parts of a session: logging in, detecting what a module has, subscribing to reports, and scheduling all that.

pub mod detection;
pub mod facts;
mod known_values;
pub mod login;
pub mod report_budget;
pub mod schedule;
pub mod subscriptions;
