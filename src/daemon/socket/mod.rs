//! The local socket, through which `fieldbridge health`, `reload` and `settings` reach the running bridge.
//!
//! The [`protocol`] has the messages, [`server`] is the bridge's side, and [`client`] is the command's side. The socket
//! has two names, and [`address`] explains why.

mod address;
mod client;
mod protocol;
mod server;

pub use address::Address;
pub use client::{RequestError, send_request};
pub use protocol::{Reply, Request};
pub(super) use server::{ReloadCaller, Server};
