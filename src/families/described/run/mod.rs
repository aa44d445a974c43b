//! The driver that runs a description against a device.
//!
//! `driver` holds the state machine. The other files are its parts: `task` has the steps of a job, `requests` builds
//! the frames that go out, `classify` says what a received frame is, and `schedule` chooses the reads to poll.

mod classify;
pub mod driver;
mod echo;
mod login;
mod point_list;
mod requests;
pub mod schedule;
mod task;
