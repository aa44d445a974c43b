//! The real binary over a real broker, ptys and sockets.
//!
//! The tests marked `ignore` need other programs; `.ci/run` installs those and runs them.

mod broker_faults;
mod chaos;
mod commands;
mod discovery;
mod examples;
mod lines;
mod once;
mod overload;
mod released;
mod reload;
mod secure_transports;
mod support;
mod tools;
mod web;
