//! The real binary over a real broker, ptys and sockets.
//!
//! The tests marked `ignore` need other programs; `.ci/run` installs those and runs them.

mod acting;
mod broker_faults;
mod broker_limits;
mod broker_truth;
mod chaos;
mod commands;
mod custom;
mod diagnose;
mod discovery;
mod editing;
mod examples;
mod failures;
mod historians;
mod lines;
mod modbus;
mod mqtt_5;
mod once;
mod overload;
mod payloads;
mod record;
mod released;
mod released_files;
mod reload;
mod saved_state;
mod secure_transports;
mod settings;
mod slow_work;
mod soak;
mod stored_data;
mod support;
mod tools;
mod web;
