//! From the broker's messages to commands.

mod inbox;
mod stability;

pub use inbox::{Inbox, MAX_TOPIC_BYTES, Redeliveries};
pub use stability::Stability;
