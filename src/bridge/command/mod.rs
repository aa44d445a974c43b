//! Commands, from their arrival to their result. Each command gets exactly one result.

pub mod accept;
pub mod alarms;
pub mod batch;
pub mod entity;
pub mod failures;
pub mod once;
pub mod payload;
pub mod reload;
pub mod request;
pub mod routing;
pub mod rule_limit;
pub mod rules;
