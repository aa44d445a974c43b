//! Finds and erases the retained messages that earlier runs left.

mod forget;
mod leftovers;
mod previous_info;
mod search;
mod startup;

pub use forget::forget;
pub use leftovers::Leftovers;
pub use startup::Cleanup;
