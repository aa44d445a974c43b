//! A backup of a whole site: one archive of the configuration, the files that it names, and all that the bridge stores.

mod archive;
mod create;
mod layout;
mod restore;
#[cfg(test)]
mod tests;
mod transaction;

pub use create::{Source, create};
pub use restore::Restore;
