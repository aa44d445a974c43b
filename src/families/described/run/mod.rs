//! The driver that follows a description.

pub mod driver;
mod echo;
mod login;
mod meaning;
mod requests;
mod roster;
pub mod schedule;
mod task;
