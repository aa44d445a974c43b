//! The record: a row for each change of the chosen points, which waits until the broker has taken it.
//!
//! A device's [`Recording`] makes the rows, and the [`Journal`] numbers and queues them. What the broker does not take in
//! time goes to a store, which somebody else runs: they take a [`StoreTask`], and answer with what was [`StoreResult`].

mod journal;
mod ledger;
mod recording;
mod row;

pub use journal::{Backlog, Journal, StoreResult, StoreTask};
pub use ledger::Ledger;
pub use recording::{RECORD, RecordOptions, Recording};
pub use row::{Offer, Row};
