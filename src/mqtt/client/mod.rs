//! An MQTT 5 and 3.1.1 client's connection: the socket and the packets. It decides nothing about what is sent.

mod error;
mod connection;
mod dialer;
mod node;
mod packet;
mod properties;
mod reader;
mod socket;
#[cfg(test)]
pub mod mock;
mod connect_options;
mod websocket;

pub use error::{Cause, Reason};
pub use connection::Connection;
pub use dialer::{Agreement, Dialer};
pub use packet::{Delivery, Incoming, Limits, Outgoing, Protocol, Publication, Subscription};
#[cfg(any(test, fuzzing))]
pub use reader::check_any_packets;
#[cfg(any(test, fuzzing))]
pub use websocket::check_any_frames;
