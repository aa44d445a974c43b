//! Getting into a module, finding out what it has, and having it report.

pub mod detection;
pub mod facts;
pub mod login;
pub mod report_budget;
pub mod schedule;
pub mod subscriptions;
