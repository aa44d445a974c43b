//! The syntax of the frames that go to and from a module. Each frame is one line of text.

pub mod fields;
pub mod frame;
pub mod privacy;
pub mod query;
pub mod reports;
pub mod sms;
