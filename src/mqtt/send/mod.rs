//! Delivers publishes and subscriptions to a broker. It keeps within the broker's limits, and retries what is refused.

mod event;
mod rate;
mod restrictions;
mod retry_queue;
mod sender;
mod window;

pub use event::SenderEvent;
pub use sender::Sender;
