//! A client for MQTT 5 and 3.1.1. It connects, and reads and writes packets, but does not decide what is sent.

mod connect_options;
mod connection;
mod decode;
mod dialer;
mod encode;
mod error;
#[cfg(test)]
pub mod mock;
mod node;
mod packet;
mod properties;
mod reader;
mod socket;
mod websocket;

pub use connection::Connection;
pub use dialer::{ConnectFailures, Dialer, Negotiated};
pub use error::{ConnectionError, ReasonCode};
pub use packet::{Delivery, Incoming, Limits, Outgoing, Protocol, Publication, Subscription};
#[cfg(any(test, fuzzing))]
pub use reader::check_any_packets;
#[cfg(any(test, fuzzing))]
pub use websocket::check_any_frames;
