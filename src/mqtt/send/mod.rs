//! Gets publishes and subscriptions to a broker, within its limits and through its refusals.

mod retry_queue;
mod rate;
mod sender;
mod restrictions;
mod window;

pub use sender::{Sender, Settled};
