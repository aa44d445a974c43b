//! Which hardware each configured device is, and what is known of that hardware.
//!
//! A reload, a save on the page and a restart all take the same way. The [`plan`] pairs the devices of the old site with
//! those of the new one, the [`store`] holds the saved state of each, and [`lines`] carries the plan out. After a
//! restart the old site comes from the state file.

pub mod cleanup;
pub mod identity;
pub mod lines;
pub mod plan;
pub mod record;
pub mod store;
