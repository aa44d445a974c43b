//! The driver of one Modbus unit.
//!
//! `driver` holds the state machine, `plan` merges registers into the blocks that are read together,
//! `read_ranges` learns which reads the unit answers, and `reply_matcher` decides which frame is the reply
//! to the current request.

mod busy;
pub mod driver;
mod mismatch;
pub mod plan;
mod read_ranges;
mod reply_matcher;
mod sunspec_state;
mod task;
