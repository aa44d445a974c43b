//! What waits to be published.

pub mod backpressure;
pub mod change;
pub mod changes;
pub mod priority;
