//! Finds and erases the retained messages that earlier runs left.

mod startup;
mod previous_info;
mod forget;
mod leftovers;
mod search;

pub use startup::Cleanup;
pub use forget::forget;
pub use leftovers::Leftovers;
pub use search::Search;
