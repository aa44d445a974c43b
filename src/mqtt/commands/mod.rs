//! Turns the broker's messages into commands, and tracks whether commands can arrive.

mod inbox;
mod stability;

pub use inbox::{Inbox, MAX_TOPIC_BYTES, Redeliveries};
pub use stability::Stability;
