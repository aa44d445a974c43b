//! From the broker's messages to commands.

mod inbox;
mod probation;

pub use inbox::{Inbox, LONGEST_TOPIC, Redeliveries};
pub use probation::Probation;
