//! Checks point options, applies them to a point, and says which ones the status page offers.

pub mod check;
pub mod classes;
pub mod form;
pub mod presentation;
