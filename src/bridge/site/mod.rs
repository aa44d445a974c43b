//! Which hardware each configured device is, and what is known of that hardware.

pub mod lines;
