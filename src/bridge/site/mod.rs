//! The site: which hardware each configured device is, and what is known about that hardware.
//!
//! A reload, a save on the page and a restart all take the same path. The [`plan`] pairs the devices of the old site
//! with those of the new one, the [`store`] holds the saved state of each, and [`lines`] applies the plan. After a
//! restart, the old site comes from the state file.

pub mod cleanup;
pub mod device_record;
pub mod identity;
pub mod lines;
pub mod plan;
pub mod store;
