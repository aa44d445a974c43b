//! Gets publishes and subscriptions to a broker, within its limits and through its refusals.

mod rate;
mod restrictions;
mod retry_queue;
mod sender;
mod window;

pub use sender::{Sender, SenderEvent};
