//! The tests whose outcome depends on the broker or on the version of MQTT. `.ci/run` repeats these on mosquitto, with
//! MQTT 5 and with 3.1.1.

mod broker_faults;
mod broker_limits;
mod broker_truth;
mod chaos;
mod commands;
mod discovery;
mod historians;
mod mqtt_5;
mod once;
mod overload;
mod payloads;
mod record;
pub mod released;
mod secure_transports;
mod soak;
