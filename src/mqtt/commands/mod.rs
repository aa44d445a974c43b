//! From the broker's messages to commands.

mod inbox;
mod stability;

pub use inbox::{Inbox, LONGEST_TOPIC, Redeliveries};
pub use stability::Probation;
