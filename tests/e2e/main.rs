//! The real binary over a real broker, ptys and sockets.
//!
//! The tests marked `ignore` need other programs; `.ci/run` installs those and runs them.

mod acting;
mod custom;
mod diagnose;
mod editing;
mod entities;
mod examples;
mod failures;
mod lines;
mod modbus;
mod moving;
mod mqtt;
mod released_files;
mod reload;
mod saved_state;
mod settings;
mod slow_work;
mod stored_data;
mod support;
mod tools;
mod upkeep;
mod viewer;
mod web;
