//! The driver that follows a description.

mod classify;
pub mod driver;
mod echo;
mod login;
mod point_list;
mod requests;
pub mod schedule;
mod task;
